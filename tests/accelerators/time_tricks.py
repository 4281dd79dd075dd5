"""Times what the library does for a GPU's sake against the plain form, on the device at hand.

Run it as `PYTHONPATH=experiments python -m tests.accelerators.time_tricks`. It prints a record in
which a value above 1 means that the plain form is slower. It also times each optimizer against as
many calls of AdamW. It is here since it patches private code.
"""

import functools
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import optax
from benchmarks import timing, workload
from benchmarks.device import machine

import svrg_optax as svrg
from svrg_experiments import models
from svrg_optax._beyond.window import skipping
from svrg_optax._storage import gpu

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


def step_of(model, side, batch):
    shape, key = (side, side, 3), jax.random.key(0)
    network = models.build(model, shape, workload.CLASSES, dtype=jnp.bfloat16)
    images = jax.random.normal(key, (2, batch, *shape), jnp.bfloat16)
    labels = jax.random.randint(key, (2, batch), 0, workload.CLASSES)
    grad_fn = jax.jit(jax.grad(functools.partial(workload.loss, network)))
    return network.init(key)[0], grad_fn, list(zip(images, labels, strict=True))


def update_of(shapes):
    draw = lambda seed: [jax.random.normal(jax.random.key(seed), shape) for shape in shapes]
    return draw(0), lambda params, grads: grads, [draw(1), draw(2)]


# Each gives parameters, a function for their gradient, and two batches.
WORKS = {
    "vit_tiny step": lambda: step_of("vit_tiny", 224, 64),
    "update of two ViT-B blocks": lambda: update_of(2 * BLOCK_OF_VIT_B),
    "mlp4 step": lambda: step_of("mlp4", 32, 128),
}


def looped(threads, tx, params, grad_fn, batches):
    """Returns a function that makes one window's calls. The step compiles in the background."""
    traces = []

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, batch, index):
        traces.append(None)
        updates, state = tx.update(grad_fn(params, batch), state, params, batch_index=index)
        return optax.apply_updates(params, updates), state

    carry = jax.tree.map(jnp.array, params), jax.jit(tx.init)(params)
    calls = [(batches[i % 2], jnp.int32(i)) for i in svrg.replay(range(ROWS), ROWS)]
    # This fills `jit`'s cache. Called directly, a compiled step with a callback would be slower.
    threads.submit(step.lower(*carry, *calls[0]).compile)

    def run():
        nonlocal carry
        for batch, index in calls:
            carry = step(*carry, batch, index)
        assert len(traces) == 1, "A second trace would lack the patch"
        return carry

    return run


def measure(work, rounds=5):
    problem, pairs = WORKS[work](), []
    with ThreadPoolExecutor() as threads:  # The compiler chooses its kernels here, for all.
        contenders = {"AdamW": looped(threads, workload.adamw(), *problem)}
    with ThreadPoolExecutor() as threads:
        for name, (make, forms) in TRICKS.items():
            contenders[name] = looped(threads, make(), *problem)
            pairs.append((name, "AdamW"))
            for trick, patch in forms.items():
                plain = f"{name}, without {trick}"
                with patch:
                    contenders[plain] = looped(threads, make(), *problem)
                pairs.append((plain, name))
    race = timing.Race(contenders, rounds)
    results = [race.ratio(f"{work}: {top} / {bottom}", top, bottom) for top, bottom in pairs]
    for result in results:
        del result["compile_seconds"]  # The race saw none of it.
        print(f"{result['value']:.2f} {result['work']}", file=sys.stderr)
    return results


if __name__ == "__main__":
    results = [result for work in WORKS for result in measure(work)]
    print(json.dumps({"machine": machine.described(), "results": results}, indent=1))
