"""Pickles an object once, so that any number of processes can load it and share its arrays."""

import io
import mmap
import pickle
import struct
from typing import IO, Any

import numpy as np

from svrg_experiments.data.workers.shared_memory import ARRAY_ALIGNMENT, round_up

# The file holds the arrays, then the pickle with their places, and last this: where that begins.
_FOOTER = struct.Struct("<Q")


def dump(value: Any, file: IO[bytes]) -> None:
    places = []

    def store(array: pickle.PickleBuffer) -> None:
        start = file.seek(round_up(file.tell(), ARRAY_ALIGNMENT))
        places.append(slice(start, start + file.write(array.raw())))

    stream = io.BytesIO()
    _Pickler(stream, protocol=5, buffer_callback=store).dump(value)
    footer = _FOOTER.pack(file.tell())
    pickle.dump((stream.getvalue(), places), file)
    file.write(footer)
    file.flush()


def load(descriptor: int) -> Any:
    """The arrays are mapped and not read. What this process writes to them, only it sees."""
    memory = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY))
    (start,) = _FOOTER.unpack(memory[-_FOOTER.size :])
    stream, places = pickle.loads(memory[start:])
    return pickle.loads(stream, buffers=[memory[place] for place in places])


class _Pickler(pickle.Pickler):
    """Deals with the two kinds of array that NumPy would copy into every process."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return NotImplemented
        whole = value
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        if isinstance(whole, np.memmap) and whole.filename and whole.mode == "r":
            offset = whole.offset + value.ctypes.data - whole.ctypes.data
            return _map_again, (whole.filename, value.shape, value.dtype, offset, value.strides)
        if not value.flags.forc:
            return np.ascontiguousarray(value).__reduce_ex__(5)
        return NotImplemented


def _map_again(
    path: str, shape: tuple[int, ...], dtype: np.dtype, offset: int, strides: tuple[int, ...]
) -> np.ndarray:
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)
