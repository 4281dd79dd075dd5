"""Makes images ahead of their use, in Grain's threads."""

import functools
import logging
import os
from collections.abc import Callable, Iterator
from itertools import pairwise
from types import ModuleType
from typing import TypeVar

from svrg_experiments.data.augmentation.transforms import Shape, is_tiny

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
    if not tasks:
        return
    grain = _import_grain()
    # Tiny images spend their time in Python, where more threads only contend for its lock.
    threads = 1 if is_tiny(shape) else min(_MAX_THREADS, os.cpu_count() or 1)
    options = grain.ReadOptions(num_threads=threads, prefetch_buffer_size=ahead + threads)
    iterator = iter(grain.MapDataset.range(tasks).map(make).to_iter_dataset(options))
    try:
        yield from iterator
    finally:
        iterator.close()


@functools.cache
def _import_grain() -> ModuleType:
    """Grain is imported late, because it imports JAX, which a worker process does without.

    On older JAX its import warns about worker processes of its own, which are not used here.
    """
    from absl import logging as absl

    def is_wanted(record: logging.LogRecord) -> bool:
        return "worker profiling" not in str(record.msg)

    absl.get_absl_logger().addFilter(is_wanted)
    try:
        import grain
    finally:
        absl.get_absl_logger().removeFilter(is_wanted)
    return grain
