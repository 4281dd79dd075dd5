"""The user's examples, and the orders in which runs and measurements read them."""

import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from svrg_optax._base import checks, conversion, mesh_axes, precision
from svrg_optax._passes import devices
from svrg_optax._passes.partitioned import Partitioning


class Examples(NamedTuple):
    name: str  # Of the argument, for errors.
    arrays: Any
    order: np.ndarray  # A shuffle that depends only on what the examples hold.
    not_finite: str | None  # Where the first NaN or infinity is.

    def shuffled(self, batch_size: int, seed: int, epoch: int) -> np.ndarray:
        """The rows of each whole batch of an epoch."""
        rows = np.random.default_rng([seed, epoch]).permutation(self.order)
        return rows[: len(rows) - len(rows) % batch_size].reshape(-1, batch_size)

    def fixed(self, batch_size: int, seed: int, epoch: int) -> tuple[np.ndarray, np.ndarray]:
        """The same for SAGA, whose batches keep their examples. Also returns each one's index."""
        rows, steps = (
            np.random.default_rng(seed).permutation(self.order),
            len(self.order) // batch_size,
        )
        whole = steps * batch_size
        # Every example is as likely to sit an epoch out. Spare ones stand in for those that do.
        out = np.random.default_rng([seed, epoch, 1]).choice(len(rows), len(rows) - whole, False)
        rows[out[out < whole]] = rows[np.setdiff1d(np.arange(whole, len(rows)), out)]
        indices = np.random.default_rng([seed, epoch, 2]).permutation(steps).astype(np.int32)
        return rows[:whole].reshape(steps, batch_size)[indices], indices


def read(name: str, tree: Any) -> Examples:
    tree = conversion.as_arrays(tree, name)
    if not (count := checks.leading_length(name, tree, "Axis 0 counts examples, not batches.")):
        raise ValueError(f"{name} has no examples.")
    on_host = jax.device_get(jax.tree.map(_whole, tree))
    # Sorting by content undoes the stored order. Equal examples then lie together, so shuffle too.
    by_content = np.argsort(_digests(jax.tree.leaves(on_host), count))
    order = np.random.default_rng(0).permutation(by_content).astype(np.int32)
    return Examples(name, devices.from_host(tree), order, _first_not_finite(on_host))


def take(arrays: Any, rows: Any) -> Any:
    gather = lambda arrays, rows: jax.tree.map(lambda x: x[rows], arrays)
    return mesh_axes.as_auto(gather, arrays, rows, result_like=PartitionSpec())


def partitioning(examples: Examples) -> Partitioning:
    """The devices over which the examples are sharded also share each batch."""
    for leaf in jax.tree.leaves(examples.arrays):
        if isinstance(leaf.sharding, NamedSharding) and any(leaf.sharding.spec[:1]):
            mesh: Any = leaf.sharding.mesh
            return Partitioning(mesh, jax.tree.leaves(leaf.sharding.spec[0])[0])
    return Partitioning()


def _whole(leaf: Any) -> Any:
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    return devices.one_copy(leaf) if devices.is_global(leaf) else leaf


def _digests(leaves: list[np.ndarray], count: int) -> np.ndarray:
    digest = lambda row: hashlib.sha256(b"".join(x[row].tobytes() for x in leaves)).digest()[:8]
    return np.frombuffer(b"".join(map(digest, range(count))), "<u8")


def _first_not_finite(tree: Any) -> str | None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if precision.is_inexact(leaf) and not (finite := np.isfinite(leaf)).all():
            place = np.unravel_index(finite.argmin(), leaf.shape)
            where = jax.tree_util.keystr(path) or "the root"
            return f"{leaf[place]} in example {place[0]}, at {where}".replace("nan", "a NaN", 1)
    return None
