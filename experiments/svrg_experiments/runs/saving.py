"""When a run saves a checkpoint."""

import time
from pathlib import Path

from svrg_experiments.machines import processes, stopping
from svrg_experiments.runs import best, checkpoints
from svrg_experiments.runs.folder import Row
from svrg_experiments.training.epoch import Epoch
from svrg_experiments.training.step import State
from svrg_experiments.training.trainer import Trainer


class Saver:
    """Saves after an epoch if `seconds` have passed, and as often within one if `within_epochs`.

    Attributes:
        epochs: The finished epochs in the latest checkpoint that is at the end of one.
        updates: The optimizer's steps in the latest checkpoint of either kind.
    """

    def __init__(
        self, trainer: Trainer, out: Path, saved: checkpoints.Saved, seconds: float, within: bool
    ) -> None:
        self.epochs, self.updates = saved.epochs, saved.position(trainer.plan.updates)
        self._trainer, self._out, self._seconds = trainer, out, seconds
        self._timer, self._saved_at = stopping.Timer(seconds if within else 0), time.monotonic()

    def after_step(self, rows: list[Row], epoch: Epoch) -> None:
        if self._timer.is_due():
            self.now(rows, epoch)
            self._timer.restart()

    def after_epoch(self, rows: list[Row], state: State, is_last: bool) -> None:
        settings = self._trainer.settings
        leads = settings.keep_best and best.save(self._out, rows, state)
        due = processes.as_in_first(time.monotonic() - self._saved_at >= self._seconds)
        if leads or due or is_last:
            self._finished(rows, state)
        self._timer.restart()

    def now(self, rows: list[Row], epoch: Epoch) -> None:
        """Saves whatever is new, unless the run has diverged. `rows` come before `epoch`."""
        progress = epoch.progress()
        updates = len(rows) * self._trainer.plan.updates + len(progress.outputs)
        if updates == self.updates or not progress.is_finite:
            return
        if progress.outputs:
            checkpoints.save_within(self._out, updates, epoch.state, progress)
            self.updates = updates
        else:
            self._finished(rows, epoch.state)

    def _finished(self, rows: list[Row], state: State) -> None:
        checkpoints.save(self._out, len(rows), state)
        self.epochs, self.updates = len(rows), len(rows) * self._trainer.plan.updates
        self._saved_at = time.monotonic()
        if self._trainer.settings.keep_best:
            processes.on_first(lambda: best.tidy(self._out, rows))
