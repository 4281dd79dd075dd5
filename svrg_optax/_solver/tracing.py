"""Records what a user's function computes, so that compiled programs can be reused safely.

`jax.jit` knows a function by its identity: it would compile every new lambda, and miss a change to
a global that a loss reads. Here each call of `minimize` traces the function again, to a jaxpr, and
the programs run that jaxpr. They are reused exactly when it has the same operations.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from svrg_optax._passes import devices

# Rough costs, in the multiply-adds of a large matrix product. They only choose among methods.
_READ_COST = 10  # For an element of a matrix that multiplies one vector.
_ELEMENT_COST = 5  # For an element of any other operation.


@dataclasses.dataclass(frozen=True)
class _Code:
    operations: tuple[Any, ...]
    outputs: Any  # Their tree structure.
    jaxpr: Any = dataclasses.field(compare=False)  # It takes its constants as its first inputs.
    constants: int
    eager: Callable[..., Any] | None  # The function itself, for debugging under `disable_jit`.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function as a pytree. The arrays that it closed over may change without compiling."""

    constants: list[Any]
    shared: Any  # Its last argument, which is the same in every call.
    code: _Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        if self.code.eager is not None:
            return self.code.eager(*args, self.shared)
        results = _evaluate(self.code, *self.constants, *jax.tree.leaves((args, self.shared)))
        return jax.tree.unflatten(self.code.outputs, results)

    @devices.outside_mesh
    def with_gradient(self) -> "Traced":
        """From `(x, ...) -> (value, other)`, makes `(x, ...) -> (value, gradient, other)`."""
        code, constants = _differentiate(self.code)
        return Traced([*constants, *self.constants], self.shared, code)

    def widened(self, *args: Any) -> "Traced":
        """The same function of such `args`, with every float in float64."""

        def function(*inputs: Any) -> Any:
            *args, old = inputs
            leaves = jax.tree.leaves((args, old.shared))
            return tuple(_evaluate_wide(old.code.jaxpr, *old.constants, *leaves))

        return trace(function, *args, shared=self, with_rules=False)[0]

    def cost(self) -> tuple[float, float]:
        """The cost of one call by itself, and of one among many under `vmap`."""
        alone = among_many = 1.0
        for equation in _equations(self.code.jaxpr):
            variables = *equation.invars, *equation.outvars
            sizes = [math.prod(getattr(v.aval, "shape", ())) for v in variables] or [0]
            if equation.primitive.name == "dot_general":
                among_many += (multiplications := math.prod(sizes) ** 0.5)
                alone += max(multiplications, _READ_COST * max(sizes))
            else:
                among_many += _ELEMENT_COST * max(sizes)
                alone += _ELEMENT_COST * max(sizes)
        return alone, among_many


@devices.outside_mesh
def trace(
    function: Callable[..., Any], *args: Any, shared: Any, with_rules: bool = True
) -> tuple[Traced, Any]:
    """Traces `function(*args, shared)`, and also returns the shapes of its results.

    A custom derivative is a function, and so can only be compared by its identity. That is left
    out, unless `with_rules`.
    """
    precise = jax.default_matmul_precision("highest")(function)  # New, so JAX has no old trace.
    closed, shapes = jax.make_jaxpr(precise, return_shape=True)(*args, shared)
    eager = precise if jax.config.values["jax_disable_jit"] else None
    jaxpr = _without_constants(closed)
    operations, outputs = _operations(jaxpr, with_rules), jax.tree.structure(shapes)
    code = _Code(operations, outputs, jaxpr, len(closed.consts), eager)
    return Traced(list(closed.consts), shared, code), shapes


def _evaluate(code: _Code, *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(code.jaxpr, [], *inputs)


def _evaluate_wide(jaxpr: Any, *inputs: Any) -> list[Any]:
    """Widens each operation's inputs, and each dtype among its settings, such as a cast's."""
    is_float = lambda dtype: isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)
    constants, jaxpr = getattr(jaxpr, "consts", ()), _without_constants(jaxpr)
    values = dict(zip(jaxpr.invars, [*constants, *inputs], strict=True))

    def read(variable: Any) -> Any:
        value = variable.val if isinstance(variable, core.Literal) else values[variable]
        return jnp.asarray(value, np.float64) if is_float(variable.aval.dtype) else value

    for equation in jaxpr.eqns:
        primitive, settings, operands = (
            equation.primitive,
            equation.params,
            map(read, equation.invars),
        )
        if primitive.name in ("jit", "custom_jvp_call", "custom_vjp_call"):
            results = _evaluate_wide(settings.get("call_jaxpr") or settings["jaxpr"], *operands)
        else:
            wide = {name: np.dtype(float) for name in settings if is_float(settings[name])}
            results = primitive.bind(*operands, **settings | wide)
        values.update(zip(equation.outvars, jax.tree.leaves(results), strict=True))
    return [*map(read, jaxpr.outvars)]


def _without_constants(jaxpr: Any) -> Any:
    """Makes them inputs, so that a compiled program keeps no array of the user's alive.

    Before JAX 0.12, a second class wraps a jaxpr together with its constants.
    """
    jaxpr = jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


@functools.lru_cache(maxsize=64)  # It takes several times as long as tracing.
def _differentiate(code: _Code) -> tuple[_Code, list[Any]]:
    def derived(function: Callable[..., Any], *args: Any, place: int = 0) -> Any:
        (value, second), grad = jax.value_and_grad(function, place, has_aux=True)(*args)
        return value, grad, second

    jaxpr, flat = code.jaxpr, lambda *inputs: tuple(_evaluate(code, *inputs))
    function = lambda inputs, _: derived(flat, *inputs, place=code.constants)
    types = [variable.aval for variable in jaxpr.invars]
    traced, _ = trace(function, types, shared=None, with_rules=False)
    eager = code.eager and functools.partial(derived, code.eager)
    return dataclasses.replace(traced.code, eager=eager), traced.constants


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        inner = equation.params.get("jaxpr")
        yield from _equations(inner) if _is_jaxpr(inner) else [equation]


def _operations(jaxpr: Any, with_rules: bool) -> tuple[Any, ...]:
    """Something hashable that is equal only for jaxprs that do the same with their inputs."""
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Any:
        if isinstance(variable, core.Literal):
            return variable.aval, _bytes(variable.val)
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def setting(value: Any) -> Any:
        if _is_jaxpr(value):
            constants = map(_bytes, getattr(value, "consts", ()))
            return _operations(_without_constants(value), with_rules), *constants
        return tuple(map(setting, value)) if isinstance(value, tuple | list) else value

    lines: list[Any] = [*map(name, jaxpr.invars)]
    for equation in jaxpr.eqns:
        settings = equation.params
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            rules = tuple(map(id, settings.values())) * with_rules  # The jaxpr keeps them alive.
            settings = {"call_jaxpr": settings["call_jaxpr"], "rules": rules}
        variables = map(name, [*equation.invars, *equation.outvars])
        lines.append((equation.primitive, *settings, *map(setting, settings.values()), *variables))
    return *lines, *map(name, jaxpr.outvars)


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def _bytes(array: Any) -> bytes:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).digest()
