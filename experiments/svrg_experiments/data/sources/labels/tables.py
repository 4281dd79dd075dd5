"""Reads a label file into named columns of text."""

import codecs
import csv
import io
import json
import statistics
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from svrg_experiments.data.sources.tree import is_image
from svrg_experiments.errors import DAMAGE, UsageError

NAME_THE_ENCODING = (
    "Save it as UTF-8 (CSV UTF-8 in Excel), or name its encoding with --label-encoding. The usual "
    "ones are windows-1252 (Western), windows-1250 (Central European), windows-1251 (Cyrillic), "
    "macintosh, cp932 (Japanese) and gbk (Chinese)"
)
_LONGEST_CELL = 2**31 - 1
_SEPARATORS = ",;\t| "
_SAMPLED_ROWS = 200

Test = Callable[[str], bool]


class Table(NamedTuple):
    path: str
    columns: dict[str, list[str]]  # By heading, or by number from 1 where there is none.
    lines: list[int]  # Of each row, from 1.


def read(path: str, encoding: str, is_known: Test, is_heading: Test) -> Table:
    """`is_known` says whether a cell names an image. Text without such a cell has no columns."""
    usual_limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        if path.lower().endswith(".parquet"):
            import pyarrow.parquet

            with open(path, "rb") as file:
                records = dict(enumerate(pyarrow.parquet.read_table(file).to_pylist(), 1))
        elif path.lower().endswith(".jsonl"):
            lines = enumerate(io.StringIO(_text(path, encoding), newline=None), 1)
            records = {n: _record(line, n, path) for n, line in lines if line.strip()}
        else:
            return _from_text(_text(path, encoding), path, is_known, is_heading)
        names = dict.fromkeys(name for record in records.values() for name in record)
        columns = {name: [_cell(x.get(name), encoding) for x in records.values()] for name in names}
        return Table(path, columns, list(records))
    except UsageError:
        raise
    except (OSError, ValueError, csv.Error) as error:
        raise UsageError(f"Cannot read the label file ({error}): {path}") from error
    finally:
        csv.field_size_limit(usual_limit)


def _record(line: str, number: int, path: str) -> dict[str, Any]:
    try:
        return {**json.loads(line, parse_float=str)}
    except DAMAGE as error:
        raise UsageError(f"Line {number} is not a JSON object, in: {path}") from error


def _cell(value: Any, encoding: str) -> str:
    """Parquet's missing number is NaN, which differs from itself."""
    if isinstance(value, bytes):  # It may be a whole image, so only a label has to be text.
        value = value.decode(encoding, "surrogateescape")
    return "" if value is None or value != value else str(value).strip()


def is_text(cell: str) -> bool:
    """False for bytes of a Parquet file that could not be decoded."""
    return not any("\udc80" <= character <= "\udcff" for character in cell)


def _text(path: str, encoding: str) -> str:
    """A byte-order mark wins over `encoding`."""
    import webencodings

    content, usual = (
        Path(path).read_bytes(),
        webencodings.Encoding(encoding, codecs.lookup(encoding)),
    )
    try:
        text, flaw = webencodings.decode(content, usual, "strict")[0], "\0"
    except UnicodeDecodeError:
        text, flaw = webencodings.decode(content, usual, "replace")[0], "\ufffd"
    if flaw not in text:  # No text has a NUL. UTF-16 without its mark has many.
        return text
    number, line = next(x for x in enumerate(io.StringIO(text, newline=None), 1) if flaw in x[1])
    raise UsageError(
        f"Line {number} of {path} is not {encoding} text: {line.strip()[:80]!r}. "
        + NAME_THE_ENCODING
    )


def _from_text(text: str, path: str, is_known: Test, is_heading: Test) -> Table:
    is_data = lambda cells: len(cells) > 1 and any(is_known(x) or is_image(x) for x in cells)
    is_titled = lambda cells: any(map(is_heading, cells)) and not any(map(is_image, cells))

    def reader(separator: str, strict: bool = False) -> Any:
        lines = io.StringIO(text, newline=None)
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)

    def images_named(separator: str) -> tuple[int, int]:
        sample = [x for x in islice(reader(separator), _SAMPLED_ROWS) if is_data(x)]
        return sum(any(is_image(x) and is_known(x) for x in row) for row in sample), len(sample)

    rows = dict(_rows(reader(max(_SEPARATORS, key=images_named), strict=True), path))
    if not (data := [n for n, cells in rows.items() if is_data(cells) and not is_titled(cells)]):
        return Table(path, {}, [])
    # Above the first image there may be titles, the headings, and rows whose image is missing.
    width = statistics.mode(len(rows[n]) for n in data)
    above = [n for n in rows if n < data[0] and len(rows[n]) >= width]
    values = {cell for n in data for cell in rows[n]} - {""}
    heads = [n for n in above if is_titled(rows[n])]
    heads = heads or [n for n in above if values.isdisjoint(rows[n])]
    names, start = (rows[heads[-1]], heads[-1]) if heads else ([""] * width, min(above + data))
    if long := [n for n in data if len(rows[n]) > len(names)]:
        raise UsageError(
            f"Line {long[0]} has {len(rows[long[0]])} cells for {len(names)} columns. Put quotes "
            f"around a cell that holds the separator, in: {path}"
        )
    rows = {n: cells for n, cells in rows.items() if n >= start and cells != names}
    columns: dict[str, list[str]] = {}
    for i, heading in enumerate(names):
        name = heading.lstrip("# ") or str(i + 1)
        unique = f"{name} {i + 1}" if name in columns else name
        columns[unique] = [cells[i] if i < len(cells) else "" for cells in rows.values()]
    return Table(path, columns, list(rows))


def _rows(reader: Any, path: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its first line."""
    line = 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise UsageError(f"A quote is out of place in line {line} ({error}) of: {path}") from error
