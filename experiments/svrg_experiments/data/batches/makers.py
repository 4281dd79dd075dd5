"""Makes any rows of any batch. The result is the same in every thread and process."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from svrg_experiments.data.augmentation.mixing import mix
from svrg_experiments.data.augmentation.recipe import Strength, augmented
from svrg_experiments.data.augmentation.transforms import normalise
from svrg_experiments.data.split import Split

Batch = dict[str, np.ndarray]

_ORDER_STREAM, _AUGMENT_STREAM, _FIXED_STREAM, _MIX_STREAM = range(4)


@dataclasses.dataclass(frozen=True)
class Maker:
    """A function from a key, which names a batch, to some of that batch's rows."""

    split: Split

    def __call__(self, key: Any, rows: slice) -> Batch:
        raise NotImplementedError

    def row_types(self) -> dict[str, np.dtype]:
        """The type and shape of one row, for each of a batch's arrays."""
        return {"image": np.dtype((np.float32, self.split.shape))}

    def for_one_of(self, workers: int) -> Self:
        """The copy that each of so many workers gets."""
        return dataclasses.replace(self, split=self.split.for_one_of(workers))


@dataclasses.dataclass(frozen=True)
class TrainMaker(Maker):
    """The batches of `TrainBatches`.

    A key is an epoch and a batch's index in it, which decide the examples. A third number asks for
    those examples under another draw of the augmentation.
    """

    classes: int
    batch_size: int
    seed: int
    augment: bool
    strength: Strength
    fixed: bool

    def __call__(self, key: tuple[int, ...], rows: slice) -> Batch:
        indices = self._indices(*key[:2])
        if not self.augment:
            images = normalise(self.split.pixels(indices[rows]), self.split.normalisation)
            return {"image": images, "label": self._one_hot(indices[rows])}

        rng = _generator(self.seed, _AUGMENT_STREAM, *key)
        seeds = rng.integers(2**63, size=self.batch_size)
        # Mixing pairs neighbours, so rows that split a pair need the other half too.
        pairs = slice(rows.start - rows.start % 2, rows.stop + rows.stop % 2)
        images = augmented(self.split, indices[pairs], seeds[pairs].tolist(), self.strength)
        labels = self._one_hot(indices[pairs])
        size, chances = self.strength.mix_group, (self.strength.mixup, self.strength.cutmix)
        if size is None:
            mix(images, labels, rng, *chances)
        else:
            for group in range(pairs.start // size, -(-pairs.stop // size)):
                part = slice(max(0, group * size - pairs.start), (group + 1) * size - pairs.start)
                rng = _generator(self.seed, _MIX_STREAM, *key, group)
                mix(images[part], labels[part], rng, *chances)
        own = slice(rows.start - pairs.start, rows.stop - pairs.start)
        return {"image": images[own], "label": labels[own]}

    def row_types(self) -> dict[str, np.dtype]:
        return super().row_types() | {"label": np.dtype((np.float32, (self.classes,)))}

    def slot(self, epoch: int, index: int) -> int:
        slots, _ = _fixed_order(self.seed, epoch, len(self.split), self.batch_size)
        return int(slots[index])

    def _indices(self, epoch: int, index: int) -> np.ndarray:
        if self.fixed:
            return _fixed_order(self.seed, epoch, len(self.split), self.batch_size)[1][index]
        start = index * self.batch_size
        return _order(self.seed, epoch, len(self.split))[start : start + self.batch_size]

    def _one_hot(self, indices: np.ndarray) -> np.ndarray:
        return (self.split.labels(indices)[:, None] == np.arange(self.classes)).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class EvalMaker(Maker):
    """The batches of `eval_batches`. A key is the index of a batch's first example."""

    def __call__(self, key: int, rows: slice) -> Batch:
        indices = np.arange(key + rows.start, min(key + rows.stop, len(self.split)))
        batch = {
            "image": normalise(self.split.pixels(indices), self.split.normalisation),
            "label": self.split.labels(indices),
            "mask": np.ones(len(indices), bool),
        }
        return {name: _padded(array, rows.stop - rows.start) for name, array in batch.items()}

    def row_types(self) -> dict[str, np.dtype]:
        return super().row_types() | {"label": np.dtype(np.int32), "mask": np.dtype(bool)}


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
