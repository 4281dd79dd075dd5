"""Checks a stack of batches, and loops over it inside one program.

A stack is a tree of arrays whose axis 0 counts batches. A pass treats it as a stream of one item,
a `Batch` that holds the whole stack and every position.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import checks, conversion, convolutions, mesh_axes
from svrg_optax._passes import batches
from svrg_optax._passes.batches import Batch

Step = Callable[[Any, Any], tuple[Any, Any]]

_WHAT_IT_IS = (
    "A stack is a tree of arrays whose axis 0 counts batches. Make one from examples with "
    "`x.reshape(-1, batch_size, *x.shape[1:])`. For a list or a loader of batches, which may "
    "differ in size, pass `stacked=False`."
)
IF_A_LOADER = (
    "`batches` is a list, and was read as the parts of one stack. If its items are batches, pass "
    "`stacked=False`."
)


def read(stack: Any, *, by_length: bool) -> Batch:
    """If batches are weighted `by_length`, axis 1 must count their examples."""
    not_one = f"`batches` must be a stack, got a {type(stack).__name__}."
    if batches.has_sparse(stack):
        raise TypeError(
            "A loop cannot slice sparse matrices. Pass them in a loader, with `stacked=False`."
        )
    is_tree = isinstance(stack, Mapping) or not jax.tree_util.all_leaves([stack])
    if not (is_tree or hasattr(stack, "shape")):
        raise TypeError(f"{not_one} {_WHAT_IT_IS}")
    remedy = f"{not_one} {_WHAT_IT_IS}" if isinstance(stack, list) else _WHAT_IT_IS
    stack = conversion.as_arrays(stack, "`batches`")
    count = checks.leading_length("`batches`", stack, remedy)
    if not count:
        raise ValueError(f"`batches` is a stack of no batches. {_WHAT_IT_IS}")
    lengths = {np.shape(leaf)[1:2] for leaf in jax.tree.leaves(stack)}
    if by_length and (len(lengths) > 1 or not any(*lengths)):
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stack)
        remedy += " If axis 1 does not count the examples, pass `weight_fn`."
        if not checks.leading_length("each batch in the stack", one, remedy):
            raise ValueError(batches.NO_BATCHES)
    arrays: Any = jnp if checks.is_traced(stack) else np  # A program holds no list of positions.
    return Batch(stack, arrays.arange(count, dtype=np.int32))


def scan(step: Step, carry: Any, items: Any) -> tuple[Any, Any]:
    """`jax.lax.scan`, for a `step` that runs the user's loss.

    The first step may change the carry's form, as when an optimizer widens its state, or a model
    fills in its own. A loop's types cannot change, so that step then runs before the loop.
    """
    items = jax.tree.map(mesh_axes.whole_along_axis_0, items)
    if jax.config.values["jax_disable_jit"]:
        return jax.lax.scan(step, carry, items)  # This is then a loop in Python.
    step = jax.jit(step)  # So that it is traced once, for its types and for the loop.
    after, _ = jax.eval_shape(lambda carry, items: step(carry, _item(items, 0)), carry, items)
    loop = jax.lax.scan if form(after) == form(carry) else _first_step_apart
    return convolutions.with_channels_last(functools.partial(loop, step), carry, items)


def form(tree: Any) -> Any:
    """What must stay the same from one turn of a loop to the next."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(kind.shape, kind.dtype) for kind in map(jax.typeof, leaves)]


def _first_step_apart(step: Step, carry: Any, items: Any) -> tuple[Any, Any]:
    carry, first = step(carry, _item(items, 0))
    indices = jnp.arange(1, len(jax.tree.leaves(items)[0]))  # A slice would copy all the items.
    carry, rest = jax.lax.scan(lambda carry, i: step(carry, _item(items, i)), carry, indices)
    join = lambda first, rest: jnp.concatenate([first[None].astype(rest.dtype), rest])
    return carry, jax.tree.map(join, first, rest)


def _item(items: Any, index: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), items)
