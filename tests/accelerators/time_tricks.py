"""Times what the library does for a GPU's sake against the plain form, on the device at hand.

Run it as `PYTHONPATH=experiments python -m tests.accelerators.time_tricks`. It prints a record in
which a value above 1 means that the plain form is slower. It is here since it patches private code.
"""

import contextlib
import itertools
import json
from unittest import mock

import jax
import jax.numpy as jnp
import optax
from benchmarks import timing, workload
from benchmarks.device import machine

import svrg_optax as svrg
from svrg_optax._storage import gpu
from svrg_optax._svrg import skipping

ROWS = 32
BLOCK_OF_VIT_B = [
    (768, 2304),
    (768, 768),
    (768, 3072),
    (3072, 768),
    (2304,),
    (3072,),
    *6 * [(768,)],
]


def branching(*callers):
    """Makes these functions take the form that a CPU gets."""
    real = skipping.by_platform

    def choose(flag, cpu, accelerator):
        is_chosen = accelerator.__qualname__.startswith(callers)
        return cpu() if is_chosen else real(flag, cpu, accelerator)

    return mock.patch.object(skipping, "by_platform", choose)


# Each optimizer, and the patch that gives each of its plain forms.
TRICKS = {
    "adaptive_saga": (
        lambda: optax.chain(svrg.adaptive_saga(ROWS), workload.adamw()),
        {"only_after": mock.patch.object(gpu, "only_after", lambda results, flag: flag)},
    ),
    "window": (
        lambda: svrg.windowed_svrg(workload.adamw(), 0.5, ROWS),
        {name: branching(name) for name in ("only_if", "step_if", "_record_if")}
        | {"all three": branching("only_if", "step_if", "_record_if")},
    ),
    "window, throw=False": (
        lambda: svrg.windowed_svrg(workload.adamw(), 0.5, ROWS, throw=False),
        {name: branching(name) for name in ("only_if", "step_if", "_record_if")}
        | {"all three": branching("only_if", "step_if", "_record_if")},
    ),
    "window around Muon": (
        lambda: svrg.windowed_svrg(optax.contrib.muon(workload.RATE), 0.5, ROWS),
        {"_is_costly": mock.patch.object(skipping, "_is_costly", return_value=False)},
    ),
}


def works():
    """Each has parameters, a function for their gradient, and two batches."""
    params = workload.network("mlp4").init(jax.random.key(0))[0]
    yield (
        "mlp4 step",
        params,
        jax.grad(workload.loss_fn("mlp4")),
        jax.device_put(workload.batches(2)),
    )
    draw = lambda seed: [jax.random.normal(jax.random.key(seed), s) for s in 2 * BLOCK_OF_VIT_B]
    yield "update of two ViT-B blocks", draw(0), lambda params, grads: grads, [draw(1), draw(2)]


def looped(tx, params, grad_fn, batches):
    def step(params, state, batch, index):
        updates, state = tx.update(grad_fn(params, batch), state, params, batch_index=index)
        return optax.apply_updates(params, updates), state

    carry = jax.tree.map(jnp.array, params), jax.jit(tx.init)(params)
    compiled = (
        jax.jit(step, donate_argnums=(0, 1)).lower(*carry, batches[0], jnp.int32(0)).compile()
    )
    calls = list(svrg.replay(list(zip(itertools.cycle(batches), jnp.arange(ROWS))), ROWS))

    def run():
        nonlocal carry
        for batch, index in calls:
            carry = compiled(*carry, batch, index)
        return carry

    return run


def main(rounds=9):
    contenders, pairs = {}, []
    for (work, *problem), (name, (make, forms)) in itertools.product(works(), TRICKS.items()):
        for trick, patch in {"": contextlib.nullcontext(), **forms}.items():
            with patch:
                contenders[f"{work}, {name}: {trick}"] = looped(make(), *problem)
        pairs += [(f"{work}, {name}: {trick}", f"{work}, {name}: ") for trick in forms]
    race = timing.Race(contenders, rounds)
    results = [race.ratio(plain, plain, ours) for plain, ours in pairs]
    print(json.dumps({"machine": machine.described(), "results": results}, indent=1))


if __name__ == "__main__":
    main()
