"""Looks at the data for what would spoil a solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax import _precision
from svrg_optax._passes import devices


class Survey:
    def __init__(self) -> None:
        self._ranges: dict[Any, tuple[np.ndarray, np.ndarray]] = {}

    @devices.outside_mesh
    def add(self, data: Any, name: str) -> None:
        """Refuses values that are not finite, and notes the range of each matrix's columns."""
        leaves = jax.tree.leaves_with_path(data)
        leaves = [
            (path, x) for path, x in leaves if jnp.issubdtype(x.dtype, jnp.inexact) and x.size
        ]
        summaries = jax.device_get(_summarise([leaf for _, leaf in leaves]))
        for (path, leaf), (total, low, high) in zip(leaves, summaries, strict=True):
            # A sum needs no array of flags. It can also overflow, so a second look decides.
            if not np.isfinite(total) and not (finite := jnp.isfinite(leaf)).all():
                raise ValueError(
                    f"{name} has a NaN or an infinity at "
                    f"{jax.tree_util.keystr(path) or 'the root'}, in {int((~finite).sum())} of its "
                    f"{leaf.dtype} values. Drop or fill them."
                )
            if leaf.ndim > 1:
                least, most = self._ranges.get((path, low.shape), (low, high))
                self._ranges[path, low.shape] = np.minimum(low, least), np.maximum(high, most)

    def contrast(self) -> float:
        """The least that a column varies, relative to its size. Constant ones do not count.

        A feature such as a timestamp is almost the intercept. The gradient along their difference
        is smaller by this factor than it would be with the feature centred.
        """
        ratios = [np.ones(1)]
        for low, high in self._ranges.values():
            width, size = high - low, np.maximum(abs(low), abs(high))
            varies = width > 4 * np.finfo(size.dtype).eps * size
            ratios.append(width[varies] / size[varies])
        return float(np.concatenate(ratios).min())


@jax.jit
def _summarise(leaves: list[jax.Array]) -> list[Any]:
    def summarise(leaf: jax.Array) -> Any:
        some = leaf[:: max(1, len(leaf) // 256)].real if leaf.ndim > 1 else jnp.zeros(1)
        some = some.astype(_precision.wide_dtype(some))
        return leaf.sum(), some.min(axis=0), some.max(axis=0)

    return list(map(summarise, leaves))
