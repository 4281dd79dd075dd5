"""Reports inputs whose axes may not mean what a pass takes them to. No result depends on this."""

import inspect
import itertools
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax import _checks, _precision

_PMAP_REMEDIES = {
    "params": "Pass one copy: `jax.tree.map(lambda x: x[0], params)`, and likewise for `*args`.",
    "batches": "Merge each leaf's first two axes: `x.reshape(-1, *x.shape[2:])`.",
}


def check_not_one_batch(batches: Any) -> None:
    """`(inputs, targets)` is an iterable too, and would be read as two batches."""
    if not isinstance(batches, tuple | list) or len(batches) not in (2, 3):
        return
    shapes = [getattr(item, "shape", None) for item in batches]
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batches)}
    if not any(shapes) or len(lengths) > 1:
        return
    found = ", ".join(f"{shape or 'a tree'} at [{i}]" for i, shape in enumerate(shapes))
    message = (
        f"`batches` has {found}, which look like the parts of one batch. "
        "Put a single batch in a list: `[(x, y)]`."
    )
    if len({shape and len(shape) for shape in shapes}) > 1:
        raise ValueError(message)
    if isinstance(batches, tuple) or len({(x.shape, x.dtype) for x in batches}) > 1:
        _warn(f"{message} If they really are separate batches, pass `iter(batches)`.")


class LeadingAxes:
    """Watches for batches of one length that differ along the next axis, in all leaves at once.

    Time-major batches and those with a pmap axis do, and then the length is not their weight.
    """

    def __init__(self, for_pmap: bool) -> None:
        self._for_pmap = for_pmap
        self._first_seen: dict[tuple[int, ...], str] = {}

    def add(self, data: Any) -> None:
        shapes = {np.shape(leaf)[:2] for leaf in jax.tree.leaves(data)}
        shape = shapes.pop() if len(shapes) == 1 else ()
        if shape not in self._first_seen:
            self._first_seen[shape] = _first_leaf(data)

    def check(self) -> None:
        shapes = list(self._first_seen)
        if len(shapes) < 2 or any(len(s) < 2 or s[0] != shapes[0][0] for s in shapes):
            return
        one, other, *_ = self._first_seen.values()
        found = f"`batches` has {one} and then {other}"
        ragged = len(shapes) == 2 and shapes[1] < shapes[0]
        if self._for_pmap and ragged and shapes[0][0] == jax.local_device_count() > 1:
            raise ValueError(
                f"{found}, so axis 0 looks like a pmap axis. {_PMAP_REMEDIES['batches']} "
                "If it is not one, say what a batch weighs with `weight_fn`."
            )
        _warn(
            f"{found}. They were weighted equally, by axis 0. That is wrong for a mean over "
            "tokens, or if axis 0 is time or devices. Say what a batch weighs with `weight_fn`."
        )


def check_not_replicas(params: Any, *, for_pmap: bool = False) -> None:
    """A loss may broadcast over parameters that are stacked for pmap, and give each a share."""
    if _checks.is_traced(params) or not _has_device_axis(params):
        return
    if not jax.device_get(_are_replicas(jax.device_put(params))):
        return
    message = (
        f"`params` has {_first_leaf(params)}, and every leaf repeats along axis 0 once for each "
        f"device, as for pmap. {_PMAP_REMEDIES['params']}"
    )
    if for_pmap:
        raise ValueError(message)
    _warn(message)


def blame_pmap_axis(loss: Callable[..., Any], params: Any, data: Any, args: Any) -> None:
    """For a loss that has failed: raises a clearer error if it runs without a pmap axis."""
    trees = {"params": params, "batches": data}
    suspects = [name for name, tree in trees.items() if _has_device_axis(tree)]
    for names in itertools.chain(*(itertools.combinations(suspects, n) for n in (1, 2))):

        def without(params: Any, data: Any, args: Any, names: Any = names) -> Any:
            first = lambda x: x[0] if _has_device_axis(x) else x
            if "params" in names:
                params, args = jax.tree.map(first, (params, args))
            return loss(params, jax.tree.map(first, data) if "batches" in names else data, args)

        try:
            jax.eval_shape(without, params, data, args)
        except Exception:
            continue
        raise ValueError(
            " ".join(
                f"`{name}` has {_first_leaf(trees[name])}, where axis 0 looks like a pmap axis: "
                f"`loss_fn` fails with it, and runs without. {_PMAP_REMEDIES[name]}"
                for name in names
            )
        )


def _has_device_axis(tree: Any) -> bool:
    count = jax.local_device_count()
    return count > 1 and {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)} == {(count,)}


@jax.jit
def _are_replicas(params: Any) -> jax.Array:
    """Constant leaves, such as initial zeros, repeat along any axis and so show nothing."""
    leaves = [x.real for x in jax.tree.leaves(params) if _precision.is_inexact(x) and x.size]
    repeats = [(x.max(axis=0) == x.min(axis=0)).all() for x in leaves]
    return jnp.array(repeats).all() & jnp.array([x.max() > x.min() for x in leaves]).any()


def _first_leaf(tree: Any) -> str:
    path, leaf = jax.tree.leaves_with_path(tree)[0]
    return f"the shape {np.shape(leaf)} at {jax.tree_util.keystr(path) or 'the root'}"


def _warn(message: str) -> None:
    """Points at the user's line, however deep in a pass this is."""
    stack = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in stack)
    depth = sum(1 for _ in itertools.takewhile(lambda name: name.startswith("svrg_optax"), modules))
    warnings.warn(message, UserWarning, stacklevel=depth + 1)
