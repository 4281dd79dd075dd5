"""The training loss. The step, the snapshot pass and the diagnostics all differentiate this one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from svrg_experiments.models import Network

# (params, batch, stats, key=None) -> (mean loss, new BatchNorm statistics)
Objective = Callable[..., tuple[jax.Array, Any]]


def build(network: Network, label_smoothing: float, micro_batches: int) -> Objective:
    def objective(params: Any, batch: Any, stats: Any, key: Any = None) -> tuple[jax.Array, Any]:
        logits, stats = network.apply(params, stats, batch["image"], train=True, key=key)
        labels = optax.smooth_labels(batch["label"], label_smoothing)
        return optax.softmax_cross_entropy(logits, labels).mean(), stats

    return objective if micro_batches == 1 else _accumulated(objective, micro_batches)


def _accumulated(objective: Objective, count: int) -> Objective:
    """The mean of `objective` over micro-batches, holding one's activations at a time.

    The forward rule sums the gradient as it goes, so nothing is computed twice. The statistics
    advance once, by the mean of the micro-batches' updates.
    """

    def forward(params: Any, batch: Any, stats: Any, key: Any) -> tuple[Any, Any]:
        # Every count-th example, so that each micro-batch stays spread over all devices.
        micro = jax.tree.map(lambda x: x.reshape(-1, count, *x.shape[1:]).swapaxes(0, 1), batch)
        keys = None if key is None else jax.random.split(key, count)

        def add(total: Any, item: Any) -> tuple[Any, None]:
            result = jax.value_and_grad(objective, has_aux=True)(params, item[0], stats, item[1])
            return optax.tree.add_scale(total, 1 / count, result), None

        zeros = optax.tree.zeros_like(((jnp.zeros(()), stats), params))
        return jax.lax.scan(add, zeros, (micro, keys))[0]

    mean = jax.custom_vjp(lambda *inputs: forward(*inputs)[0])
    mean.defvjp(forward, lambda grads, out: (optax.tree.scale(out[0], grads), None, None, None))
    return lambda params, batch, stats, key=None: mean(params, batch, stats, key)
