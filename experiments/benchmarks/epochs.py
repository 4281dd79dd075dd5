"""What the command's trainer costs: against its own baseline, and against its bare steps."""

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import workload
from benchmarks.timing import Race, Result
from svrg_experiments import data
from svrg_experiments.runs.fine_tuning import initial_state
from svrg_experiments.settings import Settings
from svrg_experiments.training.trainer import Trainer


def noise(count: int, shape: tuple[int, ...] = workload.SHAPE) -> data.Dataset:
    x = np.random.default_rng(0).integers(256, size=(count, *shape), dtype=np.uint8)
    y = np.arange(count) % workload.CLASSES
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "noise.npz"
        np.savez(path, x_train=x, y_train=y, x_test=x[:10], y_test=y[:10])
        return data.load(str(path))


def _trainer(steps: int, **settings: Any) -> Trainer:
    shared: dict[str, Any] = {"batch_size": workload.BATCH, "learning_rate": workload.RATE}
    return Trainer(Settings(**shared, **settings).resolved(), noise(steps * workload.BATCH))


def one_by_one(trainer: Trainer, numbers: Any = None) -> Callable[[], Any]:
    """Each call trains the next of `numbers`, by default the next epoch."""
    state, numbers = initial_state(trainer), iter(numbers or itertools.count())

    def run() -> Any:
        nonlocal state
        state, _ = trainer.epoch(state, next(numbers))
        return state

    return run


def against_baseline() -> list[Result]:
    femto = lambda **settings: one_by_one(_trainer(6, model="convnext_femto", **settings))
    contenders = {
        "baseline": femto(method="baseline"),
        "recomputed": femto(),
        "cached": femto(cached=True),
    }
    race = Race(contenders, rounds=13)
    return [
        race.ratio(f"convnext_femto epoch, {mode} / baseline", mode, "baseline")
        for mode in ("recomputed", "cached")
    ]


def early() -> list[Result]:
    """One whole run of 30 epochs each, taken in turn epoch by epoch."""
    # The transition epoch has both kinds of step, so it goes first to compile them.
    femto = lambda **settings: one_by_one(
        _trainer(2, model="convnext_femto", **settings), [3, *range(30)]
    )
    contenders = {
        "baseline": femto(method="baseline"),
        "recomputed": femto(method="early"),
        "cached": femto(method="early", cached=True),
    }
    seconds = {name: sum(times) for name, times in Race(contenders, rounds=30).times.items()}
    return [
        {
            "work": f"convnext_femto early run, {mode} / baseline",
            "value": seconds[mode] / seconds["baseline"],
            "seconds": {name: seconds[name] for name in (mode, "baseline")},
        }
        for mode in ("recomputed", "cached")
    ]


def against_bare_steps() -> list[Result]:
    def bare(trainer: Trainer) -> Callable[[], Any]:
        source = data.TrainBatches(trainer.dataset, workload.BATCH, seed=0, augment=False)
        batches, state = jax.device_put(list(source.epoch(0))), initial_state(trainer)
        programs, corrected = trainer.programs, bool(trainer.plan.corrected.any())

        def run() -> Any:
            nonlocal state
            if corrected:
                full_grad = programs.full_grad(state.params, batches, state.stats)
                opt_state = programs.take_snapshot(state.opt_state, state.params, full_grad)
                state = state._replace(opt_state=opt_state)
            for index, batch in enumerate(batches):
                state, _ = programs.step(state, batch, None, index, {}, corrected)
            return state

        return run

    results = []
    for method in ("alpha", "baseline"):
        trainer = _trainer(20, method=method, epochs=32)
        race = Race({"trainer": one_by_one(trainer), "bare": bare(trainer)}, rounds=31)
        results.append(
            race.ratio(f"trainer's mlp4 epoch, {method} / bare steps", "trainer", "bare")
        )
    return results
