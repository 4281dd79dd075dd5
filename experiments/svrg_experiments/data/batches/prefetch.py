"""Makes images ahead of their use, in threads."""

import collections
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, pairwise
from typing import TypeVar

from svrg_experiments.data.augmentation.transforms import Shape, is_tiny
from svrg_experiments.data.cores import usable_cores

T = TypeVar("T")

_MAX_THREADS = 32
# Even, so that a piece does not split the pairs that are mixed.
_ROWS_PER_PIECE = 16


def pieces(rows: slice, shape: Shape) -> list[slice]:
    """Cuts rows into tasks, so that all threads or workers can share one batch."""
    if is_tiny(shape):
        return [rows]
    first_cut = (rows.start // _ROWS_PER_PIECE + 1) * _ROWS_PER_PIECE
    edges = (rows.start, *range(first_cut, rows.stop, _ROWS_PER_PIECE), rows.stop)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def prefetched(make: Callable[[int], T], tasks: int, shape: Shape, ahead: int) -> Iterator[T]:
    """Yields `make(0)`, `make(1)` and so on, keeping `ahead` in hand and one more per thread."""
    # Tiny images spend their time in Python, where more threads only contend for its lock.
    threads = 1 if is_tiny(shape) else min(_MAX_THREADS, usable_cores())
    pool = ThreadPoolExecutor(threads, thread_name_prefix="prefetch")
    submitted = (pool.submit(make, task) for task in range(tasks))
    try:
        waiting = collections.deque(islice(submitted, ahead + threads))
        while waiting:
            made = waiting.popleft().result()
            waiting.extend(islice(submitted, 1))
            yield made
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
