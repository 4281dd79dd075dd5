"""Gathers the seeds of each contender, for the tables and figures."""

import dataclasses
from pathlib import Path

import numpy as np

from evidence import records
from svrg_experiments.settings import Settings
from svrg_experiments.training.methods import METHODS

PRECISION = 1e-12  # The convex problems' minima are known no better than this.

_LABELS = {name: method.label for name, method in METHODS.items()} | {
    "constant": "baseline, constant rate",
    "rare": "rarer snapshots",
    "sampled": "sampled snapshots",
}


@dataclasses.dataclass(frozen=True)
class Group:
    """Runs that differ only in their seed."""

    panel: str
    line: str
    settings: Settings
    runs: list[records.Record]

    @property
    def label(self) -> str:
        return _LABELS.get(self.line, self.line)

    @property
    def diverged(self) -> int:
        return sum(run.diverged for run in self.runs)

    def finals(self, key: str) -> np.ndarray:
        return np.array([run.final(key) for run in self.runs])

    def curves(self, key: str, tracked: bool = False) -> np.ndarray:
        """One row for each seed, up to where the first of them diverged."""
        rows = [(run.tracked if tracked else run.curves)[key] for run in self.runs]
        return np.array([row[: min(map(len, rows))] for row in rows])


def load(folder: Path, name: str) -> dict[str, list[Group]]:
    """Returns each panel's groups, in the order of the experiment. Tuning runs are left out."""
    groups: dict[tuple[str, str, Settings], list[records.Record]] = {}
    for run in records.read(folder / f"{name}.jsonl"):
        if not run.tuning:
            key = (run.panel, run.line, dataclasses.replace(run.settings, seed=0))
            groups.setdefault(key, []).append(run)
    panels: dict[str, list[Group]] = {}
    for key, runs in groups.items():
        panels.setdefault(key[0], []).append(Group(*key, runs))
    return panels


def variance_runs(folder: Path) -> dict[str, list[Group]]:
    """The three experiments on variance, by model and number of images."""
    sources = {"variance": "10,000", "no-decay": "10,000, constant rate", "all-images": "50,000"}
    return {
        f"{model}, {images}": groups
        for name, images in sources.items()
        for model, groups in load(folder, name).items()
    }
