"""What the library adds to one `mlp4` step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import svrg_optax as svrg
from benchmarks import workload
from benchmarks.timing import Race, Result


def measure() -> list[Result]:
    loss, adamw = workload.loss_fn("mlp4"), workload.adamw()
    batches = jax.device_put(workload.batches(4))
    fresh = lambda: workload.network("mlp4").init(jax.random.key(0))[0]
    full_grad = svrg.full_grad(loss)(fresh(), batches)

    def looped(step: Any, state: Any, *more: Any) -> Callable[[], Any]:
        carry = fresh(), state

        def run() -> Any:
            nonlocal carry
            for batch in batches:
                carry = step(*carry, batch, *more)
            return carry

        return run

    def chained(first: optax.GradientTransformation) -> Callable[[], Any]:
        tx = optax.chain(first, adamw)
        state = svrg.take_snapshot(tx.init(fresh()), fresh(), full_grad)
        return looped(workload.make_step("mlp4", tx), state)

    @jax.jit(donate_argnums=(0, 1))
    def inline(params: Any, state: Any, batch: Any, snapshot: Any, full: Any) -> Any:
        grads = (jax.grad(loss)(p, batch) for p in (params, snapshot))
        corrected = jax.tree.map(lambda g, h, m: g - workload.ALPHA * (h - m), *grads, full)
        updates, state = adamw.update(corrected, state, params)
        return optax.apply_updates(params, updates), state

    race = Race(
        {
            "inline": looped(inline, adamw.init(fresh()), fresh(), full_grad),
            "α-SVRG": chained(svrg.alpha_svrg(svrg.schedules.linear(workload.ALPHA, 100, 1000))),
            "adaptive": chained(svrg.adaptive_svrg()),
            # Zero only when it runs, as at the end of a schedule: the compiler cannot know.
            "alpha 0": chained(svrg.alpha_svrg(lambda count: jnp.where(count < 0, 1.0, 0.0))),
            "AdamW": looped(workload.make_step("mlp4", adamw), adamw.init(fresh())),
        },
        rounds=101,
    )
    return [
        race.ratio("mlp4 step / the same arithmetic inline", "α-SVRG", "inline"),
        race.ratio("step at alpha 0 / AdamW step", "alpha 0", "AdamW"),
        race.ratio("adaptive step / α-SVRG step", "adaptive", "α-SVRG"),
    ]


def profile() -> list[Result]:
    """How much of an `mlp4` gradient is the first layer's two matrix products, in any library."""
    params, _ = workload.network("mlp4").init(jax.random.key(0))
    batch = jax.device_put(workload.batches(1)[0])
    x, kernel = batch[0].reshape(workload.BATCH, -1), params["hidden0"]["kernel"]
    products = jax.jit(lambda x, kernel: x.T @ (x @ kernel))
    gradient = jax.jit(jax.grad(workload.loss_fn("mlp4")))
    race = Race(
        {"products": lambda: products(x, kernel), "gradient": lambda: gradient(params, batch)},
        rounds=101,
    )
    return [race.ratio("mlp4's two largest matrix products / its gradient", "products", "gradient")]
