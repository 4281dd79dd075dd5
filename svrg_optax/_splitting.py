"""Shares batches out among devices, exactly, and tests whether a loss allows that."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svrg_optax import _precision, _summation
from svrg_optax._batches import Batch

_PROBE_EXAMPLES = 4


class Round(NamedTuple):
    """One piece of data for each device. An idle device repeats a piece with weight 0."""

    data: Any
    weights: np.ndarray
    positions: np.ndarray


def split(batches: Iterable[Batch], devices: int) -> Iterator[Round]:
    """Cuts each batch into equal pieces, and gives out its remainder one example at a time."""
    for batch in batches:
        each, extra = divmod(batch.size, devices)
        positions = np.full(devices, batch.position, np.int32)
        if each:
            data = _take(batch, slice(each * devices), (devices, each))
            yield Round(data, np.full(devices, each, np.float32), positions)
        if extra:
            rows = np.minimum(each * devices + np.arange(devices), batch.size - 1)
            weights = (np.arange(devices) < extra).astype(np.float32)
            yield Round(_take(batch, rows, (devices, 1)), weights, positions)


def deal(batches: Iterable[Batch], devices: int) -> Iterator[Round]:
    """Gives each device a whole batch, grouping neighbours of one shape."""
    hand: list[Batch] = []
    for batch in batches:
        if hand and (len(hand) == devices or _layout(batch) != _layout(hand[0])):
            yield _stack(hand, devices)
            hand = []
        hand.append(batch)
    if hand:
        yield _stack(hand, devices)


def partition(batches: Iterable[Batch], mesh: Mesh, axis: str) -> Iterator[Batch]:
    """Shards each batch for the compiler to partition, or replicates one that does not divide."""
    for batch in batches:
        spec = PartitionSpec(None if batch.size % mesh.shape[axis] else axis)
        yield batch._replace(data=jax.device_put(batch.data, NamedSharding(mesh, spec)))


def splittable(value_and_grad: Callable[..., Any]) -> Callable[[Any, Batch, Any], bool]:
    """Returns a test of whether a batch's loss is the mean of the losses of its pieces.

    BatchNorm and contrastive losses couple a batch's examples, so cutting the batch would change
    the gradient. For groups of examples a and b, an uncoupled loss has
    `L(ab) = (L(aa) + L(bb)) / 2`. A wrong "no" only costs speed.
    """

    @jax.jit
    def holds(params: Any, triple: Any, args: Any) -> jax.Array:
        def add(residual: Any, item: Any) -> tuple[Any, Any]:
            data, weight = item
            loss, grads = value_and_grad(params, data, args, None, 0)
            norm = optax.tree.norm(_precision.widen(grads))
            return _summation.add_weighted(residual, grads, weight), (loss, norm)

        weights = jnp.array([1, -0.5, -0.5], jnp.float32)
        residual, (losses, norms) = jax.lax.scan(
            add, _precision.wide_zeros(params), (triple, weights)
        )
        gap = jnp.abs(losses[0] - (losses[1] + losses[2]) / 2)
        same_loss = gap <= 16 * jnp.finfo(losses.dtype).eps * jnp.abs(losses).max()
        # The gradient shows coupling that a zero last layer hides from the loss. Its bound is
        # loose because a model may compute in bfloat16.
        return same_loss & (optax.tree.norm(residual) <= 0.02 * norms.max())

    def test(params: Any, batch: Batch, args: Any) -> bool:
        half = min(batch.size // 2, _PROBE_EXAMPLES)
        if not half:
            return False
        a, b = np.arange(half), np.arange(batch.size - half, batch.size)
        rows = np.concatenate([a, b, a, a, b, b])
        return bool(holds(params, _take(batch, rows, (3, 2 * half)), args))

    return test


def _take(batch: Batch, rows: Any, lead: tuple[int, int]) -> Any:
    return jax.tree.map(lambda x: _on_host(x)[rows].reshape(*lead, *x.shape[1:]), batch.data)


def _on_host(leaf: Any) -> Any:
    # NumPy has no dtype for random keys.
    return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)


def _layout(batch: Batch) -> Any:
    leaves, structure = jax.tree.flatten(batch.data)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _stack(hand: list[Batch], devices: int) -> Round:
    def stack(*leaves: Any) -> Any:
        leaves = tuple(map(_on_host, leaves))
        return np.stack(leaves) if isinstance(leaves[0], np.ndarray) else jnp.stack(leaves)

    padded = hand + [hand[-1]._replace(size=0)] * (devices - len(hand))
    return Round(
        jax.tree.map(stack, *(batch.data for batch in padded)),
        np.array([batch.size for batch in padded], np.float32),
        np.array([batch.position for batch in padded], np.int32),
    )
