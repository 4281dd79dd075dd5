"""A study's `records.jsonl`: one line for each run, and all that its table and figure need."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import Any

from svrg_experiments.errors import DAMAGE, UsageError
from svrg_experiments.runs.folder import Row, write_whole
from svrg_experiments.settings import Settings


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


def write(out: Path, records: list[Record]) -> None:
    lines = (json.dumps(vars(record), separators=(",", ":")) + "\n" for record in records)
    write_whole(out / "records.jsonl", "".join(lines))


def _parsed(line: str) -> Record:
    record = Record(**json.loads(line))
    numbers = [record.settings["learning_rate"], record.settings["epochs"]]
    numbers += [value for row in record.rows for key, value in row.items() if key != "tracked"]
    if text := [value for value in numbers if isinstance(value, str)]:
        raise ValueError(f"it has the text {text[0]!r} in place of a number")
    return record


def read(out: Path) -> list[Record]:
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
    if all(record.tuning for record in records):
        raise UsageError(f"There are no results in {path}")
    return records
