"""Finds a folder's label files, and decides between them and its class folders."""

import os
import re
from collections.abc import Iterator

from svrg_experiments.data.sources import names
from svrg_experiments.data.sources.labels import columns, joining, tables
from svrg_experiments.data.sources.labels.images import Images, plain_number
from svrg_experiments.data.sources.source import AUTO, FOUND, NONE, LabelFile, Listing
from svrg_experiments.data.sources.tree import Folder, is_image, some
from svrg_experiments.errors import UsageError

_DEPTH = 3  # As far down as data/train/000/metadata.csv.
_SAYS_LABELS = re.compile("label|annotation|ground.?truth", re.IGNORECASE)
_GUESSES = re.compile("submission|prediction", re.IGNORECASE)  # Kaggle's hold made-up labels.
_HEXADECIMAL = re.compile("[0-9a-f]{1,4}")


def listing(root: Folder, given: LabelFile, folders: Listing | None) -> Listing | None:
    """The images by class, or None to go by the class `folders`, if there are any."""
    is_sought = given.label_file == AUTO
    paths = list(_candidates(root, _DEPTH)) if is_sought else [_named(root, given.label_file)]
    images = Images(root) if paths else None
    # Unless the user asked for a file, class folders stay what they seem to be.
    rival = folders if given == FOUND else None
    try:
        sheets = _sheets(paths, images, given, rival) if images else []
        if not images or not sheets:
            if given == FOUND and not (images and _needs_a_file(images, paths)):
                return None
            where = some(paths) if paths else f"a .csv, .tsv or .jsonl file of {root.path}"
            raise UsageError(f"There are no rows with an image's name and a label in: {where}")
        labelled = joining.joined(sheets, images)
    except UsageError as error:
        if rival and not _are_shards(rival) and not any(map(_says_labels, paths)):
            rival.notes.append(f"The classes are the folders. {error}")
            return None
        escape = f". To go by the folders, pass --label-file {NONE}" if rival else ""
        raise UsageError(f"{error}{escape}") from error
    if rival and _folders_hold(rival, sheets, labelled, images):
        return None
    return _listed(labelled, sheets, images)


def _candidates(folder: Folder, depth: int) -> Iterator[str]:
    for path in folder.files:
        stem, extension = os.path.splitext(os.path.basename(path).lower())
        is_list = extension == ".txt" and (_says_labels(path) or names.role_alone(stem))
        if (extension in (".csv", ".tsv", ".jsonl") or is_list) and not _GUESSES.search(stem):
            yield path
    for inner in folder.folders if depth else []:
        yield from _candidates(inner, depth - 1)


def _named(root: Folder, name: str) -> str:
    for path in (os.path.join(root.path, name), os.path.expanduser(name)):
        if os.path.isfile(path):
            inside = os.path.relpath(path, root.path)
            return path if inside.startswith("..") else os.path.join(root.path, inside)
    raise UsageError(f"There is no --label-file {name}, here or in: {root.path}")


def _says_labels(path: str) -> bool:
    return bool(_SAYS_LABELS.search(os.path.basename(path)))


def _needs_a_file(images: Images, paths: list[str]) -> bool:
    """Whether all the images are in one folder, with what looks like their label file."""
    is_flat = len(set(map(os.path.dirname, images.paths))) == 1
    return is_flat and any(_says_labels(path) and not path.endswith(".txt") for path in paths)


def _sheets(
    paths: list[str], images: Images, given: LabelFile, rival: Listing | None
) -> list[joining.Sheet]:
    """Beside a file with a column that is named for labels, one without holds something else."""
    sheets: list[joining.Sheet] = []
    errors = []
    for path in paths:
        table = tables.read(path, images.knows, columns.is_heading)
        if table is None or (rival and _is_coincidence(table, images)):
            continue
        try:
            sheets += filter(None, [joining.sheet(table, images, given)])
        except UsageError as error:
            errors.append((error, table))
    named = [sheet for sheet in sheets if sheet.labels.is_named]
    headings = {sheet.labels.heading for sheet in named}
    for failure, table in errors:
        if not named or headings & set(table.names):
            raise failure
    if not named and len({sheet.labels.heading for sheet in sheets}) > 1:
        found = some([f"{x.labels.heading} of {images.place(x.table.path)}" for x in sheets])
        raise UsageError(f"The labels are in doubt: {found}. Pass --label-file or --label-column")
    return named or sheets


def _is_coincidence(table: tables.Table, images: Images) -> bool:
    """A few numbers, as in a list of classes, may be the names of images without meaning them."""
    has_extensions = any(is_image(cell) for column in table.columns for cell in column)
    return (
        not has_extensions
        and 2 * len(table.lines) < len(images.paths)
        and all(
            cell.isdecimal() for column in table.columns for cell in column if images.knows(cell)
        )
    )


def _are_shards(folders: Listing) -> bool:
    """Whether their names only count, as 000 or part_1 do."""
    found = [name.lower() for name in folders.class_names]
    counted = len({re.sub(r"\d+", "0", name) for name in found}) == 1
    same_length = len(set(map(len, found))) == 1
    return counted or (same_length and all(map(_HEXADECIMAL.fullmatch, found)))


def _folders_hold(
    folders: Listing, sheets: list[joining.Sheet], labelled: joining.Labelled, images: Images
) -> bool:
    """Whether to go by the folders. Raises if they and the files could each be meant."""
    labels = labelled.train | labelled.val
    pairs = [
        (place, name, labels[place])
        for split in (folders.train, folders.val)
        for name, paths in split.items()
        for place in map(images.place, paths)
        if place in labels
    ]
    simple = lambda name: plain_number(name.casefold())
    differing = [pair for pair in pairs if simple(pair[1]) != simple(pair[2])]
    alike = columns.same_classes([x[1] for x in pairs], [x[2] for x in pairs])
    are_classes = bool(pairs) and {simple(x[2]) for x in pairs} <= {
        *map(simple, folders.class_names)
    }
    if pairs and alike and (not differing or not _are_shards(folders)):
        return bool(folders.val) or not labelled.val
    if not pairs or (
        _are_shards(folders) and not (are_classes and 2 * len(differing) < len(pairs))
    ):
        return False
    files = some([sheet.table.path for sheet in sheets])
    if not any(sheet.labels.is_named or _says_labels(sheet.table.path) for sheet in sheets):
        folders.notes.append(
            f"The classes are the folders. For those in {files}, pass --label-file."
        )
        return True
    place, folder, label = differing[0]
    raise UsageError(
        f"The labels are in doubt: {len(differing):,} differ from their image's folder, such as "
        f"{label} for {place}, in {folder}. Pass --label-file {NONE} to go by the folders, or "
        f"--label-column {sheets[0].labels.heading} to go by: {files}"
    )


def _listed(labelled: joining.Labelled, sheets: list[joining.Sheet], images: Images) -> Listing:
    found = set(labelled.train.values())
    is_numbers = all(name.removeprefix("-").isdecimal() for name in found)
    classes = sorted(found, key=lambda name: (int(name) if is_numbers else 0, name))
    files = some([sheet.table.path for sheet in sheets])
    if strange := sorted(set(labelled.val.values()) - found):
        raise UsageError(f"Validation class '{strange[0]}' is not a training class, in: {files}")

    def by_class(labels: dict[str, str]) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {name: [] for name in classes}
        for place, path in images.paths.items():
            if place in labels:
                groups[labels[place]].append(path)
        return groups if labels else {}

    notes = [f"The labels are from the column {sheets[0].labels.heading} of {files}."]
    train, val, root = by_class(labelled.train), by_class(labelled.val), images.root.path
    return Listing(train, val, root, root, notes + labelled.notes)
