"""Argument checks. Values are checked only where they are concrete, shapes always."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# A greater `len` stands for no end. Grain's `repeat()` gives 9e18, which batches and shards divide.
LONGEST_BELIEVABLE = 10**12
_LEAVES_SHOWN = 8  # In an error. Nested lists have a leaf for every number.


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def finite_number(name: str, value: Any) -> None:
    is_array = isinstance(value, jax.Array | np.ndarray)
    if not (isinstance(value, numbers.Real) or (is_array and not jnp.iscomplexobj(value))):
        raise TypeError(f"`{name}` must be a real number, got {value!r}.")
    if np.ndim(value):
        raise ValueError(
            f"`{name}` must be a scalar, got shape {np.shape(value)}. "
            "Use `jax.vmap` to try several values."
        )
    if not is_traced(value) and not np.isfinite(float(value)):
        raise ValueError(f"`{name}` must be finite, got {value}. Pass a finite number.")


def positive_integer(name: str, value: Any) -> None:
    finite_number(name, value)
    if not is_traced(value) and (value < 1 or value != int(value)):
        raise ValueError(f"`{name}` must be a positive whole number, got {value}. Pass 1 or more.")


def share(name: str, value: float, default: float) -> None:
    finite_number(name, value)
    if not is_traced(value) and not 0 <= value < 1:
        raise ValueError(f"`{name}` must be in [0, 1), got {value}. The default is {default}.")


def leading_length(what: str, tree: Any, remedy: str, is_leaf: Any = None) -> int:
    """Returns the length of axis 0, which all leaves must share."""
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree, is_leaf)}
    if len(lengths) != 1 or () in lengths:
        leaves = list(_leaves_by_path(tree, is_leaf).items())
        shown = leaves[:_LEAVES_SHOWN]
        found = ", ".join(f"{np.shape(leaf)} at {path or 'the root'}" for path, leaf in shown)
        if len(leaves) > len(shown):
            found += f" and {len(leaves) - len(shown)} more"
        if any(path[-2:-1].isdigit() and not np.ndim(leaf) for path, leaf in leaves):
            remedy += " Each item of a list is a leaf: make a list of numbers one `np.array`."
        raise ValueError(
            f"The leaves of {what} must share one leading length, but it has "
            f"{found or 'no arrays'}. {remedy}"
        )
    return lengths.pop()[0]


def several_batches(name: str, count: int) -> None:
    if count < 2:
        raise ValueError(f"A variance needs at least two batches, but `{name}` has {count}.")


def batch_count(name: str, grads: Any) -> int:
    count = leading_length(f"`{name}`", grads, "Stack the batches' gradients along axis 0.")
    several_batches(name, count)
    return count


def _leaves_by_path(tree: Any, is_leaf: Any = None) -> dict[str, Any]:
    # Flax boxes an array as `.value` in some places and hands it over bare in others.
    return {
        jax.tree_util.keystr(path).removesuffix(".value"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree, is_leaf)
    }


def aligned_state(field: Any, reference: Any) -> Any:
    """As `aligned`, for a tree in the optimizer's state."""
    return aligned("opt_state", field, reference, "Call `init` on the parameters being trained.")


def aligned(name: str, tree: Any, reference: Any, remedy: str, *, scalars: bool = False) -> Any:
    """Returns the leaves of `tree` in the containers of `reference`, or raises.

    Paths and shapes must be equal: broadcasting would give a wrong gradient without a word.
    `scalars` also admits a scalar in place of any leaf.
    """
    found, wanted = _leaves_by_path(tree), _leaves_by_path(reference)
    problems = [
        f"{verb} {', '.join(path or '(the root)' for path in paths[:3])}"
        for verb, paths in [
            ("lacks the leaf", [path for path in wanted if path not in found]),
            ("has the extra leaf", [path for path in found if path not in wanted]),
        ]
        if paths
    ]
    if problems:
        raise ValueError(f"`{name}` {' and '.join(problems)}. {remedy}")
    for path, leaf in wanted.items():
        shape = np.shape(found[path])
        if shape != np.shape(leaf) and not (scalars and shape == ()):
            raise ValueError(
                f"`{name}` has shape {shape} at {path or 'the root'}, "
                f"where {np.shape(leaf)} is expected. {remedy}"
            )
    return jax.tree.unflatten(jax.tree.structure(reference), [found[path] for path in wanted])


def mesh_axis(mesh: jax.sharding.Mesh, axis: str) -> None:
    if axis not in mesh.axis_names:
        raise ValueError(
            f"`mesh` has the axes {mesh.axis_names}, and none is {axis!r}. "
            "Pass the one that splits the data as `axis_name`."
        )
