"""Times each candidate against today's code, and says whether it computes the same.

On a GPU it uses the sizes of `make check-device`. On a CPU it rehearses at small sizes, where the
times mean little. A ratio below 1 means that the candidate is faster.
"""

import argparse
import functools
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import svrg_optax as svrg
from benchmarks import loops, workload
from benchmarks.candidates import blocks
from benchmarks.candidates.gradients import FORMS, Form
from benchmarks.device import machine
from benchmarks.device.contenders import WORK, Work
from benchmarks.timing import Race, Result
from svrg_experiments import models

TODAY, COMMAND_BUFFERS = "today", "command buffers"
_SMALL_WORK = [
    Work("mlp4", 8, 16, 16),
    Work("convnext_femto", 32, 2, 2),
    Work("vit_tiny", 32, 2, 2),
]
# The last two of these are not captured by default.
_CAPTURED = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,WHILE,CONVOLUTION"
_OPTIONS = {COMMAND_BUFFERS: {"xla_gpu_enable_command_buffer": _CAPTURED}}

# A contest's arguments, and by name, a function that lowers each contender for them.
Contest = tuple[Any, dict[str, Callable[..., Any]]]


def contests(work: Work, on_a_gpu: bool) -> dict[str, Contest]:
    """Each contender gives a tree like the parameters: a sum of gradients, or an epoch's change."""
    shape, key = (work.side, work.side, 3), jax.random.key(0)
    network = models.build(work.model, shape, workload.CLASSES, dtype=jnp.bfloat16)
    loss, params = functools.partial(workload.loss, network), network.init(key)[0]
    images = jax.random.normal(key, (work.steps, work.batch, *shape), jnp.bfloat16)
    args = params, (images, jax.random.randint(key, images.shape[:2], 0, workload.CLASSES))
    if work.model in FORMS:
        forms = {TODAY: Form()} | FORMS[work.model]
        usable = {name: form for name, form in forms.items() if on_a_gpu or not form.needs_a_gpu}
        found = {"gradients": {name: _gradients(loss, form) for name, form in usable.items()}}
    else:
        found = {f"{mode} epoch": _epochs(loss, mode) for mode in ("cached", "recomputed")}
    for contenders in found.values() if on_a_gpu else []:
        contenders[COMMAND_BUFFERS] = contenders[TODAY]
    return {f"{work.model} {name}": (args, contenders) for name, contenders in found.items()}


def _gradients(loss: loops.LossFn, form: Form) -> Callable[..., Any]:
    def lower(*args: Any) -> Any:
        prepared = lambda params, batch: loss(form.prepare(params), batch)
        with form.patch():
            return jax.jit(lambda *args: loops.gradients_alone(prepared, *args)()).lower(*args)

    return lower


def _epochs(loss: loops.LossFn, mode: Any) -> dict[str, Callable[..., Any]]:
    tx = loops.optimizer(mode, 0)
    epochs: dict[str, Any] = {TODAY: svrg.train_epoch(loss, tx, cached=mode == "cached")}
    for block in (4, 8, 16):
        if mode == "cached":
            epochs[f"blocks of {block}"] = blocks.cached(loss, tx, block)
        else:
            epochs[f"blocks of {block}"] = blocks.recomputed(loss, tx, block, paired=False)
    if mode == "recomputed":
        epochs["blocks of 8, and paired gradients"] = blocks.recomputed(loss, tx, 8, paired=True)

    def change(epoch: Any, params: Any, stack: Any) -> Any:
        return optax.tree.sub(epoch(params, tx.init(params), stack)[0], params)

    return {name: jax.jit(functools.partial(change, epoch)).lower for name, epoch in epochs.items()}


def measure(title: str, args: Any, contenders: dict[str, Any], rounds: int) -> list[Result]:
    """A candidate that fails is reported, and the others go on."""
    programs = {TODAY: contenders[TODAY](*args).compile()}  # Alone, to tune the kernels for all.
    failures, pending = {}, {}
    with ThreadPoolExecutor() as threads:
        for name in list(contenders)[1:]:
            try:
                pending[name] = threads.submit(contenders[name](*args).compile, _OPTIONS.get(name))
            except Exception as error:
                failures[name] = error
    expected, errors = programs[TODAY](*args), {}
    for name, compiling in pending.items():
        try:
            found = compiling.result()(*args)
            errors[name] = float(_distance(found, expected))
            programs[name] = compiling.result()
        except Exception as error:
            failures[name] = error

    race = Race({name: functools.partial(x, *args) for name, x in programs.items()}, rounds)
    memory = lambda name: programs[name].memory_analysis().temp_size_in_bytes
    results = [
        race.ratio(f"{title}: {name}", name, TODAY)
        | {"difference": errors[name], "memory": memory(name) / max(memory(TODAY), 1)}
        for name in errors
    ]
    return results + [
        {"work": f"{title}: {k}", "error": repr(x)[:500]} for k, x in failures.items()
    ]


@jax.jit
def _distance(found: Any, expected: Any) -> jax.Array:
    """That of the leaf which differs most, as a share of its length."""
    share = lambda a, b: jnp.linalg.norm((a - b).ravel()) / (jnp.linalg.norm(b.ravel()) + 1e-30)
    return jnp.array(jax.tree.leaves(jax.tree.map(share, found, expected))).max()


def row(result: Result) -> str:
    if "error" in result:
        return f"| {result['work']} | failed: {result['error']} | | | |"
    low, high = result["quartiles"]
    cells = result["value"], low, high, result["memory"], result["difference"]
    return f"| {result['work']} | " + "{:.2f} | {:.2f} to {:.2f} | {:.2f} | {:.1e} |".format(*cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/candidates.json"), help="the record")
    parser.add_argument("--models", nargs="+", choices=[work.model for work in WORK], help="or all")
    options, on_a_gpu = parser.parse_args(), jax.default_backend() == "gpu"
    if not on_a_gpu:
        print("There is no GPU, so this is a rehearsal. cuDNN and command buffers are left out.")
    print("| candidate | time | quartiles | temporary memory | difference |\n|---|---|---|---|---|")
    record: dict[str, Any] = {"machine": machine.described(), "results": []}
    options.out.parent.mkdir(parents=True, exist_ok=True)
    for work in WORK if on_a_gpu else _SMALL_WORK:
        if options.models and work.model not in options.models:
            continue
        for title, contest in contests(work, on_a_gpu).items():
            results = measure(title, *contest, rounds=9 if on_a_gpu else 3)
            print(*map(row, results), sep="\n", flush=True)
            record["results"] += results
            options.out.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
