"""A study's `records.jsonl`: one line for each run, and all that its table and figure need."""

import dataclasses
import json
import math
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from svrg_experiments.errors import DAMAGE, UsageError
from svrg_experiments.runs.folder import FREE, Row, begun_inside, names, write_whole
from svrg_experiments.settings import Settings, from_record

# These add measurements to a run, and leave its training as it is.
TRACKING = ("track_variance", "track_coefficient", "track_points", "track_every")


@dataclasses.dataclass(frozen=True)
class Record:
    """One run of a study.

    Attributes:
        panel: With `x` and `line`, its place in the study.
        settings: All of them. A path is cut to its last name, so that the file can be shared.
        rows: Those of `metrics.jsonl`, to six digits.
        diverged: Whether a loss that was not finite ended it.
        tuning: Whether it only served to choose a rate. Such a run keeps its last row alone.
    """

    panel: str
    x: float | None
    line: str
    settings: dict[str, Any]
    rows: list[Row]
    diverged: bool
    tuning: bool = False

    def final(self, key: str) -> float:
        return math.nan if self.diverged else self.rows[-1][key]

    @property
    def place(self) -> tuple[str, float | None, str]:
        return self.panel, self.x, self.line

    @property
    def is_unfinished(self) -> bool:
        """As after --stop-after."""
        return not (self.diverged or self.tuning) and len(self.rows) < self.settings["epochs"]

    def differences(self, other: dict[str, Any], ignored: Collection[str] = ()) -> dict[str, Any]:
        """Its settings that decide a result, and are not those of `other`."""
        try:
            ours, theirs = (vars(from_record(x)) for x in (self.settings, other))
        except DAMAGE as error:
            raise UsageError(
                f"The record of {self.line} is damaged, or from a newer release: {error}"
            ) from error
        counts = lambda name: name not in ignored and (name == "data" or name not in FREE)
        return {name: ours[name] for name in filter(counts, ours) if ours[name] != theirs[name]}


def last_name(path: str) -> str:
    """Also of `.`, which has none as it is written."""
    return path if path.startswith("tfds:") else Path(os.path.abspath(path)).name


def shareable(settings: Settings) -> dict[str, Any]:
    start = settings.init_from and last_name(settings.init_from)
    paths = {"data": last_name(settings.data), "data_dir": None, "init_from": start}
    return dataclasses.asdict(settings) | paths | {"label_file": Path(settings.label_file).name}


def rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(rounded, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


def stored(out: Path) -> list[Record]:
    """None are needed, but a damaged file is an error: writing over it would lose the rest."""
    return _lines(out) if "records.jsonl" in names(out) else []


def kept_by(out: Path) -> dict[str, Any]:
    """The defaults that `out` keeps, so that its runs resume and new ones can stand beside them.

    Runs that have no `snapshot_draws` are from before `fresh` existed.
    """
    begun = [*begun_inside(out), *(record.settings for record in stored(out))]
    return {"snapshot_draws": "same"} if any("snapshot_draws" not in x for x in begun) else {}


def add(out: Path, new: list[Record]) -> list[Record]:
    """Returns all of the folder's records. One is replaced only by as much of the same run."""
    records = stored(out)
    for record in new:
        is_same = lambda old, new=record: (
            (old.place, old.tuning) == (new.place, new.tuning) and not old.differences(new.settings)
        )
        index = next((i for i, old in enumerate(records) if is_same(old)), None)
        if index is None:
            records.append(record)
        elif not record.is_unfinished or len(record.rows) >= len(records[index].rows):
            records[index] = record
    lines = (json.dumps(vars(record), separators=(",", ":")) + "\n" for record in records)
    write_whole(out / "records.jsonl", "".join(lines))
    return records


def _parsed(line: str) -> Record:
    record = Record(**json.loads(line))
    numbers = [record.settings["learning_rate"], record.settings["epochs"]]
    numbers += [value for row in record.rows for key, value in row.items() if key != "tracked"]
    if text := [value for value in numbers if isinstance(value, str)]:
        raise ValueError(f"it has the text {text[0]!r} in place of a number")
    return record


def read(out: Path) -> list[Record]:
    records = _lines(out)
    if all(record.tuning for record in records):
        raise UsageError(f"There are no results in {out / 'records.jsonl'}")
    return records


def _lines(out: Path) -> list[Record]:
    path, records = out / "records.jsonl", []
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Is it a study's --out?") from error
    lines = data.decode(json.detect_encoding(data), "replace").splitlines()
    for number, line in enumerate(lines, 1):
        try:
            records += [_parsed(line)] if line.strip() else []
        except DAMAGE as error:
            raise UsageError(
                f"Line {number} of {path} is damaged, or from a newer release: {error}"
            ) from error
    return records
