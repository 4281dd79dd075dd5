"""Sparse matrices that are split by rows among devices, and from which a loop can take rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

_LARGEST_INDEX = np.iinfo(np.int32).max


def is_sparse(node: Any) -> bool:
    return isinstance(node, sparse.JAXSparse) or scipy.sparse.issparse(node)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """The entries in the order of their rows. Axis 0 of each array has one part for each device."""

    values: Any
    indices: Any
    starts: Any  # Where in its part each row begins, and the last one ends.
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    counts: tuple[float, float, int] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: Any, parts: int) -> "Rows":
        """Parts have equally many rows, and are padded with zeros to equally many entries."""
        _check_indices(*matrix.shape, matrix.nnz if scipy.sparse.issparse(matrix) else matrix.nse)
        values, indices = _entries(matrix)
        rows = -(-matrix.shape[0] // parts)
        counts = np.bincount(indices[:, 0], minlength=parts * rows).reshape(parts, rows)
        starts = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
        slots = np.arange(max(starts.max(), 1))
        _check_indices(parts * len(slots))
        ends = starts[:, -1].cumsum()[:-1]
        pad = lambda part: np.pad(part, [(0, len(slots) - len(part))] + [(0, 0)] * (part.ndim - 1))
        values, indices = (np.stack([*map(pad, np.split(a, ends))]) for a in (values, indices))
        # Rounded up, so that like matrices share their compiled programs.
        summary = np.ceil(counts.mean()), np.ceil(counts.std()), int(counts.max())
        return cls(values, indices.astype(np.int32), starts.astype(np.int32), matrix.shape, summary)

    def whole(self) -> sparse.BCOO:
        entries = self.values.ravel(), self.indices.reshape(-1, len(self.shape))
        return sparse.BCOO(entries, shape=self.shape)

    def take(self, rows: jax.Array) -> sparse.BCOO:
        """The same `rows` of each part."""
        # Room for the longest rows together would slow every step. The rare batch that overflows
        # loses entries, which costs a little pace: the full gradient alone sets the solution.
        (mean, deviation, most), count, parts = self.counts, len(rows), len(self.values)
        slots = jnp.arange(min(count * most, int(count * mean + 4 * count**0.5 * deviation + most)))

        def take(values: jax.Array, indices: jax.Array, starts: jax.Array, part: jax.Array) -> Any:
            lengths = starts[rows + 1] - starts[rows]
            row = jnp.repeat(jnp.arange(count), lengths, total_repeat_length=len(slots))
            used = slots < lengths.sum()
            entries = jnp.where(used, (starts[rows + 1] - lengths.cumsum())[row] + slots, 0)
            indices = indices[entries].at[:, 0].set((part * count + row).astype(indices.dtype))
            return jnp.where(used, values[entries], jnp.zeros((), values.dtype)), indices

        values, indices = jax.vmap(take)(self.values, self.indices, self.starts, jnp.arange(parts))
        return Rows(values, indices, None, (parts * count, *self.shape[1:]), self.counts).whole()


def _entries(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr().tocoo()
        return matrix.data, np.stack([matrix.row, matrix.col], axis=1)
    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, sparse.BCOO):
        raise TypeError(f"`data` has a {type(matrix).__name__}. Convert it to BCOO or BCSR.")
    matrix = sparse.bcoo_update_layout(matrix, n_batch=0, n_dense=0, on_inefficient=None)
    values, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
    kept = np.flatnonzero((indices < matrix.shape).all(axis=1))  # BCOO pads out of bounds.
    kept = kept[np.argsort(indices[kept, 0], kind="stable")]
    return values[kept], indices[kept]


def _check_indices(*sizes: int) -> None:
    if max(sizes) > _LARGEST_INDEX:
        raise ValueError(
            f"A sparse matrix in `data` has {max(sizes):,} entries, rows or columns, which its "
            "32-bit indices cannot count. Stream it in batches, or hash it to fewer columns."
        )
