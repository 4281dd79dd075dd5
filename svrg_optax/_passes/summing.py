"""The pass itself, which `full_grad`, `cached_full_grad` and `train_epoch` all run.

It takes a `Loss`, checked `Inputs`, and batches that have been read and placed.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import checks
from svrg_optax._passes import devices, sums
from svrg_optax._passes.batches import NO_BATCHES, Batch
from svrg_optax._passes.loss import Inputs, Loss

# A float16 cache is refused if it is off by this share of the gradients' length. Rounding alone
# is off by less than a thousandth.
_MOST_LOST = 0.02

# From a batch's gradient and the parameters, to the gradient that is summed and what is kept of it.
Store = Callable[[optax.Updates, optax.Params], tuple[optax.Updates, Any]]


class Added(NamedTuple):
    total: optax.Updates
    state: Any  # The model's, after the batch.
    weight: jax.Array  # For a stack, this and the next have an entry for each batch.
    kept: Any


class Findings(NamedTuple):
    """What can make a pass fail once it has run. Inside `jit`, its caller takes these outside."""

    weights: Any = None  # From `weight_fn`, for a stack. A stream's are checked as they come.
    rounding: Any = None  # The squared lengths of a float16 cache's gradients, and of its errors.

    @property
    def lost_too_much(self) -> Any:
        size, error = self.rounding
        return error > _MOST_LOST**2 * size

    def check(self) -> None:
        if not jax.tree.leaves(self) or checks.is_traced(self):
            return
        weights, rounding = found = jax.device_get(self)
        if weights is not None and not sums.checked_weight(weights, np.arange(len(weights))):
            raise ValueError(NO_BATCHES)
        if rounding is not None and found.lost_too_much:
            raise ValueError(
                f"The gradients {'overflow' if np.isinf(rounding[1]) else 'underflow'} "
                "`dtype=float16`. Use `jnp.bfloat16`, which has the range of float32, or "
                "`jnp.int8`. Under a loss scale, unscale them inside the loss, as the manual's "
                "guide to float16 does."
            )


class Result(NamedTuple):
    full_grad: optax.Updates
    cache: Any
    findings: Findings


class Pass:
    """Sums the batches' gradients. It carries a copy of the model's state, as the steps will."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self._kernel = compiled(loss)

    def __call__(self, inputs: Inputs, stream: Iterable[Batch]) -> Result:
        total, weights = self.sum(inputs, stream)
        return Result(devices.place_like(inputs.params, sums.mean(total)), None, Findings(weights))

    def sum(self, inputs: Inputs, stream: Iterable[Batch]) -> tuple[sums.Sum, Any]:
        return run(self.loss, self._kernel, inputs, stream)


def compiled(loss: Loss, store: Store | None = None, **options: Any) -> Callable[..., Added]:
    # A stream's total is added to in place. A stack's may gain an axis, under `vmap`.
    donated = () if loss.stacked else (0,)
    kernel = functools.partial(add, loss, store=store)
    return loss.partitioning.jit(kernel, donate_argnums=donated, **options)


def run(
    loss: Loss,
    kernel: Callable[..., Added],
    inputs: Inputs,
    stream: Iterable[Batch],
    keep: Callable[[Any], None] | None = None,
) -> tuple[sums.Sum, Any]:
    """Returns the sum, and the `weights` of `Findings`. `keep` gets what is kept of each item."""
    state, weights = inputs.state, None

    def add_item(total: Any, batch: Batch) -> tuple[Any, Any]:
        nonlocal state, weights
        total, state, weight, kept = kernel(total, batch, inputs._replace(state=state))
        weights = weight if loss.stacked and loss.weight_fn else None
        if keep:
            keep(kept)
        return total, weight

    return sums.over(stream, lambda: sums.zeros(inputs.params), add_item), weights


def add(
    loss: Loss,
    total: optax.Updates,
    batch: Batch,
    inputs: Inputs,
    live: Any = True,
    store: Store | None = None,
) -> Added:
    """Adds the weighted gradient of a batch, or of each in a stack. One not `live` weighs 0."""

    def add_one(total: Any, state: Any, item: tuple[Batch, Any]) -> tuple[Any, Any, Any]:
        batch, live = item
        result = loss.evaluate(inputs._replace(state=state), batch)
        grads, kept = store(result.grads, inputs.params) if store else (result.grads, None)
        weight = jnp.where(live, result.weight, 0)
        return sums.add_weighted(total, grads, weight), result.state, (weight, kept)

    item = batch, jnp.broadcast_to(live, jnp.shape(batch.position))
    add_all = functools.partial(sums.over_a_stack, add_one) if loss.stacked else add_one
    total, state, (weight, kept) = add_all(total, inputs.state, item)
    return Added(total, state, weight, kept)
