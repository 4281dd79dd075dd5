"""What every kind of source provides."""

import dataclasses
from typing import Literal, NamedTuple, Protocol

import numpy as np
from PIL import Image

from svrg_experiments.data.augmentation.transforms import CENTRED, Framing
from svrg_experiments.data.sources.decoding import USUAL, Tone
from svrg_experiments.data.sources.table import Standard
from svrg_experiments.errors import UsageError

Reading = Literal["auto", "plain"]
AUTO, NONE = "auto", "none"


class Examples(Protocol):
    """Labelled images in a fixed order, which threads may read at once and workers unpickle."""

    def __len__(self) -> int: ...

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """The class indices of these rows, without decoding their images."""

    def size(self, row: int) -> tuple[int, int]:
        """The upright height and width, read as cheaply as the format allows."""

    def image(self, row: int) -> Image.Image:
        """The upright image, in mode L if the source has one channel and RGB otherwise."""

    def encoded(self, row: int) -> bytes:
        """The image's file, or nothing if `identity` already covers the pixels."""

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


class Labelled(NamedTuple):
    """The label of each of a split's images, by a path that starts with `root`."""

    root: str
    labels: dict[str, str]


class Listing(NamedTuple):
    train: Labelled
    val: Labelled  # It may be empty.
    class_names: tuple[str, ...]
    notes: list[str]


class LabelFile(NamedTuple):
    """The settings of these names."""

    label_file: str = AUTO
    file_column: str | None = None
    label_column: str | None = None
    split_column: str | None = None
    label_encoding: str | None = None


FOUND = LabelFile()


@dataclasses.dataclass(frozen=True)
class Request:
    """What to load. Most fields are the settings of the same names, which `--help` explains."""

    data: str
    image_size: int | None = None
    train_examples: int | None = None
    val_examples: int | None = None
    classes: int | None = None
    data_dir: str | None = None
    train_split: str | None = None
    val_split: str | None = None
    reading: Reading = "auto"
    labels: LabelFile = FOUND
    framing: Framing = CENTRED
    memory_limit: int = 2 * 2**30  # The data stay in memory if they fit in this many bytes.
    tone: Tone | None = None  # In place of the data's own, as is the next.
    standard: Standard | None = None

    def __post_init__(self) -> None:
        for name in ("image_size", "train_examples", "val_examples", "classes"):
            value, least = getattr(self, name), 2 if name == "classes" else 1
            if value is not None and value < least:
                raise UsageError(f"--{name.replace('_', '-')} must be {least} or more, not {value}")
        try:
            "a".encode(self.labels.label_encoding or "utf-8")
        except (LookupError, ValueError) as error:
            raise UsageError(
                f"--label-encoding {self.labels.label_encoding} is unknown. Use a name such as "
                "windows-1252 or macintosh"
            ) from error
