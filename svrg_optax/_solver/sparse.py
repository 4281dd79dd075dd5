"""Sparse matrices from which a compiled loop can take rows."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse


def is_sparse(node: Any) -> bool:
    return isinstance(node, sparse.JAXSparse) or scipy.sparse.issparse(node)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """The entries in the order of their rows."""

    values: Any
    indices: Any
    starts: Any  # Where each row begins, and the last one ends.
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    capacity: int = dataclasses.field(metadata={"static": True})  # Entries in a batch.

    @classmethod
    def of(cls, matrix: Any, batch_size: int) -> "Rows":
        values, indices = _entries(matrix)
        kept = np.flatnonzero((indices < matrix.shape).all(axis=1))  # BCOO pads out of bounds.
        kept = kept[np.argsort(indices[kept, 0], kind="stable")]
        if not kept.size:
            values, indices = np.zeros(1, values.dtype), np.zeros((1, matrix.ndim), int)
            kept = np.arange(1)
        counts = np.bincount(indices[kept, 0], minlength=matrix.shape[0])
        # Room for the longest rows together would slow every step. The rare batch that overflows
        # loses entries, which costs a little pace: the full gradient alone sets the solution.
        likely = batch_size * counts.mean() + 4 * np.sqrt(batch_size) * counts.std() + counts.max()
        capacity = min(batch_size * counts.max(), 1 << int(np.ceil(np.log2(likely))))
        starts = np.concatenate([[0], np.cumsum(counts)])
        return cls(
            values[kept], indices[kept].astype(np.int32), starts, matrix.shape, int(capacity)
        )

    def whole(self) -> sparse.BCOO:
        return sparse.BCOO((self.values, self.indices), shape=self.shape)

    def take(self, rows: jax.Array) -> sparse.BCOO:
        ends = jnp.cumsum(self.starts[rows + 1] - self.starts[rows])
        slots = jnp.arange(self.capacity)
        row = jnp.repeat(
            jnp.arange(len(rows)), jnp.diff(ends, prepend=0), total_repeat_length=self.capacity
        )
        used = slots < ends[-1]
        entries = jnp.where(used, self.starts[rows + 1][row] - ends[row] + slots, 0)
        indices = self.indices[entries].at[:, 0].set(row.astype(self.indices.dtype))
        values = jnp.where(used, self.values[entries], jnp.zeros((), self.values.dtype))
        return sparse.BCOO((values, indices), shape=(len(rows), *self.shape[1:]))


def _entries(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
        return matrix.data, np.stack([matrix.row, matrix.col], axis=1)
    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, sparse.BCOO):
        raise TypeError(f"`data` has a {type(matrix).__name__}. Convert it to BCOO or BCSR.")
    matrix = sparse.bcoo_update_layout(matrix, n_batch=0, n_dense=0, on_inefficient=None)
    return np.asarray(matrix.data), np.asarray(matrix.indices)
