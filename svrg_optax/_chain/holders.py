"""Finds the optimizers' states in a trainer's tree, such as a `TrainState`.

A plain tuple may be either: `(params, opt_state)`, or a chain whose first link keeps a plain array.
It is taken for a trainer's only if it holds the parameters, and is not laid out as only a chain is.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from svrg_optax._chain import nodes, states


def optimizer_states(tree: Any) -> Iterator[Any]:
    """The outermost ones that hold a transformation of this library."""
    if not states.links(tree):
        return
    if _is_a_state(tree):
        yield tree
        return
    for child in nodes.children(tree):
        yield from optimizer_states(child)


def _is_a_state(node: Any) -> bool:
    if nodes.is_chain(node) and states.links(node):
        return not _is_a_trainer_s_tuple(node)
    return nodes.is_optax_state(node) and not nodes.is_a_trainer_s_record(node)


def _is_a_trainer_s_tuple(node: Any) -> bool:
    children = nodes.children(node)
    of_optimizers = list(filter(_is_a_state, children))
    if not any(map(states.links, of_optimizers)):  # As in `(step, (params, opt_state))`.
        return not _is_a_state(children[0])
    has_a_bare_link = any(map(states.is_link, children))
    if len(of_optimizers) > 1 and (has_a_bare_link or _is_a_state(children[0])):
        return False
    link = states.links(node)[0]
    like_params = getattr(link, "full_grad", getattr(link, "mean", None))
    return any(not _is_a_state(x) and _size(x) == _size(like_params) for x in children)


def _size(tree: Any) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))
