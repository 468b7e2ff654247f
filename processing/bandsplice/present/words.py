"""Text that the terminal, the plots and the report show alike."""

from __future__ import annotations

import re

_NUMBER = re.compile(r"(?<![\w.])[0-9]+(\.[0-9]+)?")


def printable(text: str) -> str:
    """A name from a file, with nothing in it that a terminal would obey or XML refuse."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def gist(remark: str) -> str:
    """What remarks have in common that differ only in their numbers."""
    return _NUMBER.sub("#", remark)
