"""CSV written row by row, in which text stays text."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bandsplice.io.outputs import replacing, writing
from bandsplice.io.textfiles import spreadsheet_text

RANGE_COLUMNS = (
    "sweep",
    "initiator",
    "responder",
    "time_s",
    "method",
    "range_m",
    "range_std_m",
    "reliable",
    "reason",
    "includes_hardware_delay",
    "rms_delay_spread_s",
    "speed_m_s",
)


@contextmanager
def csv_rows(path: Path, columns: Sequence[str]) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yield a function that writes one row's ``columns``. The file appears when all went well."""
    with (
        replacing(path) as partial,
        open(partial, "w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(columns)

        def write_row(row: Mapping[str, Any]) -> None:
            # With several files open, the innermost would otherwise take the blame.
            with writing(path):
                writer.writerow([_cell(row.get(name)) for name in columns])

        yield write_row


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return "true" if value else "false"
    return spreadsheet_text(value) if isinstance(value, str) else value
