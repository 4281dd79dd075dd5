"""What runs inside a worker: it makes the rows that it is asked for, until its parent has gone."""

import contextlib
import functools
import os
import pickle
import queue
import sys
import threading
import traceback
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from svrg_experiments import quiet
from svrg_experiments.data.workers import shared_pickle
from svrg_experiments.data.workers.shared_memory import write_at
from svrg_experiments.errors import UsageError


class Task(NamedTuple):
    """Asks for `makers[maker](key, rows)`, with each array written at its offset in the output."""

    maker: str
    key: Any
    rows: slice
    offsets: dict[str, int]


def main() -> None:
    """Answers each task in turn, with None or with the error that it raised."""
    quiet.ignore_pillow()
    socket, pickled_makers, output = map(int, sys.argv[1:])
    parent = Connection(socket)
    tasks = queue.SimpleQueue[Task]()
    threading.Thread(target=_listen, args=(parent, tasks), daemon=True).start()
    makers = functools.cache(lambda: shared_pickle.load(pickled_makers))
    while True:
        task, answer = tasks.get(), None
        try:
            for name, array in makers()[task.maker](task.key, task.rows).items():
                write_at(output, task.offsets[name], array)
        except Exception as error:
            answer = _for_the_parent(error)
        with contextlib.suppress(ConnectionError):  # `_listen` is about to end the process.
            parent.send(answer)


def _listen(parent: Connection, tasks: queue.SimpleQueue[Task]) -> None:
    """The system closes the parent's end when it dies, even by SIGKILL, and that ends this too."""
    try:
        while True:
            tasks.put(parent.recv())
    finally:
        os._exit(0)


def _for_the_parent(error: Exception) -> Exception:
    """Pickle drops a traceback, so that of an unforeseen error travels as a note."""
    if isinstance(error, UsageError):
        return error
    note = "In a data worker:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(note)
    return error
