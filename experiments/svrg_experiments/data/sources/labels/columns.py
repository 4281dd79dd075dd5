"""Says which column of a label file names the images, which the labels, and which the splits."""

import re
from typing import NamedTuple, NoReturn

from svrg_experiments.data.sources import names
from svrg_experiments.data.sources.labels.images import Images, plain_number
from svrg_experiments.data.sources.labels.tables import Table
from svrg_experiments.data.sources.source import NONE, LabelFile
from svrg_experiments.data.sources.tree import composed, is_image, some
from svrg_experiments.errors import UsageError

# Headings, in lower case and with nothing but their letters.
_FILE = re.compile(r"(?:image|img|file|photo|picture|f)?(?:file)?(?:name|path|id)?s?")
_LABEL = re.compile(r"(?:labels?|class(?:es)?|targets?|category)(?:id|idx|index|name|label)?")
_SPLIT = re.compile(r"(?:data)?(?:split|set|subset|partition|usage|phase|mode)")
_FLAG = re.compile(r"is(train|val|valid|test)")

_NO_VALUE = {"", "nan", "n/a", "#n/a", "<na>", "null"}
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_FEW_ROWS = 10  # With more, a column of mostly different values holds no classes.


class Labels(NamedTuple):
    """A column of labels, with "" where there is none."""

    heading: str
    values: list[str]
    is_named: bool  # Whether the user or its heading says that it holds labels.


def is_heading(cell: str) -> bool:
    key = _key(cell)
    is_word = bool(key) and not re.search(r"\d", cell)
    return is_word and any(pattern.fullmatch(key) for pattern in (_FILE, _LABEL, _SPLIT))


def of_files(table: Table, images: Images, given: LabelFile) -> int:
    if given.file_column:
        return _given(table, given.file_column, "--file-column")
    # A row number or a label may also be the name of some image, so a heading or an extension wins.
    distinct = [set(column) for column in table.columns]
    known = [sum(map(images.knows, values)) for values in distinct]
    ends = [any(map(is_image, values)) for values in distinct]
    titled = [bool(_key(name)) and bool(_FILE.fullmatch(_key(name))) for name in table.names]
    scores = [(2 * n >= max(known), *rest, n) for n, *rest in zip(known, ends, titled, strict=True)]
    best = [i for i, score in enumerate(scores) if score == max(scores)]
    if len({tuple(map(_base, table.columns[i])) for i in best}) > 1:
        _doubt(table, best, "could each name the images", "--file-column")
    return max(best, key=lambda i: sum(map(len, table.columns[i])))


def of_splits(
    table: Table, files: int, given: LabelFile
) -> tuple[int | None, list[names.Role | None]]:
    """The column, if there is one, and each row's split."""
    if given.split_column is None:
        found = [i for i in range(len(table.names)) if i != files and _holds_splits(table, i)]
    else:
        found = (
            []
            if given.split_column == NONE
            else [_given(table, given.split_column, "--split-column")]
        )
    if not found:
        return None, [None] * len(table.lines)
    if len(found) > 1:
        _doubt(table, found, "could each give the splits", "--split-column")
    (index,) = found
    roles = {cell: _role(table.names[index], cell) for cell in set(table.columns[index])}
    for line, cell in zip(table.lines, table.columns[index], strict=True):
        if cell and not roles[cell]:
            raise UsageError(
                f"Line {line} has {cell!r} in the column {table.names[index]}, where train, val or "
                f"test is expected. To ignore it, pass --split-column {NONE}: {table.path}"
            )
    return index, [roles[cell] for cell in table.columns[index]]


def of_labels(table: Table, taken: set[int | None], given: LabelFile) -> Labels | None:
    """None if no column could hold classes."""
    column = lambda i, is_named: Labels(table.names[i], _cleaned(table.columns[i]), is_named)
    if given.label_column:
        return column(_given(table, given.label_column, "--label-column"), True)
    free = [i for i in range(len(table.names)) if i not in taken]
    named = [i for i in free if _LABEL.fullmatch(_key(table.names[i]))]
    found = [i for i in named or free if _holds_classes(_cleaned(table.columns[i]), bool(named))]
    if named and not found and any(_cleaned(table.columns[named[0]])):
        _doubt(table, named, "has mostly different values, unlike classes", "--label-column")
    if not named and (labels := _one_hot(table, free)):
        return labels
    if not found:
        return None
    # A class's number and its name say the same, and the name says it better.
    options = sorted((column(i, bool(named)) for i in found), key=_is_numbers)
    if not all(same_classes(options[0].values, other.values) for other in options[1:]):
        _doubt(table, found, "could each hold the labels", "--label-column")
    return options[0]


def same_classes(first: list[str], second: list[str]) -> bool:
    """Whether they group the rows alike, whatever they call the groups."""
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def _key(heading: str) -> str:
    return re.sub("[^a-z]", "", heading.casefold())


def _base(cell: str) -> str:
    name = re.split(r"[/\\]", cell)[-1]
    return plain_number(name.rpartition(".")[0] if is_image(name) else name)


def _given(table: Table, name: str, flag: str) -> int:
    headings = [heading.casefold() for heading in table.names]
    if headings.count(name.casefold()) == 1:
        return headings.index(name.casefold())
    if name.isdecimal() and 1 <= int(name) <= len(headings):
        return int(name) - 1
    raise UsageError(
        f"{flag} {name} is not one of the columns {some(table.names, 20)}, or a number from 1, "
        f"in: {table.path}"
    )


def _cleaned(column: list[str]) -> list[str]:
    def clean(cell: str) -> str:
        cell = " ".join(composed(cell).split())
        return "" if cell.casefold() in _NO_VALUE else re.sub(r"^(-?\d+)[.,]0+$", r"\1", cell)

    cleaned = {cell: clean(cell) for cell in set(column)}
    return [cleaned[cell] for cell in column]


def _holds_classes(values: list[str], is_named: bool) -> bool:
    count, rows = len(set(values) - {""}), sum(map(bool, values))
    if rows > _FEW_ROWS:
        return (1 if is_named else 2) <= count <= rows / 2
    return bool(count) if is_named else 2 <= count < rows


def _is_numbers(labels: Labels) -> bool:
    return all(value.lstrip("-").isdecimal() for value in set(labels.values) - {""})


def _one_hot(table: Table, free: list[int]) -> Labels | None:
    """From a column for each class, with a single 1 in each row."""
    columns = {table.names[i]: _cleaned(table.columns[i]) for i in free}
    columns = {name: values for name, values in columns.items() if {*values} <= {"0", "1"}}
    rows = list(zip(*columns.values(), strict=True))
    if len(columns) < 2 or any(row.count("1") != 1 for row in rows):
        return None
    classes = list(columns)
    return Labels(some(classes), [classes[row.index("1")] for row in rows], True)


def _role(heading: str, cell: str) -> names.Role | None:
    if not (flag := _FLAG.fullmatch(_key(heading))):
        return names.role_alone(cell)
    if (truth := _TRUTHS.get(cell.casefold())) is None:
        return None
    role = names.role_alone(flag[1])
    return role if truth else "val" if role == "train" else "train"


def _holds_splits(table: Table, index: int) -> bool:
    heading, cells = table.names[index], set(table.columns[index]) - {""}
    roles = (_role(heading, cell) for cell in cells)
    if _LABEL.fullmatch(_key(heading)) or not cells:
        return False
    return _key(heading) == "split" or (any if _SPLIT.fullmatch(_key(heading)) else all)(roles)


def _doubt(table: Table, found: list[int], why: str, flag: str) -> NoReturn:
    columns = some([table.names[index] for index in found], 8)
    raise UsageError(f"The columns of {table.path} are in doubt: {columns} {why}. Pass {flag}")
