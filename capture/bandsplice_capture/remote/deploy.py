"""Installing the agent on a host that has no network, pip, compiler or SFTP.

Each part (the agent's code, a wheel, an interpreter) is unpacked into a folder of its own, named
after its content, and is sent only once. The launcher is replaced last, so an interrupted
deployment leaves the previous one working.
"""

from __future__ import annotations

import hashlib
import io
import json
import shlex
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

from packaging.requirements import Requirement

import bandsplice_capture
from bandsplice_capture.agent import REQUIREMENTS
from bandsplice_capture.remote.shell import HostError, Shell
from bandsplice_capture.remote.wheels import Python, find_wheels

OLDEST_PYTHON = (3, 8)
MAX_ARCHIVE_BYTES = 1 << 30
_CANDIDATES = ("python3", *(f"python3.{minor}" for minor in range(13, 7, -1)))
_UPLOAD_TIMEOUT_S = 1800
_TAR_FLAGS = {b"\x1f\x8b": "-z", b"BZh": "-j", b"\xfd7zXZ": "-J"}

# Must also run on Python 2.7, so that we can say which version a host has.
_DESCRIBE = """
import json, os, platform, sys
def attempt(function, argument):
    try:
        return function(argument) or ""
    except Exception:
        return ""
def version(name):
    from importlib import metadata
    return metadata.version(name)
machine = platform.machine()
if sys.maxsize < 2 ** 32:
    machine = {"x86_64": "i686", "aarch64": "armv7l"}.get(machine, machine)
print(json.dumps({
    "executable": sys.executable, "version": sys.version_info[:2], "machine": machine,
    "libc": attempt(os.confstr, "CS_GNU_LIBC_VERSION"),
    "packages": dict((name, attempt(version, name)) for name in sys.argv[1:]),
}))
"""
_UNPACK = """
part=$1; shift
work=$(mktemp -d "$part.XXXXXX"); trap 'rm -rf "$work"' EXIT
mkdir "$work/part"; cat >"$work/archive"; cd "$work/part"
"$@"
[ -d "$part" ] || mv "$work/part" "$part"
"""
# Importing as the user also writes the byte code, which the agent, as root, must not.
_TRY_IMPORTS = """
cd /; PYTHONPATH=$2 "$1" -s -c '
import csiread, msgpack, bandsplice_capture.agent.__main__
from bandsplice_capture.stream.keys import require_curve
require_curve()'
"""
_LAUNCHER = """#!/bin/sh
# {fingerprint}
cd /; unset PYTHONHOME; export PYTHONPATH={path}
exec {python} -s -B -m bandsplice_capture.agent "$@"
"""


@dataclass(frozen=True)
class Installation:
    """``folder`` and ``launcher`` are absolute paths on the host, the rest paths here."""

    folder: str
    launcher: str
    python: str | None = None
    python_archive: Path | None = None
    wheelhouse: Path | None = None


def is_current(shell: Shell, wanted: Installation) -> bool:
    """Whether the host has this very agent, and the interpreter that was asked for."""
    text = shell.script("read the launcher", '[ ! -f "$1" ] || cat "$1"', wanted.launcher)
    return _fingerprint(wanted) in text


def deploy(shell: Shell, wanted: Installation, say: Callable[[str], None]) -> Python:
    """Bring the host up to date and return the interpreter that the agent will run on."""
    parts = f"{wanted.folder}/parts"
    present = shell.script("make " + parts, 'mkdir -p "$1"; ls "$1"', parts).split()

    def place(name: str, label: str, data: bytes, unpack: list[str]) -> str:
        if name not in present:
            say(f"uploading {label} ({len(data) / 1e6:.1f} MB)")
            arguments = (f"{parts}/{name}", *unpack)
            shell.script(
                f"unpack {label}", _UNPACK, *arguments, stdin=data, timeout_s=_UPLOAD_TIMEOUT_S
            )
        return f"{parts}/{name}"

    candidates = [wanted.python] if wanted.python else list(_CANDIDATES)
    if wanted.python_archive:
        archive = _read_archive(shell.name, wanted.python_archive)
        flags = [flag for magic, flag in _TAR_FLAGS.items() if archive.startswith(magic)]
        untar = ["tar", "-x", *flags, "-f", "../archive"]
        home = place(f"python-{_digest(archive)}", wanted.python_archive.name, archive, untar)
        candidates = _interpreters_in(shell, home, wanted.python_archive)
    python = _choose_python(shell, candidates)

    unzip = [python.executable, "-I", "-m", "zipfile", "-e", "../archive", "."]
    code = _code_archive()
    path = [place(f"agent-{_digest(code)}", "the agent", code, unzip)]
    for wheel in find_wheels(shell.name, python, python.lacks(REQUIREMENTS), wanted.wheelhouse):
        path.append(place(wheel.stem, wheel.name.split("-cp")[0], wheel.read_bytes(), unzip))
    search_path = ":".join(path)
    shell.script(
        f"run the agent on {python}", _TRY_IMPORTS, python.executable, search_path, timeout_s=300
    )
    launcher = _LAUNCHER.format(
        fingerprint=_fingerprint(wanted),
        path=shlex.quote(search_path),
        python=shlex.quote(python.executable),
    )
    write = 'cat >"$1.new"; chmod 755 "$1.new"; mv "$1.new" "$1"'
    shell.script("write " + wanted.launcher, write, wanted.launcher, stdin=launcher.encode())
    return python


def _read_archive(host: str, path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_ARCHIVE_BYTES:
            raise HostError(host, f"{path} is larger than the limit of 1 GiB")
        return path.read_bytes()
    except OSError as error:
        raise HostError(host, f"cannot read python_archive {path}: {error.strerror}") from error


def _interpreters_in(shell: Shell, home: str, archive: Path) -> list[str]:
    search = 'for path in "$1"/bin/python3 "$1"/*/bin/python3 "$1"/*/*/bin/python3; do'
    search += ' [ ! -e "$path" ] || printf "%s\\n" "$path"; done'
    found = shell.script("search the interpreter's folder", search, home).splitlines()
    if not found:
        raise HostError(shell.name, f"{archive} holds no bin/python3")
    return found


def _choose_python(shell: Shell, candidates: list[str]) -> Python:
    names = [Requirement(text).name for text in REQUIREMENTS]
    faults = []
    for candidate in candidates:
        result = shell.run([candidate, "-E", "-s", "-c", _DESCRIBE, *names])
        try:
            facts = json.loads(result.stdout.splitlines()[-1])
            python = Python(**{**facts, "version": tuple(facts["version"])})
        except (IndexError, KeyError, TypeError, ValueError):
            faults.append(f"{candidate} does not run: {result.complaint}")
            continue
        if python.version >= OLDEST_PYTHON:
            return python
        faults.append("{} is {}.{}".format(candidate, *python.version))
    raise HostError(
        shell.name,
        f"the agent needs Python 3.8 or later, but {faults[0]}. In the testbed file, set `python` "
        "to a newer one on the host, or `python_archive` to a standalone build to upload",
    )


def _code_archive() -> bytes:
    """The same code gives the same bytes: a ``ZipInfo`` made by hand has a fixed date."""
    package, buffer = Path(bandsplice_capture.__file__).parent, io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path in sorted(package.rglob("*.py")):
            if path.relative_to(package).parts[0] != "remote":
                entry = zipfile.ZipInfo(path.relative_to(package.parent).as_posix())
                archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _fingerprint(wanted: Installation) -> str:
    archive = wanted.python_archive and wanted.python_archive.name
    return _digest(repr((_digest(_code_archive()), _LAUNCHER, wanted.python, archive)).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
