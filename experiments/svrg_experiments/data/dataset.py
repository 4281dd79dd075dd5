"""Opens a source, chooses its examples and image size, and loads or describes the result."""

import dataclasses
import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from svrg_experiments.data.augmentation.transforms import Normalisation, Shape
from svrg_experiments.data.inputs import Interface
from svrg_experiments.data.sources.decoding import USUAL, Tone
from svrg_experiments.data.sources.kinds import open_source
from svrg_experiments.data.sources.presets import PRESETS
from svrg_experiments.data.sources.selection import balanced_subset, hold_out
from svrg_experiments.data.sources.source import (
    FOUND,
    Examples,
    LabelFile,
    Reading,
    Request,
    Source,
)
from svrg_experiments.data.sources.table import Standard
from svrg_experiments.data.sources.tree import some
from svrg_experiments.data.split import Split
from svrg_experiments.errors import UsageError, one_line

_MEMORY_LIMIT = 2 * 2**30
_DEFAULT_SIDE = 224
_LARGEST_NATIVE_SIDE = 128
_SIZES_SAMPLED = 256


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Two splits ready for batching.

    Attributes:
      image_shape: Height, width and channels, as the model sees them.
      notes: Plain sentences about what was decided for the user.
      fingerprint: A digest of which examples and labels these are, wherever they are stored.
      name: The `data` string that this was loaded from.
      tone: How the images' values became 8 bits.
      standard: For a table of features, how they were standardised.
    """

    train: Split
    val: Split
    class_names: tuple[str, ...]
    image_shape: Shape
    notes: tuple[str, ...]
    in_memory: bool
    fingerprint: str
    name: str
    tone: Tone = USUAL
    standard: Standard | None = None

    @property
    def interface(self) -> Interface:
        shape, normalisation = self.image_shape, self.train.normalisation
        return Interface(self.class_names, shape, self.tone, self.standard, normalisation)

    def normalised(self, normalisation: Normalisation) -> "Dataset":
        """The same images, for a model that was trained on another mean and deviation."""
        if self.standard or len(normalisation.mean) != self.image_shape[2]:
            raise UsageError(
                f"--mean and --deviation, or those of --init-from, are for images of "
                f"{len(normalisation.mean)} channels, unlike: {self.name}"
            )
        train, val = (split.normalised(normalisation) for split in (self.train, self.val))
        return dataclasses.replace(self, train=train, val=val)

    def summary(self) -> str:
        return one_line(
            f"Read {len(self.class_names):,} classes ({some(self.class_names, 5)}), with "
            f"{len(self.train):,} training and {len(self.val):,} validation examples."
        )


class Description(NamedTuple):
    """The sizes that `load` would give."""

    train_examples: int
    val_examples: int
    classes: int
    image_shape: Shape


class _Part(NamedTuple):
    examples: Examples
    rows: np.ndarray


class _Plan(NamedTuple):
    train: _Part
    val: _Part
    class_names: tuple[str, ...]
    shape: Shape
    notes: list[str]
    source: Source

    def fingerprint(self) -> str:
        digest = hashlib.sha256("\n".join(self.class_names).encode())
        for examples, rows in (self.train, self.val):
            digest.update(hashlib.sha256(examples.identity(rows)).digest())
        return digest.hexdigest()[:16]


@dataclasses.dataclass(frozen=True)
class _Limits:
    image_size: int | None
    train_examples: int | None
    val_examples: int | None
    classes: int | None

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            least = 2 if name == "classes" else 1
            if value is not None and value < least:
                raise UsageError(f"--{name.replace('_', '-')} must be {least} or more, not {value}")

    def classes_kept(self, available: int, data: str) -> int:
        if available < 2:
            raise UsageError(f"Training needs two classes or more, but there is one in: {data}")
        if self.classes and self.classes > available:
            raise UsageError(f"--classes is {self.classes}, but there are {available} in: {data}")
        return self.classes or available


def load(
    data: str,
    *,
    image_size: int | None = None,
    train_examples: int | None = None,
    val_examples: int | None = None,
    classes: int | None = None,
    data_dir: str | None = None,
    memory_limit: int = _MEMORY_LIMIT,
    reading: Reading = "auto",
    labels: LabelFile = FOUND,
) -> Dataset:
    """Loads a data set.

    Args:
      data: `digits`, a folder, an .npz file, one of the paper's ten names, or `tfds:NAME`.
      image_size: The side of the model's input. By default, images that are small and uniform
        keep their size, and others become 224 pixels square.
      train_examples: Use a fixed, class-balanced subset of this many training images.
      val_examples: The same for validation.
      classes: Keep only this many classes, from the first.
      data_dir: Where TFDS data sets are prepared.
      memory_limit: The data stay in memory if they fit in this many bytes at the model's size.
      reading: `plain` takes each folder for a class, and `first` reads as the first release did.
      labels: A folder's label file and its columns, where they would be in doubt.

    Raises:
      UsageError: If the data or the settings are not usable.
    """
    limits = _Limits(image_size, train_examples, val_examples, classes)
    plan = _plan(Request(data, data_dir, memory_limit, reading, labels), limits)
    train, val, class_names, shape, notes, source = plan
    spare_bytes = memory_limit - (len(train.rows) + len(val.rows)) * math.prod(shape) * (
        4 if source.standard else 1
    )
    in_memory = spare_bytes >= 0
    if not in_memory:
        notes.append("The images are too many to keep in memory, and are read as they are needed.")
    return Dataset(
        train=Split(*train, shape, in_memory=in_memory, spare_bytes=spare_bytes),
        val=Split(*val, shape, in_memory=in_memory),
        class_names=class_names,
        image_shape=shape,
        notes=tuple(map(one_line, notes)),
        in_memory=in_memory,
        fingerprint=plan.fingerprint(),
        name=data,
        tone=source.tone,
        standard=source.standard,
    )


def fingerprint(
    data: str, *, data_dir: str | None, reading: Reading, labels: LabelFile = FOUND, **limits: Any
) -> str:
    """What `load` would give for all these arguments, without loading the images."""
    request = Request(data, data_dir, _MEMORY_LIMIT, reading, labels)
    return _plan(request, _Limits(**limits)).fingerprint()


def describe(
    data: str,
    *,
    image_size: int | None = None,
    train_examples: int | None = None,
    val_examples: int | None = None,
    classes: int | None = None,
    data_dir: str | None = None,
    memory_limit: int = _MEMORY_LIMIT,
    reading: Reading = "auto",
    labels: LabelFile = FOUND,
) -> Description:
    """The sizes that `load` would give for these arguments, without loading the images.

    The paper's ten need not be prepared. Their counts under `classes` assume equal classes.
    """
    limits = _Limits(image_size, train_examples, val_examples, classes)
    if preset := PRESETS.get(data):
        kept = limits.classes_kept(preset.classes, data)
        train = preset.train_examples * kept // preset.classes
        val = preset.val_examples * kept // preset.classes
        side = image_size or preset.side or _DEFAULT_SIDE
        train, val = min(train, train_examples or train), min(val, val_examples or val)
        return Description(train, val, kept, (side, side, 3))
    plan = _plan(Request(data, data_dir, memory_limit, reading, labels), limits)
    return Description(len(plan.train.rows), len(plan.val.rows), len(plan.class_names), plan.shape)


def _plan(request: Request, limits: _Limits) -> _Plan:
    source = open_source(request)
    notes = list(source.notes)
    classes = limits.classes_kept(len(source.class_names), request.data)

    if source.val is None:
        train, val = (_Part(source.train, rows) for rows in hold_out(source.train, source.holdout))
        notes.append(
            f"There is no validation split, so a fixed {len(val.rows) / len(source.train):.0%} of "
            f"the images ({len(val.rows):,} of {len(source.train):,}) is held out."
        )
    else:
        train, val = (_Part(split, np.arange(len(split))) for split in (source.train, source.val))

    parts = []
    for name, (examples, rows), count in (
        ("training", train, limits.train_examples),
        ("validation", val, limits.val_examples),
    ):
        if classes < len(source.class_names):
            rows = rows[examples.labels(rows) < classes]
        if not len(rows):
            raise UsageError(f"No images are left for {name} in: {request.data}")
        if count and count < len(rows):
            rows = balanced_subset(examples, rows, count, classes)
        elif count and count > len(rows):
            notes.append(f"Using all {len(rows):,} {name} images; {count:,} were asked for.")
        parts.append(_Part(examples, rows))
    train, val = parts

    if source.standard:
        if limits.image_size:
            raise UsageError(f"--image-size does not apply to a table of features: {request.data}")
        height, width = source.train.size(0)
    elif limits.image_size:
        height = width = limits.image_size
    elif native := _native_size(train):
        height, width = native
        notes.append(f"Images are used at their own size, {height} x {width}.")
    else:
        height = width = _DEFAULT_SIDE
        notes.append(
            f"The images are large or of mixed sizes, so they are resized to {height} x {width}; "
            "--image-size sets another size."
        )
    return _Plan(
        train, val, source.class_names[:classes], (height, width, source.channels), notes, source
    )


def _native_size(part: _Part) -> tuple[int, int] | None:
    """The size of an evenly spread sample of the images, if it is small and they all share it."""
    first, *others = part.rows[:: math.ceil(len(part.rows) / _SIZES_SAMPLED)]
    size = part.examples.size(first)
    small = max(size) <= _LARGEST_NATIVE_SIDE
    return size if small and all(part.examples.size(row) == size for row in others) else None
