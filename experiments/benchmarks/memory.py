"""Memory beyond the base optimizer's, and how a streamed pass scales. Linux only."""

import concurrent.futures
import itertools
import multiprocessing
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import optax

import svrg_optax as svrg
from benchmarks import workload
from benchmarks.timing import Race, Result


def _chain(corrected: bool) -> Any:
    first = svrg.alpha_svrg(workload.ALPHA) if corrected else optax.identity()
    return optax.chain(first, workload.adamw())


def _train(corrected: bool, shape: Any, overlap: bool) -> None:
    jax.config.update("jax_cpu_enable_async_dispatch", overlap)
    params, _ = workload.network("mlp4", shape).init(jax.random.key(0))
    tx, batches = _chain(corrected), workload.batches(4, shape)
    state, step = tx.init(params), workload.make_step(workload.loss_fn("mlp4"), tx)
    full_grad = svrg.full_grad(workload.loss_fn("mlp4"))
    snapshot = jax.jit(svrg.take_snapshot, donate_argnums=0)
    for index in range(3):
        if index == 2:
            _reset_peak()
        if corrected:
            state = snapshot(state, params, full_grad(params, batches))
        for batch in batches:
            params, state = jax.block_until_ready(step(params, state, batch))


def _streamer() -> Callable[[int], Any]:
    params, _ = workload.network("mlp4").init(jax.random.key(0))
    full_grad, (batch,) = svrg.full_grad(workload.loss_fn("mlp4")), workload.batches(1)
    fresh = lambda batch: (batch[0].copy(), batch[1])
    return lambda count: full_grad(params, map(fresh, itertools.repeat(batch, count)))


def _stream(count: int) -> None:
    stream = _streamer()
    jax.block_until_ready(stream(2))
    _reset_peak()
    jax.block_until_ready(stream(count))


def _reset_peak() -> None:
    """Forgets this process's peak so far, which the compiler set."""
    Path("/proc/self/clear_refs").write_text("5")


def _status(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def _run_for_peak(function: Callable[..., None], *args: Any) -> int:
    function(*args)
    return _status("VmHWM")


def _peak(function: Callable[..., None], *args: Any) -> int:
    """Peak resident bytes in a new process, whose allocator returns every large block it frees."""
    context = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"),
        concurrent.futures.ProcessPoolExecutor(1, context) as pool,
    ):
        return pool.submit(_run_for_peak, function, *args).result()


def _compiled(corrected: bool) -> Any:
    params, _ = jax.eval_shape(workload.network("mlp4").init, jax.random.key(0))
    tx, (batch,) = _chain(corrected), workload.batches(1)
    lowered = workload.make_step(workload.loss_fn("mlp4"), tx).lower(
        params, jax.eval_shape(tx.init, params), batch
    )
    return lowered.compile().memory_analysis()


def _resident_trees(overlap: bool) -> float:
    """The slope between two model sizes, which cancels what SVRG's compiled programs take."""
    shapes = workload.SHAPE, (48, 48, 3)
    small, large = (
        _peak(_train, True, s, overlap) - _peak(_train, False, s, overlap) for s in shapes
    )
    few, many = (workload.network("mlp4", shape).parameter_count for shape in shapes)
    return (large - small) / (4 * (many - few))


def measure() -> list[Result]:
    tree = 4 * workload.network("mlp4").parameter_count
    base, ours = _compiled(False), _compiled(True)
    extra = {
        "state, by memory_analysis": ours.argument_size_in_bytes - base.argument_size_in_bytes,
        "temporaries, by memory_analysis": ours.temp_size_in_bytes - base.temp_size_in_bytes,
        "peak RSS": _resident_trees(True) * tree,
        "peak RSS, synchronous dispatch": _resident_trees(False) * tree,
    }
    stream = _streamer()
    race = Race({"200 batches": lambda: stream(200), "20 batches": lambda: stream(20)}, rounds=7)
    return [
        *({"work": f"extra mlp4 trees: {name}", "value": x / tree} for name, x in extra.items()),
        race.ratio("ten times the data: time", "200 batches", "20 batches"),
        {
            "work": "ten times the data: peak RSS",
            "value": _peak(_stream, 500) / _peak(_stream, 50),
        },
    ]
