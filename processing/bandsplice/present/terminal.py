"""Ranges as rows of fixed width, so that each can be printed as soon as it is known."""

from __future__ import annotations

from array import array
from collections import defaultdict
from dataclasses import dataclass, field
from statistics import median
from typing import TYPE_CHECKING

from bandsplice.present.words import Remarks, antennas, notes_on, printable, verdict

if TYPE_CHECKING:
    from bandsplice.model.result import Estimate

_WIDTHS = {"sweep": 6, "range m": 10, "+- m": 9, "paths": 7, "spread ns": 11}


@dataclass
class _Link:
    sweeps: int = 0
    reliable_m: array[float] = field(default_factory=lambda: array("d"))
    errors_m: array[float] = field(default_factory=lambda: array("d"))


class RangeTable:
    """``scored`` adds each range's error against the truth."""

    def __init__(self, scored: bool = False) -> None:
        self._widths = _WIDTHS | ({"error m": 10} if scored else {})
        self._link_width = 0
        self._unit = "sweeps"
        self._links: dict[str, _Link] = defaultdict(_Link)
        self._notes = Remarks()

    def add(self, result: Estimate, error_m: float | None = None) -> str:
        """The result's row; the first comes under the headings."""
        name = printable(f"{result.initiator} > {result.responder}") if result.responder else ""
        headings = ""
        if not self._links:
            self._link_width = len(name) + 4 if name else 0
            headings = self._row("link" if name else "", list(self._widths), "") + "\n"
        link = self._links[name]
        link.sweeps += 1
        if result.combined > 1:
            self._unit = "estimates"
        if result.reliable and result.range_m is not None:
            link.reliable_m.append(result.range_m)
        if error_m is not None:
            link.errors_m.append(abs(error_m))
        for note in (*notes_on(result), antennas(result) and f"paths are of {antennas(result)}"):
            self._notes.add(note)
        spread_s = result.rms_delay_spread_s
        cells = [
            str(result.sweep),
            _figure(result.range_m, 4),
            _figure(result.range_std_m, 4),
            str(len(result.paths)),
            _figure(spread_s and 1e9 * spread_s, 1),
            _figure(error_m, 4),
        ]
        return headings + self._row(name, cells, verdict(result))

    def summary(self) -> str:
        """Each link's figures, and the notes again, which have long scrolled away."""
        lines = [""]
        for name, link in self._links.items():
            range_m = link.reliable_m
            line = (
                f"{name}: " * bool(name) + f"{len(range_m)} of {link.sweeps} {self._unit} reliable"
            )
            if range_m:
                line += f", median {median(range_m):.3f} m"
                line += f", from {min(range_m):.3f} to {max(range_m):.3f} m"
            if link.errors_m:
                line += f"; median error of all {100 * median(link.errors_m):.1f} cm"
            lines.append(line)
        sweeps = sum(link.sweeps for link in self._links.values())
        for note, count in self._notes.counted():
            lines.append(printable(f"in {count} of {sweeps} {self._unit}: {note}"))
        return "\n".join(lines)

    def _row(self, link: str, cells: list[str], remark: str) -> str:
        figures = "".join(map(str.rjust, cells, self._widths.values()))
        return f"{link.ljust(self._link_width)}{figures}  {printable(remark)}".rstrip()


def _figure(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"
