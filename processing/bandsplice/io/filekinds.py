"""Telling binary inputs apart by content."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

from bandsplice.io.inputs import open_input
from bandsplice_capture.errors import InputError

Kind = Literal["trace", "table", "other"]

MCAP_MAGIC = b"\x89MCAP0\r\n"
_FOREIGN = {
    b"\x93NUMPY": "a single NumPy array; a packet table is an .npz of several, from numpy.savez",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!\x1a": "a RAR archive; unpack it first",
    b"\x89HDF": "an HDF5 file; save its arrays as an .npz packet table",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
}


def file_kind(path: Path) -> Kind:
    """``other`` may be a raw log, or an archive of logs. Empty and foreign files are refused."""
    with open_input(path) as file:
        start = file.read(512)
    return _mat_kind(path) if start.startswith(b"MATLAB") else kind_of(start, path)


def _mat_kind(path: Path) -> Kind:
    """A log is an array of structs, often saved with the rest of a workspace."""
    from bandsplice.io.matfile import mat_variables  # Loads NumPy, which --help does not need.

    try:
        classes = mat_variables(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    is_log = {"cell", "struct"} & {*classes.values()} and not {"subcarrier", "spacing_hz"} & {
        *classes
    }
    return "other" if is_log else "table"


def kind_of(start: bytes, path: Path) -> Kind:
    if not start:
        raise InputError(f"{path} is empty")
    if MCAP_MAGIC.startswith(start[: len(MCAP_MAGIC)]):
        return "trace"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        first_name = start[30 : 30 + int.from_bytes(start[26:28], "little")]
        return "table" if first_name.endswith(b".npy") or len(start) < 64 else "other"
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}")
    return "other"
