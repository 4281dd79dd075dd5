"""Tells what a node of an optimizer's state is, or of a trainer's tree that holds one."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import jax


def children(node: Any) -> list[Any]:
    return jax.tree.leaves(node, is_leaf=lambda child: child is not node)


def descendants(node: Any) -> Iterator[Any]:
    """`node` itself, and all that is in it."""
    yield node
    for child in children(node):
        if child is not node:
            yield from descendants(child)


def is_chain(node: Any) -> bool:
    """In an optimizer's state, whether this is that of `chain` or `named_chain`."""
    return type(node) in (tuple, OrderedDict)


def is_optax_state(node: Any) -> bool:
    """Tells a link of a chain from, say, the parameters in a `(params, opt_state)` pair."""
    if is_chain(node):
        return not node or any(map(is_optax_state, children(node)))
    by_convention = isinstance(node, tuple) and type(node).__name__.endswith("State")
    return by_convention or is_from_optax(node)


def is_from_optax(node: Any) -> bool:
    return type(node).__module__.partition(".")[0] == "optax"


def is_a_trainer_s_record(node: Any) -> bool:
    """Whether this is a named tuple such as `TrainingState(params, opt_state)`, by its fields."""
    names = () if is_from_optax(node) else getattr(node, "_fields", ())
    return any(name in ("params", "model") or name.startswith(("opt", "tx")) for name in names)
