"""The race on one problem, and how time and memory grow with the examples."""

import functools
import multiprocessing
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from benchmarks.convex import budget, problems, solvers
from benchmarks.convex.problems import Problem
from benchmarks.timing import Race, Result

OURS, WHOLE, TUNED = "minimize", "minimize, to its own stop", "NeMoS, tuned"
FIRST = ", first call"


def race(problem: Problem, limit: float, rounds: int) -> Result:
    """Each solver's trial, with the seconds of every round if it reached the gap."""
    gap, epochs, best = _reference(problem)
    makers = dict(solvers.RIVALS)
    if tuned := solvers.tune_nemos(problem):
        makers[TUNED] = functools.partial(solvers.nemos, **tuned)
    fits = {name: fit for name, make in makers.items() if (fit := make(problem))}
    ours = solvers.ours(problem)
    trials = {OURS: budget.Trial(epochs, gap(ours(epochs)), 0.0)}
    for name, fit in fits.items():
        fit(1)  # Some compile.
        trials[name] = budget.least(fit, gap, limit)
        print(f"  {name}: {trials[name]}", flush=True)
    calls: dict[str, Callable[[], Any]] = {
        OURS: lambda: ours(epochs),
        WHOLE: lambda: solvers.minimize(problem).params,
        **{n: functools.partial(fits[n], trials[n].iterations) for n in fits if trials[n].reached},
    }
    times = Race(calls, rounds, warm=[OURS, WHOLE]).times
    trials[WHOLE] = budget.Trial(best.epochs, 0.0, 0.0)
    firsts = {OURS: solvers.ours, **({TUNED: makers[TUNED]} if tuned else {})}
    for _ in range(min(rounds, 3)):
        for name, make in firsts.items():
            trials[name + FIRST] = trials[name]
            seconds = _in_a_new_process(_first_call, make, problem, trials[name].iterations)
            times.setdefault(name + FIRST, []).append(seconds)
    return {
        "shape": problem.x.shape,
        "minimum": best.objective,
        "nemos": tuned,
        "solvers": {
            name: {**t._asdict(), "reached": t.reached, "seconds": times.get(name, [t.seconds])}
            for name, t in trials.items()
        },
    }


def growth(folder: Path, rounds: int) -> Result:
    """L2 logistic regression on 6,000 and 60,000 examples."""
    counts = 6_000, 60_000
    small, large = (_in_a_new_process(_peak_bytes, folder, count) for count in counts)
    calls = {}
    for count in counts:
        problem = problems.tops(folder, count, l2=1e-4)
        calls[str(count)] = functools.partial(solvers.ours(problem), _reference(problem)[1])
    result = Race(calls, rounds).ratio("ten times the examples", *map(str, counts[::-1]))
    # Less the caller's own array.
    return result | {"copies": (large - small) / ((counts[1] - counts[0]) * 784 * 8) - 1}


def _reference(problem: Problem) -> tuple[Callable[[Any], float], int, Any]:
    """Returns the relative gap as a function, our epochs to reach it, and our whole run."""
    best = solvers.minimize(problem)
    if not best.converged:
        raise RuntimeError(best.message)
    minimum = problem.objective(best.params)
    relative = lambda value: (value - minimum) / abs(minimum)

    def gap(theta: Any) -> float:
        if (value := relative(problem.objective(theta))) < -budget.GAP / 100:
            raise RuntimeError(f"A rival went below the minimum, by {-value:.1e} of it.")
        return value

    return gap, next(p.epoch for p in best.history if relative(p.objective) <= budget.GAP), best


def set_up() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Every rival is stopped before it thinks it has converged.


def _in_a_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1, set_up) as pool:
        return pool.apply(function, args)


def _first_call(make: Callable[[Problem], Any], problem: Problem, iterations: int) -> float:
    """With all tracing and compiling, but without imports and the start of JAX."""
    fit, _ = make(problem), jax.devices()
    start = time.perf_counter()
    jax.block_until_ready(fit(iterations))
    return time.perf_counter() - start


def _peak_bytes(folder: Path, count: int) -> int:
    solvers.minimize(problems.tops(folder, count, l2=1e-4), max_epochs=3)
    status = Path("/proc/self/status").read_text().split()
    return 1024 * int(status[status.index("VmHWM:") + 1])
