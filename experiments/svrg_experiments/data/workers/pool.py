"""Starts worker processes, hands them tasks, and notices when one of them dies.

loky's workers outlive a parent that is killed, and are slower, since they pickle batches.
Grain's belong to one iterator, so every pass would start its own, and each imports JAX and copies
the data. The pools of `multiprocessing` run the caller's script again.
"""

import collections
import contextlib
import multiprocessing
import os
import selectors
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import Future
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np

from svrg_experiments import interrupt
from svrg_experiments.data.workers import shared_pickle
from svrg_experiments.data.workers.process import Task
from svrg_experiments.data.workers.shared_memory import Blocks, nameless_file

_PROGRAM = "from svrg_experiments.data.workers.process import main; main()"
_ENVIRONMENT = {
    # Nothing here imports JAX. A new source that does must not take the accelerator.
    "JAX_PLATFORMS": "cpu",
    # NumPy would start a thread for each core, in every worker.
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}


class _Worker(NamedTuple):
    process: subprocess.Popen[bytes]
    connection: Connection
    # In the order in which it will answer. A task's block is held so that it is not used again.
    unanswered: collections.deque[tuple[Future[None], np.ndarray]]


class WorkerPool:
    """`count` processes that each hold `makers`, and write what they make into shared blocks.

    They end with `close`, when the pool is collected, or with this process.
    """

    def __init__(self, makers: Any, count: int) -> None:
        self._workers: list[_Worker] = []
        self._lock = threading.Lock()
        self._cleanup = contextlib.ExitStack()
        self.close = weakref.finalize(self, self._cleanup.close)
        with self._exclusively(), nameless_file() as pickled:
            self._blocks = self._cleanup.enter_context(contextlib.closing(Blocks()))
            self._answers = self._cleanup.enter_context(selectors.DefaultSelector())
            shared_pickle.dump(makers, pickled)
            for _ in range(count):
                self._start(pickled.fileno())

    @property
    def closed(self) -> bool:
        return not self.close.alive

    def take_block(self, size: int) -> tuple[int, np.ndarray]:
        """See `Blocks.take`."""
        with self._exclusively():
            return self._blocks.take(size)

    def submit(self, tasks: list[Task], block: np.ndarray) -> list[Future[None]]:
        """Gives each task, which writes into `block`, to the worker that has the least to do."""
        futures = [Future[None]() for _ in tasks]
        with self._exclusively():
            while self._collect_answers(timeout=0):
                pass
            for task, future in zip(tasks, futures, strict=True):
                worker = min(self._workers, key=lambda worker: len(worker.unanswered))
                worker.unanswered.append((future, block))
                try:
                    worker.connection.send(task)
                except ConnectionError:
                    raise _death(worker.process) from None
        return futures

    def wait(self, futures: list[Future[None]]) -> None:
        """Raises the error of the first task that failed, or `ChildProcessError` for a death."""
        for future in futures:
            while not future.done():
                with self._exclusively():
                    if not future.done():  # Another thread may have collected it.
                        self._collect_answers(timeout=None)
            future.result()

    @contextlib.contextmanager
    def _exclusively(self) -> Iterator[None]:
        """An exchange that is cut short would put tasks and answers out of step, so it ends all."""
        with self._lock:
            if self.closed:
                raise ValueError("The workers of this pass have been closed")
            try:
                yield
            except BaseException:
                self.close()
                raise

    def _collect_answers(self, timeout: float | None) -> bool:
        """Returns whether there were any."""
        ready = self._answers.select(timeout)
        for key, _ in ready:
            worker: _Worker = key.data
            try:
                error = worker.connection.recv()
            except (EOFError, OSError):
                raise _death(worker.process) from None
            future, _ = worker.unanswered.popleft()
            if error is None:
                future.set_result(None)
            else:
                future.set_exception(error)
        return bool(ready)

    def _start(self, pickled_makers: int) -> None:
        ours, theirs = multiprocessing.Pipe()
        self._cleanup.enter_context(ours)
        descriptors = theirs.fileno(), pickled_makers, self._blocks.file.fileno()
        with theirs, _signals_blocked():
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                pass_fds=descriptors,
                env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )
            interrupt.children.add(process)
            self._cleanup.callback(_end, process)
        worker = _Worker(process, ours, collections.deque())
        self._cleanup.callback(worker.unanswered.clear)
        self._workers.append(worker)
        self._answers.register(ours, selectors.EVENT_READ, worker)


@contextlib.contextmanager
def _signals_blocked() -> Iterator[None]:
    """A process started in here sees neither Ctrl-C nor SIGTERM, which go to a whole group."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()  # It has nothing to save.
    process.wait()


def _death(process: subprocess.Popen[bytes]) -> ChildProcessError:
    status = process.wait()
    how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    advice = ". If memory ran out, lower --workers" if status == -signal.SIGKILL else ""
    return ChildProcessError(f"A data worker (process {process.pid}) {how}{advice}")
