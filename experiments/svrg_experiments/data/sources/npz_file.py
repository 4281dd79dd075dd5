"""Reads the arrays of an .npz file without pickle, memory-mapping the large ones."""

import math
import struct
import zipfile
from typing import IO

import numpy as np

from svrg_experiments.errors import UsageError

# A zip member's data follow this header, its name and an extra field, whose lengths end it.
_LOCAL_HEADER = struct.Struct("<26xHH")


class NpzFile:
    """The arrays of an open archive, by lower-case name."""

    def __init__(self, archive: zipfile.ZipFile, path: str, memory_limit: int) -> None:
        self.path = path
        self.members = {
            member.filename.removesuffix(".npy").lower(): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        self._archive = archive
        self._memory_left = memory_limit

    def read(self, key: str, *, may_be_large: bool = False) -> np.ndarray:
        """Reads an array. One that may be large is mapped if it would pass the memory limit."""
        member = self.members[key]
        with self._archive.open(member) as stream:
            shape, fortran_order, dtype = _read_header(stream)
            header_size = stream.tell()
            if dtype.hasobject:
                raise UsageError(
                    f"Array {key} holds Python objects, and pickle is never loaded: {self.path}"
                )
            if header_size + math.prod(shape) * dtype.itemsize != member.file_size:
                raise ValueError(f"array {key} does not have the size that it declares")
            if not may_be_large or member.file_size <= self._memory_left:
                self._memory_left -= member.file_size
                stream.seek(0)
                return np.lib.format.read_array(stream, allow_pickle=False)
        if member.compress_type != zipfile.ZIP_STORED:
            raise UsageError(
                f"Array {key} is compressed and too large for memory; save it with numpy.savez "
                f"instead of savez_compressed, so that it can be streamed: {self.path}"
            )
        with open(self.path, "rb") as file:
            file.seek(member.header_offset)
            lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
            offset = file.tell() + sum(lengths) + header_size
        return np.memmap(self.path, dtype, "r", offset, shape, "F" if fortran_order else "C")


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)
