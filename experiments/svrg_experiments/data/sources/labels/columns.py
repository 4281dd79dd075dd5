"""Says which column of a label file names the images, which the splits, and which the labels."""

import collections
import re
import unicodedata
from typing import NoReturn

from svrg_experiments.data.sources import splits
from svrg_experiments.data.sources.labels.images import Images, key
from svrg_experiments.data.sources.labels.tables import Table
from svrg_experiments.data.sources.source import NONE
from svrg_experiments.data.sources.tree import composed, is_image, some
from svrg_experiments.errors import UsageError

# Headings, in lower case and with nothing but their letters and digits.
_FILE = re.compile(r"(?=.)(?:image|img|file|photo|picture|f)?(?:file)?(?:name|path|id)?s?")
_LABEL = re.compile(r"(?:labels?|class(?:es)?|targets?|category)(?:id|idx|index|name|label)?")
_SPLIT = re.compile(r"(?:data)?(?:split|set|subset|partition|usage|phase)")
_FLAG = re.compile(r"is(train|val|valid|test)")

_TRUTHS = {"1": True, "1.0": True, "true": True, "yes": True}
_TRUTHS |= {"0": False, "0.0": False, "false": False, "no": False}
_BETWEEN_LABELS = re.compile(r"(?:[\s;|]|,(?!\d{3}\b))+")  # Not the comma of 1,000.

Columns = dict[str, list[str]]


def is_heading(cell: str) -> bool:
    return any(pattern.fullmatch(_plain(cell)) for pattern in (_FILE, _LABEL, _SPLIT))


def of_files(table: Table, images: Images, given: str | None) -> str | None:
    """None if it names no images. A few numbers, as in a list of classes, need not mean them."""
    if given and table.columns:
        return _given(table.path, table.columns, given, "--file-column")
    known = {name: set(filter(images.knows, set(x))) for name, x in table.columns.items()}
    most, scores = max(map(len, known.values()), default=0), {}
    for name, found in known.items():
        # A row's number or its label may also be some image's name, so these two signs win.
        signs = any(map(is_image, table.columns[name])), bool(_FILE.fullmatch(_plain(name)))
        is_chance = all(map(str.isdecimal, found)) and 2 * len(found) < len(images.paths)
        if signs[0] or (found and (signs[1] or not is_chance)):
            scores[name] = (2 * len(found) >= most, *signs, len(found))
    best = [name for name in scores if scores[name] == max(scores.values())]
    if best[1:] and len({tuple(key(x)[-1] for x in table.columns[name]) for name in best}) > 1:
        _doubt(table.path, f"{some(best)} could each name the images", "--file-column")
    return max(best, key=lambda name: sum(map(len, table.columns[name])), default=None)


def of_splits(table: Table, given: str | None) -> tuple[str | None, list[str]]:
    """The column, if there is one, and each row's split in lower case."""

    def values(name: str) -> list[str]:
        cells = [splits.spelt(cell) for cell in table.columns[name]]
        if not (flag := _FLAG.fullmatch(_plain(name))):
            return cells
        other = "val" if flag[1] == "train" else "train"
        return [(flag[1] if _TRUTHS[x] else other) if x in _TRUTHS else x for x in cells]

    def holds_splits(name: str) -> bool:
        roles, heading = [splits.role(x) for x in set(values(name)) - {""}], _plain(name)
        is_split = heading == "split" or (any if _SPLIT.fullmatch(heading) else all)(roles)
        is_files = any(map(is_image, table.columns[name]))
        return bool(roles) and is_split and not is_files and not _LABEL.fullmatch(heading)

    if given not in (None, NONE):
        found = [_given(table.path, table.columns, f"{given}", "--split-column")]
    elif len(found := [] if given else list(filter(holds_splits, table.columns))) > 1:
        _doubt(table.path, f"{some(found)} could each give the splits", "--split-column")
    return (found[0], values(found[0])) if found else (None, [""] * len(table.lines))


def of_labels(
    where: list[str], columns: Columns, taken: set[str | None], given: str | None, paths: str
) -> tuple[str, list[str]] | None:
    """A heading and each row's label, which may be empty. `where` says where each row is."""
    if given:
        ends = [given] if given in columns else given.split("..")
        first, *_, last = 2 * [_given(paths, columns, end, "--label-column") for end in ends]
        found = [*columns][[*columns].index(first) : [*columns].index(last) + 1]
        return _one_hot(where, columns, found) if ends[1:] else (first, columns[first])
    free = {name: {*cells} - {""} for name, cells in columns.items() if name not in taken}
    headed = [name for name in free if _LABEL.fullmatch(_plain(name))]
    found = [name for name in headed if free[name]]
    if not headed:
        odd = lambda name: sum(x.lower() not in _TRUTHS for x in columns[name] if x)
        ticks = [name for name in free if free[name] and 10 * odd(name) <= len(where)]
        found = [name for name in free if _could_be_classes(columns[name])]
        if len(ticks) > 1 and set(found) <= set(ticks):
            return _one_hot(where, columns, ticks)
    # A class's number and its name say the same, and the name says it better.
    found.sort(key=lambda name: all(x.lstrip("-").isdecimal() for x in free[name]))
    if not all(group_alike(columns[found[0]], columns[name]) for name in found[1:]):
        flag = "--label-column, or for one-hot columns --label-column FIRST..LAST"
        _doubt(paths, f"{some(found, 8)} could each hold the labels", flag)
    return (found[0], columns[found[0]]) if found else None


def unlike_classes(labels: list[str]) -> str | None:
    """Why these labels may not be one class each, if taken as they are written."""
    counts = collections.Counter(filter(None, labels))
    parts = {label: _BETWEEN_LABELS.split(label) for label in counts}
    are_combinations = len({word for words in parts.values() for word in words}) < len(parts)
    spellings: dict[str, str] = {}
    for label, words in parts.items():
        is_list = re.search(r"[;|]|^[\[({].*['\",].*[\])}]$|^\[\d*\]$", label)
        if is_list or (words[1:] and (are_combinations or all(x in counts for x in words))):
            return f"{label} may be several labels, and an image can have only one"
        if "\n" in label and any(map(is_image, words)):
            return f"{label} may be several rows, after a stray quote"
        # Single letters are classes in both cases.
        look = unicodedata.normalize("NFKC", "".join(filter(str.isprintable, " ".join(words))))
        other = spellings.setdefault(look.rstrip(".").casefold() if label[1:] else label, label)
        if other != label:
            return f"{other} and {label} may be one class or two"
    fractions = [label for label in counts if re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", label)]
    if 2 * len(fractions) > counts.total() > 10:
        return f"they are mostly different fractions, such as {fractions[0]}, like measurements"
    return None


def group_alike(first: list[str], second: list[str]) -> bool:
    """Whether they put the rows in the same groups, whatever they call them."""
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def _could_be_classes(cells: list[str]) -> bool:
    """Classes recur, unlike names and captions. Of a few rows, one repeat is enough."""
    count, rows = len({*cells} - {""}), sum(map(bool, cells))
    return 2 <= count <= (rows / 2 if rows > 10 else rows - 1)


def _one_hot(where: list[str], columns: Columns, names: list[str]) -> tuple[str, list[str]]:
    labels = []
    for row, *cells in zip(where, *(columns[name] for name in names), strict=True):
        truths = [_TRUTHS.get(cell.lower() or "0") for cell in cells]
        ticked = [name for name, truth in zip(names, truths, strict=True) if truth is not False]
        if any(cells) and (len(ticked) != 1 or None in truths):
            found = some([f"{cells[names.index(name)]} for {name}" for name in ticked])
            raise UsageError(
                f"A one-hot row has one 1 and otherwise 0, and not several labels or none: {row} "
                f"has {found or 'none'}. Correct it, or pick a --label-column"
            )
        labels.append(composed("".join(ticked)))
    return f"{names[0]}..{names[-1]}", labels


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _given(path: str, columns: Columns, name: str, flag: str) -> str:
    known = {str(number): heading for number, heading in enumerate(columns, 1)}
    known |= {heading.casefold(): heading for heading in columns}
    if name not in columns and name.casefold() not in known:
        raise UsageError(
            f"{flag} {name} is not one of the columns {some([*columns], 20)}, or a number from 1, "
            f"in: {path}"
        )
    return name if name in columns else known[name.casefold()]


def _doubt(path: str, found: str, flag: str) -> NoReturn:
    raise UsageError(f"The columns of {path} are in doubt: {found}. Pass {flag}")
