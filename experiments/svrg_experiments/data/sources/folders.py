"""A folder of images, in which folders or label files name the classes."""

import dataclasses
import os
import re

import numpy as np
from PIL import Image

from svrg_experiments.data.sources import contrast, layout
from svrg_experiments.data.sources.decoding import USUAL, Tone, decode, read_size
from svrg_experiments.data.sources.labels import columns, files
from svrg_experiments.data.sources.source import FOUND, NONE, Labelled, Listing, Request, Source
from svrg_experiments.data.sources.tree import Folder, place, some
from svrg_experiments.errors import UsageError

_BY_FOLDERS = f"To go by the folders, pass --label-file {NONE}"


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

    def encoded(self, row: int) -> bytes:
        with open(self._path(row), "rb") as file:
            return file.read()

    def identity(self, rows: np.ndarray) -> bytes:
        pairs = zip(map(self._path, rows), self.classes[rows], strict=True)
        lines = (f"{place(path, self.root)} {os.path.getsize(path)} {y}" for path, y in pairs)
        return os.fsencode("\n".join(lines))

    def _path(self, row: int) -> str:
        return os.fsdecode(self.paths[row])


def open_folder(request: Request) -> Source:
    train, val, names, notes = _listing(Folder(os.path.expanduser(request.data)), request)
    index, present = {name: i for i, name in enumerate(names)}, set(val.labels.values())
    for path, name in val.labels.items():
        if name not in index:
            raise UsageError(f"Validation class '{name}' is not a training class: {path}")
    if present and (absent := [name for name in names if name not in present]):
        notes.append(f"Classes with no validation images: {some(absent)}.")
    by_class = lambda part: sorted(part.labels, key=lambda path: index[part.labels[path]])
    tone = request.tone or USUAL
    if request.tone is None and request.reading == "auto":
        tone = contrast.of_files(by_class(train) + by_class(val), request.data, notes)

    def examples(part: Labelled) -> FileExamples:
        paths = by_class(part)
        classes = np.array([index[part.labels[path]] for path in paths])
        return FileExamples(part.root, np.array([*map(os.fsencode, paths)], bytes), classes, tone)

    held = examples(val) if present else None
    return Source(examples(train), held, names, 3, tuple(notes), tone=tone)


def _listing(root: Folder, request: Request) -> Listing:
    """Unless the user has chosen, label files and class folders must not contradict each other."""
    given = request.labels
    if given.label_file == NONE or (given == FOUND and request.reading == "plain"):
        return layout.listing(root, request)
    try:
        folders = layout.listing(root, request)
    except UsageError:
        if table := files.listing(root, request, needed=bool(root.loose)):
            return table
        raise
    if given != FOUND or len(folders.class_names) < 2:
        return files.listing(root, request, needed=True) or folders
    # Names that only count, as 000 and part_1 do, are those of shards if a file has the labels.
    are_numbered = len({re.sub(r"\d+", "0", name.lower()) for name in folders.class_names}) == 1
    try:
        table = files.listing(root, request, needed=are_numbered)
    except UsageError as error:
        raise UsageError(f"{error}. {_BY_FOLDERS}") from error
    if table is None:
        return folders
    ours, theirs = (x.train.labels | x.val.labels for x in (folders, table))
    shared = [path for path in ours if path in theirs]
    differing = [path for path in shared if ours[path].lower() != theirs[path].lower()]
    if are_numbered and 2 * len(differing) >= len(shared):
        return table
    if columns.group_alike([ours[path] for path in shared], [theirs[path] for path in shared]):
        return folders if shared and (folders.val.labels or not table.val.labels) else table
    raise UsageError(
        f"The labels are in doubt: {len(differing):,} differ from their image's folder, such as "
        f"{theirs[differing[0]]} for {differing[0]}. {table.notes[0]} To go by that, name it with "
        f"--label-column. {_BY_FOLDERS}"
    )
