"""Figures as files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from bandsplice.io.outputkinds import Kind
from bandsplice.io.outputs import replacing
from bandsplice_capture.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg")


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"cannot plot to {path}: end its name in {', '.join(_FORMATS)}")


def save_figure(figure: Figure, path: Path, kind: Kind, dpi: int) -> None:
    """Marked with its ``kind``, so that a rerun knows it."""
    check_format(path)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=dpi, metadata={"Creator": f"bandsplice: {kind.name}"})
