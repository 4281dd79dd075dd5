"""The batches that an epoch's passes read."""

from collections.abc import Iterable, Iterator
from typing import Any

from svrg_experiments import data
from svrg_experiments.training import devices

_SAMPLES_START = 2**32  # Samples are numbered like epochs, from beyond any real one.


class Epoch:
    """An epoch's batches and random key, which every pass over it shares."""

    def __init__(self, source: data.TrainBatches, number: int, key: Any, keep: bool) -> None:
        self.key = key
        self._source, self._number = source, number
        self._kept = list(source.epoch(number)) if keep else None

    def sharded(self, stop: int | None = None) -> Iterator[Any]:
        return map(devices.shard, self._local(stop))

    def sample(self, count: int | None, index: int) -> Iterable[data.Batch]:
        """This process's rows of `count` batches for step `index`, or of the whole epoch.

        Part of an epoch is drawn from a shuffle of its own. The epoch's first batches would not
        do: the model has just been trained on them, so their gradients are not typical.
        """
        steps = self._source.steps_per_epoch
        if count is None or count >= steps:
            return self._local(None)
        return self._source.epoch(_SAMPLES_START + self._number * steps + index, 0, count)

    def _local(self, stop: int | None) -> Iterable[data.Batch]:
        if self._kept is None:
            return self._source.epoch(self._number, 0, stop)
        return self._kept[:stop]
