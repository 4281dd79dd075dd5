"""Epochs of α-SVRG that take several gradients in one launch, as a snapshot's batches allow.

They are sketches to be timed, with no keys, weights or state of a model.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import svrg_optax as svrg
from benchmarks.loops import LossFn

# From the parameters, the optimizer's state and a stack, to the new parameters and state.
Epoch = Callable[[Any, Any, Any], tuple[Any, Any]]


def cached(loss: LossFn, tx: Any, block: int) -> Epoch:
    """Fills the cache `block` batches at a time."""

    def epoch(params: Any, opt_state: Any, stack: Any) -> tuple[Any, Any]:
        def step(carry: Any, item: Any) -> tuple[Any, None]:
            return _update(tx, carry, jax.grad(loss)(carry[0], item[0]), item[1]), None

        cache = jax.lax.map(lambda batch: jax.grad(loss)(params, batch), stack, batch_size=block)
        mean = jax.tree.map(lambda grads: grads.mean(axis=0), cache)
        carry = params, svrg.take_snapshot(opt_state, params, mean)
        return jax.lax.scan(step, carry, (stack, cache))[0]

    return epoch


def recomputed(loss: LossFn, tx: Any, block: int, paired: bool) -> Epoch:
    """Differentiates the mean of `block` batches. `paired` maps over a step's two gradients."""

    def epoch(snapshot: Any, opt_state: Any, stack: Any) -> tuple[Any, Any]:
        def step(carry: Any, batch: Any) -> tuple[Any, None]:
            if paired:
                both = jax.tree.map(lambda *x: jnp.stack(x), carry[0], snapshot)
                both = jax.vmap(jax.grad(loss), (0, None))(both, batch)
                grads = [jax.tree.map(lambda x, i=i: x[i], both) for i in range(2)]
            else:
                grads = [jax.grad(loss)(params, batch) for params in (carry[0], snapshot)]
            return _update(tx, carry, *grads), None

        blocks = jax.tree.map(lambda x: x.reshape(-1, block, *x.shape[1:]), stack)
        mean = svrg.full_grad(
            lambda params, batches: jax.vmap(loss, (None, 0))(params, batches).mean(), stacked=True
        )(snapshot, blocks)
        carry = snapshot, svrg.take_snapshot(opt_state, snapshot, mean)
        return jax.lax.scan(step, carry, stack)[0]

    return epoch


def _update(tx: Any, carry: Any, grads: Any, snapshot_grads: Any) -> tuple[Any, Any]:
    params, opt_state = carry
    updates, opt_state = tx.update(grads, opt_state, params, snapshot_grads=snapshot_grads)
    return optax.apply_updates(params, updates), opt_state
