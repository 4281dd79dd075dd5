"""What every kind of source provides."""

import dataclasses
from typing import Literal, NamedTuple, Protocol

import numpy as np
from PIL import Image

from svrg_experiments.data.sources.decoding import USUAL, Tone
from svrg_experiments.data.sources.table import Standard

Reading = Literal["auto", "plain", "first"]
AUTO, NONE = "auto", "none"

# In order of preference, so that a test split is used only when there is no other.
VALIDATION_NAMES = ("val", "valid", "validation", "test", "testing")


class Examples(Protocol):
    """Labelled images in a fixed order, which threads may read at once and workers unpickle."""

    def __len__(self) -> int: ...

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """The class indices of these rows, without decoding their images."""

    def size(self, row: int) -> tuple[int, int]:
        """The upright height and width, read as cheaply as the format allows."""

    def image(self, row: int) -> Image.Image:
        """The upright image, in mode L if the source has one channel and RGB otherwise."""

    def identity(self, rows: np.ndarray) -> bytes:
        """Bytes that change with these examples and their labels, but not with their location."""


@dataclasses.dataclass(frozen=True)
class Source:
    """An opened source. Without `val`, the share `holdout` of `train` takes its place."""

    train: Examples
    val: Examples | None
    class_names: tuple[str, ...]
    channels: int
    notes: tuple[str, ...] = ()
    holdout: float = 0.2
    tone: Tone = USUAL
    standard: Standard | None = None  # For a table of features.


class Listing(NamedTuple):
    """A folder's images by class. Those of a split are all below its root. `val` may be empty."""

    train: dict[str, list[str]]
    val: dict[str, list[str]]
    train_root: str
    val_root: str
    notes: list[str]

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(self.train)


class LabelFile(NamedTuple):
    """The settings of these names."""

    label_file: str = AUTO
    file_column: str | None = None
    label_column: str | None = None
    split_column: str | None = None


FOUND = LabelFile()


@dataclasses.dataclass(frozen=True)
class Request:
    """The user's `data` string, and the settings that bear on opening it."""

    data: str
    data_dir: str | None
    memory_limit: int
    reading: Reading = "auto"
    labels: LabelFile = FOUND
    tone: Tone | None = None  # In place of the data's own, as is the next.
    standard: Standard | None = None
