"""Tells what a node of an optimizer's state is, or of a trainer's tree that holds one."""

from collections import OrderedDict
from typing import Any

import jax


def children(node: Any) -> list[Any]:
    return jax.tree.leaves(node, is_leaf=lambda child: child is not node)


def is_chain(node: Any) -> bool:
    """Whether this is the state of `chain` or `named_chain`, whose links are in their order."""
    return type(node) in (tuple, OrderedDict) and any(map(is_optax_state, children(node)[:1]))


def is_optax_state(node: Any) -> bool:
    """Tells a link of a chain from, say, the parameters in a `(params, opt_state)` pair."""
    if type(node) in (tuple, OrderedDict):
        return not node or any(map(is_optax_state, children(node)))
    by_convention = isinstance(node, tuple) and type(node).__name__.endswith("State")
    return by_convention or is_from_optax(node)


def is_from_optax(node: Any) -> bool:
    return type(node).__module__.partition(".")[0] == "optax"
