"""From a driver's messages to frames, each with the CSI record that was measured on it."""

from __future__ import annotations

import sys
from typing import NamedTuple

from bandsplice_capture import records
from bandsplice_capture.radio import connector, device
from bandsplice_capture.records.intel import CSI_CODE, FRAME_CODE

BIG_ENDIAN = sys.byteorder == "big"
_COUNTER = slice(5, 7)


class Report(NamedTuple):
    """A frame with its FCS, and its checked CSI record if there is one.

    An Intel card reports a frame before its CSI, so a frame comes twice: ``repeat`` marks the
    second time. ``primary_mhz`` is 0 where the card does not name its channel.
    """

    frame: bytes
    record: bytes | None = None
    width_mhz: int = 0
    primary_mhz: int = 0
    repeat: bool = False


class IntelDecoder:
    """A 0xbb record names no frame, so it is paired with the 0xc1 record just before it."""

    def __init__(self) -> None:
        self._frame: bytes | None = None
        self._next_count: int | None = None

    def decode(self, datagram: bytes) -> Report | None:
        frame, self._frame = self._frame, None
        record = connector.unwrap(datagram)
        if record is None:
            return None
        if record[0] == FRAME_CODE:
            self._frame = record[1:]
            return Report(self._frame)
        if record[0] != CSI_CODE:
            self._frame = frame
            return None
        layout = records.check("intel5300", record)
        count, expected = int.from_bytes(record[_COUNTER], "little"), self._next_count
        self._next_count = (count + 1) & 0xFFFF
        # After a gap in the driver's count, the frame at hand may be that of a lost record.
        if frame is None or expected not in (None, count):
            return None
        return Report(frame, record, layout.width_mhz, repeat=True)

    def restart(self) -> None:
        """Messages were lost: pair nothing across the gap."""
        self._frame = self._next_count = None


class AtherosDecoder:
    def decode(self, data: bytes) -> Report | None:
        record = device.unwrap(data)
        if record is None:
            raise records.RecordError("a read from the device does not end with its length")
        layout = records.check("ath9k", record, BIG_ENDIAN)
        measured = record if layout.antennas else None
        return Report(record[layout.csi_end :], measured, layout.width_mhz, layout.primary_mhz)

    def restart(self) -> None:
        """Each read stands alone, so there is nothing to forget."""
