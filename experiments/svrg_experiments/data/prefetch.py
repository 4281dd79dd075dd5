"""Makes batches ahead of their use, in Grain's threads."""

import math
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

from svrg_experiments.data.transforms import Shape, is_tiny

T = TypeVar("T")

_MAX_THREADS = 16
_BUFFER_BYTES = 2**30


def prefetched(make: Callable[[int], T], keys: range, shape: Shape, images: int) -> Iterator[T]:
    """Yields `make(key)` in order, where each result holds `images` images of `shape`."""
    if not keys:
        return
    import grain

    # Tiny images spend their time in Python, where more threads only contend for its lock.
    threads = 1 if is_tiny(shape) else min(_MAX_THREADS, os.cpu_count() or 1)
    batch_bytes = 4 * images * math.prod(shape)
    ahead = max(1, min(threads + 1, _BUFFER_BYTES // batch_bytes))
    options = grain.ReadOptions(num_threads=min(threads, ahead), prefetch_buffer_size=ahead)
    batches = grain.MapDataset.range(keys.start, keys.stop, keys.step).map(make)
    iterator = iter(batches.to_iter_dataset(options))
    try:
        yield from iterator
    finally:
        iterator.close()
