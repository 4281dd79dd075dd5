"""Finds which inputs of a loss decide its random draws, such as its dropout masks.

Holding a key says little: the loss may not use it, or may fold in something of the batch's. So this
follows each input through the traced loss, to the key of each draw.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Literal

_DRAWS = {"random_bits", "random_gamma"}  # Their first operand is the key.
_CALLS = {"jit", "pjit", "checkpoint", "remat2"}  # Any other result comes from all its operands.

Sources = frozenset[int]  # The inputs of the loss that a value is computed from, by their numbers.


def key_sources(jaxpr: Any) -> list[Sources]:
    """What the key of each draw in a traced function is made from."""
    keys: list[Sources] = []
    _follow(jaxpr, [frozenset([number]) for number in range(len(jaxpr.invars))], keys)
    return keys


def passed_through(jaxpr: Any) -> list[int | None]:
    """For each output of a traced function, the number of the input that it simply is, or None."""
    known = {id(variable): number for number, variable in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        if equation.primitive.name in _CALLS:
            (inner,) = _programs_in(equation, len(equation.invars))
            for result, number in zip(equation.outvars, passed_through(inner), strict=True):
                if number is not None and id(equation.invars[number]) in known:
                    known[id(result)] = known[id(equation.invars[number])]
    return [known.get(id(variable)) for variable in jaxpr.outvars]


def _follow(jaxpr: Any, inputs: Sequence[Sources], keys: list[Sources]) -> list[Sources]:
    """Returns the sources of each output, and appends those of each draw's key to `keys`."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    none: Sources = frozenset()
    sources = lambda atom: none if isinstance(atom, Literal) else known.get(atom, none)
    for equation in jaxpr.eqns:
        operands = list(map(sources, equation.invars))
        if equation.primitive.name in _DRAWS:
            keys.append(operands[0])
        results = len(equation.outvars) * [none.union(*operands)]
        for inner in _programs_in(equation, len(operands)):
            # A `cond` has its index, and a `while` its test's constants, before these operands.
            outputs = _follow(inner, operands[len(operands) - len(inner.invars) :], keys)
            if equation.primitive.name in _CALLS:
                results = outputs
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(sources, jaxpr.outvars))


def _programs_in(equation: Any, operands: int) -> list[Any]:
    programs = (x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns"))
    found: list[Any] = [getattr(program, "jaxpr", program) for program in programs]
    return [program for program in found if len(program.invars) <= operands]
