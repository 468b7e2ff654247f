"""Opening binary inputs and telling them apart by content."""

from __future__ import annotations

import os
import stat
from pathlib import Path
from typing import BinaryIO, Literal

from bandsplice_capture.errors import InputError

MCAP_MAGIC = b"\x89MCAP0\r\n"
_FOREIGN = {
    b"\x93NUMPY": "a single NumPy array; a packet table is an .npz of several, from numpy.savez",
    b"\x1f\x8b\x08": "compressed with gzip; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"MATLAB": "a MATLAB file; save its arrays as an .npz packet table",
    b"\x89HDF": "an HDF5 file; save its arrays as an .npz packet table",
    b"\xd4\xc3\xb2\xa1": "a pcap capture, which is not a log that can be read",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
}


def open_input(path: Path) -> BinaryIO:
    """Open a regular file. Pipes are refused, since every reader here seeks."""
    try:
        mode = os.stat(path).st_mode
        if not stat.S_ISREG(mode):
            what = "a folder" if stat.S_ISDIR(mode) else "a pipe or device"
            raise InputError(f"{path} is {what}, not a file")
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def file_kind(path: Path) -> Literal["trace", "table", "other"]:
    """``other`` may be a raw NIC log. Empty files and known foreign formats are refused."""
    with open_input(path) as file:
        start = file.read(32)
    if not start:
        raise InputError(f"{path} is empty")
    if MCAP_MAGIC.startswith(start[: len(MCAP_MAGIC)]):
        return "trace"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "table"
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {what}")
    return "other"
