"""Turns what people keep their numbers in into arrays, and refuses what would change on the way."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_arrays(tree: Any, name: str, outer: tuple[Any, ...] = (), *, copy: bool = False) -> Any:
    """Converts each leaf, such as a frame, a Series or a tensor, into a NumPy array.

    JAX arrays and Python numbers stay as they are. Errors call the tree `name`, and give the path
    of a leaf as if the tree were at the path `outer`.
    """

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or type(leaf) in (bool, int, float, complex):
            return leaf
        if isinstance(leaf, Mapping):  # JAX does not look inside this kind.
            return as_arrays(dict(leaf), name, outer + path, copy=copy)
        where = f"{jax.tree_util.keystr(outer + path) or 'the root'} of {name}"
        array = _numbers(leaf, where)
        check_integers(array, where)
        return array.copy(order="K") if copy else array

    leaves, structure = jax.tree.flatten(tree)
    if not all(map(_is_ready, leaves)):
        return jax.tree.map_with_path(convert, tree)
    # The usual case needs no paths, which cost a small model as much as its step.
    copied = lambda leaf: leaf.copy(order="K") if type(leaf) is np.ndarray else leaf
    return jax.tree.unflatten(structure, map(copied, leaves)) if copy else tree


def _is_ready(leaf: Any) -> bool:
    if type(leaf) is np.ndarray:
        return leaf.dtype.kind in "biuf" and _wrapped_value(leaf) is None
    return isinstance(leaf, jax.Array)


def _numbers(leaf: Any, where: str) -> np.ndarray:
    if isinstance(leaf, np.ma.MaskedArray) and np.ma.is_masked(leaf):
        raise ValueError(
            f"There is a masked array at {where}, and JAX would read the values under its mask. "
            "Drop those rows, or use `.filled(0)` and give the loss the mask as weights."
        )
    if hasattr(leaf, "detach") and hasattr(leaf, "is_floating_point"):  # A PyTorch tensor.
        leaf = leaf.detach().cpu()
        if str(leaf.dtype) == "torch.bfloat16":  # NumPy itself has no such dtype.
            return np.asarray(leaf.float()).astype(jnp.bfloat16)
    array = np.asarray(leaf)
    if _is_numeric(array):
        return array
    if hasattr(leaf, "iloc"):  # pandas gives objects for columns of unlike or nullable dtypes.
        if leaf.ndim == 1:
            return _column(leaf, where)
        return np.stack([_column(column, where) for _, column in leaf.items()], axis=1)
    kind = "strings" if array.dtype.kind in "SUT" else f"{type(leaf).__name__} ({array.dtype})"
    raise TypeError(
        f"There is a leaf of {kind} at {where}, and JAX takes only numbers. Drop it or encode it. "
        "A SciPy sparse matrix needs `BCOO.from_scipy_sparse`, and a class of your own must be "
        "registered as a pytree."
    )


def _column(series: Any, where: str) -> np.ndarray:
    """A missing value becomes NaN, as it does in a column of floats."""
    if _is_numeric(array := np.asarray(series)):
        return array
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    raise TypeError(
        f"The column {series.name!r} at {where} has the dtype {series.dtype}, and JAX takes only "
        "numbers. Drop it, or convert it with `pd.get_dummies` or `.astype(float)`."
    )


def _is_numeric(array: np.ndarray) -> bool:
    is_duration = array.dtype.kind == "m"  # NumPy counts it among the integers.
    return array.dtype == bool or (jnp.issubdtype(array.dtype, jnp.number) and not is_duration)


def check_integers(array: np.ndarray, where: str) -> None:
    if (value := _wrapped_value(array)) is not None:
        raise ValueError(
            f"The {array.dtype} values at {where} reach {value}, which JAX would wrap around to "
            f"fit {jax.dtypes.canonicalize_dtype(array.dtype)}. Use `.astype(float)`, drop them if "
            "the loss does not read them, or enable `jax_enable_x64`."
        )


def _wrapped_value(array: np.ndarray) -> Any:
    """One of the array's integers that JAX cannot hold, or None."""
    if array.dtype.kind not in "iu" or array.itemsize < 8:
        return None
    wraps = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False) != array
    return array[wraps][0] if np.count_nonzero(wraps) else None
