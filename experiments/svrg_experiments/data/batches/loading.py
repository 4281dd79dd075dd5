"""Training and evaluation batches, whole or as one process's share."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, Literal

import numpy as np

from svrg_experiments.data.augmentation.recipe import RECIPE, Strength
from svrg_experiments.data.batches.makers import Batch, EvalMaker, Maker, TrainMaker
from svrg_experiments.data.batches.prefetch import pieces, prefetched
from svrg_experiments.data.dataset import Dataset
from svrg_experiments.data.split import Split
from svrg_experiments.data.workers.dispatch import Workers
from svrg_experiments.errors import UsageError


class TrainBatches:
    """Shuffled batches, each a function of the seed, the epoch and its index alone.

    A batch has `image`, float32 of shape [B, H, W, C], and `label`, float32 of shape [B, classes].
    `batch_size` counts the rows of all processes, and each process gets a contiguous share of
    them. The examples left over after the last whole batch of an epoch are dropped.

    With `fixed`, the examples are cut into batches once, and only the order of the batches, and
    within each, is new in an epoch. Different examples are still dropped each time.

    With `workers`, that many processes decode and augment, in place of threads, and the batches are
    the same bit for bit. They start with the first pass, serve every later one, and end with
    `close` or when this object and its passes are collected.
    """

    def __init__(
        self,
        dataset: Dataset,
        batch_size: int,
        *,
        seed: int,
        augment: bool,
        strength: Strength = RECIPE,
        fixed: bool = False,
        process_index: int = 0,
        process_count: int = 1,
        workers: int = 0,
    ) -> None:
        self._share = _share(batch_size, process_index, process_count)
        if batch_size > len(dataset.train):
            raise UsageError(
                f"The batch size {batch_size} is larger than the {len(dataset.train)} "
                f"training images in: {dataset.name}"
            )
        if seed < 0:
            raise UsageError(f"The seed must be 0 or more, not {seed}")
        self.steps_per_epoch = len(dataset.train) // batch_size
        self._process = process_index, process_count
        self._splits = {"train": dataset.train, "val": dataset.val}
        self._maker = TrainMaker(
            dataset.train, len(dataset.class_names), batch_size, seed, augment, strength, fixed
        )
        makers: dict[str, Maker] = {name: EvalMaker(split) for name, split in self._splits.items()}
        self._workers = Workers(makers | {"epoch": self._maker}, workers) if workers else None

    def slot(self, epoch: int, index: int) -> int:
        """Which of the fixed batches comes at `index` of an epoch."""
        return self._maker.slot(epoch, index)

    def batch(self, epoch: int, index: int) -> Batch:
        """This process's rows of one batch, made in the calling thread."""
        if not 0 <= index < self.steps_per_epoch:
            raise IndexError(f"No batch {index} in an epoch of {self.steps_per_epoch}")
        return self._maker((epoch, index), self._share)

    def epoch(
        self, epoch: int, start: int = 0, stop: int | None = None, *, draw: int | None = None
    ) -> Iterator[Batch]:
        """The batches of an epoch from `start` up to `stop`, or to its end if that comes first.

        Each number for `draw` gives the same examples under other augmentation.
        """
        if start < 0 or (stop is not None and stop < 0):
            raise IndexError(f"Batches are numbered from 0, but start is {start} and stop {stop}")
        indices = range(self.steps_per_epoch)[start:stop]
        keys = [(epoch, index) if draw is None else (epoch, index, draw) for index in indices]
        if self._workers:
            return self._workers.batches("epoch", keys, self._share)
        if self._maker.split.in_memory and not self._maker.augment:
            return (self._maker(key, self._share) for key in keys)
        return _in_threads(self._maker, keys, self._share)

    def evaluation(self, split: Literal["train", "val"], batch_size: int) -> Iterator[Batch]:
        """This process's share of `eval_batches`, made by the same workers as the epochs."""
        examples, (index, count) = self._splits[split], self._process
        if not self._workers:
            return in_order(examples, batch_size, process_index=index, process_count=count)
        share = _share(batch_size, index, count)
        return self._workers.batches(split, range(0, len(examples), batch_size), share)

    def close(self) -> None:
        """Ends the workers, if any are running. Batches that they have made stay valid."""
        if self._workers:
            self._workers.close()


def eval_batches(
    dataset: Dataset,
    split: Literal["train", "val"],
    batch_size: int,
    *,
    process_index: int = 0,
    process_count: int = 1,
    workers: int = 0,
) -> Iterator[Batch]:
    """Every example of a split once, in order and without augmentation.

    A batch has `image`, int32 `label` and boolean `mask`. All batches have one shape, and every
    process gets as many. Rows that only pad a batch are zero, and their mask is False.

    `workers` are started for this one pass. `TrainBatches.evaluation` keeps them for many.
    """
    examples = {"train": dataset.train, "val": dataset.val}[split]
    process = {"process_index": process_index, "process_count": process_count}
    return in_order(examples, batch_size, workers=workers, **process)


def in_order(
    examples: Split,
    batch_size: int,
    *,
    process_index: int = 0,
    process_count: int = 1,
    workers: int = 0,
) -> Iterator[Batch]:
    """The batches of `eval_batches`, for a split of any origin."""
    share = _share(batch_size, process_index, process_count)
    make, starts = EvalMaker(examples), range(0, len(examples), batch_size)
    if workers:
        return _only_pass(Workers({"examples": make}, workers), starts, share)
    if examples.in_memory:
        return (make(start, share) for start in starts)
    return _in_threads(make, starts, share)


def _only_pass(workers: Workers, starts: range, share: slice) -> Iterator[Batch]:
    with contextlib.closing(workers):
        yield from workers.batches("examples", starts, share)


def _in_threads(make: Maker, keys: Sequence[Any], share: slice) -> Iterator[Batch]:
    """Yields `make(key, share)` for each key, made in pieces and about one batch ahead."""
    shape = make.split.shape
    parts = pieces(share, shape)

    def make_piece(task: int) -> Batch:
        batch, part = divmod(task, len(parts))
        return make(keys[batch], parts[part])

    made = prefetched(make_piece, len(keys) * len(parts), shape, ahead=len(parts))
    while group := list(islice(made, len(parts))):
        yield {name: np.concatenate([piece[name] for piece in group]) for name in group[0]}


def _share(batch_size: int, process_index: int, process_count: int) -> slice:
    if batch_size < 1:
        raise UsageError(f"The batch size must be 1 or more, not {batch_size}")
    if not 0 <= process_index < process_count:
        raise UsageError(f"There is no process {process_index} among {process_count}")
    rows, remainder = divmod(batch_size, process_count)
    if remainder:
        raise UsageError(
            f"The batch size {batch_size} does not divide evenly among {process_count} processes"
        )
    return slice(process_index * rows, (process_index + 1) * rows)
