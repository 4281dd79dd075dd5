"""Lists a folder of images that has one subfolder for each class."""

import dataclasses
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
from PIL import Image

from svrg_experiments.data.decoding import decode, read_size
from svrg_experiments.data.source import VALIDATION_NAMES, Request, Source
from svrg_experiments.errors import UsageError, one_line

_EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif"),
    *(".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm", ".pnm"),
)
_TRAIN_NAMES = ("train", "training")
_SYSTEM_NAMES = {"__macosx", "__pycache__", "@eadir", "desktop.ini", "ehthumbs.db", "thumbs.db"}


@dataclasses.dataclass(frozen=True)
class FileExamples:
    """Image files, each with a path that starts with `root`."""

    root: str
    paths: list[str]
    classes: np.ndarray

    def __len__(self) -> int:
        return len(self.paths)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self.classes[rows]

    def size(self, row: int) -> tuple[int, int]:
        return read_size(self.paths[row], self.paths[row])

    def image(self, row: int) -> Image.Image:
        return decode(self.paths[row], self.paths[row])

    def identity(self, rows: np.ndarray) -> bytes:
        lines = []
        for row in rows:
            path = self.paths[row]
            name = path.removeprefix(self.root).lstrip(os.sep).replace(os.sep, "/")
            try:
                lines.append(f"{_composed(name)} {os.path.getsize(path)} {self.classes[row]}")
            except OSError as error:
                raise UsageError(f"Cannot read image ({error.strerror}): {path}") from error
        return os.fsencode("\n".join(lines))


def open_folder(request: Request) -> Source:
    root = os.path.expanduser(request.data)
    train_folder, val_folder, notes = _find_splits(root)
    skipped: list[str] = []

    train = _list_classes(train_folder, skipped)
    for folder, paths in train.values():
        if not paths:
            raise UsageError(f"No images in the class folder: {folder}")
    names = tuple(train)

    val_examples = None
    if val_folder:
        val = _list_classes(val_folder, skipped)
        for name, (folder, _) in val.items():
            if name not in train:
                raise UsageError(f"Validation class '{name}' is not a training class: {folder}")
        val_examples = _examples(val_folder, val, names)
        if absent := [name for name in names if name not in val or not val[name][1]]:
            notes.append(f"Classes with no validation images: {_some(absent)}.")
    if skipped:
        notes.append(f"Skipped files that are not images in a class folder: {_some(skipped)}.")
    return Source(_examples(train_folder, train, names), val_examples, names, 3, tuple(notes))


def _find_splits(root: str) -> tuple[str, str | None, list[str]]:
    """The training folder, the validation folder if there is one, and notes on the choice."""
    folders = _subfolders(root)
    by_name = {os.path.basename(folder).lower(): folder for folder in folders}
    trains = [by_name[name] for name in _TRAIN_NAMES if name in by_name]
    vals = [by_name[name] for name in VALIDATION_NAMES if name in by_name]
    # Next to "bus" and "car", a "train" that holds its images directly is a class.
    if trains and (_subfolders(trains[0]) or len(trains) + len(vals) == len(folders)):
        val = vals[0] if vals else None
        unused = [folder for folder in folders if folder not in (trains[0], val)]
        return trains[0], val, [f"These folders are not used: {_some(unused)}."] if unused else []
    for folder in vals:
        if _subfolders(folder):
            raise UsageError(f"No train folder of classes beside the validation folder: {folder}")
    # Splits called seg_train and seg_test, say, would otherwise pass for two classes.
    odd_train, odd_val = _like_split(folders, _TRAIN_NAMES), _like_split(folders, VALIDATION_NAMES)
    if odd_train and odd_val:
        raise UsageError(f"Rename these splits to train and val: {odd_train}, {odd_val}")
    return root, None, []


def _like_split(folders: list[str], names: tuple[str, ...]) -> str | None:
    """The first folder that holds folders and has one of `names` as a word of its own name."""
    for folder in folders:
        words = re.findall("[a-z]+", os.path.basename(folder).lower())
        if set(words) & set(names) and _subfolders(folder):
            return folder
    return None


def _list_classes(split: str, skipped: list[str]) -> dict[str, tuple[str, list[str]]]:
    """Each class's folder and images, by name. Adds all other files to `skipped`."""
    classes: dict[str, tuple[str, list[str]]] = {}
    entries = _entries(split)
    for entry in entries:
        if not entry.is_dir():
            skipped.append(entry.path)
            continue
        name = one_line(_composed(entry.name))
        if name in classes:
            raise UsageError(f"Two folders spell the class '{name}' in different Unicode: {split}")
        images: list[str] = []
        for path in _walk(entry.path, (os.path.realpath(split),)):
            (images if path.lower().endswith(_EXTENSIONS) else skipped).append(path)
        classes[name] = entry.path, images
    if not entries:
        raise UsageError(f"The folder is empty: {split}")
    if not any(images for _, images in classes.values()):
        raise UsageError(f"No class folders with images (such as cat/1.jpg) in: {split}")
    return classes


def _examples(
    split: str, classes: dict[str, tuple[str, list[str]]], names: tuple[str, ...]
) -> FileExamples:
    groups = [classes[name][1] if name in classes else [] for name in names]
    labels = np.repeat(np.arange(len(names)), [len(group) for group in groups])
    return FileExamples(split, [path for group in groups for path in group], labels)


def _walk(folder: str, ancestors: tuple[str, ...]) -> Iterator[str]:
    real = os.path.realpath(folder)
    if real in ancestors:
        raise UsageError(f"A link leads back to a folder that contains it: {folder}")
    for entry in _entries(folder):
        if entry.is_dir():
            yield from _walk(entry.path, (*ancestors, real))
        else:
            yield entry.path


def _subfolders(folder: str) -> list[str]:
    return [entry.path for entry in _entries(folder) if entry.is_dir()]


def _entries(folder: str) -> list[os.DirEntry[str]]:
    """What a file browser would show, in an order that is the same on every system."""
    try:
        with os.scandir(folder) as entries:
            shown = [e for e in entries if e.name[0] != "." and e.name.lower() not in _SYSTEM_NAMES]
    except OSError as error:
        raise UsageError(f"Cannot read the folder ({error.strerror}): {folder}") from error
    return sorted(shown, key=lambda entry: (_composed(entry.name), entry.name))


def _composed(name: str) -> str:
    """macOS often stores an accent apart from its letter, where other systems join them."""
    return unicodedata.normalize("NFC", name)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")
