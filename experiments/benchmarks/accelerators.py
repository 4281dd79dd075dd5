"""Compiles optimizer updates and whole training steps for accelerators. Nothing is run.

It prints the tables of compiled programs in docs/speed.md. Start it with `make bench-compiled`.
"""

import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax
import tyro

import svrg_optax as svrg
from benchmarks import compilers
from benchmarks.speed import machine
from benchmarks.timing import Result
from svrg_experiments import data, presets
from svrg_experiments.dry_run import compiled_memory, topology
from svrg_experiments.studies.report import as_markdown
from svrg_experiments.training import programs
from svrg_experiments.training.plan import Plan

WINDOW = 32
ROWS = 312  # The steps in an epoch of ImageNet at batch 4,096.
TREES: dict[str, list[tuple[int, ...]]] = {
    "an attention kernel": [(768, 12, 64)],
    "a block of ViT-B": [
        *3 * [(768, 12, 64), (12, 64)],
        *[(12, 64, 768), (768, 3072), (3072,), (3072, 768)],
        *6 * [(768,)],
    ],
    "odd shapes": [(192, 3, 64), (7, 7, 1, 384), (3, 3, 257, 129), (1000, 1001), (50257,)],
}
FORMATS = ("float32", "bfloat16", "int8", "int4")
UPDATES: dict[str, Callable[[Any], optax.GradientTransformationExtraArgs]] = {
    "window": lambda dtype: svrg.windowed_svrg(
        optax.adamw(1e-3), 0.5, WINDOW, dtype=dtype, throw=False
    ),
    "saga": lambda dtype: optax.chain(
        svrg.adaptive_saga(ROWS, dtype=dtype, max_bytes=2**40), optax.adamw(1e-3)
    ),
}

POD = "v5e:8x8"
_BASELINE = "AdamW"
_HALF, _FOUR_BITS = {"cache_dtype": "bfloat16"}, {"cache_dtype": "int4", "shard_state": True}
RUNS: dict[str, dict[str, dict[str, Any]]] = {
    "vit_tiny": {
        _BASELINE: {"method": "baseline"},
        "`adaptive_saga`, bfloat16": {"method": "adaptive_saga", **_HALF},
        "`adaptive_saga`, 4-bit, spread": {"method": "adaptive_saga", **_FOUR_BITS},
        "α-SVRG, cached, bfloat16": {"method": "alpha", "cached": True, **_HALF},
        "α-SVRG, recomputed": {"method": "alpha"},
    },
    "vit_base": {
        _BASELINE: {"method": "baseline"},
        "AdamW, spread": {"method": "baseline", "shard_state": True},
        "`adaptive_saga`, 4-bit, spread": {"method": "adaptive_saga", **_FOUR_BITS},
        "α-SVRG, window 32, 8-bit": {"method": "alpha", "window": WINDOW, "cache_dtype": "int8"},
        "α-SVRG, cached, 4-bit, spread": {"method": "alpha", "cached": True, **_FOUR_BITS},
        "α-SVRG, recomputed": {"method": "alpha"},
    },
}


def update(tx: optax.GradientTransformation, shapes: Any, chip: str) -> compilers.Program:
    """One step of `tx` and AdamW on a single device, for given gradients."""
    return step_of(optax.chain(tx, optax.adamw(1e-3)), shapes, chip)


def step_of(tx: optax.GradientTransformationExtraArgs, shapes: Any, chip: str) -> compilers.Program:
    device = compilers.mesh(chip)
    params = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]

    def step(params: Any, state: Any, grads: Any, index: jax.Array) -> Any:
        updates, state = tx.update(grads, state, params, batch_index=index)
        return optax.apply_updates(params, updates), state

    args = params, jax.eval_shape(tx.init, params), params, jnp.int32(0)
    return compilers.compiled(step, *compilers.placed(args, device), donate_argnums=(0, 1))


def measure_update(method: str, tree: str, dtype: str) -> Result:
    shapes, tx = TREES[tree], UPDATES[method](jnp.dtype(dtype))
    on_tpu, on_gpu = (step_of(tx, shapes, chip) for chip in ("v5e", "h100"))
    tree_bytes = 4 * sum(map(math.prod, shapes))
    return {
        "cycles": on_tpu.cycles,
        "cycles_outside_loops": on_tpu.cycles_outside_loops,
        "adamw_cycles": update(optax.identity(), shapes, "v5e").cycles,
        "tpu_temporary_trees": on_tpu.temporaries / tree_bytes,
        "gpu_temporary_trees": on_gpu.temporaries / tree_bytes,
    }


def measure_run(model: str, name: str) -> Result:
    flags = {"dtype": "bfloat16", **RUNS[model][name]}
    shard_state = flags.pop("shard_state", False)
    settings = presets.configure(f"{model}-imagenet", flags).resolved()
    sizes = data.describe(**settings.data_options())
    plan = Plan(settings, sizes.train_examples)
    network = programs.network(settings, sizes.image_shape, sizes.classes)
    made = programs.programs(
        settings, network, plan.steps, mesh=topology.mesh(POD), shard_state=shard_state
    )
    step, *passes = compiled_memory.phases(made, plan, sizes.classes)
    if step.executable is None:
        raise SystemExit(f"{model} with {name} does not fit on {POD}")
    program = compilers.read(step.executable)
    return {
        "step_bytes": step.total,
        "pass_bytes": passes[0].total if passes else None,
        "cycles": program.cycles,
        "cycles_outside_loops": program.cycles_outside_loops,
    }


def updates_table(record: Result) -> str:
    """Each cell has the window's figure, and then SAGA's."""
    rows = [["parameters", "stored as", "cycles / AdamW's", "TPU temporaries", "GPU temporaries"]]
    figures = lambda x: (
        x["cycles"] / x["adamw_cycles"],
        x["tpu_temporary_trees"],
        x["gpu_temporary_trees"],
    )
    for tree in TREES:
        for dtype in FORMATS:
            both = (figures(record["results"][f"{method}/{tree}/{dtype}"]) for method in UPDATES)
            rows.append([tree, dtype, *(f"{a:.2f}, {b:.2f}" for a, b in zip(*both, strict=True))])
    return as_markdown(rows)


def runs_table(record: Result) -> str:
    rows = [["model", "method", "GiB", "memory / AdamW's", "cycles / AdamW's"]]
    peak = lambda x: max(x["step_bytes"], x["pass_bytes"] or 0)
    for model, runs in RUNS.items():
        base = record["results"][f"{model}/{_BASELINE}"]
        for name in runs:
            x = record["results"][f"{model}/{name}"]
            ratios = (
                f"{ratio:.3f}" for ratio in (peak(x) / peak(base), x["cycles"] / base["cycles"])
            )
            rows.append([f"`{model}`", name, f"{peak(x) / 2**30:.2f}", *ratios])
    return as_markdown(rows)


TABLES = {"compiled-updates": updates_table, "compiled-runs": runs_table}


def main(out: Path = Path("runs/accelerators.json")) -> None:
    """Compiles whatever OUT does not hold yet, so the same command resumes."""
    work: dict[str, Callable[[], Result]] = {
        f"{method}/{tree}/{dtype}": functools.partial(measure_update, method, tree, dtype)
        for method in UPDATES
        for tree in TREES
        for dtype in FORMATS
    }
    for model, runs in RUNS.items():
        work |= {f"{model}/{name}": functools.partial(measure_run, model, name) for name in runs}
    results = json.loads(out.read_text("utf-8"))["results"] if out.exists() else {}
    record = {"machine": machine({"jax", "libtpu", "optax", "flax"}), "results": results}
    out.parent.mkdir(parents=True, exist_ok=True)
    for name, measure in work.items():
        if name not in results:
            results[name] = measure()
            print(name, results[name], flush=True)
            out.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", "utf-8")
    print(*(table(record) for table in TABLES.values()), sep="\n")


if __name__ == "__main__":
    tyro.cli(main)
