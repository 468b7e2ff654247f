"""MATLAB .mat files of level 5 (-v6, -v7) and of version 7.3, read within limits.

Numbers come as arrays with MATLAB's axes, never squeezed; char as ``str``; a cell or struct array
as a list in MATLAB's order; a single struct as a ``dict``; and anything else as None.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from bandsplice.io.inputs import open_input
from bandsplice.io.matfile import level5
from bandsplice.io.matfile.values import Variable
from bandsplice_capture.errors import InputError

_DAMAGE = (
    *(OSError, ValueError, TypeError, LookupError, AttributeError, RuntimeError),
    *(OverflowError, StopIteration, struct.error, zlib.error),
)


def read_mat(source: Path | BinaryIO, names: Collection[str] | None = None) -> dict[str, Any]:
    """The variables that are among ``names``, or all. Errors do not name the file."""
    with _variables(source) as variables:
        return {v.name: v.read() for v in variables if names is None or v.name in names}


def mat_variables(source: Path | BinaryIO) -> dict[str, str]:
    """Each variable's class, such as ``double``, ``cell`` or ``struct``. No data is loaded."""
    with _variables(source) as variables:
        return {variable.name: variable.kind for variable in variables}


@contextmanager
def _variables(source: Path | BinaryIO) -> Iterator[Iterator[Variable]]:
    with ExitStack() as stack:
        file = stack.enter_context(open_input(source)) if isinstance(source, Path) else source
        try:
            file.seek(0)
            header = file.read(128)
            if header[124:] in (b"\0\1IM", b"\1\0MI"):
                yield level5.variables(file, "<" if header.endswith(b"IM") else ">")
            else:
                import h5py

                from bandsplice.io.matfile import hdf5

                yield hdf5.variables(stack.enter_context(h5py.File(file)))
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"the MATLAB file is damaged or cut off ({error})") from error
