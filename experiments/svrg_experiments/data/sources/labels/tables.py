"""Reads a label file into named columns, however it was saved."""

import collections
import csv
import io
import json
import re
from collections.abc import Callable
from typing import NamedTuple

from svrg_experiments.data.sources.tree import is_image
from svrg_experiments.errors import UsageError

_SEPARATORS = ",;\t| "
_SAMPLED_LINES = 2000  # Enough to tell the separator, and quick beside a million rows.

IsKnown = Callable[[str], bool]


class Table(NamedTuple):
    """`names` are the columns' headings, or their numbers from 1 if the file has none."""

    path: str
    names: list[str]
    columns: list[list[str]]
    lines: list[int]  # Of each row in the file, from 1.


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read(path: str, is_known: IsKnown, is_heading: IsKnown) -> Table | None:
    """None if no cell looks like the name of an image. `is_known` tells those in the folder."""
    text = _text(path)
    names_image = lambda cell: is_known(cell) or is_image(cell)
    if path.lower().endswith(".jsonl"):
        return _from_json(path, text) if _mentions(re.split('[",:}]', text), names_image) else None
    lines = text.splitlines()
    sample = lines[:: len(lines) // _SAMPLED_LINES + 1]
    # A whole line such as "cat,1.jpg" also ends like an image, so a row needs two cells.
    rows = lambda separator: [x for line in sample if len(x := _cells(line, separator)) > 1]
    score = lambda separator: [
        sum(_mentions(cells, test) for cells in rows(separator)) for test in (is_known, is_image)
    ]
    separator = max(_SEPARATORS, key=score)
    if not any(score(separator)):
        return None
    return _table(path, _rows(path, text, separator, names_image), names_image, is_heading)


def _text(path: str) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read()
    except OSError as error:
        raise UsageError(f"Cannot read the file ({error.strerror}): {path}") from error
    try:
        return data.decode(json.detect_encoding(data)).replace("\ufeff", "")
    except UnicodeError:
        return data.decode("cp1252", "replace")  # As Excel saves it in much of the world.


def _mentions(cells: list[str], test: IsKnown) -> bool:
    return any(test(cell.strip()) for cell in cells)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _rows(path: str, text: str, separator: str, is_known: IsKnown) -> list[_Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            cells = [cell.replace("\0", "").strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            swallowed = (x for cell in cells for x in cell.split("\n")[1:])
            if any(_mentions(x.split(separator), is_known) for x in swallowed if separator in x):
                raise UsageError(f"A quote is not closed in line {line} of: {path}")
            if cells:
                rows.append(_Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise UsageError(f"Line {line} is damaged ({error}) in: {path}") from error
    return rows


def _table(path: str, rows: list[_Row], names_image: IsKnown, is_heading: IsKnown) -> Table | None:
    """Above the first row with an image there may be titles, the headings, and missing images."""
    first = next((i for i, x in enumerate(rows) if _is_data(x, names_image, is_heading)), None)
    if first is None:
        return None
    width = collections.Counter(len(row.cells) for row in rows[first:]).most_common(1)[0][0]
    values = {cell for row in rows[first : first + _SAMPLED_LINES] for cell in row.cells}
    above = [i for i in range(first) if len(rows[i].cells) >= max(2, width)]
    known = [i for i in above if _mentions(rows[i].cells, is_heading)]
    headings = known[-1:] or [i for i in above if not values & {*rows[i].cells} - {""}][:1]
    if headings:
        names = [name.lstrip("# ") for name in rows[headings[0]].cells]
        rows = [row for row in rows[headings[0] + 1 :] if row.cells != rows[headings[0]].cells]
    else:
        names, rows = [""] * width, rows[min(above, default=first) :]
    rows = [row for row in rows if row.cells[0][:1] != "#" or names_image(row.cells[0])]
    if long := [row for row in rows if len(row.cells) > len(names)]:
        raise UsageError(
            f"Line {long[0].line} has {len(long[0].cells)} cells for {len(names)} columns. Put "
            f"quotes around a cell that holds the separator, in: {path}"
        )
    columns = [[x.cells[i] if i < len(x.cells) else "" for x in rows] for i in range(len(names))]
    names = [name or str(number) for number, name in enumerate(names, 1)]
    return Table(path, names, columns, [row.line for row in rows])


def _is_data(row: _Row, names_image: IsKnown, is_heading: IsKnown) -> bool:
    """A title or a heading may happen to be an image's name too, as in "Labels,2024"."""
    if any(map(is_image, row.cells)):
        return len(row.cells) > 1
    named = _mentions(row.cells, names_image)
    return named and len(row.cells) > 1 and not _mentions(row.cells, is_heading)


def _from_json(path: str, text: str) -> Table:
    records, lines = [], []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            records += [dict(json.loads(line))] if line.strip() else []
        except (TypeError, ValueError) as error:
            raise UsageError(f"Line {number} is not a JSON object, in: {path}") from error
        lines += [number] if line.strip() else []
    names = list(dict.fromkeys(name for record in records for name in record))
    cell = lambda value: "" if value is None else str(value).strip()
    return Table(path, names, [[cell(x.get(name)) for x in records] for name in names], lines)
