"""The ways to train an epoch in JAX. Each is called to train one more, and has the `params`."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax

import svrg_optax as svrg
from benchmarks import workload

LossFn = Callable[[Any, Any], jax.Array]
Mode = Literal["AdamW", "recomputed", "cached", "window"]


def optimizer(mode: Mode, steps: int) -> optax.GradientTransformationExtraArgs:
    if mode == "AdamW":
        return workload.adamw()
    if mode == "window":
        return svrg.windowed_svrg(workload.adamw(), workload.ALPHA, steps)
    return optax.chain(svrg.alpha_svrg(workload.ALPHA), workload.adamw())


def stacked(batches: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *batches)


class StepByStep:
    """The manual's loop of one's own. When it recomputes, its pass may read `large` batches."""

    def __init__(
        self, loss: LossFn, params: Any, batches: list[Any], mode: Mode, large: Any = None
    ) -> None:
        tx = optimizer(mode, len(batches))
        self.params, self.state = jax.tree.map(jnp.array, params), jax.jit(tx.init)(params)
        self.mode, self.step = mode, workload.make_step(loss, tx)
        self.batches, self.pass_batches = jax.device_put((batches, large or batches))
        self.full_grad, self.fill = svrg.full_grad(loss), svrg.cached_full_grad(loss)

    def __call__(self) -> Any:
        batches: Any = self.batches
        cache = 2 * len(batches) * [None]
        if self.mode == "window":
            batches = svrg.replay(batches, len(batches))
        elif self.mode != "AdamW":
            if self.mode == "cached":
                full_grad, cache = self.fill(self.params, batches)
            else:
                full_grad = self.full_grad(self.params, self.pass_batches)
            self.state = svrg.take_snapshot(self.state, self.params, full_grad)
        for batch, grads in zip(batches, cache, strict=False):
            self.params, self.state = self.step(self.params, self.state, batch, grads)
        return self.params


class WholeEpoch:
    """`train_epoch`, on a stack or on a list of batches."""

    def __init__(self, loss: LossFn, params: Any, batches: Any, mode: Mode) -> None:
        stacked = not isinstance(batches, list)
        tx = optimizer(mode, len(batches[0] if stacked else batches))
        self.params, self.state, self.batches = params, jax.jit(tx.init)(params), batches
        self.epoch = svrg.train_epoch(loss, tx, stacked=stacked, cached=mode == "cached")

    def __call__(self) -> Any:
        self.params, self.state, _ = self.epoch(self.params, self.state, self.batches)
        return self.params


class Inline(WholeEpoch):
    """The same epoch in two scans, with no library. On a CPU, convolutions need `unroll`."""

    def __init__(
        self, loss: LossFn, params: Any, stack: Any, mode: Mode, unroll: bool = False
    ) -> None:
        add = functools.partial(_add_by_hand, loss, mode == "cached")

        @jax.jit
        def epoch(snapshot: Any, state: Any, stack: Any) -> Any:
            def step(carry: Any, item: Any) -> Any:
                return _step_by_hand(loss, carry, snapshot, mean, *item)

            zeros = optax.tree.zeros_like(snapshot)
            total, cache = jax.lax.scan(
                functools.partial(add, snapshot), zeros, stack, unroll=unroll
            )
            mean = optax.tree.scale(1 / len(stack[0]), total)
            carry, losses = jax.lax.scan(step, (snapshot, state), (stack, cache), unroll=unroll)
            return *carry, losses

        self.params, self.state = params, workload.adamw().init(params)
        self.batches, self.epoch = stack, epoch


class ByHand(WholeEpoch):
    """The same epoch over a list, with no library. It checks nothing, and works in place."""

    def __init__(self, loss: LossFn, params: Any, batches: list[Any], mode: Mode) -> None:
        add = jax.jit(functools.partial(_add_by_hand, loss, mode == "cached"), donate_argnums=1)
        step = jax.jit(functools.partial(_step_by_hand, loss), donate_argnums=0)
        begin = jax.jit(
            lambda params: (optax.tree.zeros_like(params), jax.tree.map(jnp.copy, params))
        )
        scale = jax.jit(optax.tree.scale, donate_argnums=1)

        def epoch(params: Any, state: Any, batches: list[Any]) -> Any:
            (total, snapshot), cache, losses = begin(params), [], []
            for batch in batches:
                total, stored = add(snapshot, total, batch)
                cache.append(stored)
            mean, carry = scale(1 / len(batches), total), (params, state)
            for batch, stored in zip(batches, cache, strict=True):
                carry, value = step(carry, snapshot, mean, batch, stored)
                losses.append(value)
            return *carry, np.array(jax.device_get(losses))

        self.params, self.state = jax.tree.map(jnp.array, params), workload.adamw().init(params)
        self.batches, self.epoch = batches, epoch


def _add_by_hand(loss: LossFn, cached: bool, snapshot: Any, total: Any, batch: Any) -> Any:
    grads = jax.grad(loss)(snapshot, batch)
    return optax.tree.add(total, grads), grads if cached else None


def _step_by_hand(
    loss: LossFn, carry: Any, snapshot: Any, mean: Any, batch: Any, stored: Any
) -> Any:
    params, state = carry
    value, grads = jax.value_and_grad(loss)(params, batch)
    correct = lambda g, h, mean: g - workload.ALPHA * (h - mean)
    grads = jax.tree.map(correct, grads, stored or jax.grad(loss)(snapshot, batch), mean)
    updates, state = workload.adamw().update(grads, state, params)
    return (optax.apply_updates(params, updates), state), value


def gradients_alone(loss: LossFn, params: Any, stack: Any) -> Callable[[], Any]:
    """One gradient for each batch, and nothing else. They are summed, or XLA would drop them."""

    @jax.jit
    def total(params: Any, stack: Any) -> Any:
        add = lambda total, batch: (optax.tree.add(total, jax.grad(loss)(params, batch)), None)
        return jax.lax.scan(add, optax.tree.zeros_like(params), stack)[0]

    return lambda: total(params, stack)
