"""Runs a study's cells over seeds, each in a folder named by its settings."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from svrg_experiments import console
from svrg_experiments.settings import Settings
from svrg_experiments.studies.design import Cell
from svrg_experiments.training import run as training
from svrg_experiments.training.folder import Row

CHECKPOINT_SECONDS = 60


class Outcome(NamedTuple):
    rows: list[Row]
    diverged: bool


def digest(settings: Settings) -> str:
    """Covers only what differs from the defaults, so that a new setting renames no folder."""
    return hashlib.sha256(json.dumps(settings.changes(), sort_keys=True).encode()).hexdigest()[:8]


def attempt(settings: Settings, out: Path, label: str, lines: int) -> Outcome:
    """Runs or resumes. Among several runs, one that diverges is a result and not an error."""
    try:
        rows = training.run(
            settings, out, label=label, checkpoint_seconds=CHECKPOINT_SECONDS, lines=lines
        )
    except training.Diverged as error:
        console.note(f"{label}: {error}")
        return Outcome(error.rows, diverged=True)
    return Outcome(rows, diverged=False)


def run(cells: list[Cell], seeds: tuple[int, ...], out: Path) -> dict[Cell, list[Outcome]]:
    outcomes: dict[Settings, list[Outcome]] = {}
    for cell in cells:
        if cell.settings not in outcomes:
            name = " ".join(
                filter(None, [cell.panel, cell.line, f"at {cell.x:g}" if cell.x else ""])
            )
            folder = out / "runs" / f"{cell.settings.method}-{digest(cell.settings)}"
            outcomes[cell.settings] = [
                attempt(
                    dataclasses.replace(cell.settings, seed=seed),
                    folder / f"seed-{seed}",
                    f"{name}, seed {seed}",
                    lines=1,
                )
                for seed in seeds
            ]
    return {cell: outcomes[cell.settings] for cell in cells}
