"""Sums gradients over a stream, with a rounding error that barely grows with its length."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from svrg_optax import _batches, _checks

Item = TypeVar("Item")

# Terms are summed in blocks, and then the blocks. One running float32 sum of 10,000 like terms
# is off in its fourth digit.
_BLOCK = 128


def add_weighted(total: Any, grads: Any, weight: Any) -> Any:
    return jax.tree.map(
        lambda t, g: t + jnp.asarray(weight, t.dtype) * g.astype(t.dtype), total, grads
    )


@functools.partial(jax.jit, donate_argnums=0)
def _add(total: Any, block: Any) -> Any:
    return jax.tree.map(jnp.add, total, block)


@functools.partial(jax.jit, donate_argnums=0)
def _divide(total: Any, count: float) -> Any:
    return jax.tree.map(lambda t: t / count, total)


def mean(total: Any, count: int) -> Any:
    if not count:
        raise ValueError(_batches.NO_BATCHES)
    return _divide(total, float(count))


def place_like(params: Any, grads: Any) -> Any:
    """Gives each gradient the sharding of its parameter, if that was placed on purpose."""

    def place(param: Any, grad: jax.Array) -> jax.Array:
        concrete = isinstance(param, jax.Array) and not _checks.is_traced((param, grad))
        return jax.device_put(grad, param.sharding) if concrete and param.committed else grad

    return jax.tree.map(place, params, grads)


def stream_sum(
    items: Iterable[Item], zeros: Callable[[], Any], add: Callable[[Any, Item], Any]
) -> Any:
    """Folds `items` into `zeros()` with `add`, which may donate its first argument."""
    items, total = iter(items), None
    for first in items:
        block = add(zeros(), first)
        block = functools.reduce(add, itertools.islice(items, _BLOCK - 1), block)
        total = block if total is None else _add(total, block)
    return zeros() if total is None else total
