"""Text that the terminal, the plots and the report show alike."""

from __future__ import annotations

import re
from collections import Counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bandsplice.model.result import Estimate

_MOST_REMARKS = 200
_NUMBER = re.compile(r"(?<![\w.])(?<!antennas )(?<![0-9]-)[0-9]+(\.[0-9]+)?")


def printable(text: str) -> str:
    """A name from a file, with nothing in it that a terminal would obey or XML refuse."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def gist(remark: str) -> str:
    """What remarks have in common that differ only in their figures. Antennas are no figures."""
    return _NUMBER.sub("#", remark)


def verdict(estimate: Estimate) -> str:
    if estimate.reliable:
        return "reliable"
    return f"{'no range' if estimate.range_m is None else 'unreliable'}: {estimate.reason}"


def notes_on(estimate: Estimate) -> tuple[str, ...]:
    """Its notes, and the alias that nothing but the maximum range ruled out."""
    if estimate.excluded_m is None or estimate.range_m is None:
        return estimate.notes
    return (
        *estimate.notes,
        f"ranges repeat every {estimate.excluded_m - estimate.range_m:.1f} m; "
        f"only --max-range rules out {estimate.excluded_m:.2f} m",
    )


def antennas(estimate: Estimate) -> str:
    """Names the pair whose paths and response are shown, unless it is the first and only one."""
    count = len(estimate.responses)
    if estimate.pair is None or (estimate.pair == (0, 0) and count <= 1):
        return ""
    return "antennas {}-{}".format(*estimate.pair) + f", the best of {count} pairs" * (count > 1)


class Remarks:
    """Counts reasons and notes. Those that differ only in their numbers count as one."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._wording: dict[str, str] = {}

    def add(self, remark: str | None) -> None:
        kind = gist(remark or "")
        if remark and (kind in self._counts or len(self._counts) < _MOST_REMARKS):
            self._counts[kind] += 1
            self._wording.setdefault(kind, remark)

    def counted(self) -> list[tuple[str, int]]:
        """Each as it was first worded, commonest first."""
        return [(self._wording[kind], count) for kind, count in self._counts.most_common()]
