"""Mirrors a run's rows as TensorBoard events."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import tensorboardX

from svrg_experiments.training.folder import Row


@contextlib.contextmanager
def writer(run: Path, rows: list[Row]) -> Iterator[Callable[[Row], None]]:
    """Replaces any old events with `rows`, so that none is doubled, and yields an appender."""
    directory = run.resolve() / "tensorboard"
    for old in directory.glob("events.out.tfevents.*"):
        old.unlink()
    with tensorboardX.SummaryWriter(str(directory), flush_secs=10) as events:

        def append(row: Row) -> None:
            for name, value in row.items():
                if name not in ("epoch", "tracked"):
                    events.add_scalar(name, value, row["epoch"])

        for row in rows:
            append(row)
        yield append
