"""A whole run in a folder, which the same call resumes."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from svrg_experiments import console, data
from svrg_experiments.errors import UsageError
from svrg_experiments.settings import Settings, flag
from svrg_experiments.training import (
    best,
    checkpoints,
    events,
    folder,
    lock,
    minimum,
    processes,
    room,
)
from svrg_experiments.training.folder import Row
from svrg_experiments.training.programs import State
from svrg_experiments.training.resources import DEFAULT, Resources
from svrg_experiments.training.trainer import EpochResult, Trainer


class Diverged(UsageError):
    """The loss stopped being finite. `rows` are the epochs before that."""

    def __init__(self, message: str, rows: list[Row]) -> None:
        super().__init__(message)
        self.rows = rows


@functools.lru_cache(maxsize=1)
def _load(**options: Any) -> data.Dataset:
    dataset = data.load(**options)
    for text in (dataset.summary(), *dataset.notes):
        console.note(text)
    return dataset


def load_data(settings: Settings) -> data.Dataset:
    """Successive runs on the same data load them once."""
    dataset = _load(**settings.data_options())
    if not settings.label_noise:
        return dataset
    noisy = dataset.train.mislabelled(settings.label_noise, len(dataset.class_names))
    return dataclasses.replace(dataset, train=noisy)


def forget_data() -> None:
    _load.cache_clear()


def run(
    settings: Settings,
    out: Path,
    *,
    label: str,
    checkpoint_seconds: float,
    lines: int | None = None,
    resources: Resources = DEFAULT,
) -> list[Row]:
    """Trains to the last epoch, and returns one row for each.

    A row reaches the disk before its epoch's checkpoint. On resuming, rows past the checkpoint are
    dropped and computed again, so a kill at any moment loses and doubles none.

    Args:
        settings: What to train.
        out: The run's folder.
        label: Names the run in progress messages.
        checkpoint_seconds: The least time between checkpoints. The last epoch always gets one.
        lines: How many progress lines to print in all. None prints one for each epoch.
        resources: How the machines are used.
    """
    settings = settings.resolved()
    same = {flag(name): value for name, value in dataclasses.asdict(settings).items()}
    del same["--data"], same["--data-dir"]  # Each host may keep the data in its own place.
    processes.check_same(same | {"--shard-state": resources.shard_state}, "Give all the same flags")
    with processes.together():
        trainer = Trainer(settings, load_data(settings), resources)
    steps, epochs = trainer.plan.updates, settings.epochs
    with contextlib.ExitStack() as stack:
        stack.callback(trainer.close)
        rows, state, record = _open(trainer, out, stack)
        saved, saved_at = len(rows), time.monotonic()
        if saved:
            console.note(f"{label}: {saved} of {epochs} epochs are already done in {out}")
        elif trainer.cache_bytes:
            size, each = console.size(trainer.cache_bytes), " on a device" * resources.shard_state
            console.note(f"{label}: the {trainer.plan.store} will take {size}{each}")
        if trainer.plan.window == 1 and trainer.plan.due.all() and trainer.plan.snapshot.any():
            cause, remedy = "an epoch", "Lower --batch-size"
            if steps > 1:
                cause, remedy = "a window", "Raise --window"
            console.note(f"{label}: {cause} is one batch, so SVRG changes nothing. {remedy}")
        advance = stack.enter_context(console.progress(label, saved * steps, epochs * steps))
        for number in range(saved + 1, epochs + 1):
            state, result = trainer.epoch(state, number - 1, advance)
            # Hosts' clocks differ, and a study sets its budgets by the seconds in the rows.
            row = processes.as_in_first(_row(trainer, state, result, rows))
            if not all(math.isfinite(row[key]) for key in row if key.endswith("_loss")):
                kept = f"The checkpoint of epoch {saved} is kept" if saved else "No checkpoint is"
                raise Diverged(
                    f"The loss is not finite in epoch {number}. {kept} in {out}. "
                    "Try a lower --learning-rate, or --clip-norm"
                    + ", with another --out"
                    * bool(rows or lines),
                    rows,
                )
            rows.append(row)
            processes.on_first(functools.partial(record, row))
            leads = settings.keep_best and best.save(out, rows, state)
            due = processes.as_in_first(time.monotonic() - saved_at >= checkpoint_seconds)
            if leads or number == epochs or due:
                checkpoints.save(out, number, state)
                saved, saved_at = number, time.monotonic()
                if settings.keep_best:
                    processes.on_first(lambda: best.tidy(out, rows))
            if (epochs - number) % math.ceil(epochs / (lines or epochs)) == 0:
                console.note(f"{label}: epoch {number}/{epochs}, {_summary(row)}")
    return rows


def _open(
    trainer: Trainer, out: Path, stack: contextlib.ExitStack
) -> tuple[list[Row], State, Callable[[Row], None]]:
    """Returns the finished rows, the state after them, and the function that records a new row."""
    # Before the folder is claimed, since the weights to start from may be refused.
    done = processes.as_in_first(checkpoints.latest_epoch(out))
    if done < trainer.settings.epochs:
        with processes.together():
            room.check_disk(out, trainer.programs.abstract_state)
    first = None if done else trainer.initial_state()

    def claim() -> None:
        stack.enter_context(lock.locked(out))
        folder.claim(out, trainer.settings, trainer.dataset)

    processes.on_first(claim)
    done = checkpoints.latest_epoch(out)
    claimed = (out / "settings.json").exists()
    seen = {"whether --out has settings.json": claimed, "the epochs saved in --out": done}
    processes.check_same(seen, "Put --out on a file system that all hosts share")
    with processes.together():
        folder.check(out, trainer.settings, trainer.dataset.fingerprint)
        rows = folder.read_rows(out, done)
    abstract = trainer.programs.abstract_state
    state = checkpoints.restore(out, done, abstract) if done else first or trainer.initial_state()
    sinks: list[Callable[[Row], None]] = []

    def rewind() -> None:
        folder.write_rows(out, rows)
        if trainer.settings.keep_best:
            best.tidy(out, rows)
        sinks.append(functools.partial(folder.append_row, out))
        sinks.append(stack.enter_context(events.writer(out, rows)))

    def record(row: Row) -> None:
        for sink in sinks:
            sink(row)

    processes.on_first(rewind)
    return rows, state, record


def _summary(row: Row) -> str:
    if "val_top1" not in row:
        return f"batch loss {row['batch_loss']:.4g}"
    average = f" (EMA {row['ema_val_top1']:.1%})" if "ema_val_top1" in row else ""
    return f"training loss {row['train_loss']:.4g}, validation top-1 {row['val_top1']:.1%}{average}"


def _scores(trainer: Trainer, state: State, batch_loss: float) -> Row:
    settings, val = trainer.settings, {"val": trainer.score(state, "val")}
    if state.average is not None:
        val["ema_val"] = trainer.score(state._replace(**state.average), "val")
    if settings.train_loss == "excess":
        problem = minimum.Problem(trainer.dataset, settings.weight_decay or 0)
        train_loss = problem.excess(state.params)
    else:
        whole = settings.train_loss == "whole"
        train_loss = trainer.score(state, "train").loss if whole else batch_loss
    row = {"train_loss": train_loss, "batch_loss": batch_loss}
    for name, scores in val.items():
        row |= {f"{name}_{key}": getattr(scores, key) for key in ("loss", "top1", "top5")}
    return row


def _row(trainer: Trainer, state: State, result: EpochResult, earlier: list[Row]) -> Row:
    number, scores = len(earlier) + 1, {"batch_loss": result.batch_loss}
    if trainer.settings.evaluates(number):
        scores = _scores(trainer, state, result.batch_loss)
    before = earlier[-1] if earlier else {"gradient_evaluations": 0, "seconds": 0}
    spent = trainer.plan.gradient_evaluations(number) - trainer.plan.gradient_evaluations(
        number - 1
    )
    row: Row = {
        "epoch": number,
        **scores,
        "coefficient": result.coefficient,
        "gradient_evaluations": before["gradient_evaluations"] + spent,
        "seconds": before["seconds"] + result.seconds,
    }
    if result.tracked:
        names = [name for name in result.tracked[0] if name != "epoch"]
        row |= {name: float(np.mean([point[name] for point in result.tracked])) for name in names}
        row["tracked"] = result.tracked
    return row
