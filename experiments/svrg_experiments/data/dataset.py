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
from svrg_experiments.data.sources.source import Examples, Request, Source
from svrg_experiments.data.sources.table import Standard
from svrg_experiments.data.sources.tree import some
from svrg_experiments.data.split import Split
from svrg_experiments.errors import UsageError, one_line

_HASHED_BYTES = 2**30  # Of a larger split, an evenly spread sample of this size.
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
        steps = self.tone, self.standard, self.train.normalisation, self.train.framing
        return Interface(self.class_names, self.image_shape, *steps)

    def normalised(self, normalisation: Normalisation) -> "Dataset":
        """The same images, for a model that was trained on another mean and deviation."""
        if self.standard or len(normalisation.mean) != self.image_shape[2]:
            raise UsageError(
                "--mean and --deviation, or those of --init-from, are for images of "
                f"{len(normalisation.mean)} channels, which does not match: {self.name}"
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
        try:
            for examples, rows in (self.train, self.val):
                digest.update(hashlib.sha256(examples.identity(rows)).digest())
            contents = _contents(self.train) + _contents(self.val)
        except OSError as error:
            raise UsageError(f"Cannot read image ({error.strerror}): {error.filename}") from error
        # A stored run may have the first part alone.
        return f"{digest.hexdigest()[:16]}-{contents.hex()}".rstrip("-")


def _contents(part: _Part) -> bytes:
    examples, rows = part
    sizes = [len(examples.encoded(row)) for row in rows[:: math.ceil(len(rows) / 16)]]
    if not any(sizes):
        return b""
    digest = hashlib.sha256()
    for row in rows[:: math.ceil(np.mean(sizes) * len(rows) / _HASHED_BYTES)]:
        digest.update(examples.encoded(row))
    return digest.digest()[:6]


def load(data: str, **options: Any) -> Dataset:
    """Loads a data set. The options are the fields of `Request`.

    Raises:
      UsageError: If the data or the options are not usable.
    """
    plan = _plan(request := Request(data, **options))
    train, val, class_names, shape, notes, source = plan
    each = math.prod(shape) * (4 if source.standard else 1)
    spare_bytes = request.memory_limit - (len(train.rows) + len(val.rows)) * each
    if not (in_memory := spare_bytes >= 0):
        notes.append("The images are too many to keep in memory, and are read as they are needed.")
    return Dataset(
        train=Split(*train, shape, request.framing, in_memory=in_memory, spare_bytes=spare_bytes),
        val=Split(*val, shape, request.framing, in_memory=in_memory),
        class_names=class_names,
        image_shape=shape,
        notes=tuple(map(one_line, notes)),
        in_memory=in_memory,
        fingerprint=plan.fingerprint(),
        name=data,
        tone=source.tone,
        standard=source.standard,
    )


def identify(data: str, **options: Any) -> tuple[str, Tone]:
    """The fingerprint and the tone that `load` would give, without decoding the images."""
    plan = _plan(Request(data, **options))
    return plan.fingerprint(), plan.source.tone


def describe(data: str, **options: Any) -> Description:
    """The sizes that `load` would give, without decoding the images.

    The paper's ten need not be prepared. Their counts under `classes` assume equal classes.
    """
    request = Request(data, **options)
    if (preset := PRESETS.get(data)) and not (request.train_split or request.val_split):
        kept = _classes_kept(request, preset.classes)
        train = min(preset.train_examples * kept // preset.classes, request.train_examples or 2**62)
        val = min(preset.val_examples * kept // preset.classes, request.val_examples or 2**62)
        side = request.image_size or preset.side or _DEFAULT_SIDE
        return Description(train, val, kept, (side, side, 3))
    plan = _plan(request)
    return Description(len(plan.train.rows), len(plan.val.rows), len(plan.class_names), plan.shape)


def _classes_kept(request: Request, found: int) -> int:
    if found < 2:
        raise UsageError(f"Training needs two classes or more, but there is one in: {request.data}")
    if request.classes and request.classes > found:
        raise UsageError(
            f"--classes is {request.classes}, but there are {found} in: {request.data}"
        )
    return request.classes or found


def _plan(request: Request) -> _Plan:
    source = open_source(request)
    notes, classes = list(source.notes), _classes_kept(request, len(source.class_names))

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
        ("training", train, request.train_examples),
        ("validation", val, request.val_examples),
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
        if request.image_size:
            raise UsageError(f"--image-size does not apply to rows of features: {request.data}")
        height, width = source.train.size(0)
    elif request.image_size:
        height = width = request.image_size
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
