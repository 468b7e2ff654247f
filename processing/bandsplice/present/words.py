"""Text that the terminal, the plots and the report show alike."""

from __future__ import annotations

import re
from collections import Counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bandsplice.model.result import Estimate

_MOST_REMARKS = 200
_NUMBER = re.compile(r"(?<![\w.])[0-9]+(\.[0-9]+)?")


def printable(text: str) -> str:
    """A name from a file, with nothing in it that a terminal would obey or XML refuse."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def gist(remark: str) -> str:
    """What remarks have in common that differ only in their numbers."""
    return _NUMBER.sub("#", remark)


def verdict(estimate: Estimate) -> str:
    if estimate.reliable:
        return "reliable"
    return f"{'no range' if estimate.range_m is None else 'unreliable'}: {estimate.reason}"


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
