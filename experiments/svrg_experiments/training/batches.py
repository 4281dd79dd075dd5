"""The batches that an epoch's steps and passes read."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from svrg_experiments import data
from svrg_experiments.machines import devices, stopping
from svrg_experiments.training.plan import Plan

_SAMPLES_START = 2**32  # Samples are numbered like epochs, from beyond any real one.


class EpochBatches:
    """An epoch's batches and random key, which its passes share unless they ask for fresh draws.

    With `keep`, the batches of one window at a time are made once, and held for all who read them.
    A run may stop wherever a batch is read.
    """

    def __init__(
        self, source: data.TrainBatches, plan: Plan, number: int, key: Any, keep: bool
    ) -> None:
        self.number, self.key = number, key
        self._source, self._plan, self._keep = source, plan, keep
        self._kept: dict[range, list[data.Batch]] = {}

    def steps(self, done: int) -> Iterator[tuple[int, Any]]:
        """The index and the batch of each step after the first `done`."""
        plan = self._plan
        visits = plan.updates // plan.steps
        stretches = [range(plan.steps)]  # In one stretch, the loader works ahead without a break.
        if self._keep or visits > 1:
            stretches = list(map(plan.window_of, range(0, plan.steps, plan.window)))
        for stretch in stretches:
            for _ in range(visits):
                indices, done = stretch[done:], max(0, done - len(stretch))
                if indices:
                    yield from zip(indices, map(devices.shard, self._local(indices)), strict=True)

    def slot(self, index: int) -> int:
        """The row of a table that belongs to batch `index`."""
        return self._source.slot(self.number, index)

    def numbered(self, indices: range) -> Iterator[Any]:
        """These batches, each with its `index` in every row, from which a pass makes its key."""
        for index, batch in zip(indices, self._local(indices), strict=True):
            yield devices.shard(batch | {"index": np.full(len(batch["label"]), index, np.int32)})

    def for_snapshot(self, index: int) -> tuple[Iterable[data.Batch], Any]:
        """This process's rows, and the key, for the pass of a snapshot before step `index`."""
        settings = self._plan.settings
        if settings.snapshot_draws != "fresh":
            return self.sample(settings.snapshot_batches, index), self.key
        key = self.key
        if key is not None:  # The steps' keys are those of the numbers below `steps`.
            key = jax.random.fold_in(key, self._plan.steps + index)
        return self.sample(settings.snapshot_batches, index, fresh=True), key

    def sample(self, count: int | None, index: int, fresh: bool = False) -> Iterable[data.Batch]:
        """This process's rows of `count` batches for step `index`, or of the whole epoch.

        Part of an epoch is drawn from a shuffle of its own. The epoch's first batches would not
        do: the model has just been trained on them, so their gradients are not typical.
        With `fresh`, the whole epoch comes under new augmentation, as a part of one always does.
        """
        steps = self._plan.steps
        if count is not None and count < steps:
            return self._read(_SAMPLES_START + self.number * steps + index, range(count))
        if fresh:
            return stopping.watched(self._source.epoch(self.number, draw=index))
        return self._local(range(steps))

    def _local(self, indices: range) -> Iterable[data.Batch]:
        window = self._plan.window_of(indices.start)
        if not self._keep or indices.stop > window.stop:
            return self._read(self.number, indices)
        if window not in self._kept:
            self._kept.clear()
            self._kept[window] = list(self._read(self.number, window))
        first, stop = indices.start - window.start, indices.stop - window.start
        return stopping.watched(self._kept[window][first:stop])

    def _read(self, shuffle: int, indices: range) -> Iterator[data.Batch]:
        return stopping.watched(self._source.epoch(shuffle, indices.start, indices.stop))
