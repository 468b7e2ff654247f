"""Opening binary inputs."""

from __future__ import annotations

import os
import stat
from pathlib import Path
from typing import BinaryIO

from bandsplice_capture.errors import InputError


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
