"""Memory that the training process shares with its workers, in files that have no name.

The system frees such a file when its last user ends, however that happens, so nothing can leak.
On Linux it does not count against the size of /dev/shm, which is small in a container.
"""

import collections
import mmap
import os
import tempfile
import weakref
from typing import IO

import numpy as np

# XLA's CPU backend uses an array in place, without a copy, if it starts at a multiple of this.
ARRAY_ALIGNMENT = 64


def nameless_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("svrg-optax"), "r+b")
    return tempfile.TemporaryFile()


def round_up(size: int, multiple: int) -> int:
    return size + -size % multiple


def write_at(descriptor: int, offset: int, array: np.ndarray) -> None:
    """Unlike a store to mapped memory, this raises `OSError` if there is no room."""
    left = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    while len(left):
        written = os.pwrite(descriptor, left.data, offset)
        left, offset = left[written:], offset + written


class Blocks:
    """Stretches of one shared file, each of which is used again once nothing refers to it."""

    def __init__(self) -> None:
        self.file = nameless_file()
        self._end = 0
        self._free: dict[int, list[tuple[int, mmap.mmap]]] = collections.defaultdict(list)

    def take(self, size: int) -> tuple[int, np.ndarray]:
        """Returns a block's offset in the file, and at least `size` bytes as an array.

        The block is the caller's for as long as that array, or any view of it, exists.
        """
        size = round_up(size, mmap.ALLOCATIONGRANULARITY)
        free = self._free[size]
        offset, memory = free.pop() if free else self._grow(size)
        block = np.frombuffer(memory, np.uint8)
        weakref.finalize(block, free.append, (offset, memory))
        return offset, block

    def close(self) -> None:
        """Blocks that are in use stay valid."""
        self._free.clear()
        self.file.close()

    def _grow(self, size: int) -> tuple[int, mmap.mmap]:
        offset, self._end = self._end, self._end + size
        self.file.truncate(self._end)
        return offset, mmap.mmap(self.file.fileno(), size, offset=offset)
