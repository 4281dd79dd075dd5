"""Reads class folders, with or without splits, or says which other reading is possible."""

import collections
import os
import re
from collections.abc import Collection
from typing import NamedTuple, NoReturn

from svrg_experiments.data.sources import splits
from svrg_experiments.data.sources.source import Labelled, Listing, Request
from svrg_experiments.data.sources.tree import Folder, is_image, some
from svrg_experiments.errors import UsageError

_IMAGES = re.compile("images?|imgs?|jpegimages|photos?", re.IGNORECASE)
MASKS = re.compile(r"(\w+_)?(masks?|labels?|annotations?|segmentations?|gt)", re.IGNORECASE)
_PREVIEWS = 2  # As many images may lie beside a wrapped data set.


class _Split(NamedTuple):
    root: Folder
    classes: list[tuple[str, Folder]]


def listing(root: Folder, request: Request) -> Listing:
    plain, named, notes = request.reading == "plain", splits.named(request), list[str]()
    inner = root if plain else _unwrapped(root, named)
    found: dict[str, _Split] = {}
    if named or not plain:
        found = _splits_on_top(inner, named, plain) or _splits_in_classes(inner, named)
    found = found or {splits.UNNAMED: _each_folder(inner)}
    known = {name for x in found.values() if x.root.filled[1:] for name, _ in x.classes}

    def is_labelled(name: str) -> bool:
        """Unlike `test/1.jpg` and `test/unknown/1.jpg`. An empty split is reported if chosen."""
        folder, classes = found[name]
        return len(found) == 1 or not folder.images() or any(x in known for x, _ in classes)

    train, val = splits.choose(found, request, notes, is_labelled)
    unused = [name for name in found if name not in train + val and found[name].root.images()]
    if not (val or named) and (others := [name for name in unused if not splits.role(name)]):
        _doubt(inner, f"{train[0]} looks like a split, but {some(others)} like classes", train[0])
    if inner is not root and splits.role(inner.name) != "train":
        notes.append(f"The data are read from {inner.path}.")
    notes += [f"These folders are not used: {some(unused)}."] if unused else []

    def labelled(names: list[str]) -> Labelled:
        chosen = [found[name] if plain else _checked(found[name]) for name in names]
        labels = {k: v for x in chosen for k, v in _images(x, names is train).items()}
        return Labelled((chosen[0].root if len(chosen) == 1 else inner).path, labels)

    parts = labelled(train), labelled(val)
    files = (path for x in train + val for _, folder in found[x].classes for path in folder.walk())
    loose = [path for x in train + val for path in found[x].root.files]
    if skipped := [
        *(x for x in files if x not in parts[0].labels and x not in parts[1].labels),
        *loose,
    ]:
        notes.append(f"Skipped files that are not images of a class: {some(skipped)}.")
    return Listing(*parts, tuple(dict.fromkeys(parts[0].labels.values())), notes)


def _unwrapped(folder: Folder, kept: Collection[str] = ()) -> Folder:
    """Goes down through folders that hold only one other, but not into one of `kept`."""
    while len(folder.filled) == 1 and folder.filled[0].filled:
        (child,) = folder.filled
        has_empty_split = any(splits.role(x.name) for x in folder.folders if x is not child)
        if (
            has_empty_split
            or child.name.lower() in kept
            or max(folder.loose, child.loose) > _PREVIEWS
        ):
            break
        folder = child
    return folder


def _each_folder(root: Folder) -> _Split:
    return _Split(root, [(folder.name, folder) for folder in root.folders])


def _splits_on_top(root: Folder, named: set[str], plain: bool) -> dict[str, _Split]:
    """`train/cat/…`. Beside `bus` and `car`, a `train` without classes is itself one."""
    with_classes = [x for x in root.filled if splits.role(x.name) and _unwrapped(x).filled[1:]]
    if not (with_classes or named & {folder.name.lower() for folder in root.folders}):
        return {}
    known = {inner.name.lower() for folder in with_classes for inner in _unwrapped(folder).filled}
    return {x.name: _each_folder(x if plain else _unwrapped(x, known)) for x in root.folders}


def _splits_in_classes(root: Folder, named: set[str]) -> dict[str, _Split]:
    """`cat/train/…`, or `cat/cat_train/…`."""
    found: dict[str, _Split] = {}
    for folder in root.filled:
        for inner in folder.filled:
            name = splits.spelt(inner.name.removeprefix(f"{folder.name}_"))
            found.setdefault(name, _Split(root, [])).classes.append((folder.name, inner))
    trains = [x for name, x in found.items() if name in named or splits.role(name) == "train"]
    is_in_all = any(len(x.classes) == len(root.filled) > 1 for x in trains)
    return found if is_in_all and not any(folder.loose for folder in root.filled) else {}


def _checked(split: _Split) -> _Split:
    """Leaves out masks, and refuses folders that may be something else than classes."""
    root, classes = split.root, [(name, _beside_masks(folder)) for name, folder in split.classes]
    names = [name for name, folder in classes if folder.images()]
    roles = collections.defaultdict[tuple[str, ...], set[str | None]](set)
    for name in names:
        roles[splits.parsed(name).other_words].add(splits.role(name))
    if any({"train"} < found - {None} for found in roles.values()):
        _doubt(root, f"{some(names)} look like splits, whose images have no class folders")
    if len(names) > 1 and (images := list(filter(_IMAGES.fullmatch, names))):
        _doubt(root, f"{images[0]} does not look like the name of a class")
    below = {name: set(_names_below(folder)) - {name.lower()} for name, folder in classes}
    lowered = {name.lower() for name in names}
    counts = collections.Counter([*lowered, *(x for v in below.values() for x in v)])
    repeated, count = {name for name in counts if counts[name] > 1}, len(root.images())
    for name, folder in classes:
        shared = sorted(below[name] & repeated)
        if shared[1:] or not lowered.isdisjoint(shared):
            _doubt(root, f"{some(shared)} recur, as in a copy or another version", inside=folder)
        if bare := [x for x in sorted(below[name]) if splits.role(x) and not splits.parsed(x)[1]]:
            _doubt(root, f"{name} holds the split {bare[0]}, unlike the others", inside=folder)
        if folder.filled[1:] and not folder.loose and len(folder.images()) > 0.8 * count:
            _doubt(root, f"{name} holds most of the images, like a data set", inside=folder)
    return _Split(root, classes)


def _beside_masks(folder: Folder) -> Folder:
    """`cat/images` for `cat`, if all else in it is masks."""
    rest = [inner for inner in folder.filled if not MASKS.fullmatch(inner.name)]
    is_one = len(rest) == 1 and _IMAGES.fullmatch(rest[0].name) and not folder.loose
    return rest[0] if is_one else folder


def _names_below(folder: Folder) -> list[str]:
    return [name for x in folder.filled for name in (x.name.lower(), *_names_below(x))]


def _images(split: _Split, is_training: bool) -> dict[str, str]:
    root, classes = split
    if len(dict(classes)) < len(classes):
        raise UsageError(f"Two folders spell one class in different Unicode: {root.path}")
    labels = {path: name for name, folder in classes for path in folder.images()}
    if not labels:
        kinds = {os.path.splitext(path)[1].lower() or "unnamed": None for path in root.walk()}
        advice = f"It holds {some([*kinds])} files: unpack archives, and convert to PNG or JPEG"
        if any(map(is_image, root.files)):
            advice = (
                "Its images are in no class folder: sort them into folders, or add a labels.csv "
                "with file and label"
            )
        raise UsageError(
            f"No class folders with images (such as cat/1.jpg) in: {root.path}. "
            + (advice if kinds else "It is empty")
        )
    if is_training and (empty := [folder.path for _, folder in classes if not folder.images()]):
        raise UsageError(f"No images in the class folder: {empty[0]}")
    return labels


def _doubt(root: Folder, found: str, split: str = "", inside: Folder | None = None) -> NoReturn:
    other = f"--train-split {split}" if split else f"--data {inside.path}" if inside else ""
    raise UsageError(
        f"The layout of {root.path} is in doubt: {found}. "
        + (f"For that one alone, pass {other}. " if other else "")
        + "To take its folders for the classes, pass --reading plain, and name any splits with "
        "--train-split and --val-split"
    )
