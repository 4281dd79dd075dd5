"""Reads the committed records of the studies and the benchmarks."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np
from examples import study as examples

from svrg_experiments.studies import records
from svrg_experiments.studies.published import PUBLISHED
from svrg_experiments.studies.records import Record
from svrg_experiments.studies.reproduction import REPRODUCTION

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "experiments" / "results"

# By the name of their folder.
STUDIES = REPRODUCTION | PUBLISHED | examples.STUDIES
# The studies of speed-ups, by their task.
TASKS = {
    "MLP": "table-mlp",
    "CNN": "table-cnn",
    "transformer": "table-language",
    "image fit": "table-image",
}


@functools.cache
def study(name: str) -> list[Record]:
    return records.read(RESULTS / name)


def runs(name: str, line: str, panel: str = "", x: float | None = None) -> list[Record]:
    """The reported runs of one line, one for each seed."""
    return [run for run in study(name) if run.place == (panel, x, line) and not run.tuning]


def finals(name: str, line: str, key: str, panel: str = "", x: float | None = None) -> np.ndarray:
    """Each seed's last value of a metric."""
    found = runs(name, line, panel, x)
    if not found:
        raise LookupError(f"The study {name} has no runs of {line}")
    return np.array([run.final(key) for run in found])


def benchmark(name: str) -> dict[str, Any]:
    return json.loads((RESULTS / f"{name}.json").read_text("utf-8"))


def ratio(name: str, work: str) -> float:
    """One result of a benchmark."""
    (result,) = [result for result in benchmark(name)["results"] if result["work"] == work]
    return result["value"]
