"""Runs a task as a study: `python -m examples.study table-language`. The same command resumes."""

import dataclasses
import json
from pathlib import Path
from typing import Literal

import tyro

from examples import image_fit, language_model, loop
from examples.task import Task
from svrg_experiments import console
from svrg_experiments.runs import folder, lock
from svrg_experiments.settings import Settings
from svrg_experiments.studies import cost, design, records, report, runner, windows

TASKS = {"transformer": language_model.task, "sine": image_fit.task}

_LANGUAGE = cost.contest(
    "Speed-ups of adaptive_saga",
    {"model": "transformer", "data": "pydoc_data", "train_examples": 2560, "val_examples": 1024}
    | {"batch_size": 32, "epochs": 16, "warmup_epochs": 1.0, "learning_rate": 8e-3},
    muon={},
)
_IMAGE = cost.contest(
    "Speed-ups of adaptive_saga, in fitting a photograph",
    {"model": "sine", "data": "china.jpg", "train_examples": 27_648, "val_examples": 2954}
    | {"batch_size": 512, "epochs": 24, "weight_decay": 0.0, "learning_rate": 2e-3},
    muon={},
)
_STREAM = windows.contest(
    {"model": "transformer", "data": "pydoc_data", "train_examples": 9216, "val_examples": 1024}
    | {"batch_size": 32, "epochs": 1, "warmup_epochs": 0.1, "learning_rate": 8e-3},
    windows=(8, 32, 96, 288),
)
STUDIES = {
    "table-language": dataclasses.replace(_LANGUAGE, metrics=("train_loss", "val_top1")),
    "table-image": dataclasses.replace(_IMAGE, metrics=("train_loss", "val_loss")),
    "window-language": _STREAM,
}
StudyName = Literal["table-language", "table-image", "window-language"]


def task_of(settings: Settings) -> Task:
    return TASKS[settings.model](settings.train_examples, settings.val_examples)


def in_files(out: Path) -> runner.Train:
    """Keeps each run's outcome in a file that is named by its settings."""

    def train(settings: Settings, label: str) -> runner.Outcome:
        path = out / "runs" / f"{settings.method}-{runner.digest(settings)}.json"
        if not path.exists():
            outcome = loop.train(task_of(settings), settings)
            path.parent.mkdir(exist_ok=True)
            folder.write_whole(path, json.dumps(outcome._asdict()))
            loss = "diverged" if outcome.diverged else f"{outcome.rows[-1]['train_loss']:.4g}"
            console.note(f"{label}: {loss}")
        return runner.Outcome(**json.loads(path.read_text("utf-8")))

    return train


def main(name: StudyName, /, out: Path | None = None) -> None:
    """Writes records.jsonl, table.md and figure.png to OUT, by default runs/NAME."""
    study, out = STUDIES[name], out or Path("runs") / name
    with lock.locked(out):
        runs = runner.run(study, design.cells(study, {}), in_files(out))
        report.write(study, records.add(out, runs), out)


if __name__ == "__main__":
    tyro.cli(main)
