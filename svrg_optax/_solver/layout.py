"""A tree of parameters as one vector."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import precision
from svrg_optax._passes import devices


class Layout:
    """Unlike `ravel_pytree`, it also works on NumPy arrays, for which it compiles nothing."""

    def __init__(self, params: Any) -> None:
        leaves, self._structure = jax.tree.flatten_with_path(params)
        for path, leaf in leaves:
            if not precision.is_inexact(leaf) or jnp.iscomplexobj(leaf):
                raise TypeError(
                    f"`params` has {getattr(leaf, 'dtype', type(leaf).__name__)} at "
                    f"{jax.tree_util.keystr(path) or 'the root'}, and needs real floating-point "
                    "arrays. Cast it, split a complex one in two, or pass a constant in `args`."
                )
        self._shapes = [np.shape(leaf) for _, leaf in leaves]
        # A Python float, or an array made from one, takes the dtype that the other leaves have.
        firm = [leaf for _, leaf in leaves if not jax.typeof(leaf).weak_type]
        shared = precision.wide_dtype(*firm) if firm else jnp.result_type(float)
        self._dtypes = [
            shared if jax.typeof(leaf).weak_type else precision.wide_dtype(leaf)
            for _, leaf in leaves
        ]
        self._ends = np.cumsum([np.size(leaf) for _, leaf in leaves], dtype=int)
        if not self._ends.any():
            raise ValueError("`params` has no elements. Pass the point to start from.")
        self.size = int(self._ends[-1])
        self.dtype = np.result_type(*self._dtypes)
        self.eps = max(float(np.finfo(dtype).eps) for dtype in self._dtypes)

    def to_host(self, tree: Any) -> np.ndarray:
        """Flattens into float64. A leaf may be a scalar that stands for all its elements."""
        leaves = [np.asarray(devices.one_copy(leaf), float) for leaf in jax.tree.leaves(tree)]
        pairs = zip(leaves, self._shapes, strict=True)
        return np.concatenate([np.broadcast_to(leaf, shape).ravel() for leaf, shape in pairs])

    def flatten(self, tree: Any) -> jax.Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)], 0, self.dtype)

    def rounded(self, vector: np.ndarray) -> np.ndarray:
        """The nearest vector that the parameters' dtypes can hold, in float64."""
        return vector if self.eps == np.finfo(float).eps else self.to_host(self.unflatten(vector))

    def widened(self) -> "Layout":
        """The same layout with every leaf in float64."""
        wide = copy.copy(self)
        wide.dtype, wide.eps = np.dtype(float), float(np.finfo(float).eps)
        wide._dtypes = [wide.dtype] * len(self._dtypes)
        return wide

    def unflatten(self, vector: Any) -> Any:
        parts = zip([0, *self._ends], self._ends, self._shapes, self._dtypes, strict=False)
        leaves = [vector[i:j].reshape(shape).astype(dtype) for i, j, shape, dtype in parts]
        return jax.tree.unflatten(self._structure, leaves)
