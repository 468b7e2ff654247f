"""Telling a dwell on one channel from a sweep."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bandsplice.model.table import PacketTable

_FEWEST_DWELL_PACKETS = 16


def is_dwell(packets: PacketTable) -> bool:
    """Whether these are many timed exchanges on one channel, rather than a sweep."""
    timed = packets.time_s is not None or packets.host_time_s is not None
    both_ways = packets.reverse.any() and not packets.reverse.all()
    many = len(packets) >= _FEWEST_DWELL_PACKETS
    return bool(many and timed and both_ways and not np.ptp(packets.center_hz))


def dwells_after_a_sweep() -> Callable[[PacketTable], bool]:
    """Picks out the dwells of a recording that is to give ranges, table by table.

    Until a sweep has given an origin, a table on one channel is worth more as a channel response.
    """
    swept = False

    def dwell(packets: PacketTable) -> bool:
        nonlocal swept
        swept = swept or bool(np.ptp(packets.center_hz))
        return swept and is_dwell(packets)

    return dwell
