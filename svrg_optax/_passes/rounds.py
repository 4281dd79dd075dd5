"""Shares batches out among devices, in rounds that give each device one batch or one piece."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding

from svrg_optax._passes import batches, devices
from svrg_optax._passes.batches import Batch


class Round(NamedTuple):
    """Axis 0 runs over devices. One that is not `live` repeats another's work, for no weight."""

    data: Any
    position: np.ndarray
    live: np.ndarray


def share(stream: Iterable[Batch], rows: NamedSharding, *, cut: bool) -> Iterator[Round]:
    """Cuts each batch that can be, if `cut`. Deals the rest whole, with neighbours of one shape."""
    hand: list[Batch] = []
    for batch in stream:
        if np.ndim(batch.position):
            yield _of_a_stack(batch, rows)
            continue
        if cut and not batches.has_sparse(batch.data):
            yield from _pieces(batch, rows)
            continue
        if hand and _layout(batch) != _layout(hand[0]):
            yield _dealt(hand, rows)
            hand = []
        hand.append(batch)
        if len(hand) == width(rows):
            yield _dealt(hand, rows)
            hand = []
    if hand:
        yield _dealt(hand, rows)


def width(rows: NamedSharding) -> int:
    return rows.mesh.shape[rows.spec[0]]


def _layout(batch: Batch) -> Any:
    leaves, structure = jax.tree.flatten(batch.data)
    return structure, [(np.shape(x), getattr(x, "dtype", type(x))) for x in leaves]


def _dealt(hand: list[Batch], rows: NamedSharding) -> Round:
    padded = hand + [hand[-1]] * (width(rows) - len(hand))
    return Round(
        jax.tree.map(lambda *leaves: devices.stack(leaves, rows), *(b.data for b in padded)),
        np.array([batch.position for batch in padded], np.int32),
        np.arange(len(padded)) < len(hand),
    )


def _of_a_stack(stack: Batch, rows: NamedSharding) -> Round:
    """One round, in which each device has a shorter stack."""
    count = len(stack.position)
    each = -(-count // width(rows))
    positions = np.arange(width(rows) * each, dtype=np.int32).reshape(-1, each)
    data = jax.tree.map(functools.partial(_cut, rows, 0, each), stack.data)
    return Round(data, positions, positions < count)


def _pieces(batch: Batch, rows: NamedSharding) -> Iterator[Round]:
    """Equal pieces, and then what is left, one example to a device."""
    count = width(rows)
    each, extra = divmod(batches.length(batch.data), count)
    for start, size, live in [(0, each, count), (each * count, 1, extra)]:
        if size and live:
            data = jax.tree.map(functools.partial(_cut, rows, start, size), batch.data)
            yield Round(data, np.full(count, batch.position, np.int32), np.arange(count) < live)


@devices.outside_mesh
def _cut(rows: NamedSharding, start: int, size: int, leaf: Any) -> jax.Array:
    shape = (width(rows), size)
    if not isinstance(leaf, jax.Array):
        return jax.device_put(_take(leaf, start, shape), rows)
    if len(leaf) == shape[0] * size and leaf.sharding.is_equivalent_to(rows, leaf.ndim):
        pieces = {shard.index[0].start or 0: shard.data for shard in leaf.addressable_shards}
        return devices.stack([pieces[first] for first in sorted(pieces)], rows)
    return jax.device_put(_take_on_device(devices.one_copy(leaf), start, shape), rows)


def _take(leaf: Any, start: int, shape: tuple[int, int]) -> Any:
    stop = start + shape[0] * shape[1]
    if stop > len(leaf):
        leaf = leaf[np.minimum(np.arange(start, stop), len(leaf) - 1)]
    elif stop - start < len(leaf):
        leaf = leaf[start:stop]
    return leaf.reshape(*shape, *leaf.shape[1:])


_take_on_device = jax.jit(_take, static_argnums=(1, 2))
