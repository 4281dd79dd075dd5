"""Mirrors a run's rows as TensorBoard events."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event

from svrg_experiments.runs.folder import Row, writing


@contextlib.contextmanager
def writer(run: Path, rows: list[Row]) -> Iterator[Callable[[Row], None]]:
    """Replaces any old events with `rows`, so that none is doubled, and yields an appender."""
    directory = run.resolve() / "tensorboard"
    with writing(directory):
        directory.mkdir(exist_ok=True)
        for old in directory.glob("events.out.tfevents.*"):
            old.unlink()
        # `SummaryWriter` writes in a thread, where a full disk would only print a traceback.
        events = EventsWriter(str(directory / "events"))

    def append(row: Row) -> None:
        with writing(directory):
            for name, value in row.items():
                if name not in ("epoch", "tracked"):
                    scalar = summary.scalar(name, value)
                    events.write_event(
                        Event(wall_time=time.time(), step=row["epoch"], summary=scalar)
                    )
            events.flush()

    try:
        for row in rows:
            append(row)
        yield append
    finally:
        with contextlib.suppress(OSError):
            events.close()
