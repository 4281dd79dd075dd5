"""The work that every speed benchmark does: batches of 128 random 32 x 32 x 3 images."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from svrg_experiments import models

BATCH, SHAPE, CLASSES = 128, (32, 32, 3), 10
RATE, DECAY, ALPHA = 1e-4, 0.05, 0.5
ROWS, WINDOW = 40, 32  # Of a table, and of a window.


def network(name: str, shape: Any = SHAPE) -> models.Network:
    return models.build(name, shape, CLASSES)


def batches(count: int, shape: Any = SHAPE) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    return [
        (rng.standard_normal((BATCH, *shape), np.float32), rng.integers(CLASSES, size=BATCH))
        for _ in range(count)
    ]


def merged(batches: list[Any], count: int) -> list[Any]:
    """Joins every `count` batches. A full gradient does not depend on how its data are cut."""
    groups = (batches[start : start + count] for start in range(0, len(batches), count))
    return [tuple(map(np.concatenate, zip(*group, strict=True))) for group in groups]


def loss(network: models.Network, params: Any, batch: Any) -> jax.Array:
    logits, _ = network.apply(params, {}, batch[0], train=False)
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


@functools.cache
def loss_fn(name: str) -> Callable[[Any, Any], jax.Array]:
    return lambda params, batch: loss(network(name, batch[0].shape[1:]), params, batch)


def adamw() -> optax.GradientTransformationExtraArgs:
    return optax.adamw(RATE, weight_decay=DECAY)


def make_step(loss: Callable[..., Any], tx: optax.GradientTransformationExtraArgs) -> Any:
    """The manual's step. Given `cached`, it does not recompute the snapshot's gradient."""

    def step(params: Any, state: Any, batch: Any, cached: Any = None) -> tuple[Any, Any]:
        grad_fn = lambda p: jax.grad(loss)(p, batch)
        keyword = {"snapshot_grad_fn": grad_fn} if cached is None else {"snapshot_grads": cached}
        updates, state = tx.update(grad_fn(params), state, params, **keyword)
        return optax.apply_updates(params, updates), state

    return jax.jit(step, donate_argnums=(0, 1))


def make_table_step(name: str, tx: optax.GradientTransformationExtraArgs) -> Any:
    def step(params: Any, state: Any, batch: Any, index: int) -> tuple[Any, Any]:
        grads = jax.grad(loss_fn(name))(params, batch)
        updates, state = tx.update(grads, state, params, batch_index=index)
        return optax.apply_updates(params, updates), state

    return jax.jit(step, donate_argnums=(0, 1))
