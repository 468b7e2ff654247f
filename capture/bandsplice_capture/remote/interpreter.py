"""Finding a Python on a host that the agent can run on."""

from __future__ import annotations

import json
from pathlib import Path

from packaging.requirements import Requirement

from bandsplice_capture.agent import REQUIREMENTS
from bandsplice_capture.remote.shell import HostError, Shell
from bandsplice_capture.remote.wheels import Python

OLDEST_PYTHON = (3, 8)
USUAL_NAMES = ("python3", *(f"python3.{minor}" for minor in range(13, 7, -1)))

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


def interpreters_in(shell: Shell, home: str, archive: Path) -> list[str]:
    search = 'for path in "$1"/bin/python3 "$1"/*/bin/python3 "$1"/*/*/bin/python3; do'
    search += ' [ ! -e "$path" ] || printf "%s\\n" "$path"; done'
    found = shell.script("search the interpreter's folder", search, home).splitlines()
    if not found:
        raise HostError(shell.name, f"{archive} holds no bin/python3")
    return found


def choose_python(shell: Shell, candidates: list[str]) -> Python:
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
