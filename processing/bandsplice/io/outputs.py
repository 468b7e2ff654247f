"""Output files that never overwrite an input and are never left half-written."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bandsplice_capture.errors import InputError


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work, outputs that cannot be written or that name a file in use."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for path in outputs:
        if path is None:
            continue
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if not path.resolve().parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if not os.access(path.resolve().parent, os.W_OK):
            raise InputError(f"cannot write {path}: the folder {path.parent} is read-only")
        for other, role in taken:
            if _same_file(path, other):
                raise InputError(f"cannot write {path}: it is also {role}")
        taken.append((path, "another output"))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name to write to, with the suffix of ``path``, which it becomes if all goes well."""
    check_outputs([path])
    path = path.resolve()
    partial = path.with_name(f".partial-{os.urandom(6).hex()}{path.suffix}")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()
