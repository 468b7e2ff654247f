"""Reading .npz archives without trusting them: sizes are known before anything is unpacked."""

from __future__ import annotations

import math
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from bandsplice_capture.errors import InputError

MAX_ARRAYS = 256
_MAX_DIRECTORY_BYTES = 1 << 20
_MAX_HEADER_BYTES = 10_000
_BLOCK_BYTES = 1 << 22
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError, SyntaxError),
    *(EOFError, ValueError, TypeError, OverflowError, RuntimeError, OSError),
)


class ArrayInfo(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class _BoundedReads:
    """Refuses the one large read with which zipfile would load an absurd directory."""

    def __init__(self, file: BinaryIO, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self._file = file
        self.seek, self.tell, self.seekable = file.seek, file.tell, file.seekable

    def read(self, size: int = -1) -> bytes:
        if size > self.limit_bytes:
            raise zipfile.BadZipFile("a directory or header is absurdly large")
        return self._file.read(size)


class NpzFile:
    """The arrays of an open .npz file. Nothing is ever unpickled."""

    def __init__(self, file: BinaryIO) -> None:
        bounded = _BoundedReads(file, _MAX_DIRECTORY_BYTES)
        with self._explained():
            self._zip = zipfile.ZipFile(bounded)  # type: ignore[call-overload]
        bounded.limit_bytes = 2 * _BLOCK_BYTES
        members = self._zip.infolist()
        if len(members) > MAX_ARRAYS:
            raise InputError(f"the file holds more than the limit of {MAX_ARRAYS} arrays")
        self.names = [m.filename[:-4] for m in members if m.filename.endswith(".npy")]

    def info(self, name: str) -> ArrayInfo:
        with self._open(name) as (_, info):
            return info

    def read(self, name: str) -> np.ndarray:
        with self._open(name) as (stream, info):
            array = _fill(stream, math.prod(info.shape), info.dtype)
            return array.reshape(info.shape, order="F" if info.fortran_order else "C")

    def read_rows(self, name: str, counts: Iterator[int]) -> Iterator[np.ndarray]:
        """Successive runs of rows of an array in C order."""
        with self._open(name) as (stream, info):
            for count in counts:
                shape = (count, *info.shape[1:])
                yield _fill(stream, math.prod(shape), info.dtype).reshape(shape)

    def read_flat(self, name: str) -> Iterator[np.ndarray]:
        """An array's values in stored order, a few megabytes at a time."""
        with self._open(name) as (stream, info):
            count, step = math.prod(info.shape), _BLOCK_BYTES // info.dtype.itemsize
            for start in range(0, count, step):
                yield _fill(stream, min(step, count - start), info.dtype)

    @contextmanager
    def _open(self, name: str) -> Iterator[tuple[IO[bytes], ArrayInfo]]:
        member = self._zip.getinfo(f"{name}.npy")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is not compressed as numpy.savez does it")
        with self._explained(), self._zip.open(member) as stream:
            read_header = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
            version = npy.read_magic(stream)
            if version not in read_header:
                raise ValueError(f"{name} has the .npy version {version}")
            with warnings.catch_warnings(action="ignore"):
                bounded = _BoundedReads(stream, _MAX_HEADER_BYTES)  # type: ignore[arg-type]
                info = ArrayInfo(*read_header[version](bounded))
            if info.dtype.hasobject:
                raise InputError(
                    f"{name} holds pickled Python objects, which are never loaded; "
                    "save it as a plain numeric or text array"
                )
            stored_bytes = member.file_size - stream.tell()
            if min(info.shape, default=0) < 0 or info.nbytes != stored_bytes:
                raise ValueError(f"{name} claims the shape {info.shape} in {stored_bytes} bytes")
            yield stream, info

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"the file is damaged or cut off ({error})") from error


def _fill(stream: IO[bytes], count: int, dtype: np.dtype) -> np.ndarray:
    octets = np.empty(count * dtype.itemsize, np.uint8)
    for start in range(0, len(octets), _BLOCK_BYTES):
        block = octets[start : start + _BLOCK_BYTES]
        data = stream.read(len(block))
        if len(data) < len(block):
            raise EOFError("an array ends early")
        block[:] = np.frombuffer(data, np.uint8)
    return octets.view(dtype) if dtype.itemsize else np.zeros(count, dtype)
