"""Checks a stack of batches, and loops over it inside one program.

A stack is a tree of arrays whose axis 0 counts batches. A pass treats it as a stream of one item,
a `Batch` that holds the whole stack and every position.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import checks, conversion, convolutions
from svrg_optax._passes import batches
from svrg_optax._passes.batches import Batch

_WHAT_IT_IS = (
    "A stack is a tree of arrays whose axis 0 counts batches. Make one from examples with "
    "`x.reshape(-1, batch_size, *x.shape[1:])`, or from a list of batches with "
    "`jax.tree.map(lambda *x: jnp.stack(x), *batches)`."
)


def read(stack: Any, *, by_length: bool) -> Batch:
    """If batches are weighted `by_length`, axis 1 must count their examples."""
    if isinstance(stack, Iterator) or _is_list_of_batches(stack):
        raise TypeError(f"`batches` must be a stack, got a {type(stack).__name__}. {_WHAT_IT_IS}")
    if batches.has_sparse(stack):
        raise TypeError("A loop cannot slice sparse matrices. Pass a stream of them, not a stack.")
    stack = conversion.as_arrays(stack, "`batches`")
    count = checks.leading_length("`batches`", stack, _WHAT_IT_IS)
    if not count:
        raise ValueError(f"`batches` is a stack of no batches. {_WHAT_IT_IS}")
    if by_length:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stack)
        remedy = f"{_WHAT_IT_IS} If axis 1 does not count the examples, pass `weight_fn`."
        if not checks.leading_length("each batch in the stack", one, remedy):
            raise ValueError(batches.NO_BATCHES)
    arrays: Any = jnp if checks.is_traced(stack) else np  # A program holds no list of positions.
    return Batch(stack, arrays.arange(count, dtype=np.int32))


def scan(step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, items: Any) -> tuple[Any, Any]:
    """`jax.lax.scan`, for a `step` that runs the user's loss."""
    return convolutions.with_channels_last(functools.partial(jax.lax.scan, step), carry, items)


def _is_list_of_batches(stack: Any) -> bool:
    """Such a list is a tree of arrays too, whose axis 0 counts examples. `[x, y]` is a stack."""
    if not isinstance(stack, list) or not stack:
        return False
    leaves = jax.tree_util.all_leaves(stack)
    kinds = {(jax.tree.structure(x), *(np.shape(y)[1:] for y in jax.tree.leaves(x))) for x in stack}
    return len(kinds) == 1 and (len(stack) > 3 or not leaves)
