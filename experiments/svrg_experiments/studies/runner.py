"""Runs a study: tunes rates, repeats over seeds, and gives the baseline equal budgets."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from svrg_experiments import console, data
from svrg_experiments.errors import UsageError
from svrg_experiments.machines.resources import DEFAULT, Resources
from svrg_experiments.runs import run as training
from svrg_experiments.runs.folder import Row
from svrg_experiments.settings import Settings
from svrg_experiments.studies import records, speed_up
from svrg_experiments.studies.design import Cell, Study, relabelled
from svrg_experiments.studies.records import Record

CHECKPOINT_SECONDS = 60
_MOST_DOUBLINGS = 12
_UNTRACKED = {
    "track_variance": False,
    "track_coefficient": False,
    "track_points": 1,
    "track_every": None,
}


class Outcome(NamedTuple):
    rows: list[Row]
    diverged: bool


Train = Callable[[Settings, str], Outcome]  # Also takes the run's name in progress messages.


def digest(settings: Settings) -> str:
    """Covers only what differs from the defaults, so that a new setting renames no folder."""
    # Stored folders are named without this one.
    changes = {k: v for k, v in settings.changes().items() if (k, v) != ("label_file", "none")}
    changes.pop("label_encoding", None)  # A stored run may need it now. Its fingerprint guards it.
    return hashlib.sha256(json.dumps(changes, sort_keys=True).encode()).hexdigest()[:8]


def attempt(
    settings: Settings,
    out: Path,
    label: str,
    lines: int,
    resources: Resources = DEFAULT,
    stop_after: int | None = None,
) -> Outcome:
    """Runs or resumes. Among several runs, one that diverges is a result and not an error."""
    try:
        rows = training.run(
            settings,
            out,
            label=label,
            checkpoint_seconds=CHECKPOINT_SECONDS,
            lines=lines,
            stop_after=stop_after,
            resources=resources,
        )
    except training.Diverged as error:
        console.note(f"{label}: {error}")
        return Outcome(error.rows, diverged=True)
    return Outcome(rows, diverged=False)


def check_data(cells: list[Cell]) -> None:
    """Opens every data set now, so that a missing one does not stop the study hours in."""
    training.load_data(cells[0].settings)
    _, *later = dict.fromkeys(tuple(cell.settings.data_options().items()) for cell in cells)
    for options in later:
        data.identify(**dict(options))


def in_folders(out: Path, resources: Resources = DEFAULT, stop_after: int | None = None) -> Train:
    """Each run gets a folder that is named by its settings, so it is trained only once."""
    outcomes: dict[Settings, Outcome] = {}

    def train(settings: Settings, label: str) -> Outcome:
        if settings not in outcomes:
            name = f"{settings.method}-{digest(dataclasses.replace(settings, seed=0))}"
            folder = out / "runs" / name / f"seed-{settings.seed}"
            outcomes[settings] = attempt(settings, folder, label, 1, resources, stop_after)
        return outcomes[settings]

    return train


def run(study: Study, cells: list[Cell], train: Train) -> list[Record]:
    groups = itertools.groupby(cells, lambda cell: (cell.panel, cell.x))
    return [record for _, group in groups for record in _contest(study, list(group), train)]


def _contest(study: Study, cells: list[Cell], train: Train) -> list[Record]:
    """Runs the lines of one panel, at one x."""
    done: list[Record] = []

    def tuned(cell: Cell) -> Cell:
        # A trial on the tracked seed tracks too, so that the best one need not be trained again.
        tracking = {} if study.tuning_seed == study.tracked_seed else _UNTRACKED
        trials = list(_tune(_with(cell, seed=study.tuning_seed, **tracking), train))
        done.extend(trials)
        return _with(cell, learning_rate=_best(trials).settings["learning_rate"])

    def repeat(cell: Cell) -> list[Record]:
        cell = tuned(cell) if study.tune == "each" else cell
        tracking = lambda seed: {} if study.tracked_seed in (None, seed) else _UNTRACKED
        runs = [_record(_with(cell, seed=seed, **tracking(seed)), train) for seed in study.seeds]
        done.extend(runs)
        return runs

    if study.tune == "first":
        rate = tuned(cells[0]).settings.learning_rate
        cells = [_with(cell, learning_rate=rate) for cell in cells]

    def stretched(cell: Cell, epochs: int) -> list[Record]:
        line = relabelled(cell.line, epochs)
        return repeat(cell._replace(line=line, settings=cell.settings.lasting(epochs)))

    first, *others = map(repeat, cells)
    if study.cost and study.equal_budgets and cells[0].settings.method == "baseline":
        for epochs in _budgets(first, others, study.cost):
            stretched(cells[0], epochs)
    if study.speed_up:
        start = _with(cells[0], learning_rate=first[0].settings["learning_rate"])
        speed_up.enclose(first, others, lambda epochs: stretched(start, epochs))
    return done


def _budgets(baseline: list[Record], rivals: list[list[Record]], cost: str) -> list[int]:
    """The baseline's epochs that cost what each rival does, where that is more than its own."""

    def per_epoch(runs: list[Record]) -> float:
        costs = np.concatenate([np.diff([0, *(row[cost] for row in run.rows)]) for run in runs])
        # The median leaves out compilation.
        return float(np.median(costs) if cost == "seconds" else np.mean(costs))

    finished = lambda runs: [run for run in runs if not run.diverged]
    if not (baseline := finished(baseline)):
        return []
    exact = [
        len(runs[0].rows) * per_epoch(runs) / per_epoch(baseline)
        for runs in map(finished, rivals)
        if runs
    ]
    budgets = {math.ceil(epochs) if cost == "seconds" else round(epochs) for epochs in exact}
    return sorted(epochs for epochs in budgets if epochs > len(baseline[0].rows))


def _tune(cell: Cell, train: Train) -> Iterator[Record]:
    """Doubles or halves the rate until both neighbours end at a higher training loss."""
    start = cell.settings.learning_rate
    assert start is not None
    trials: dict[int, Record] = {}
    best = 0
    while missing := [k for k in (best, best - 1, best + 1) if k not in trials]:
        if abs(best) > _MOST_DOUBLINGS:
            raise UsageError(
                f"No best learning rate for {cell.name} lies near {start:g}. Try another "
                "--learning-rate"
            )
        for k in missing:
            trial = _with(cell, learning_rate=start * 2.0**k)
            trials[k] = _record(trial, train, tuning=True)
            yield trials[k]
        best = round(math.log2(_best(list(trials.values())).settings["learning_rate"] / start))


def _best(trials: list[Record]) -> Record:
    """Of equal losses, as when all diverge, the lowest rate's."""
    loss = lambda run: math.inf if run.diverged else run.final("train_loss")
    return min(trials, key=lambda run: (loss(run), run.settings["learning_rate"]))


def _with(cell: Cell, **changes: Any) -> Cell:
    return cell._replace(settings=dataclasses.replace(cell.settings, **changes))


def _record(cell: Cell, train: Train, tuning: bool = False) -> Record:
    settings = cell.settings
    detail = (
        f"trying learning rate {settings.learning_rate:g}" if tuning else f"seed {settings.seed}"
    )
    rows, diverged = train(settings, f"{cell.name}, {detail}")
    rows = records.rounded(rows[-1:] if tuning else rows)
    return Record(
        cell.panel, cell.x, cell.line, records.shareable(settings), rows, diverged, tuning
    )
