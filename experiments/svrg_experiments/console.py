"""What the command prints. Text is never read as markup, since it holds users' names."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import rich.box
import rich.console
import rich.progress
import rich.table

from svrg_experiments.errors import SPELL_OUT

# Only the console that shows a bar knows to clear it before a line.
_under_bar: list[rich.console.Console] = []


def _console(*, stderr: bool) -> rich.console.Console:
    stream = sys.stderr if stderr else sys.stdout
    return rich.console.Console(
        stderr=stderr,
        markup=False,
        emoji=False,
        highlight=False,
        width=None if stream.isatty() else 200,
        quiet=jax.process_index() != 0,
    )


def say(text: str) -> None:
    """Prints a result."""
    _console(stderr=False).print(text, soft_wrap=True)


def note(text: str) -> None:
    """Prints progress or a remark, apart from the results."""
    (_under_bar[-1] if _under_bar else _console(stderr=True)).print(text, soft_wrap=True)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], *, labels: int = 1) -> None:
    """Prints a table whose first `labels` columns are text, and the rest numbers."""
    result = rich.table.Table(box=rich.box.SIMPLE_HEAD)
    for index, title in enumerate(header):
        result.add_column(title, justify="left" if index < labels else "right", overflow="fold")
    encoding = sys.stdout.encoding or "utf-8"
    for row in rows:  # Spelt out here, so that the columns line up.
        result.add_row(*(cell.encode(encoding, SPELL_OUT).decode(encoding) for cell in row))
    _console(stderr=False).print(result)


@contextlib.contextmanager
def progress(label: str, done: int, total: int) -> Iterator[Callable[[], None]]:
    """Shows a bar on a terminal, and yields the function that advances it."""
    console = _console(stderr=True)
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.MofNCompleteColumn(),
        rich.progress.TimeRemainingColumn(),
    )
    with rich.progress.Progress(
        *columns,
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task(label, completed=done, total=total)
        _under_bar.append(console)
        try:
            yield lambda: bar.advance(task)
        finally:
            _under_bar.pop()


def size(count: float) -> str:
    """Bytes, in a readable unit."""
    for unit in ("B", "KiB", "MiB"):
        if count < 1024:
            return f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:,.1f} GiB"
