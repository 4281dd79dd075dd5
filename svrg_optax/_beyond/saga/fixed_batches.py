"""The order of data that SAGA needs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from svrg_optax._base import checks


def fixed_batches(
    num_examples: int, batch_size: int, *, epoch: int, seed: int = 0
) -> list[tuple[int, np.ndarray]]:
    """Returns an epoch's `(batch_index, rows)`: the same batches as always, in a new order.

    `seed` alone decides which examples share a batch. There are `ceil(num_examples / batch_size)`
    batches, and the one with the highest index may be short.

    Examples:
        >>> import svrg_optax as svrg
        >>> first, second = (dict(svrg.fixed_batches(10, 4, epoch=e)) for e in (0, 1))
        >>> [len(first[i]) for i in range(3)], all((first[i] == second[i]).all() for i in first)
        ([4, 4, 2], True)
    """
    checks.positive_integer("num_examples", num_examples)
    checks.positive_integer("batch_size", batch_size)
    _check_whole_number("epoch", epoch)
    _check_whole_number("seed", seed)
    count, size = int(num_examples), int(batch_size)
    batches = np.split(_generator(seed, 0).permutation(count), range(size, count, size))
    return [(int(index), batches[index]) for index in _visits(len(batches), epoch, seed)]


def batch_order(num_batches: int, epochs: int, *, seed: int = 0) -> Callable[[Any], Any]:
    """Returns the `order` of :func:`adaptive_saga`, for a loader that uses :func:`fixed_batches`.

    It maps the number of earlier steps to the index of the batch that `fixed_batches` gives then,
    with this `seed` and epochs counted from 0. Past the last epoch it gives -1. It also works on
    the host, so `order(step) == batch_index` tells whether a loader is in step.

    Examples:
        >>> import svrg_optax as svrg
        >>> order = svrg.batch_order(num_batches=3, epochs=2)
        >>> loaded = [i for epoch in (0, 1) for i, _ in svrg.fixed_batches(10, 4, epoch=epoch)]
        >>> [order(step) for step in range(7)] == [*loaded, -1]
        True
    """
    checks.positive_integer("num_batches", num_batches)
    checks.positive_integer("epochs", epochs)
    _check_whole_number("seed", seed)
    visits = [_visits(int(num_batches), epoch, seed) for epoch in range(int(epochs))]
    return _Order(int(num_batches), np.concatenate([*visits, [-1]], dtype=np.int32))


@dataclasses.dataclass(frozen=True, eq=False)
class _Order:
    num_batches: int
    indices: np.ndarray  # For every step, and then -1.

    def __call__(self, step: Any) -> Any:
        arrays: Any = jnp if isinstance(step, jax.Array) else np
        past_the_end = len(self.indices) - 1
        position = arrays.where((step >= 0) & (step < past_the_end), step, past_the_end)
        return arrays.asarray(self.indices)[position]


def _visits(num_batches: int, epoch: int, seed: int) -> np.ndarray:
    return _generator(seed, 1, epoch).permutation(num_batches)


def _generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def _check_whole_number(name: str, value: Any) -> None:
    if not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f"`{name}` must be a whole number, 0 or more, got {value!r}.")
