"""Training and evaluation batches, whole or as one process's share."""

import functools
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Literal

import numpy as np

from svrg_experiments.data.augment import RECIPE, Strength, augmented
from svrg_experiments.data.dataset import Dataset
from svrg_experiments.data.mixing import mix
from svrg_experiments.data.prefetch import pieces, prefetched
from svrg_experiments.data.split import Split
from svrg_experiments.data.transforms import Shape, normalise
from svrg_experiments.errors import UsageError

Batch = dict[str, np.ndarray]

_ORDER_STREAM, _AUGMENT_STREAM, _FIXED_STREAM, _MIX_STREAM = range(4)


class TrainBatches:
    """Shuffled batches, each a function of the seed, the epoch and its index alone.

    A batch has `image`, float32 of shape [B, H, W, C], and `label`, float32 of shape [B, classes].
    `batch_size` counts the rows of all processes, and each process gets a contiguous share of
    them. The examples left over after the last whole batch of an epoch are dropped.

    With `fixed`, the examples are cut into batches once, and only the order of the batches, and
    within each, is new in an epoch. Different examples are still dropped each time.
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
        self._dataset = dataset
        self._batch_size = batch_size
        self._seed = seed
        self._augment = augment
        self._strength = strength
        self._fixed = fixed

    def slot(self, epoch: int, index: int) -> int:
        """Which of the fixed batches comes at `index` of an epoch."""
        slots, _ = _fixed_order(self._seed, epoch, len(self._dataset.train), self._batch_size)
        return int(slots[index])

    def batch(self, epoch: int, index: int) -> Batch:
        """This process's rows of one batch."""
        if not 0 <= index < self.steps_per_epoch:
            raise IndexError(f"No batch {index} in an epoch of {self.steps_per_epoch}")
        return self._rows(epoch, index, self._share)

    def epoch(self, epoch: int, start: int = 0, stop: int | None = None) -> Iterator[Batch]:
        """The batches of an epoch from `start` up to `stop`, or to its end if that comes first."""
        if start < 0 or (stop is not None and stop < 0):
            raise IndexError(f"Batches are numbered from 0, but start is {start} and stop {stop}")
        indices = range(self.steps_per_epoch)[start:stop]
        if self._dataset.in_memory and not self._augment:
            return (self.batch(epoch, index) for index in indices)
        make = functools.partial(self._rows, epoch)
        return _in_threads(make, indices, self._share, self._dataset.image_shape)

    def _rows(self, epoch: int, index: int, share: slice) -> Batch:
        split, start = self._dataset.train, index * self._batch_size
        if self._fixed:
            indices = _fixed_order(self._seed, epoch, len(split), self._batch_size)[1][index]
        else:
            indices = _order(self._seed, epoch, len(split))[start : start + self._batch_size]
        if not self._augment:
            images = normalise(split.pixels(indices[share]))
            return {"image": images, "label": self._one_hot(indices[share])}

        rng = _generator(self._seed, _AUGMENT_STREAM, epoch, index)
        seeds = rng.integers(2**63, size=self._batch_size)
        # Mixing pairs neighbours, so a share that splits a pair makes the other half too.
        pairs = slice(share.start - share.start % 2, share.stop + share.stop % 2)
        images = augmented(split, indices[pairs], seeds[pairs].tolist(), self._strength)
        labels = self._one_hot(indices[pairs])
        size, chances = self._strength.mix_group, (self._strength.mixup, self._strength.cutmix)
        if size is None:
            mix(images, labels, rng, *chances)
        else:
            for group in range(pairs.start // size, -(-pairs.stop // size)):
                rows = slice(max(0, group * size - pairs.start), (group + 1) * size - pairs.start)
                rng = _generator(self._seed, _MIX_STREAM, epoch, index, group)
                mix(images[rows], labels[rows], rng, *chances)
        own = slice(share.start - pairs.start, share.stop - pairs.start)
        return {"image": images[own], "label": labels[own]}

    def _one_hot(self, indices: np.ndarray) -> np.ndarray:
        labels = self._dataset.train.labels(indices)
        return (labels[:, None] == np.arange(len(self._dataset.class_names))).astype(np.float32)


def eval_batches(
    dataset: Dataset,
    split: Literal["train", "val"],
    batch_size: int,
    *,
    process_index: int = 0,
    process_count: int = 1,
) -> Iterator[Batch]:
    """Every example of a split once, in order and without augmentation.

    A batch has `image`, int32 `label` and boolean `mask`. All batches have one shape, and every
    process gets as many. Rows that only pad a batch are zero, and their mask is False.
    """
    examples = {"train": dataset.train, "val": dataset.val}[split]
    return in_order(examples, batch_size, process_index=process_index, process_count=process_count)


def in_order(
    examples: Split, batch_size: int, *, process_index: int = 0, process_count: int = 1
) -> Iterator[Batch]:
    """The batches of `eval_batches`, for a split of any origin."""
    share = _share(batch_size, process_index, process_count)

    def make(start: int, rows: slice) -> Batch:
        indices = np.arange(start + rows.start, min(start + rows.stop, len(examples)))
        batch = {
            "image": normalise(examples.pixels(indices)),
            "label": examples.labels(indices),
            "mask": np.ones(len(indices), bool),
        }
        return {name: _padded(array, rows.stop - rows.start) for name, array in batch.items()}

    starts = range(0, len(examples), batch_size)
    if examples.in_memory:
        return (make(start, share) for start in starts)
    return _in_threads(make, starts, share, examples.shape)


def _in_threads(
    make: Callable[[int, slice], Batch], keys: range, share: slice, shape: Shape
) -> Iterator[Batch]:
    """Yields `make(key, share)` for each key, made in pieces and about one batch ahead."""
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


def _generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@functools.lru_cache(maxsize=4)
def _order(seed: int, epoch: int, examples: int) -> np.ndarray:
    return _generator(seed, _ORDER_STREAM, epoch).permutation(examples)


@functools.lru_cache(maxsize=4)
def _fixed_order(seed: int, epoch: int, examples: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the slot of each step, and its examples."""
    rng = _generator(seed, _FIXED_STREAM, epoch)
    members, spare = np.split(
        _generator(seed, _FIXED_STREAM).permutation(examples), [examples // size * size]
    )
    # Every example is as likely to sit an epoch out. Spare ones take the places of those that do.
    dropped = rng.choice(examples, len(spare), replace=False)
    members[np.isin(members, dropped)] = spare[~np.isin(spare, dropped)]
    slots = rng.permutation(examples // size)
    return slots, rng.permuted(members.reshape(-1, size)[slots], axis=1)


def _padded(array: np.ndarray, rows: int) -> np.ndarray:
    if len(array) == rows:
        return array
    return np.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1))
