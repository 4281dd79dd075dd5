"""Measures how long each transformation and pass takes to trace and compile, against AdamW."""

import functools
import gc
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import tyro

import svrg_optax as svrg
from benchmarks.speed import machine
from benchmarks.timing import Result
from svrg_experiments.studies.report import as_markdown

Params = list[jax.Array]
# It prepares, and returns the work that is timed: whatever compiles the program.
Contender = Callable[[Params], Callable[[], Any]]

BASELINE = "AdamW's update"
ROWS = 8
BATCHES = np.ones((2, 4), np.float32)


def model(arrays: int) -> Params:
    """The arrays of ConvNeXt's blocks, in four narrow stages."""
    block = lambda n: [(7, 7, 1, n), (n, 4 * n), (4 * n,), (4 * n, n), *5 * [(n,)]]
    shapes = [block(8 << (4 * i // arrays))[i % 9] for i in range(arrays)]
    return jax.device_put([np.ones(shape, np.float32) for shape in shapes])


def loss(params: Params, batch: jax.Array) -> jax.Array:
    """As plain as can be, so that a pass's time is its own and not a network's."""
    return batch.mean() * sum(jnp.square(leaf).sum() for leaf in params)


def update(tx: optax.GradientTransformation, *, by_function: bool = False) -> Contender:
    """The update alone, with its state donated. `by_function` passes `snapshot_grad_fn`."""

    def step(state: Any, params: Params, grads: Params, stored: Params, index: int) -> Any:
        keywords = {"snapshot_grad_fn": lambda p: p} if by_function else {"snapshot_grads": stored}
        extended = optax.with_extra_args_support(tx)
        return extended.update(grads, state, params, batch_index=index, **keywords)

    return lambda p: compiling(step, jax.eval_shape(tx.init, p), p, p, p, 0)


def snapshot(params: Params) -> Callable[[], Any]:
    state = jax.eval_shape(svrg.alpha_svrg(0.5).init, params)
    return compiling(svrg.take_snapshot, state, params, params)


def compiling(function: Callable[..., Any], state: Any, *args: Any) -> Callable[[], Any]:
    return lambda: jax.jit(function, donate_argnums=0).lower(state, *args).compile()


def first_call(factory: Callable[..., Any], *, trees: int = 1, **keywords: Any) -> Contender:
    """A pass compiles as it goes, so it is run, on two tiny batches. It takes `trees` trees."""
    return lambda p: functools.partial(factory(loss), *trees * [p], list(BATCHES), **keywords)


def over_a_stack(factory: Callable[..., Any], *, trees: int = 1) -> Contender:
    return lambda p: functools.partial(factory(loss, stacked=True), *trees * [p], BATCHES)


def epoch(params: Params) -> Callable[[], Any]:
    tx = optax.chain(svrg.alpha_svrg(0.5), optax.adamw(1e-3))
    state = jax.eval_shape(tx.init, params)
    return lambda: jax.jit(svrg.train_epoch(loss, tx)).lower(params, state, BATCHES).compile()


CONTENDERS: dict[str, Contender] = {
    BASELINE: update(optax.adamw(1e-3)),
    "`take_snapshot`": snapshot,
    "`alpha_svrg`": update(svrg.alpha_svrg(svrg.schedules.linear(0.5, 10, ROWS)), by_function=True),
    "`adaptive_svrg`": update(svrg.adaptive_svrg(), by_function=True),
    "`windowed_svrg` around AdamW": update(svrg.windowed_svrg(optax.adamw(1e-3), 0.5, ROWS)),
    "`alpha_saga`": update(svrg.alpha_saga(0.5, ROWS)),
    **{
        f"`adaptive_saga`, {dtype}": update(svrg.adaptive_saga(ROWS, dtype=jnp.dtype(dtype)))
        for dtype in ("float32", "bfloat16", "int8", "int4")
    },
    "`mars`": update(svrg.mars()),
    "`exact_mars`": update(svrg.exact_mars(), by_function=True),
    "`prox.transform`": update(svrg.prox.transform(svrg.prox.l1(1e-3), 0.1)),
    "`full_grad`": first_call(svrg.full_grad),
    "`cached_full_grad`": first_call(svrg.cached_full_grad),
    "`pmap_full_grad`": first_call(svrg.pmap_full_grad),
    "`variance_report`": first_call(svrg.variance_report, trees=2),
    "`coefficient_statistics`": first_call(svrg.coefficient_statistics, trees=2),
    "`full_grad`, stacked": over_a_stack(svrg.full_grad),
    "`cached_full_grad`, stacked": over_a_stack(svrg.cached_full_grad),
    "`pmap_full_grad`, stacked": over_a_stack(svrg.pmap_full_grad),
    "`variance_report`, stacked": over_a_stack(svrg.variance_report, trees=2),
    "`coefficient_statistics`, stacked": over_a_stack(svrg.coefficient_statistics, trees=2),
    "`train_epoch` with AdamW": epoch,
}


def seconds(name: str, arrays: int) -> float:
    """The processor's time, on all threads, with nothing traced or compiled before."""
    work = CONTENDERS[name](model(arrays))
    jax.clear_caches()
    gc.collect()
    start = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - start


def warm_up() -> None:
    """A process's first program also starts the compiler."""
    jax.config.update("jax_enable_compilation_cache", False)
    seconds(BASELINE, 2)


def measure(pool: Executor, names: list[str], arrays: int) -> Result:
    """Every ratio depends on AdamW's time, so that is the median of three, spread over the run."""
    half = len(names) // 2
    order = [BASELINE, *names[:half], BASELINE, *names[half:], BASELINE]
    times = list(zip(order, pool.map(seconds, order, [arrays] * len(order)), strict=True))
    baseline = statistics.median(taken for name, taken in times if name == BASELINE)
    return {"arrays": arrays, "seconds": dict(times) | {BASELINE: baseline}}


def table(record: Result) -> str:
    """The first row has AdamW's seconds, and the others ratios to those."""
    columns = [result["seconds"] for result in record["results"]]
    rows = [["tracing and compiling", *(f"{x['arrays']:,} arrays" for x in record["results"])]]
    cell = lambda x, name: (
        f"{x[name]:.1f} s" if name == BASELINE else f"{x[name] / x[BASELINE]:.1f}"
    )
    return as_markdown(rows + [[name, *(cell(x, name) for x in columns)] for name in columns[0]])


def main(
    arrays: tuple[int, ...] = (30, 300, 1000),
    only: tuple[str, ...] = ("",),
    workers: int = 2,
    out: Path = Path("runs/compiling.json"),
) -> None:
    """Measures for each number of ARRAYS the contenders whose names contain a word of ONLY.

    WORKERS processes share the work. Each counts only its own time.
    """
    names = [name for name in CONTENDERS if name != BASELINE and any(x in name for x in only)]
    if not names:
        raise SystemExit(f"--only matches none of: {'; '.join(list(CONTENDERS)[1:])}")
    record: Result = {"machine": machine({"jax", "optax"}), "results": []}
    out.parent.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), warm_up) as pool:
        for count in arrays:
            record["results"].append(measure(pool, names, count))
            out.write_text(json.dumps(record, indent=1) + "\n", "utf-8")
    print(table(record))


if __name__ == "__main__":
    tyro.cli(main)
