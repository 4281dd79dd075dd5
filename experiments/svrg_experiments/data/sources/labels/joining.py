"""Gives each image the label and the split that the label files' rows say."""

import collections
import os
import posixpath
from collections.abc import Iterator
from typing import NamedTuple

from svrg_experiments.data.sources import names
from svrg_experiments.data.sources.labels import columns
from svrg_experiments.data.sources.labels.images import Images, leads_out, role_of
from svrg_experiments.data.sources.labels.tables import Table
from svrg_experiments.data.sources.source import LabelFile
from svrg_experiments.data.sources.tree import some
from svrg_experiments.errors import UsageError

_MISSING = "Rows left out because their image is missing"
_NO_LABEL = "Rows left out because they have no label"
_NO_ROW = "Images left out because no row labels them"
_OUTSIDE = "Rows whose path leads out of the folder"
_AMBIGUOUS = "Rows that fit several images"
_CONFLICTING = "Conflicting rows"
_REMEDIES = {
    _OUTSIDE: "Pass a --data that holds all the images, in place of",
    _AMBIGUOUS: "Give each name its folder and extension, for",
    _CONFLICTING: "An image has one label and one split. Correct them, or pick a --label-file for",
}


class Sheet(NamedTuple):
    """A label file, with its columns told apart."""

    table: Table
    files: int
    labels: columns.Labels
    roles: list[names.Role | None]


class Entry(NamedTuple):
    label: str
    role: names.Role | None
    where: str  # Its row, for a message.


class Labelled(NamedTuple):
    """`train` and `val` map each image's place to its label."""

    train: dict[str, str]
    val: dict[str, str]
    notes: list[str]


def sheet(table: Table, images: Images, given: LabelFile) -> Sheet | None:
    """None if the file holds no labels."""
    files = columns.of_files(table, images, given)
    splits, roles = columns.of_splits(table, files, given)
    labels = columns.of_labels(table, {files, splits}, given)
    whole = names.role_alone(os.path.basename(table.path).rpartition(".")[0])
    return labels and Sheet(table, files, labels, [role or whole for role in roles])


def joined(sheets: list[Sheet], images: Images) -> Labelled:
    found = collections.defaultdict[str, list[str]](list)  # Each kind of remark, and its cases.
    spelling, notes = _spellings(sheets)
    entries: dict[str, Entry] = {}
    for one in sheets:
        for place, entry in _entries(one, images, found):
            entry = entry._replace(label=spelling[entry.label])
            earlier = entries.setdefault(place, entry)
            if earlier.label != entry.label or len({earlier.role, entry.role} - {None}) > 1:
                found[_CONFLICTING].append(f"{_said(earlier)}, and {_said(entry)}")
            elif entry.role:
                entries[place] = entry
    found[_NO_ROW] = [place for place in images.paths if place not in entries]
    report = lambda kind: f"{kind}: {len(found[kind]):,}, such as {found[kind][0]}"
    for kind, remedy in _REMEDIES.items():
        if found[kind]:
            raise UsageError(f"{report(kind)}. {remedy}: {images.root.path}")
    if not entries:
        remark = report(_MISSING if found[_MISSING] else _NO_LABEL)
        raise UsageError(f"No image has a label. {remark}, in: {images.root.path}")
    splits = _splits(entries, notes)
    notes += [f"{report(kind)}." for kind in (_MISSING, _NO_LABEL, _NO_ROW) if found[kind]]
    return Labelled(*splits, notes)


def _entries(
    one: Sheet, images: Images, found: dict[str, list[str]]
) -> Iterator[tuple[str, Entry]]:
    table = one.table
    is_inside = table.path.startswith(images.root.path)
    shown = images.place(table.path) if is_inside else os.path.basename(table.path)
    folder, labels = posixpath.dirname(shown), one.labels.values
    rows = zip(table.lines, table.columns[one.files], labels, one.roles, strict=True)
    for line, cell, label, role in rows:
        where = f"{cell or 'no name'} in line {line} of {shown}"
        places = images.find(cell, folder, role)
        if leads_out(cell, folder):
            found[_OUTSIDE].append(where)
        elif not label:
            found[_NO_LABEL].append(where)
        elif not places:
            found[_MISSING].append(where)
        elif len(places) > 1:
            found[_AMBIGUOUS].append(f"{where}, which fits {some(places, 2)}")
        else:
            yield places[0], Entry(label, role, where)


def _said(entry: Entry) -> str:
    split = f" for {entry.role}" if entry.role else ""
    return f"{entry.where} with {entry.label}{split}"


def _spellings(sheets: list[Sheet]) -> tuple[dict[str, str], list[str]]:
    """Maps Cat and CAT to the commonest of them. Single letters may be classes in both cases."""
    counts = collections.Counter(label for one in sheets for label in one.labels.values)
    usual: dict[str, str] = {}
    spelling = {
        label: usual.setdefault(label.casefold() if len(label) > 1 else label, label)
        for label in sorted(counts, key=lambda label: (-counts[label], label))
    }
    merged = [f"{label} as {name}" for label, name in spelling.items() if label != name]
    return spelling, [f"Labels in another case are read alike: {some(merged)}."] if merged else []


def _splits(entries: dict[str, Entry], notes: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    by_role = collections.defaultdict[str, dict[str, str]](dict)
    for place, entry in entries.items():
        by_role[entry.role or role_of(place, entry.label) or "train"][place] = entry.label
    if set(by_role["test"].values()) == {"-1"}:
        notes.append("The test images all have the label -1, so they are not used.")
        by_role["test"] = {}
    used = [by_role[role] for role in ("train", "val", "test") if by_role[role]]
    if len(used) == 3:
        notes.append(
            f"The {len(used[2]):,} test images are not used, as there is a validation split."
        )
    return used[0] if used else {}, used[1] if used[1:] else {}
