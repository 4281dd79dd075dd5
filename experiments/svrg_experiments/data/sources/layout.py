"""Finds the splits and the classes in a tree of folders, or says why it cannot be sure."""

import collections
import os
from collections.abc import Collection
from typing import NamedTuple, NoReturn

from svrg_experiments.data.sources import names
from svrg_experiments.data.sources.source import VALIDATION_NAMES
from svrg_experiments.data.sources.tree import Folder, some
from svrg_experiments.errors import UsageError

_STRAY_IMAGES = 2  # As many may lie beside a wrapped data set, such as a preview.


class Classes(NamedTuple):
    """One split: each class's name with its folder, all somewhere below `root`."""

    root: Folder
    members: list[tuple[str, Folder]]


class Layout(NamedTuple):
    train: Classes
    val: Classes | None
    notes: list[str]


def plain(root: Folder) -> Layout:
    return Layout(_each_folder(root), None, [])


def as_first_released(root: Folder) -> Layout:
    """Only bare names of splits, directly in `root`. Runs of that release depend on this."""
    by_name = {folder.name.lower(): folder for folder in root.folders}
    trains = [by_name[name] for name in ("train", "training") if name in by_name]
    vals = [by_name[name] for name in VALIDATION_NAMES if name in by_name]
    if trains and (trains[0].folders or len(trains) + len(vals) == len(root.folders)):
        return Layout(_each_folder(trains[0]), _each_folder(vals[0]) if vals else None, [])
    return plain(root)


def find(root: Folder) -> Layout:
    inner = _unwrapped(root)
    layout = _splits_on_top(inner) or _splits_in_classes(inner)
    if layout is None:
        notes: list[str] = []
        layout = Layout(_checked(inner, notes), None, notes)
    if inner is not root and names.role(inner.name, []) != "train":
        layout.notes.insert(0, f"The data are read from {inner.path}.")
    return layout


def _unwrapped(folder: Folder, classes: Collection[str] = ()) -> Folder:
    """Goes down through folders that hold one other and nothing more."""
    while len(folder.filled) == 1 and folder.loose <= _STRAY_IMAGES:
        (child,) = folder.filled
        roles = _by_role(folder)
        if child not in roles[None] and len(folder.folders) - len(roles[None]) > 1:
            break  # A split beside an empty one.
        if child.name in classes or not child.filled or child.loose > _STRAY_IMAGES:
            break
        folder = child
    return folder


def _by_role(parent: Folder) -> dict[names.Role | None, list[Folder]]:
    found: dict[names.Role | None, list[Folder]] = collections.defaultdict(list)
    all_names = [folder.name for folder in parent.folders]
    for folder in sorted(parent.folders, key=lambda folder: names.rank(folder.name)):
        found[names.role(folder.name, all_names)].append(folder)
    return found


def _has_classes(folder: Folder) -> bool:
    return len(_unwrapped(folder).filled) > 1


def _splits_on_top(root: Folder) -> Layout | None:
    roles = _by_role(root)
    trains, vals = roles["train"], roles["val"] + roles["test"]
    others = [folder for folder in roles[None] if folder in root.filled]
    only_splits = all(names.is_no_class(folder.name) for folder in others)
    labelled = list(filter(_has_classes, trains))
    if not labelled:
        # Beside "bus" and "car", a "train" that holds its images directly is a class.
        if only_splits and trains and (vals or not names.rank(trains[0].name)):
            return Layout(_each_folder(_unwrapped(trains[0])), None, [])
        for folder in filter(_has_classes, vals):
            _doubt(
                f"{folder.name} looks like a split, but no training split lies beside it",
                root,
                "Name that folder train",
            )
        return None
    train, *rivals = labelled
    if rivals and names.rank(train.name) == names.rank(rivals[0].name):
        _doubt(
            f"{_listed(labelled)} all look like training splits",
            root,
            f"Pass one, as in --data {train.path}",
        )
    if names.rank(train.name) and not vals and not only_splits:
        _doubt(
            f"{train.name} looks like a training split, but {_listed(others)} like classes",
            root,
            f"For the split, pass --data {train.path}",
        )

    notes: list[str] = []
    classes = _checked(_unwrapped(train), notes)
    known, val, passed = {name for name, _ in classes.members}, None, [train]
    for folder in vals:
        inner = _unwrapped(folder, known)
        passed.append(folder)
        if _is_unlabelled(inner, known):
            notes.append(
                f"The images in {folder.path} have no class folders, so they are not used."
            )
        else:
            val = _checked(inner, notes)
            break
    if unused := [folder.path for folder in root.folders if folder not in passed]:
        notes.append(f"These folders are not used: {some(unused)}.")
    return Layout(classes, val, notes)


def _is_unlabelled(split: Folder, known: set[str]) -> bool:
    """Its images lie loose, or in one folder such as `unknown`."""
    found = {folder.name for folder in split.filled}
    return bool(split.loose or found) and len(found) < 2 and not found & known


def _splits_in_classes(root: Folder) -> Layout | None:
    roles = {folder: _by_role(folder) for folder in root.filled}
    if len(roles) < 2 or not all(found["train"] for found in roles.values()):
        return None
    trains = {folder: found["train"][0] for folder, found in roles.items()}
    if shared := _shared_subfolders(list(trains.values())):
        _doubt(
            f"{_listed(root.filled)} each hold a training split of {some(shared)}, like versions "
            "of one data set",
            root,
            f"Pass one, as in --data {root.filled[0].path}",
        )
    role: names.Role = "val" if any(found["val"] for found in roles.values()) else "test"
    vals = {folder: found[role][0] for folder, found in roles.items() if found[role]}
    used = {*trains.values(), *vals.values()}
    notes = ["Each class folder holds its own splits."]
    if unused := [inner.path for folder in roles for inner in folder.filled if inner not in used]:
        notes.append(f"These folders are not used: {some(unused)}.")
    if loose := sum(folder.loose for folder in roles):
        notes.append(f"Images beside those splits are not used: {loose:,} of them.")
    classes = lambda found: Classes(root, [(folder.name, split) for folder, split in found.items()])
    return Layout(classes(trains), classes(vals) if vals else None, notes)


def _checked(root: Folder, notes: list[str]) -> Classes:
    """Takes each folder for a class, unless they look like something else."""
    folders = root.filled
    for folder in filter(lambda folder: folder.filled, folders):
        _check_one(root, folder)
    roles = _by_role(root)
    kinds = any(names.means_images(folder.name) for folder in folders)
    kinds = kinds and all(names.is_no_class(folder.name) for folder in folders)
    splits = roles["train"] and roles["val"] + roles["test"] and not roles[None]
    if len(folders) > 1 and (kinds or splits) and not any(map(_has_classes, folders)):
        found = f"{_listed(folders)} are not names of classes"
        _doubt(found, root, "Put the images in a folder for each class")
    if without_masks := _without_masks(root, notes):
        return without_masks
    if shared := _shared_subfolders(folders):
        _doubt(
            f"{_listed(folders)} repeat the subfolders {some(shared)}, like versions or splits of "
            "one data set",
            root,
            f"Pass one, as in --data {folders[0].path}",
        )
    if nested := [inner.path for folder in folders for inner in folder.filled]:
        notes.append(
            f"The images in these subfolders belong to the class above them: {some(nested)}."
        )
    return _each_folder(root)


def _check_one(root: Folder, folder: Folder) -> None:
    siblings = {other.name.lower() for other in root.filled if other is not folder}
    levels = [_unwrapped(folder), *folder.filled]
    for level in levels:
        if len(repeated := sorted({inner.name.lower() for inner in level.filled} & siblings)) > 1:
            _doubt(
                f"{os.path.relpath(level.path, root.path)} repeats {some(repeated)}, which lie "
                "beside it, like a copy",
                root,
                f"Move it away, or pass --data {level.path}",
            )
    roles = _by_role(levels[0])
    vals = roles["val"] + roles["test"]
    if vals and (roles["train"] or (folder.loose and not names.rank(vals[0].name))):
        _doubt(
            f"{folder.name} holds splits ({_listed(levels[0].filled)}), but not every folder has "
            "one for training",
            root,
            f"Give each class a train folder, or pass --data {folder.path}",
        )
    if not folder.loose and _has_classes(folder):
        rest = [other for other in root.filled if other is not folder]
        flat = rest and not any(other.filled for other in rest)
        if flat and len(folder.images()) > 4 * sum(other.loose for other in rest):
            _doubt(
                f"{folder.name} holds most of the images, in subfolders, like a data set of its "
                "own",
                root,
                f"Pass --data {folder.path}",
            )


def _without_masks(root: Folder, notes: list[str]) -> Classes | None:
    """Where every class has its images beside their masks, the images alone."""
    members, masks = [], set()
    for folder in root.folders:
        images = [inner for inner in folder.filled if names.means_images(inner.name)]
        others = [inner.name for inner in folder.filled if inner not in images]
        if len(images) != 1 or folder.loose or not all(map(names.means_masks, others)):
            return None
        members.append((folder.name, images[0]))
        masks.update(others)
    if not masks:
        return None
    notes.append(
        f"Each class's subfolder {members[0][1].name} is used, and not {some(sorted(masks))}."
    )
    return Classes(root, members)


def _shared_subfolders(folders: list[Folder]) -> list[str]:
    """The names that make up most of two folders' subfolders."""
    inside = [{inner.name.lower() for inner in _unwrapped(f).filled} for f in folders]
    counts = collections.Counter(name for found in inside for name in found)
    for found in inside:
        shared = sorted(name for name in found if counts[name] > 1)
        if len(shared) > 1 and 2 * len(shared) >= len(found):
            return shared
    return []


def _each_folder(root: Folder) -> Classes:
    return Classes(root, [(folder.name, folder) for folder in root.folders])


def _listed(folders: list[Folder]) -> str:
    return some([folder.name for folder in folders])


def _doubt(found: str, root: Folder, remedy: str) -> NoReturn:
    raise UsageError(
        f"The layout of {root.path} is in doubt: {found}. {remedy}. "
        f"To take each of its folders for a class, pass --data {root.path} --reading plain"
    )
