"""The tables of docs/minimize.md, from the record."""

import statistics

import numpy as np

from benchmarks.convex.measure import FIRST, OURS, TUNED, WHOLE
from benchmarks.convex.solvers import RIVALS
from benchmarks.timing import Result

# What each rival is set against, and the fewest examples that count.
_CONTESTS = {
    "SAGA, against our first call": (["SAGA"], OURS + FIRST, 0),
    "tuned NeMoS, both on a first call": ([TUNED + FIRST], OURS + FIRST, 0),
    "tuned NeMoS on a later call, against our first": ([TUNED], OURS + FIRST, 0),
    "the faster L-BFGS, from 30,000 examples": (["L-BFGS", "optax.lbfgs"], OURS, 30_000),
    "Cyanure": (["Cyanure"], OURS, 0),
    "Newton": (["Newton"], OURS, 0),
}


def seconds(record: Result) -> list[list[str]]:
    def cell(entry: Result | None) -> str:
        if entry is None:
            return ""
        time = f"{np.median(entry['seconds']):#.3g}"
        return time if entry["reached"] else f"over {time} ({entry['gap']:.0e})"

    problems = record["problems"]
    rows = [
        [name, *(cell(p["solvers"].get(name)) for p in problems.values())]
        for name in (OURS, OURS + FIRST, WHOLE, *RIVALS, TUNED, TUNED + FIRST)
    ]
    return [["seconds", *problems], *rows]


def ratios(record: Result) -> list[list[str]]:
    rows = [["their seconds / ours", "geometric mean", "least", "most", "problems"]]
    for title, (names, ours, examples) in _CONTESTS.items():
        values, bounded = [], False
        for problem in record["problems"].values():
            entries = problem["solvers"]
            rivals = [entries[name] for name in names if name in entries]
            if rivals and problem["shape"][0] >= examples:
                rival = min(rivals, key=lambda e: (not e["reached"], np.median(e["seconds"])))
                values.append(np.median(np.divide(rival["seconds"], entries[ours]["seconds"])))
                bounded |= not rival["reached"]
        if values:
            mean = "over " * bounded + f"{statistics.geometric_mean(values):.2g}"
            rows.append([title, mean, f"{min(values):.2g}", f"{max(values):.2g}", str(len(values))])
    return rows


def growth(record: Result) -> list[list[str]]:
    result = record["growth"]
    return [
        ["60,000 examples against 6,000", "seconds to the gap", "copies of the data in memory"],
        ["L2 logistic", f"{result['value']:.1f} times", f"{result['copies']:.2f}"],
    ]


TABLES = {"solver-seconds": seconds, "solver-ratios": ratios, "solver-growth": growth}
