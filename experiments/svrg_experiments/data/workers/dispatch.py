"""Makes batches ahead of their use, in worker processes that serve any number of passes."""

import collections
import math
import sys
import threading
import weakref
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from svrg_experiments.data.batches.makers import Batch, Maker
from svrg_experiments.data.batches.prefetch import pieces
from svrg_experiments.data.workers.pool import WorkerPool
from svrg_experiments.data.workers.process import Task
from svrg_experiments.data.workers.shared_memory import ARRAY_ALIGNMENT, round_up
from svrg_experiments.errors import UsageError

# One to work on and one in hand, so that a worker does not wait for the training process.
_TASKS_PER_WORKER = 2
# A worker that finishes its part of one batch early can then begin the next.
_LEAST_BATCHES_AHEAD = 2
# More than a training loop has in flight. A caller that keeps more batches gets copies, since each
# block of shared memory holds a file descriptor, and is never given back to the system.
_MOST_BATCHES_LENT = 8


class _Ordered(NamedTuple):
    """A batch whose arrays are views of `block`, and are complete once `tasks` are done."""

    batch: Batch
    block: np.ndarray
    tasks: list[Future[None]]


class Workers:
    """`count` processes for these makers. They start when the first batch is wanted."""

    def __init__(self, makers: Mapping[str, Maker], count: int) -> None:
        if count < 1:
            raise UsageError(f"--workers must be 0 or more, not {count}")
        if sys.platform == "win32":
            raise UsageError("Worker processes need Linux or macOS. Pass --workers 0")
        self._makers, self._count = makers, count
        self._pool: WorkerPool | None = None
        self._starting = threading.Lock()
        self._lent = weakref.WeakValueDictionary[int, np.ndarray]()

    def batches(self, maker: str, keys: Iterable[Any], share: slice) -> Iterator[Batch]:
        """Yields `makers[maker](key, share)` for each key. The workers share each batch's rows."""
        parts = pieces(share, self._makers[maker].split.shape)
        ahead = max(_LEAST_BATCHES_AHEAD, math.ceil(_TASKS_PER_WORKER * self._count / len(parts)))
        pool = self._running_pool()
        orders = (self._order(pool, maker, key, parts) for key in keys)
        ordered = collections.deque(islice(orders, ahead))
        while ordered:
            pool.wait(ordered[0].tasks)
            ordered.extend(islice(orders, 1))
            yield self._hand_over(ordered.popleft())

    def close(self) -> None:
        """Ends the processes. A later pass starts new ones."""
        if self._pool is not None:
            self._pool.close()

    def _running_pool(self) -> WorkerPool:
        with self._starting:
            if self._pool is None or self._pool.closed:
                makers = {
                    name: maker.for_one_of(self._count) for name, maker in self._makers.items()
                }
                self._pool = WorkerPool(makers, self._count)
            return self._pool

    def _order(self, pool: WorkerPool, maker: str, key: Any, parts: list[slice]) -> _Ordered:
        """Lays a batch's arrays out in one block, and has the workers fill in their rows."""
        first, rows = parts[0].start, parts[-1].stop - parts[0].start
        row_types = self._makers[maker].row_types()
        starts, size = {}, 0
        for name, row in row_types.items():
            starts[name] = size
            size += round_up(rows * row.itemsize, ARRAY_ALIGNMENT)
        offset, block = pool.take_block(size)

        def task(part: slice) -> Task:
            offsets = {
                name: offset + starts[name] + (part.start - first) * row.itemsize
                for name, row in row_types.items()
            }
            return Task(maker, key, part, offsets)

        batch = {
            name: np.ndarray(rows, row, block, starts[name]) for name, row in row_types.items()
        }
        return _Ordered(batch, block, pool.submit(list(map(task, parts)), block))

    def _hand_over(self, ordered: _Ordered) -> Batch:
        if len(self._lent) >= _MOST_BATCHES_LENT:
            return {name: array.copy() for name, array in ordered.batch.items()}
        self._lent[id(ordered.block)] = ordered.block
        return ordered.batch
