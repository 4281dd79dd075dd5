"""The committed form of a run: one line of JSON."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

from svrg_experiments.settings import Settings
from svrg_experiments.studies.runner import Outcome
from svrg_experiments.training.folder import Row, write_whole

FOLDER = Path(__file__).parents[1] / "results" / "cifar10"

_CURVES = ("epoch", "train_loss", "val_top1", "gradient_evaluations", "seconds")
_TUNING_CURVES = ("epoch", "train_loss")


@dataclasses.dataclass(frozen=True)
class Record:
    """A run, to six digits.

    Attributes:
        panel: The comparison that it belongs to.
        line: The contender.
        tuning: Whether it only served to choose a rate. Such a run keeps its last loss alone.
        diverged: Whether a loss that was not finite ended it.
        changes: The settings that are not the defaults, without the data's path.
        curves: Each epoch's value, by its key in `metrics.jsonl`.
        tracked: The same for measurements within epochs.
    """

    panel: str
    line: str
    tuning: bool
    diverged: bool
    changes: dict[str, Any]
    curves: dict[str, list[float]]
    tracked: dict[str, list[float]]

    @property
    def settings(self) -> Settings:
        return Settings(**self.changes)

    def final(self, key: str) -> float:
        return math.inf if self.diverged else self.curves[key][-1]

    @classmethod
    def of(
        cls, panel: str, line: str, settings: Settings, outcome: Outcome, tuning: bool
    ) -> "Record":
        changes = settings.changes()
        changes.pop("data", None)
        rows = outcome.rows[-1:] if tuning else outcome.rows
        points = [point for row in rows for point in row.get("tracked", [])]
        curves = _columns(rows, _TUNING_CURVES if tuning else _CURVES)
        tracked = _columns(points, tuple(points[0]) if points else ())
        return cls(panel, line, tuning, outcome.diverged, changes, curves, tracked)


def _columns(rows: list[Row], keys: tuple[str, ...]) -> dict[str, list[float]]:
    short = lambda value: value if isinstance(value, int) else float(f"{value:.6g}")
    return {key: [short(row[key]) for row in rows] for key in keys}


def write(path: Path, records: list[Record]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = (json.dumps(dataclasses.asdict(r), separators=(",", ":")) + "\n" for r in records)
    write_whole(path, "".join(lines))


def read(path: Path) -> list[Record]:
    return [Record(**json.loads(line)) for line in path.read_text().splitlines()]
