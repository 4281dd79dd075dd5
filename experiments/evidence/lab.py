"""Trains the runs of an experiment, and tunes their learning rates."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from evidence.records import Record
from svrg_experiments.settings import Settings
from svrg_experiments.studies import runner

SEEDS = (0, 1, 2)
_MOST_DOUBLINGS = 8


class Lab:
    """A run's folder is named by its settings, so experiments that share a run train it once.

    Attributes:
        data: The image folder.
        folder: Holds the runs.
        records: Every run so far, with those for tuning.
        train: Makes a run. An experiment with its own measure of loss replaces it.
    """

    def __init__(self, data: str, folder: Path) -> None:
        self.data, self.folder = data, folder
        self.records: list[Record] = []
        self.train: Callable[[Settings], runner.Outcome] = self._in_folder

    def run(
        self, panel: str, line: str, base: Settings, seeds: Sequence[int] = SEEDS, **changes: Any
    ) -> list[Record]:
        runs = (dataclasses.replace(base, seed=seed, **changes) for seed in seeds)
        return [self._record(panel, line, settings, tuning=False) for settings in runs]

    def tuned(self, panel: str, start: Settings, line: str = "baseline") -> Settings:
        """Doubles or halves the rate until both neighbours end at a higher loss, with seed 0."""
        rate = start.learning_rate
        assert rate is not None
        at = lambda doublings: dataclasses.replace(start, learning_rate=rate * 2.0**doublings)
        losses: dict[int, float] = {}
        best = 0
        while missing := [k for k in (best, best - 1, best + 1) if k not in losses]:
            if abs(best) > _MOST_DOUBLINGS:
                raise ValueError(f"{panel}, {line}: no best learning rate lies near {rate:g}")
            for k in missing:
                losses[k] = self._record(panel, line, at(k), tuning=True).final("train_loss")
            best = min(sorted(losses), key=losses.__getitem__)
        return at(best)

    def run_tuned(self, panel: str, line: str, start: Settings) -> list[Record]:
        return self.run(panel, line, self.tuned(panel, start, line))

    def _record(self, panel: str, line: str, settings: Settings, tuning: bool) -> Record:
        settings = settings.resolved()
        self.records.append(Record.of(panel, line, settings, self.train(settings), tuning))
        return self.records[-1]

    def _in_folder(self, settings: Settings) -> runner.Outcome:
        name = f"{settings.model}-{settings.method}-{runner.digest(settings)}"
        label = f"{name}, rate {settings.learning_rate:g}, seed {settings.seed}"
        return runner.attempt(settings, self.folder / name, label, lines=1)
