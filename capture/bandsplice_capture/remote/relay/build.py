"""Compiling the relay on this machine for a host's processor."""

from __future__ import annotations

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Sequence

from bandsplice_capture.errors import BandspliceError

SOURCES = Path(__file__).with_name("src")
# Zig's name for each processor, and its oldest model that a host may have. No FPU is assumed.
TARGETS = {
    "mips": ("mips-linux-musleabi", "mips32"),
    "mipsel": ("mipsel-linux-musleabi", "mips32"),
    "arm": ("arm-linux-musleabi", "arm926ej_s"),
    "aarch64": ("aarch64-linux-musl", "generic"),
    "i686": ("x86-linux-musl", "i586"),
    "x86_64": ("x86_64-linux-musl", "x86_64"),
}
HEADER_BYTES = 20
# By an ELF header's machine number, and whether it is big-endian.
_MACHINES = {
    (8, True): "mips",
    (8, False): "mipsel",
    (40, False): "arm",
    (183, False): "aarch64",
    (3, False): "i686",
    (62, False): "x86_64",
}
WARNINGS = ("-std=gnu11", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror")
_BARE = ("-Os", "-g0", "-ffreestanding", "-fno-pic", "-fno-stack-protector", "-fno-sanitize=all")


def processor_of(header: bytes) -> str:
    """For which processor a program is, from its first bytes. `uname` hides the byte order."""
    if len(header) < HEADER_BYTES or not header.startswith(b"\x7fELF"):
        raise BandspliceError("its /bin/sh is not a Linux program")
    big_endian = header[5] == 2
    machine = int.from_bytes(header[18:20], "big" if big_endian else "little")
    if (machine, big_endian) not in _MACHINES:
        raise BandspliceError(
            f"its processor (ELF machine {machine}, {'big' if big_endian else 'little'}-endian) "
            f"is none of {', '.join(TARGETS)}"
        )
    return _MACHINES[machine, big_endian]


def build(processor: str, flags: Sequence[str] = ()) -> bytes:
    """The static program. Zig's own link step would first spend a minute on a C library."""
    if importlib.util.find_spec("ziglang") is None:
        raise BandspliceError(
            "this machine lacks its compiler; run `pip install 'bandsplice[relay]'`, "
            "or `pip install ziglang`"
        )
    target, model = TARGETS[processor]
    flags = ["-target", target, f"-mcpu={model}", *_BARE, *WARNINGS, *flags]
    if processor.startswith("mips"):
        flags += ["-mno-abicalls", "-G0"]
    with tempfile.TemporaryDirectory(prefix="bandsplice-") as folder:
        sources = sorted(SOURCES.glob("*.c"))
        for source in sources:
            _zig(folder, "cc", *flags, "-c", str(source), "-o", f"{source.stem}.o")
        objects = [f"{source.stem}.o" for source in sources]
        _zig(folder, "ld.lld", "-static", "-s", "-e", "_start", *objects, "-o", "relay")
        return Path(folder, "relay").read_bytes()


def _zig(folder: str, *arguments: str) -> None:
    done = subprocess.run(
        [sys.executable, "-m", "ziglang", *arguments],
        cwd=folder,
        env={**os.environ, "ZIG_GLOBAL_CACHE_DIR": folder, "ZIG_LOCAL_CACHE_DIR": folder},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise BandspliceError(f"it does not compile: {(errors or [done.stderr.strip()])[0]}")
