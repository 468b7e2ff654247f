"""Level 5 MAT-files. SciPy's reader has no limits, and a damaged file can crash it."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from bandsplice.io.matfile.values import Budget, Variable, complex_of, text_of

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_STORED |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_NUMERIC = ("double", "single", *(f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("", "u")))
_CLASSES = dict(enumerate(("cell", "struct", "object", "char", "sparse", *_NUMERIC), 1))
_OPAQUE = 17
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEAD_BYTES = 1024

Elements = Iterator[tuple[int, memoryview]]


def variables(file: BinaryIO, order: str) -> Iterator[Variable]:
    """``order`` is the byte order, as ``struct`` writes it."""
    parser, end = _Parser(order), file.seek(0, 2)

    def read(start: int, size: int, packed: bool, unpacked: int) -> Any:
        parser.budget.spend(max(size, unpacked))
        file.seek(start)
        data = file.read(size)
        if packed:
            stream = zlib.decompressobj()
            # The spare room lets zlib reach its checksum.
            data = stream.decompress(data, unpacked + 16)
            if not stream.eof:
                raise ValueError("a variable ends early")
        return parser.value(memoryview(data)[8 * packed : 8 * packed + unpacked], 0)

    start = 128
    while start < end:
        parser.budget.spend(0, arrays=1)
        file.seek(start)
        kind, size = struct.unpack(order + "II", file.read(8))
        start += 8
        if kind not in (_MATRIX, _COMPRESSED) or start + size > end:
            raise ValueError("a variable ends early, or is of no known type")
        head, unpacked = file.read(min(size, _HEAD_BYTES)), size
        if packed := kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, _HEAD_BYTES)
            (unpacked,), head = struct.unpack_from(order + "I", head, 4), head[8:]
        name, matlab_class, *_ = parser.heading(parser.elements(memoryview(head)))
        if name:
            yield Variable(name, matlab_class, partial(read, start, size, packed, unpacked))
        start += size


class _Parser:
    def __init__(self, order: str) -> None:
        self._order, self.budget = order, Budget()

    def elements(self, data: memoryview) -> Elements:
        """Each element's type and bytes. One of up to four bytes shares its tag's eight."""
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self._order + "II", data, at)
            if kind >> 16:
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(4, kind >> 16)]
                at += 8
            elif at + 8 + size > len(data):
                raise ValueError("an array ends early")
            else:
                yield kind, data[at + 8 : at + 8 + size]
                at += 8 + size + -size % 8

    def heading(self, parts: Elements) -> tuple[str, str, int, list[int]]:
        """An array's name, class, flags and shape."""
        (flags,) = struct.unpack_from(self._order + "I", next(parts)[1])
        shape = [] if flags & 0xFF == _OPAQUE else self._numbers(parts).tolist()
        if len(shape) > 32 or min(shape, default=0) < 0:
            raise ValueError("an array has an impossible shape")
        kind = "logical" if flags & _LOGICAL else _CLASSES.get(flags & 0xFF, "object")
        return bytes(next(parts)[1]).decode("latin-1"), kind, flags, shape

    def value(self, data: memoryview, depth: int) -> Any:
        if not data:
            return np.empty((0, 0))
        parts = self.elements(data)
        _, kind, flags, shape = self.heading(parts)
        count = math.prod(shape)
        if kind == "cell":
            self.budget.spend(0, count, depth)
            return [self.value(next(parts)[1], depth + 1) for _ in range(count)]
        if kind == "struct":
            (width,), text = self._numbers(parts).tolist(), bytes(next(parts)[1])
            names = [text[at : at + width].split(b"\0")[0] for at in range(0, len(text), width)]
            self.budget.spend(0, count * max(1, len(names)), depth)
            records = [
                {name.decode("latin-1"): self.value(next(parts)[1], depth + 1) for name in names}
                for _ in range(count)
            ]
            return records[0] if count == 1 else records
        if kind == "char":
            codes = self._numbers(parts) if count else np.empty(0)
            if codes.itemsize == 1:
                codes = np.frombuffer(
                    codes.tobytes().decode(errors="replace").encode("utf-16-le"), "<u2"
                )
            return text_of(codes.reshape(shape[0], -1, order="F")) if count else ""
        if _CLASSES.get(flags & 0xFF) not in _NUMERIC:
            return None
        # Whole numbers are stored in the smallest type that holds them.
        stored, dtype = self._numbers(parts), np.dtype("bool" if kind == "logical" else kind)
        self.budget.spend(len(stored) * max(0, dtype.itemsize - stored.itemsize))
        with np.errstate(all="ignore"):
            numbers = stored.astype(dtype)
            if flags & _COMPLEX:
                numbers = complex_of(numbers, self._numbers(parts).reshape(numbers.shape))
        return numbers.reshape(shape, order="F")

    def _numbers(self, parts: Elements) -> np.ndarray:
        kind, data = next(parts)
        return np.frombuffer(data, self._order + _STORED[kind])
