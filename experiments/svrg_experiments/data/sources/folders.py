"""Lists a folder of images, in which folders or a label file name the classes."""

import collections
import dataclasses
import os

import numpy as np
from PIL import Image

from svrg_experiments.data.sources import contrast, layout
from svrg_experiments.data.sources.decoding import Tone, decode, read_size
from svrg_experiments.data.sources.labels import choice
from svrg_experiments.data.sources.source import FOUND, NONE, Listing, Request, Source
from svrg_experiments.data.sources.tree import Folder, composed, is_image, some
from svrg_experiments.errors import UsageError

_READINGS = {"auto": layout.find, "plain": layout.plain, "first": layout.as_first_released}


@dataclasses.dataclass(frozen=True)
class FileExamples:
    """Image files, each with a path that starts with `root`.

    The paths are an array of bytes, which workers share. Of a list, each would hold a copy.
    """

    root: str
    paths: np.ndarray
    classes: np.ndarray
    tone: Tone

    def __len__(self) -> int:
        return len(self.paths)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        return self.classes[rows]

    def size(self, row: int) -> tuple[int, int]:
        return read_size(self._path(row), self._path(row))

    def image(self, row: int) -> Image.Image:
        return decode(self._path(row), self._path(row), tone=self.tone)

    def identity(self, rows: np.ndarray) -> bytes:
        lines = []
        for row in rows:
            path = self._path(row)
            name = path.removeprefix(self.root).lstrip(os.sep).replace(os.sep, "/")
            try:
                lines.append(f"{composed(name)} {os.path.getsize(path)} {self.classes[row]}")
            except OSError as error:
                raise UsageError(f"Cannot read image ({error.strerror}): {path}") from error
        return os.fsencode("\n".join(lines))

    def _path(self, row: int) -> str:
        return os.fsdecode(self.paths[row])


def open_folder(request: Request) -> Source:
    listing = _listing(Folder(os.path.expanduser(request.data)), request)
    names, notes, val = listing.class_names, listing.notes, listing.val
    if val and (absent := [name for name in names if not val.get(name)]):
        notes.append(f"Classes with no validation images: {some(absent)}.")
    tone = request.tone or Tone()
    if request.tone is None and request.reading == "auto":
        paths = [path for split in (listing.train, val) for x in split.values() for path in x]
        tone = contrast.of_files(paths, request.data, notes)
    train = _examples(names, tone, listing.train_root, listing.train)
    held = _examples(names, tone, listing.val_root, val) if val else None
    return Source(train, held, names, 3, tuple(notes), tone=tone)


def _listing(root: Folder, request: Request) -> Listing:
    labels = request.labels
    if labels.label_file == NONE or (labels == FOUND and request.reading != "auto"):
        return _by_folders(root, request)
    try:
        folders = _by_folders(root, request)
    except UsageError:
        if listing := choice.listing(root, labels, None):
            return listing
        raise
    return choice.listing(root, labels, folders if len(folders.train) > 1 else None) or folders


def _by_folders(root: Folder, request: Request) -> Listing:
    found = _READINGS[request.reading](root)
    notes, skipped = found.notes, dict[str, None]()

    train = _list_classes(found.train, skipped)
    for folder, paths in train.values():
        if not paths:
            raise UsageError(f"No images in the class folder: {folder}")

    val = _list_classes(found.val, skipped) if found.val else {}
    for name, (folder, _) in val.items():
        if name not in train:
            raise UsageError(f"Validation class '{name}' is not a training class: {folder}")
    if skipped:
        notes.append(f"Skipped files that are not images in a class folder: {some([*skipped])}.")
    train_paths, val_paths = ({k: paths for k, (_, paths) in x.items()} for x in (train, val))
    val_root = found.val.root.path if found.val else ""
    return Listing(train_paths, val_paths, found.train.root.path, val_root, notes)


def _list_classes(
    split: layout.Classes, skipped: dict[str, None]
) -> dict[str, tuple[str, list[str]]]:
    """Each class's folder and images, by name. Adds all other files to `skipped`."""
    classes: dict[str, tuple[str, list[str]]] = {}
    root = split.root
    for name, folder in split.members:
        if name in classes:
            raise UsageError(
                f"Two folders spell the class '{name}' in different Unicode: {root.path}"
            )
        classes[name] = folder.path, folder.images()
        skipped |= dict.fromkeys(path for path in folder.walk() if not is_image(path))
    skipped |= dict.fromkeys(root.files)
    if not root.entries:
        raise UsageError(f"The folder is empty: {root.path}")
    if not any(images for _, images in classes.values()):
        raise UsageError(
            f"No class folders with images (such as cat/1.jpg) in: {root.path}. {_instead(root)}"
        )
    return classes


def _instead(root: Folder) -> str:
    if root.loose:
        first = os.path.basename(next(filter(is_image, root.files)))
        if root.loose == 1:
            return f"Its one image, {first}, lies loose: sort your images into such folders"
        return (
            f"Its {root.loose:,} images, such as {first}, lie loose: sort them into such folders, "
            "or add a labels.csv with the columns file and label"
        )
    kinds = collections.Counter(
        os.path.splitext(path)[1].lower() or "unnamed" for path in root.walk()
    )
    if not kinds:
        return "It holds no files"
    found = some([kind for kind, _ in kinds.most_common()])
    return f"It holds {found} files: unpack archives, and convert images to PNG or JPEG"


def _examples(
    names: tuple[str, ...], tone: Tone, split: str, classes: dict[str, list[str]]
) -> FileExamples:
    groups = [classes.get(name, []) for name in names]
    labels = np.repeat(np.arange(len(names)), [len(group) for group in groups])
    paths = np.array([os.fsencode(path) for group in groups for path in group], bytes)
    return FileExamples(split, paths, labels, tone)
