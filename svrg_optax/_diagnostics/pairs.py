"""A batch's gradient at the snapshot, which is recomputed or read from a cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from svrg_optax._base import checks
from svrg_optax._passes import stacks, sums
from svrg_optax._passes.batches import Batch
from svrg_optax._passes.loss import Evaluation, Inputs, Loss
from svrg_optax._storage import formats


def source(batch: Batch, at_snapshot: Inputs, cache: Sequence[optax.Updates] | None) -> Any:
    """What `gradients` needs for the snapshot: its inputs, or the cache's entry for this batch."""
    if cache is None:
        return at_snapshot
    if batch.position >= len(cache):
        raise ValueError(
            f"`snapshot_grads` has {len(cache)} entries, and `batches` more. "
            "Pass the batches that filled it."
        )
    return cache[batch.position]


def over_a_stack(
    loss: Loss,
    visit: Callable[[Any, Any, Any, jax.Array], tuple[Any, Any]],
    carry: Any,
    stack: Batch,
    inputs: Inputs,
    snapshot: optax.Params,
    cache: Any,
) -> tuple[Any, Any, jax.Array]:
    """Scans `visit(carry, grads, snapshot_grads, weight)`. Also returns the batches' weights."""
    count = len(stack.position)
    checks.several_batches("batches", count)
    remedy = "Pass the cache that `cached_full_grad` filled from this stack."
    if cache is not None and checks.leading_length("`snapshot_grads`", cache, remedy) != count:
        raise ValueError(f"`snapshot_grads` is not a stack of {count} entries. {remedy}")

    def step(carry: Any, item: tuple[Batch, Any]) -> tuple[Any, Any]:
        (carry, state), (batch, other) = carry, item
        other = inputs._replace(params=snapshot) if cache is None else other
        now, other = gradients(loss, batch, inputs._replace(state=state), other)
        carry, output = visit(carry, now.grads, other, now.weight)
        return (carry, now.state), (output, now.weight)

    (carry, _), (outputs, weights) = stacks.scan(step, (carry, inputs.state), (stack, cache))
    return carry, outputs, weights


def checked(result: Any, weights: jax.Array) -> Any:
    """Raises if a stack's weights allow no statistic. Under `jit`, `result` is NaN instead."""
    total = sums.checked_weight(weights, np.arange(len(weights)))
    if not checks.is_traced(weights):
        checks.several_batches("batches", int(np.count_nonzero(jax.device_get(weights))))
        return result
    usable = jnp.isfinite(total) & (jnp.count_nonzero(weights) > 1)
    return jax.tree.map(lambda x: jnp.where(usable, x, jnp.nan), result)


def gradients(loss: Loss, batch: Batch, inputs: Inputs, other: Any) -> tuple[Evaluation, Any]:
    """The batch at `inputs`, and its gradient at the snapshot whose `source` is `other`."""
    now = loss.evaluate(inputs, batch)
    if isinstance(other, Inputs):
        other = loss.evaluate(other._replace(state=inputs.state), batch).grads
    other, remedy = formats.decode_tree(other, now.grads), "Pass a gradient for each batch."
    return now, checks.aligned("snapshot_grads", other, now.grads, remedy)
