"""Finding, on this machine, the wheels that another machine's Python can load."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Sequence

from packaging.requirements import Requirement

from bandsplice_capture.remote.shell import HostError, Result

_OLD_MANYLINUX = {17: "manylinux2014", 12: "manylinux2010", 5: "manylinux1"}
# Hosts that are alike then find the first one's wheels in the cache.
_one_download = threading.Lock()


@dataclass(frozen=True)
class Python:
    """An interpreter on a host. ``libc`` is "glibc 2.27", or empty for musl."""

    executable: str
    version: tuple[int, int]
    machine: str
    libc: str
    packages: dict[str, str]

    def __str__(self) -> str:
        major, minor = self.version
        return f"Python {major}.{minor} on {self.machine} with {self.libc or 'musl'}"

    def lacks(self, requirements: Sequence[str]) -> list[str]:
        def met(requirement: Requirement) -> bool:
            version = self.packages.get(requirement.name)
            return bool(version and requirement.specifier.contains(version, prereleases=True))

        return [text for text in requirements if not met(Requirement(text))]

    def platforms(self) -> list[str]:
        """The wheel platform tags that it accepts, best first (PEP 600 and PEP 656)."""
        names = ["musllinux_1_2", "musllinux_1_1"]
        if self.libc:
            names = []
            for minor in range(int(self.libc.split(".")[1]), 4, -1):
                names += filter(None, [f"manylinux_2_{minor}", _OLD_MANYLINUX.get(minor)])
        return [f"{name}_{self.machine}" for name in [*names, "linux"]]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bandsplice/wheels"


def find_wheels(
    host: str, python: Python, requirements: Sequence[str], wheelhouse: Path | None = None
) -> list[Path]:
    """One wheel per requirement: from ``wheelhouse`` or the cache, or else from pip's index."""
    if not requirements:
        return []
    cache = cache_folder()
    cache.mkdir(parents=True, exist_ok=True)
    offline = ["--no-index", "--find-links", str(cache)]
    attempts = [[*offline, "--find-links", str(wheelhouse)]] if wheelhouse else []
    with _one_download, tempfile.TemporaryDirectory(dir=cache) as scratch:
        for sources in attempts or [offline, offline[1:]]:
            result = _download(python, requirements, sources, scratch)
            if result.status == 0:
                found = sorted(Path(scratch).glob("*.whl"))
                return [Path(shutil.move(str(wheel), cache / wheel.name)) for wheel in found]
    raise HostError(
        host,
        f"cannot get wheels for its {python} ({result.complaint}). Put them in a folder and "
        "give it to `bandsplice deploy --wheelhouse`, or install them on the host: "
        + " ".join(f"'{requirement}'" for requirement in requirements),
    )


def _download(
    python: Python, requirements: Sequence[str], sources: Sequence[str], folder: str
) -> Result:
    argv = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check"]
    argv += ["--no-input", "--no-deps", "--only-binary=:all:", "--dest", folder, *sources]
    argv += ["--implementation", "cp", "--python-version", "{}.{}".format(*python.version)]
    argv += [f"--platform={platform}" for platform in python.platforms()]
    done = subprocess.run([*argv, *requirements], capture_output=True, text=True, check=False)
    return Result(done.returncode, done.stdout, done.stderr)
