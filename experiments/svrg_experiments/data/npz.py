"""Finds the images and labels among the arrays of an .npz file."""

import math
import os
import unicodedata
import zipfile
import zlib

import numpy as np

from svrg_experiments.data.arrays import ArrayExamples
from svrg_experiments.data.npz_file import NpzFile
from svrg_experiments.data.source import VALIDATION_NAMES, Request, Source
from svrg_experiments.errors import UsageError

_IMAGE_WORDS = ("x", "images", "image", "imgs", "data", "inputs")
_LABEL_WORDS = ("y", "labels", "label", "targets", "target")
_CLASS_NAME_KEYS = ("class_names", "label_names", "target_names")
_CHANNELS = (1, 3, 4)
_MAX_RANGE_RATIO = 10
_VALUES_PER_SCAN = 2**22


def open_npz(request: Request) -> Source:
    path = os.path.expanduser(request.data)
    try:
        with zipfile.ZipFile(path) as archive:
            return _read_source(NpzFile(archive, path, request.memory_limit))
    except UsageError:
        raise
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"Cannot read the .npz file ({cause}): {path}") from error


def _read_source(file: NpzFile) -> Source:
    train_keys = _find_pair(file, ("train", "training", ""))
    if train_keys is None:
        raise UsageError(
            "Expected arrays named x_train and y_train, or x and y, but found "
            f"{', '.join(file.members) or 'none'}: {file.path}"
        )
    pairs = [pair for pair in (train_keys, _find_pair(file, VALIDATION_NAMES)) if pair]
    images = [_read_images(file, key) for key, _ in pairs]
    labels = [_read_labels(file, key, len(x)) for (_, key), x in zip(pairs, images, strict=True)]
    channels = {1 if x.shape[-1] == 1 else 3 for x in images}
    if len(channels) > 1:
        raise UsageError(f"One split is grey and the other is in colour: {file.path}")

    names_key = next((key for key in _CLASS_NAME_KEYS if key in file.members), None)
    if names_key and labels[0].dtype.kind == "i":
        names = _as_text(file.read(names_key).ravel())
        values = np.arange(len(names))
    else:
        names_key = None
        names = values = np.unique(labels[0])

    levels = [_find_levels(file, key, x) for (key, _), x in zip(pairs, images, strict=True)]
    black, white = min(low for low, _ in levels), max(high for _, high in levels)
    if any(white - black > _MAX_RANGE_RATIO * (high - low) for low, high in levels):
        ranges = " and ".join(f"{low:g} to {high:g}" for low, high in levels)
        raise UsageError(f"The splits have unlike pixel ranges, {ranges}: {file.path}")

    splits = []
    for (image_key, label_key), x, y in zip(pairs, images, labels, strict=True):
        if unknown := sorted(set(y.tolist()) - set(values.tolist())):
            raise UsageError(
                f"Array {label_key} has the class {unknown[0]!r}, which is not in "
                f"{names_key or train_keys[1]}: {file.path}"
            )
        checksum = f"{file.members[image_key].CRC} {black} {white}"
        splits.append(ArrayExamples(x, np.searchsorted(values, y), (black, white), checksum))

    notes = []
    if (black, white) != (0, 255):
        notes.append(f"Pixel values are read with {black:g} as black and {white:g} as white.")
    if unused := sorted(set(file.members) - {names_key, *(key for pair in pairs for key in pair)}):
        notes.append(f"These arrays are not used: {', '.join(unused)}.")
    val = splits[1] if len(splits) > 1 else None
    return Source(splits[0], val, tuple(map(str, names)), channels.pop(), tuple(notes))


def _find_pair(file: NpzFile, splits: tuple[str, ...]) -> tuple[str, str] | None:
    """The keys of the images and labels of the first of `splits` that the file has."""
    for split in splits:
        images, labels = _find_key(file, _IMAGE_WORDS, split), _find_key(file, _LABEL_WORDS, split)
        if images and labels:
            return images, labels
        if images or labels:
            missing = "labels" if images else "images"
            raise UsageError(f"Array {images or labels} has no array of {missing}: {file.path}")
    return None


def _find_key(file: NpzFile, words: tuple[str, ...], split: str) -> str | None:
    keys = {key.replace("_", "").replace("-", ""): key for key in file.members}
    spellings = (spelling for word in words for spelling in (word + split, split + word))
    return next((keys[spelling] for spelling in spellings if spelling in keys), None)


def _read_images(file: NpzFile, key: str) -> np.ndarray:
    images = file.read(key, may_be_large=True)
    if images.dtype.kind in "buif" and images.size:
        if images.ndim == 3:
            return images[..., None]
        if images.ndim == 4 and images.shape[3] in _CHANNELS:
            return images
        if images.ndim == 4 and images.shape[1] in _CHANNELS:
            return images.transpose(0, 2, 3, 1)
    raise UsageError(
        f"Array {key} is {images.dtype} of shape {images.shape}, but images are numbers of shape "
        f"(N, H, W), (N, H, W, C) or (N, C, H, W) with C of 1, 3 or 4: {file.path}"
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
        if (whole == labels).all() and whole.min() >= 0:
            return whole
    raise UsageError(f"Array {key} must hold strings or whole numbers from 0 up: {file.path}")


def _as_text(values: np.ndarray) -> np.ndarray:
    texts = (v.decode() if isinstance(v, bytes) else str(v) for v in values.tolist())
    return np.array([unicodedata.normalize("NFC", text) for text in texts])


def _find_levels(file: NpzFile, key: str, images: np.ndarray) -> tuple[float, float]:
    """The values of black and white: a usual range if one fits, or else the array's extremes."""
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
    if low >= 0 and high <= 1:
        return 0, 1
    if low >= 0 and high <= 255 and whole:
        return 0, 255
    return min(low, 0), max(high, 0)
