"""Saying how much of a file has been read."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from bandsplice.model.table import PacketTable

Progress = Callable[[float], None]


def reporting(
    parts: Iterator[PacketTable], total: int, progress: Progress | None
) -> Iterator[PacketTable]:
    done = 0
    for part in parts:
        done += len(part)
        if progress:
            progress(done / total)
        yield part
