"""Finds a folder's label files, and gives each image the label and the split of its row."""

import collections
import os
import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from svrg_experiments.data.sources import splits
from svrg_experiments.data.sources.labels import columns, tables
from svrg_experiments.data.sources.labels.images import Images, split_of
from svrg_experiments.data.sources.source import AUTO, FOUND, Labelled, Listing, Request
from svrg_experiments.data.sources.tree import Folder, composed, is_image, place, some
from svrg_experiments.errors import UsageError

_DEPTH = 3  # As far down as data/train/000/metadata.csv.
_TABLES = (".csv", ".tsv", ".jsonl", ".parquet")
_SAYS_LABELS = re.compile("label|annotation|metadata", re.IGNORECASE)
_GUESSES = re.compile("submission|prediction", re.IGNORECASE)  # Kaggle's hold made-up labels.
_NO_VALUE = {"nan", "na", "n/a", "#n/a", "<na>", "null"}


class _Row(NamedTuple):
    name: str  # Of its image.
    folder: str  # Of its file.
    split: str | None
    where: str  # For a message.


def listing(root: Folder, request: Request, *, needed: bool) -> Listing | None:
    """None if no file labels the images. If one is `needed`, a likely one must not be passed by."""
    given, nearby = request.labels, list(_files(root, _DEPTH))
    paths = list(filter(_is_table, nearby))
    if given.label_file != AUTO:
        paths = [_named(root, given.label_file)]
    found, rows = None, list[_Row]()
    if paths and root.images():
        rows, merged, taken = _merged(paths, root, images := Images(root), request)
        where, known = [row.where for row in rows], [images.knows(row.name) for row in rows]
        if any(known):  # A row of totals, or a comment, must not count as a label.
            merged = {
                k: [x * keep for x, keep in zip(v, known, strict=True)] for k, v in merged.items()
            }
        found = rows and columns.of_labels(where, merged, taken, given.label_column, some(paths))
    if not found:
        # Beside several folders, a table that names no image is a list of classes or the like.
        harmless = paths if not rows and len({*map(os.path.dirname, root.images())}) > 1 else []
        likely = [
            x for x in nearby if _SAYS_LABELS.search(os.path.basename(x)) and x not in harmless
        ]
        is_sought = given._replace(label_encoding=None) != FOUND
        if not is_sought and not (needed and likely):
            return None
        raise UsageError(
            f"A label file is a table ({', '.join(_TABLES)}). There are no rows with an image's "
            f"name and a label in: {some((paths if is_sought else likely) or [root.path])}"
        )
    heading, labels = found[0], list(map(composed, found[1]))
    for row, label in zip(rows, labels, strict=True):
        if not tables.is_text(label):
            raise UsageError(f"The label of {row.where} is not text. {tables.NAME_THE_ENCODING}")
    notes = [f"The labels are from the column {heading} of {some(paths)}."]
    if cause := columns.unlike_classes(labels):
        if not given.label_column:
            raise UsageError(
                f"The labels in {some(paths)} are in doubt: {cause}. Correct them, or to take "
                f"them as they are written, pass --label-column {heading}"
            )
        notes.append(f"The labels are taken as they are written, though {cause}.")
    if marks := sorted({label for label in labels if label.lower() in _NO_VALUE}):
        notes.append(f"The label {marks[0]} is a class. For no label, leave the cell empty.")
    return _listed(_by_split(rows, labels, images, notes), root, images, request, notes)


def _files(folder: Folder, depth: int) -> Iterator[str]:
    yield from (path for path in folder.files if not is_image(path))
    for inner in folder.folders if depth else []:
        yield from _files(inner, depth - 1)


def _is_table(path: str) -> bool:
    stem, extension = os.path.splitext(os.path.basename(path).lower())
    is_list = _SAYS_LABELS.search(stem) or (splits.role(stem) and stem.isalpha())
    return bool(extension in _TABLES or (extension == ".txt" and is_list)) and not _GUESSES.search(
        stem
    )


def _named(root: Folder, name: str) -> str:
    for path in (os.path.join(root.path, name), os.path.expanduser(name)):
        if os.path.isfile(path):
            return path
    raise UsageError(f"There is no --label-file {name}, here or in: {root.path}")


def _merged(
    paths: list[str], root: Folder, images: Images, request: Request
) -> tuple[list[_Row], columns.Columns, set[str | None]]:
    """The files as one table, and its columns that hold names or splits."""
    rows: list[_Row] = []
    merged: columns.Columns = {}
    taken, spellings = set[str | None](), dict[str, str]()
    encoding = request.labels.label_encoding or "UTF-8"
    for path in paths:
        table = tables.read(path, encoding, images.knows, columns.is_heading)
        if (names := columns.of_files(table, images, request.labels.file_column)) is None:
            continue
        split_column, named = columns.of_splits(table, request.labels.split_column)
        shown = place(os.path.relpath(path, root.path), "")
        shown = posixpath.basename(shown) if shown.startswith("../") else shown
        stem = posixpath.basename(shown).rpartition(".")[0]
        whole = splits.spelt(stem) if splits.role(stem) else None
        before = len(rows)
        for line, name, split in zip(table.lines, table.columns[names], named, strict=True):
            where = f"{name or 'no name'} in line {line} of {shown}"
            if split and not splits.role(split) and not request.train_split:
                raise UsageError(
                    f"The split {split!r} is not train, val or test, for {where}. Name the splits "
                    "with --train-split and --val-split, or pass --split-column none"
                )
            rows.append(_Row(name, posixpath.dirname(shown), split or whole, where))
        for heading, cells in table.columns.items():
            usual = heading if before == 0 else spellings.get(heading.casefold(), heading)
            spellings[heading.casefold()] = usual
            merged.setdefault(usual, [""] * before).extend(cells)
            taken |= {usual} if heading in (names, split_column) else set()
        for cells in merged.values():
            cells += [""] * (len(rows) - len(cells))
    return rows, merged, taken


def _by_split(
    rows: list[_Row], labels: list[str], images: Images, notes: list[str]
) -> dict[str, dict[str, str]]:
    """Each split's labels, by the image's place."""
    left_out = collections.defaultdict[str, list[str]](list)
    first: dict[str, tuple[str, str]] = {}
    stated = collections.defaultdict[str, set[str]](set)
    for row, label in zip(rows, labels, strict=True):
        name, *others = images.find(row.name, row.folder, row.split) or [""]
        if name.startswith("../"):
            raise UsageError(f"A path leads out of --data, which must hold all images: {row.where}")
        if not (label and name):
            cause = "they have no label" if name else "their image is missing"
            left_out[f"Rows left out because {cause}"].append(row.where)
            continue
        if others:
            raise UsageError(
                f"A name fits {some([name, *others], 2)}. Give its whole path: {row.where}"
            )
        if (earlier := first.setdefault(name, (label, row.where)))[0] != label:
            raise UsageError(
                f"An image has several labels: {earlier[0]} for {earlier[1]}, and {label} for "
                f"{row.where}. Correct them, or pick a --label-file"
            )
        stated[name] |= {row.split} if row.split else set()
    result = collections.defaultdict[str, dict[str, str]](dict)
    for name in images.paths:
        if name not in first:
            left_out["Images left out because no row labels them"].append(name)
            result.setdefault(split_of(name), {})
            continue
        for split in stated[name] or [split_of(name, first[name][0])]:
            result[split][name] = first[name][0]
    notes += [f"{cause}: {len(x):,}, such as {x[0]}." for cause, x in left_out.items()]
    if not first:
        raise UsageError(f"No image has a label. {' '.join(notes)[:-1]}")
    return dict(sorted(result.items()))


def _listed(
    found: dict[str, dict[str, str]],
    root: Folder,
    images: Images,
    request: Request,
    notes: list[str],
) -> Listing:
    is_labelled = lambda split: bool(set(found[split].values()) - {"-1"})
    chosen = splits.choose(found, request, notes, is_labelled)
    joined = ({k: v for split in part for k, v in found[split].items()} for part in chosen)
    train, val = ({path: x[k] for k, path in images.paths.items() if k in x} for x in joined)
    if both := [path for path in val if path in train]:
        raise UsageError(
            f"{len(both):,} images are in both {some(chosen[0])} and {some(chosen[1])}. Correct "
            f"the rows, or pass another --train-split or --val-split. One is: {both[0]}"
        )
    names = set(train.values())
    is_numbers = all(name.removeprefix("-").isdecimal() for name in names)
    order = sorted(names, key=lambda name: (int(name) if is_numbers else 0, name))
    return Listing(Labelled(root.path, train), Labelled(root.path, val), tuple(order), notes)
