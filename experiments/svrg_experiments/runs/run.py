"""A whole run in a folder, which the same call resumes."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from svrg_experiments import console, data, interrupt
from svrg_experiments.errors import Stopped, UsageError
from svrg_experiments.machines import processes
from svrg_experiments.machines.resources import DEFAULT, Resources
from svrg_experiments.runs import best, checkpoints, events, fine_tuning, folder, lock
from svrg_experiments.runs.folder import Row
from svrg_experiments.runs.saving import Saver
from svrg_experiments.settings import Settings, flag
from svrg_experiments.training import minimum
from svrg_experiments.training.epoch import Epoch, EpochResult, Progress
from svrg_experiments.training.step import State
from svrg_experiments.training.trainer import Trainer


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
    if settings.mean:
        dataset = dataset.normalised(data.Normalisation(settings.mean, settings.deviation))
    if not settings.label_noise:
        return dataset
    noisy = dataset.train.mislabelled(settings.label_noise, len(dataset.class_names))
    return dataclasses.replace(dataset, train=noisy)


@functools.cache
def _say_where() -> None:
    console.note(processes.described())


def forget_data() -> None:
    """The next run loads its data and says where it runs, as a command's first run does."""
    _load.cache_clear()
    _say_where.cache_clear()


def run(
    settings: Settings,
    out: Path,
    *,
    label: str,
    checkpoint_seconds: float,
    within_epochs: bool = False,
    lines: int | None = None,
    stop_after: int | None = None,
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
        within_epochs: Also saves that often within an epoch.
        lines: How many progress lines to print in all. None prints one for each epoch.
        stop_after: The last epoch to train for now. It gets a checkpoint, and is evaluated.
        resources: How the machines are used.

    Raises:
        Stopped: On SIGTERM, once the run is saved.
    """
    settings = settings.resolved()
    if stop_after is not None and stop_after < 1:
        raise UsageError(f"--stop-after must be 1 or more, not {stop_after}")
    same = {flag(name): value for name, value in dataclasses.asdict(settings).items()}
    del same["--data"], same["--data-dir"]  # Each host may keep the data in its own place.
    same |= {"--shard-state": resources.shard_state, "--stop-after": stop_after}
    processes.check_same(same, "Give all the same flags")
    settings = fine_tuning.with_its_preprocessing(settings, out)
    with processes.together():
        trainer = _trainer(settings, out, resources)
    with contextlib.ExitStack() as stack:
        stack.callback(trainer.close)
        rows, state, progress, saved, record = _open(trainer, out, stack)
        saver = Saver(trainer, out, saved, checkpoint_seconds, within_epochs)
        steps, epochs = trainer.plan.updates, min(settings.epochs, stop_after or settings.epochs)
        _introduce(trainer, label, out, saver.updates)
        advance = stack.enter_context(console.progress(label, saver.updates, epochs * steps))
        stack.callback(interrupt.unsaved_work.clear)
        for number in range(len(rows) + 1, epochs + 1):
            epoch = trainer.begin(state, number - 1, progress)
            row = _train(trainer, epoch, rows, saver, advance)
            if not all(math.isfinite(row[key]) for key in row if key.endswith("_loss")):
                kept = "No checkpoint is"
                if saver.epochs:
                    kept = f"The checkpoint of epoch {saver.epochs} is kept"
                elsewhere = ", with another --out" if rows or lines or saver.updates else ""
                raise Diverged(
                    f"The loss is not finite in epoch {number}. {kept} in {out}. "
                    f"Try a lower --learning-rate, or --clip-norm{elsewhere}",
                    rows,
                )
            rows.append(row)
            processes.on_first(functools.partial(record, row))
            state, progress = epoch.state, None
            saver.after_epoch(rows, state, is_last=number == epochs)
            if (epochs - number) % math.ceil(epochs / (lines or epochs)) == 0:
                console.note(f"{label}: epoch {number}/{settings.epochs}, {_summary(row)}")
        if "val_loss" not in rows[-1]:  # Not stored, so that a run that goes on has the usual rows.
            rows[-1] = rows[-1] | _scores(trainer, state, rows[-1]["batch_loss"])
    return rows


def _trainer(settings: Settings, out: Path, resources: Resources) -> Trainer:
    dataset = None
    try:
        return Trainer(settings, dataset := load_data(settings), resources)
    except UsageError:
        # The cause may be that a stored run's data are now read in another way.
        folder.check_reading(out, settings, dataset)
        raise


def _train(
    trainer: Trainer, epoch: Epoch, rows: list[Row], saver: Saver, advance: Callable[[], None]
) -> Row:
    """Finishes the epoch after `rows`, and returns its row."""
    try:
        for _ in epoch.steps():
            interrupt.unsaved_work.set()
            advance()
            saver.after_step(rows, epoch)
        # Hosts' clocks differ, and a study sets its budgets by the seconds in the rows.
        return processes.as_in_first(_row(trainer, epoch.state, epoch.result(), rows))
    except Stopped:
        saver.now(rows, epoch)
        raise Stopped(f", with {_done(trainer, saver.updates)} saved") from None


def _done(trainer: Trainer, updates: int) -> str:
    epochs, steps = divmod(updates, trainer.plan.updates)
    within = f" and {steps} of {trainer.plan.updates} steps" if steps else ""
    return f"{epochs} of {trainer.settings.epochs} epochs{within}"


def _introduce(trainer: Trainer, label: str, out: Path, updates: int) -> None:
    plan = trainer.plan
    _say_where()
    if updates:
        console.note(f"{label}: {_done(trainer, updates)} are already done in {out}")
    elif trainer.cache_bytes:
        each = " on a device" if trainer.resources.shard_state else ""
        size = console.size(trainer.cache_bytes)
        console.note(f"{label}: the {plan.store} will take {size}{each}")
    if trainer.settings.augment and plan.snapshot.any():
        is_fresh = trainer.settings.snapshot_draws == "fresh"
        sees = "draws its own augmentation" if is_fresh else "shares the steps' augmentation"
        console.note(f"{label}: the snapshot pass {sees}")
    if plan.window == 1 and plan.due.all() and plan.snapshot.any():
        cause, remedy = "an epoch", "Lower --batch-size"
        if plan.steps > 1:
            cause, remedy = "a window", "Raise --window"
        console.note(f"{label}: {cause} is one batch, so SVRG changes nothing. {remedy}")


class _Opened(NamedTuple):
    rows: list[Row]  # Of the finished epochs.
    state: State
    progress: Progress | None  # If the state is from within the next epoch.
    saved: checkpoints.Saved
    record: Callable[[Row], None]  # Writes a new row.


def _open(trainer: Trainer, out: Path, stack: contextlib.ExitStack) -> _Opened:
    """Only process 0 looks at `out` until it has made it, since NFS would remember a miss."""
    settings, steps = trainer.settings, trainer.plan.updates
    abstract = trainer.programs.abstract_state
    saved = checkpoints.Saved(*processes.found_by_first(lambda: checkpoints.saved(out)))

    def check_disk() -> None:
        if saved.epochs < settings.epochs:
            checkpoints.check_disk(out, abstract)

    processes.on_first(check_disk)
    # Before the folder is claimed, since the weights to start from may be refused.
    first = None if any(saved) else fine_tuning.initial_state(trainer)

    def claim() -> None:
        stack.enter_context(lock.locked(out))
        if saved.epochs < settings.epochs:
            folder.check_renaming(out)
        folder.claim(out, settings, trainer.dataset, trainer.programs.network)

    processes.on_first(claim)
    folder.names(out.absolute().parent)  # A listing makes NFS forget any miss in that folder.
    saved, claimed = checkpoints.saved(out), "settings.json" in folder.names(out)
    seen = {"whether --out has settings.json": claimed, "the checkpoints in --out": list(saved)}
    processes.check_same(seen, "Put --out on a file system that all hosts share")
    is_within = saved.steps > saved.epochs * steps
    with processes.together():
        check_disk()
        folder.check(out, settings, trainer.dataset)
        rows = folder.read_rows(out, (saved.steps - 1) // steps if is_within else saved.epochs)
    progress = None
    if is_within:
        state, progress = checkpoints.restore_within(out, saved.steps, abstract)
    elif saved.epochs:
        state = checkpoints.restore(out, saved.epochs, abstract)
    else:
        state = first or fine_tuning.initial_state(trainer)
    sinks: list[Callable[[Row], None]] = []

    def rewind() -> None:
        folder.write_rows(out, rows)
        if settings.keep_best:
            best.tidy(out, rows)
        sinks.append(functools.partial(folder.append_row, out))
        sinks.append(stack.enter_context(events.writer(out, rows)))

    def record(row: Row) -> None:
        for sink in sinks:
            sink(row)

    processes.on_first(rewind)
    return _Opened(rows, state, progress, saved, record)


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
