"""What the library adds to one step."""

import functools
import itertools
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
        return looped(workload.make_step(workload.loss_fn("mlp4"), tx), state)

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
            "AdamW": looped(
                workload.make_step(workload.loss_fn("mlp4"), adamw), adamw.init(fresh())
            ),
        },
        rounds=101,
    )
    return [
        race.ratio("mlp4 step / the same arithmetic inline", "α-SVRG", "inline"),
        race.ratio("step at alpha 0 / AdamW step", "alpha 0", "AdamW"),
        race.ratio("adaptive step / α-SVRG step", "adaptive", "α-SVRG"),
    ]


def profile() -> list[Result]:
    """The floor for any library: the first layer's two matrix products in an `mlp4` gradient."""
    params, _ = workload.network("mlp4").init(jax.random.key(0))
    batch = jax.device_put(workload.batches(1)[0])
    x, kernel = batch[0].reshape(workload.BATCH, -1), params["hidden0"]["kernel"]
    products = jax.jit(lambda x, kernel: x.T @ (x @ kernel))
    gradient = jax.jit(jax.grad(workload.loss_fn("mlp4")))
    race = Race(
        {"products": lambda: products(x, kernel), "gradient": lambda: gradient(params, batch)},
        rounds=101,
    )
    rate = 4 * x.size * kernel.shape[1] / race.median("products") / 1e9
    return [
        race.ratio("mlp4's two largest matrix products / its gradient", "products", "gradient"),
        {"work": "their rate, in GFLOP/s", "value": rate},
    ]


def table(name: str, rounds: int) -> list[Result]:
    """A step with SAGA's table against the base optimizer's, and its extra temporaries."""
    rows = workload.ROWS
    batches = jax.device_put(workload.batches(4))
    fresh = lambda: workload.network(name).init(jax.random.key(0))[0]
    temporaries = {}

    def chained(label: str, first: optax.GradientTransformation) -> Callable[[], Any]:
        tx = optax.chain(first, workload.adamw())
        carry, indices = (fresh(), tx.init(fresh())), itertools.cycle(range(rows))
        compiled = workload.make_table_step(name, tx).lower(*carry, batches[0], 0).compile()
        analysis: Any = compiled.memory_analysis()
        temporaries[label] = analysis.temp_size_in_bytes

        def run() -> Any:
            nonlocal carry
            for batch in batches:
                carry = compiled(*carry, batch, next(indices))
            return carry

        for _ in range(rows // len(batches) * (label != "AdamW")):
            run()  # Fills the table, so that every timed step corrects.
        return run

    formats = {"float32": None, "4-bit": jnp.int4}
    firsts = {label: svrg.adaptive_saga(rows, dtype=dtype) for label, dtype in formats.items()}
    race = Race(
        {k: chained(k, v) for k, v in {**firsts, "AdamW": optax.identity()}.items()}, rounds
    )
    extra = (temporaries["float32"] - temporaries["AdamW"]) / (
        4 * workload.network(name).parameter_count
    )
    return [
        *(
            race.ratio(f"{name} adaptive_saga step, {k} / AdamW step", k, "AdamW")
            | {"compile_seconds": {}}
            for k in formats
        ),
        {"work": f"extra {name} trees: adaptive_saga's temporaries", "value": extra},
    ]


def window(rounds: int) -> list[Result]:
    """Both phases of a window, against as many calls of the base optimizer's step."""
    batches = list(svrg.replay(jax.device_put(workload.batches(workload.WINDOW)), workload.WINDOW))

    def looped(tx: optax.GradientTransformationExtraArgs) -> Callable[[], Any]:
        params = workload.network("mlp4").init(jax.random.key(0))[0]
        carry, step = (params, tx.init(params)), workload.make_table_step("mlp4", tx)

        def run() -> Any:
            nonlocal carry
            for batch in batches:
                carry = step(*carry, batch, 0)
            return carry

        return run

    formats = {"float32": jnp.float32, "8-bit": jnp.int8}
    wrap = functools.partial(svrg.windowed_svrg, workload.adamw(), workload.ALPHA, workload.WINDOW)
    txs = {label: wrap(dtype=dtype) for label, dtype in formats.items()}
    race = Race({k: looped(tx) for k, tx in (txs | {"AdamW": workload.adamw()}).items()}, rounds)
    return [race.ratio(f"mlp4 window, {k} / as many AdamW steps", k, "AdamW") for k in formats]
