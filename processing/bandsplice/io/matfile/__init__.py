"""MATLAB .mat files of level 5 (-v6, -v7) and of version 7.3, read within limits.

Numbers come as arrays with MATLAB's axes, never squeezed; char as ``str``; a cell or struct array
as a list in MATLAB's order; a single struct as a ``dict``; and anything else as None.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

from bandsplice.io.inputs import open_input
from bandsplice.io.matfile import isolated, level5
from bandsplice.io.matfile.values import damaged
from bandsplice_capture.errors import InputError

_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    OverflowError,
    StopIteration,
    struct.error,
    zlib.error,
)


def read_mat(source: Path | BinaryIO, names: Collection[str] | None = None) -> dict[str, Any]:
    """The variables that are among ``names``, or all. Errors do not name the file."""
    with _opened(source) as (file, order):
        if order is None:
            return isolated.read(file, names)
        variables = level5.variables(file, order)
        return {v.name: v.read() for v in variables if names is None or v.name in names}


def mat_variables(source: Path | BinaryIO) -> dict[str, str]:
    """Each variable's class, such as ``double``, ``cell`` or ``struct``. No data is loaded."""
    with _opened(source) as (file, order):
        if order is None:
            return isolated.classes(file)
        return {variable.name: variable.kind for variable in level5.variables(file, order)}


@contextmanager
def _opened(source: Path | BinaryIO) -> Iterator[tuple[BinaryIO, str | None]]:
    """The file and its byte order, which is None for version 7.3."""
    with open_input(source) if isinstance(source, Path) else nullcontext(source) as file:
        try:
            file.seek(0)
            yield file, {b"\0\1IM": "<", b"\1\0MI": ">"}.get(file.read(128)[124:])
        except InputError:
            raise
        except _DAMAGE as error:
            raise damaged(error) from error
