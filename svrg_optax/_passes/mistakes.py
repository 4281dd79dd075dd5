"""Reports three mistakes with which a pass would run, and give a wrong gradient.

Each is recognised by shapes that a correct program rarely has. No result depends on this file.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import checks, compat, precision

_MOST_PARTS = 8  # Of a batch that is a tuple or a list.
_ONE_COPY = "Pass one copy: `jax.tree.map(lambda x: x[0], params)`, and likewise for `*args`."
IF_STACKED = "If axis 0 of its arrays counts batches, make the pass with `stacked=True`."
_MERGE = "Merge each leaf's first two axes: `x.reshape(-1, *x.shape[2:])`."


def check_not_one_batch(batches: Any) -> None:
    """`(inputs, targets)` is an iterable too, and would be read as two batches. So is a stack."""
    if not isinstance(batches, tuple | list) or not 2 <= len(batches) <= _MOST_PARTS:
        return
    shapes = [getattr(item, "shape", None) for item in batches]
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if not any(shapes) or len(lengths) > 1:
        return
    found = ", ".join(f"{shape or 'a tree'} at [{i}]" for i, shape in enumerate(shapes))
    message = (
        f"`batches` has {found}, which look like the parts of one batch. "
        f"Put a single batch in a list: `[(x, y)]`. {IF_STACKED}"
    )
    if len({shape and len(shape) for shape in shapes}) > 1:
        raise ValueError(message)
    is_short_tuple = isinstance(batches, tuple) and len(batches) <= 3
    if is_short_tuple or len({(x.shape, x.dtype) for x in batches}) > 1:
        _warn(f"{message} If they really are separate batches, pass `iter(batches)`.")


def leading_axes(data: Any) -> tuple[int, ...]:
    """The lengths of a batch's first two axes, if all its leaves agree on them."""
    shapes = {np.shape(leaf)[:2] for leaf in jax.tree.leaves(data)}
    return shapes.pop() if len(shapes) == 1 else ()


def check_examples_on_axis_0(seen: dict[tuple[int, ...], str], *, for_pmap: bool) -> None:
    """Time-major batches, and those with a pmap axis, differ along axis 1 and not along axis 0.

    `seen` maps the `leading_axes` of a pass's batches to the first such batch, as `described`.
    """
    shapes = list(seen)
    if len(shapes) < 2 or any(len(s) < 2 or s[0] != shapes[0][0] for s in shapes):
        return
    found = "`batches` has {} and then {}".format(*seen.values())
    has_short_last_batch = len(shapes) == 2 and shapes[1] < shapes[0]
    if for_pmap and has_short_last_batch and shapes[0][0] == jax.local_device_count() > 1:
        raise ValueError(
            f"{found}, so axis 0 looks like a pmap axis. {_MERGE} "
            "If it is not one, say what a batch weighs with `weight_fn`."
        )
    _warn(
        f"{found}. They were weighted equally, by axis 0. That is wrong for a mean over "
        "tokens, or if axis 0 is time or devices. Say what a batch weighs with `weight_fn`."
    )


def check_not_replicas(params: Any, *, for_pmap: bool) -> None:
    """A loss may broadcast over parameters that are stacked for pmap, and give each a share."""
    if checks.is_traced(params) or not _has_device_axis(params):
        return
    if not jax.device_get(_are_replicas(jax.device_put(params))):
        return
    message = (
        f"`params` has {described(params)}, and every leaf repeats along axis 0 once for each "
        f"device, as for pmap. {_ONE_COPY}"
    )
    if for_pmap:
        raise ValueError(message)
    _warn(message)


def note_pmap_axis(error: Exception, params: Any, data: Any) -> None:
    """Adds a likely cause to the error of a loss that has failed."""
    for name, tree, remedy in (("params", params, _ONE_COPY), ("batches", data, _MERGE)):
        if _has_device_axis(tree):
            error.add_note(f"`{name}` has {described(tree)}. Is axis 0 a pmap axis? {remedy}")


def described(tree: Any) -> str:
    path, leaf = jax.tree.leaves_with_path(tree)[0]
    return f"the shape {np.shape(leaf)} at {jax.tree_util.keystr(path) or 'the root'}"


def _has_device_axis(tree: Any) -> bool:
    count = jax.local_device_count()
    return count > 1 and {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)} == {(count,)}


@jax.jit
def _are_replicas(params: Any) -> jax.Array:
    """Constant leaves, such as initial zeros, repeat along any axis and so show nothing."""
    leaves = [x.real for x in jax.tree.leaves(params) if precision.is_inexact(x) and x.size]
    repeats = [(x.max(axis=0) == x.min(axis=0)).all() for x in leaves]
    return jnp.array(repeats).all() & jnp.array([x.max() > x.min() for x in leaves]).any()


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2, **compat.AT_THE_CALLER)
