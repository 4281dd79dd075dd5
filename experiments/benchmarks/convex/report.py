"""The tables of the solvers' benchmark, from the record."""

import functools
import statistics
from collections.abc import Callable

import numpy as np

from benchmarks.convex.measure import FIRST, OURS, TUNED, WHOLE
from benchmarks.convex.problems import GROUPS
from benchmarks.convex.solvers import RIVALS
from benchmarks.timing import Result

# What each rival is set against, and the fewest examples that count.
_CONTESTS = {
    "scikit-learn's SAGA, with our compiling counted": (["SAGA"], OURS + FIRST, 0),
    "tuned NeMoS, both on a first call": ([TUNED + FIRST], OURS + FIRST, 0),
    "tuned NeMoS on a later call, against our first": ([TUNED], OURS + FIRST, 0),
    "the faster of two L-BFGS, on 30,000 examples": (
        ["L-BFGS", "optax.lbfgs"],
        OURS,
        30_000,
    ),
    "Cyanure": (["Cyanure"], OURS, 0),
    "glum": (["glum"], OURS, 0),
    "Newton": (["Newton", "Newton-CG"], OURS, 0),
}


def seconds(group: str, record: Result) -> list[list[str]]:
    def cell(entry: Result | None) -> str:
        if entry is None:
            return ""
        time = f"{np.median(entry['seconds']):#.3g}"
        return time if entry["reached"] else f"over {time} ({entry['gap']:.0e})"

    problems = {n: record["problems"][n] for n in GROUPS[group] if n in record["problems"]}
    rows = [
        [name, *(cell(p["solvers"].get(name)) for p in problems.values())]
        for name in (OURS, OURS + FIRST, WHOLE, *RIVALS, TUNED, TUNED + FIRST)
    ]
    last = ["**minimize / the best rival**", *(_against_the_best(p) for p in problems.values())]
    return [["seconds", *problems], *(row for row in rows if any(row[1:])), last]


def _against_the_best(problem: Result) -> str:
    entries = problem["solvers"]
    times = [entries[n]["seconds"] for n in (*RIVALS, TUNED) if entries.get(n, {}).get("reached")]
    if not times:
        return ""
    ratio = np.median(np.divide(entries[OURS]["seconds"], min(times, key=np.median)))
    return f"**{float(f'{ratio:.2g}'):g}**"


def ratios(record: Result) -> list[list[str]]:
    rows = [["speed-up over", "geometric mean", "least", "most", "problems"]]
    for title, (names, ours, examples) in _CONTESTS.items():
        values, bounded = [], False
        for problem in (p for name, p in record["problems"].items() if name in GROUPS["large"]):
            entries = problem["solvers"]
            rivals = [entries[name] for name in names if name in entries]
            if rivals and problem["shape"][0] >= examples:
                rival = min(rivals, key=lambda e: (not e["reached"], np.median(e["seconds"])))
                values.append(np.median(np.divide(rival["seconds"], entries[ours]["seconds"])))
                bounded |= not rival["reached"]
        if values:
            mean = ("over " if bounded else "") + f"{statistics.geometric_mean(values):.2g}"
            rows.append([title, mean, f"{min(values):.2g}", f"{max(values):.2g}", str(len(values))])
    return rows


def growth(record: Result) -> list[list[str]]:
    if not (result := record.get("growth")):
        return [["growth was not measured"]]
    return [
        ["60,000 examples against 6,000", "seconds to the gap", "copies of the data in memory"],
        ["L2 logistic", f"{result['value']:.1f} times", f"{result['copies']:.2f}"],
    ]


TABLES: dict[str, Callable[[Result], list[list[str]]]] = {
    **{f"solver-{group}": functools.partial(seconds, group) for group in GROUPS},
    "solver-ratios": ratios,
    "solver-growth": growth,
}
