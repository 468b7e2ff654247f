"""The Atheros driver's character device.

Its habits follow ``ar9003_csi.c`` of xieyaxiongfly/Atheros-CSI-Tool.
"""

from __future__ import annotations

import os
import struct
import sys
from contextlib import ExitStack

from bandsplice_capture.errors import RecordError
from bandsplice_capture.nics.ath9k.records import check
from bandsplice_capture.radio.card import CardError, Feed, Remember, Report
from bandsplice_capture.radio.feeds import DeviceFeed
from bandsplice_capture.radio.linux import Monitor

PATH = "/dev/CSI_dev"
# The driver ignores the size asked for and copies up to its whole buffer.
READ_BYTES = 20480
_TRAILER = struct.Struct("=H")


def messages(frame: bytes, record: bytes | None, count: int) -> list[bytes]:
    """What one read returns: the record, which holds the frame, and after it its length."""
    return [record + _TRAILER.pack(len(record))] if record else []


class AtherosDecoder:
    def decode(self, data: bytes) -> Report | None:
        record = data[: -_TRAILER.size]
        if not record or _TRAILER.unpack_from(data, len(record))[0] != len(record):
            raise RecordError("a read from the device does not end with its length")
        layout = check(record, sys.byteorder == "big")
        measured = record if layout.antennas else None
        return Report(record[layout.csi_end :], measured, layout.width_mhz, layout.primary_mhz)

    def restart(self) -> None:
        """Each read stands alone, so there is nothing to forget."""


class AtherosCard(Monitor):
    def __init__(self, name: str, remember: Remember) -> None:
        self._spare: int | None = None
        try:
            handle = os.open(PATH, os.O_RDONLY)
        except FileNotFoundError:
            raise CardError(f"{PATH} is missing; load the Atheros CSI Tool's driver") from None
        with ExitStack() as undo:
            self.feed: Feed = DeviceFeed(
                lambda: os.read(handle, READ_BYTES), lambda: os.close(handle)
            )
            undo.callback(self.feed.close)
            undo.callback(self._close_spare)
            super().__init__(name, remember)
            self._undo.push(undo.pop_all())

    def reset(self) -> None:
        # Any close of the device, by any process, stops recording, and any open starts it. The
        # feed's own handle is left alone: its close would take effect when its read returns.
        self._close_spare()
        self._spare = os.open(PATH, os.O_RDONLY)
        super().reset()

    def _close_spare(self) -> None:
        if self._spare is not None:
            os.close(self._spare)
            self._spare = None
