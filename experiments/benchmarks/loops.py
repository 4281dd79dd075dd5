"""The ways to train an epoch in JAX. Each is called to train one more, and has the `params`."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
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
    """The README's explicit loop. When it recomputes, its pass may read `large` batches."""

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
    """`train_epoch`, as the README calls it."""

    def __init__(self, loss: LossFn, params: Any, stack: Any, mode: Mode) -> None:
        tx = optimizer(mode, len(stack[0]))
        self.params, self.state, self.stack = params, jax.jit(tx.init)(params), stack
        self.epoch = svrg.train_epoch(loss, tx, cached=mode == "cached")

    def __call__(self) -> Any:
        self.params, self.state, _ = self.epoch(self.params, self.state, self.stack)
        return self.params


class Inline(WholeEpoch):
    """The same epoch in two scans, with no library. On a CPU, convolutions need `unroll`."""

    def __init__(
        self, loss: LossFn, params: Any, stack: Any, mode: Mode, unroll: bool = False
    ) -> None:
        adamw, grad, cached = workload.adamw(), jax.grad(loss), mode == "cached"

        @jax.jit
        def epoch(snapshot: Any, state: Any, stack: Any) -> Any:
            def add(total: Any, batch: Any) -> Any:
                grads = grad(snapshot, batch)
                return optax.tree.add(total, grads), grads if cached else None

            def step(carry: Any, item: Any) -> Any:
                (params, state), (batch, stored) = carry, item
                value, grads = jax.value_and_grad(loss)(params, batch)
                correct = lambda g, h, mean: g - workload.ALPHA * (h - mean)
                grads = jax.tree.map(correct, grads, stored or grad(snapshot, batch), mean)
                updates, state = adamw.update(grads, state, params)
                return (optax.apply_updates(params, updates), state), value

            total, cache = jax.lax.scan(add, optax.tree.zeros_like(snapshot), stack, unroll=unroll)
            mean = optax.tree.scale(1 / len(stack[0]), total)
            carry, losses = jax.lax.scan(step, (snapshot, state), (stack, cache), unroll=unroll)
            return *carry, losses

        self.params, self.state, self.stack, self.epoch = params, adamw.init(params), stack, epoch


def gradients_alone(loss: LossFn, params: Any, stack: Any) -> Callable[[], Any]:
    """One gradient for each batch, and nothing else. They are summed, or XLA would drop them."""

    @jax.jit
    def total(params: Any, stack: Any) -> Any:
        add = lambda total, batch: (optax.tree.add(total, jax.grad(loss)(params, batch)), None)
        return jax.lax.scan(add, optax.tree.zeros_like(params), stack)[0]

    return lambda: total(params, stack)
