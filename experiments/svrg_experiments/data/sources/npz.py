"""Finds the images and labels among the arrays of an .npz file."""

import dataclasses
import math
import os
import re
import unicodedata
import zipfile
import zlib
from typing import Any, NamedTuple

import numpy as np

from svrg_experiments.data.sources import contrast, splits
from svrg_experiments.data.sources.arrays import ArrayExamples
from svrg_experiments.data.sources.decoding import USUAL
from svrg_experiments.data.sources.npz_file import NpzFile
from svrg_experiments.data.sources.source import Request, Source
from svrg_experiments.data.sources.table import Standard, TableExamples
from svrg_experiments.errors import UsageError

_IMAGE_WORDS = "x|images|image|imgs|data|inputs"
_LABEL_WORDS = "y|labels|label|targets|target"
_CLASS_NAME_KEYS = ("class_names", "label_names", "target_names")
_CHANNELS = (1, 3, 4)
_MAX_RANGE_RATIO = 10
_VALUES_PER_SCAN = 2**22


def open_npz(request: Request) -> Source:
    path = os.path.expanduser(request.data)
    try:
        with zipfile.ZipFile(path) as archive:
            return _read_source(NpzFile(archive, path, request.memory_limit), request)
    except UsageError:
        raise
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"Cannot read the .npz file ({cause}): {path}") from error


def _read_source(file: NpzFile, request: Request) -> Source:
    notes: list[str] = []
    pairs, labels, arrays = _read_splits(file, request, notes)
    names_key = next((key for key in _CLASS_NAME_KEYS if key in file.members), None)
    if names_key and labels[0].dtype.kind == "i":
        names = _as_text(file.read(names_key).ravel())
        values = np.arange(len(names))
    else:
        names_key = None
        names = values = np.unique(labels[0])
    for (_, key), y in zip(pairs, labels, strict=True):
        if unknown := sorted(set(y.tolist()) - set(values.tolist())):
            raise UsageError(
                f"Array {key} has the class {unknown[0]!r}, which is not in "
                f"{names_key or pairs[0][1]}: {file.path}"
            )
    parts = [
        _Part(key, x, np.searchsorted(values, y))
        for (key, _), x, y in zip(pairs, arrays, labels, strict=True)
    ]
    is_table = any(x.ndim == 2 for x in arrays)
    train, *val = (_tables if is_table else _images)(file, parts, request, notes)
    if unused := sorted(set(file.members) - {names_key, *(key for pair in pairs for key in pair)}):
        notes.append(f"These arrays are not used: {', '.join(unused)}.")
    how = {"standard": train.standard} if is_table else {"tone": train.tone}
    channels = 1 if is_table or arrays[0].shape[-1] == 1 else 3
    return Source(
        train, val[0] if val else None, tuple(map(str, names)), channels, tuple(notes), **how
    )


class _Part(NamedTuple):
    key: str
    values: np.ndarray
    classes: np.ndarray


def _read_splits(
    file: NpzFile, request: Request, notes: list[str]
) -> tuple[list[tuple[str, str]], list[np.ndarray], list[np.ndarray]]:
    """The keys, labels and inputs for training, and for validation if there are any."""
    x_keys, y_keys = _by_split(file, _IMAGE_WORDS), _by_split(file, _LABEL_WORDS)
    if not x_keys.keys() & y_keys.keys():
        raise UsageError(
            "Expected arrays named x_train and y_train, or x and y, but found "
            f"{', '.join(file.members) or 'none'}: {file.path}"
        )
    if alone := [
        key for split, key in y_keys.items() if splits.role(split) and split not in x_keys
    ]:
        raise UsageError(f"Array {alone[0]} has no array of images: {file.path}")
    # Competitions withhold labels as -1.
    is_labelled = lambda split: (
        split in y_keys and np.unique(file.read(y_keys[split])).tolist() != [-1]
    )
    train, val = splits.choose(x_keys, request, notes, is_labelled)
    if train[1:] or val[1:]:
        raise UsageError(f"Arrays cannot be joined with +. Save them as one: {file.path}")
    pairs = [(x_keys[split], y_keys[split]) for split in train + val]
    arrays = [_read_inputs(file, key) for key, _ in pairs]
    labels = [_read_labels(file, key, len(x)) for (_, key), x in zip(pairs, arrays, strict=True)]
    return pairs, labels, arrays


def _tables(file: NpzFile, parts: list[_Part], request: Request, notes: list[str]) -> list[Any]:
    width = len(request.standard.mean) if request.standard else parts[0].values.shape[1]
    for key, values, _ in parts:
        if values.shape[1:] != (width,):
            raise UsageError(
                f"Array {key} has shape {values.shape}, where rows of {width} features are "
                f"expected: {file.path}"
            )
        _find_levels(file, key, values)  # Refuses what is not finite.
    standard = request.standard or Standard.of(parts[0].values)
    notes.append(
        f"These are rows of {width:,} features. Each is standardised, and none is rounded."
    )
    return [TableExamples(x, y, standard, str(file.members[key].CRC)) for key, x, y in parts]


def _images(file: NpzFile, parts: list[_Part], request: Request, notes: list[str]) -> list[Any]:
    if len({part.values.shape[-1] == 1 for part in parts}) > 1:
        raise UsageError(f"One split is grey and the other is in colour: {file.path}")
    levels = [_find_levels(file, key, x, stretch=request.reading == "auto") for key, x, _ in parts]
    black, white = min(low for low, _ in levels), max(high for _, high in levels)
    if any(white - black > _MAX_RANGE_RATIO * (high - low) for low, high in levels):
        ranges = " and ".join(f"{low:g} to {high:g}" for low, high in levels)
        raise UsageError(f"The splits have different pixel ranges, {ranges}: {file.path}")
    if (black, white) != (0, 255):
        notes.append(f"Pixel values are read with {black:g} as black and {white:g} as white.")
    checksum = lambda key: f"{file.members[key].CRC} {black} {white}"
    arrays = [ArrayExamples(x, y, (black, white), checksum(key)) for key, x, y in parts]
    tone = request.tone or USUAL
    if request.tone is None and request.reading == "auto":
        sample = [contrast.small(arrays[0].raw(row)) for row in contrast.spread(len(arrays[0]))]
        tone = contrast.of_images(sample, tone, notes, bands=True)
    return [dataclasses.replace(examples, tone=tone) for examples in arrays]


def _by_split(file: NpzFile, words: str) -> dict[str, str]:
    """The key of each split's array, which has one of `words` before or after the split's name."""
    found: dict[str, str] = {}
    for key in file.members:
        if match := re.fullmatch(f"(?:{words})[_-]?(.*)|(.*?)[_-]?(?:{words})", key):
            split = match[1] or match[2] or splits.UNNAMED
            is_split = splits.role(split) or re.search("[_-]", key)
            if is_split and key not in _CLASS_NAME_KEYS and found.setdefault(split, key) != key:
                raise UsageError(
                    f"Arrays {found[split]} and {key} are alike. Keep one: {file.path}"
                )
    return found


def _read_inputs(file: NpzFile, key: str) -> np.ndarray:
    images = file.read(key, may_be_large=True)
    if images.dtype.kind in "buif" and images.size:
        if images.ndim == 2:
            return images
        if images.ndim == 3:
            return images[..., None]
        if images.ndim == 4 and images.shape[3] in _CHANNELS:
            return images
        if images.ndim == 4 and images.shape[1] in _CHANNELS:
            return images.transpose(0, 2, 3, 1)
    raise UsageError(
        f"Array {key} is {images.dtype} of shape {images.shape}, but images are numbers of shape "
        "(N, H, W), (N, H, W, C) or (N, C, H, W) with C of 1, 3 or 4, and rows of features (N, "
        f"F): {file.path}"
    )


def _read_labels(file: NpzFile, key: str, count: int) -> np.ndarray:
    """One int64 or string for each image."""
    labels = file.read(key)
    if labels.shape == (count, 1):
        labels = labels[:, 0]
    elif labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(axis=1) == 1).all():
        labels = labels.argmax(axis=1)
    if labels.shape != (count,):
        raise UsageError(
            f"Array {key} has shape {labels.shape}, but {count} images need one label "
            f"or one-hot row each: {file.path}"
        )
    if labels.dtype.kind in "SU":
        return _as_text(labels)
    if labels.dtype.kind in "buif" and np.isfinite(labels).all():
        whole = labels.astype(np.int64)
        if (whole == labels).all():
            return whole
    raise UsageError(f"Array {key} must hold strings or whole numbers, one class each: {file.path}")


def _as_text(values: np.ndarray) -> np.ndarray:
    texts = (v.decode() if isinstance(v, bytes) else str(v) for v in values.tolist())
    return np.array([unicodedata.normalize("NFC", text) for text in texts])


def _find_levels(
    file: NpzFile, key: str, images: np.ndarray, stretch: bool = False
) -> tuple[float, float]:
    """The values of black and white: a usual range if one fits, or else the array's extremes.

    With `stretch`, a narrow band of a range does not count as fitting it.
    """
    if images.dtype == np.uint8:
        return 0, 255
    low, high, whole = math.inf, -math.inf, True
    step = max(1, _VALUES_PER_SCAN // images[0].size)
    for start in range(0, len(images), step):
        chunk = images[start : start + step]
        if not np.isfinite(chunk).all():
            raise UsageError(f"Array {key} holds NaN or infinite values: {file.path}")
        low, high = min(low, float(chunk.min())), max(high, float(chunk.max()))
        whole = whole and (chunk.dtype.kind != "f" or bool((chunk == np.rint(chunk)).all()))
    black, white = min(low, 0), max(high, 0)
    if low >= 0 and (high <= 1 or (high <= 255 and whole)):
        black, white = 0, 1 if high <= 1 else 255
    return (low, high) if stretch and 0 < high - low < (white - black) / 8 else (black, white)
