"""The one rule for output files: each replaces only an earlier output of its own kind.

None is ever left half-written, and none replaces an input of the same command.
"""

from __future__ import annotations

import itertools
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bandsplice.io.outputkinds import Kind
from bandsplice_capture.errors import InputError

_PARTIAL = ".partial-"


def check_outputs(
    outputs: Iterable[tuple[Path | None, Kind | None]],
    inputs: Iterable[Path | None] = (),
    overwrite: bool = False,
) -> None:
    """Refuse, before any work, outputs that cannot be written or that would cost a file.

    Args:
        outputs: each path with its kind. The kind None, which is a trace's, replaces nothing.
        overwrite: let an output replace any file but an input.
    """
    taken = [(path, "an input") for path in inputs if path is not None]
    for path, kind in outputs:
        if path is None:
            continue
        _check_writable(path)
        for other, role in taken:
            if _same_file(path, other):
                raise InputError(f"cannot write {path}: it is also {role}")
        taken.append((path, "another output"))
        if path.exists() and path.stat().st_size and not overwrite and not (kind and kind.of(path)):
            why = f" and is not {kind.name} that this command wrote" if kind else ""
            raise InputError(
                f"{path} already exists{why}; choose another name, or give --overwrite"
            )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name to write to, with the suffix of ``path``, which it becomes if all goes well."""
    _check_writable(path)
    target = path.resolve()
    partial = target.with_name(f"{_PARTIAL}{os.urandom(6).hex()}{target.suffix}")
    try:
        with writing(path):
            yield partial
            os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Put ``path`` in an OSError that names no file, as a full disk's does not."""
    try:
        yield
    except OSError as error:
        if error.filename is None or _PARTIAL in str(error.filename):
            error.filename = str(path)
        raise


def keep_copy(path: Path) -> Path | None:
    """Copy a file that is about to be replaced to NAME.1.bak, NAME.2.bak and so on."""
    if not path.is_file() or not path.stat().st_size:
        return None
    names = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    with replacing(kept) as partial:
        shutil.copy2(path, partial)
    return kept


def _check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if not path.resolve().parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {path.parent} is read-only")


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()
