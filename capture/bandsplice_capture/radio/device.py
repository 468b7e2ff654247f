"""The Atheros driver's character device.

Its habits follow ``ar9003_csi.c`` of xieyaxiongfly/Atheros-CSI-Tool.
"""

from __future__ import annotations

import errno
import os
import queue
import struct
import threading
import time
from typing import Callable

from bandsplice_capture.radio.card import CardError

PATH = "/dev/CSI_dev"
# The driver ignores the size asked for and copies up to its whole buffer.
READ_BYTES = 20480
_TRAILER = struct.Struct("=H")
_MOST_QUEUED = 4096
_IDLE_S = 1e-3


def wrap(record: bytes) -> bytes:
    """What one read returns: the record, and after it its length."""
    return record + _TRAILER.pack(len(record))


def unwrap(data: bytes) -> bytes | None:
    size = len(data) - _TRAILER.size
    return data[:size] if size > 0 and _TRAILER.unpack_from(data, size)[0] == size else None


class DeviceFeed:
    """Reads in a thread, because the device can be neither polled nor read without blocking.

    The thread also empties the driver's ring of 15 records while the agent waits for a retune.
    It calls ``release`` when its last read has returned.
    """

    def __init__(self, read: Callable[[], bytes], release: Callable[[], None]) -> None:
        self._queue: queue.SimpleQueue[tuple[bytes, float] | Exception] = queue.SimpleQueue()
        self._closed = self._overrun = False
        threading.Thread(target=self._pump, args=(read, release), name="CSI", daemon=True).start()

    def read(self, timeout_s: float) -> tuple[bytes, float] | None:
        if self._overrun:
            self._overrun = False
            raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))
        try:
            item = self._queue.get(timeout_s > 0, timeout_s)
        except queue.Empty:
            return None
        if isinstance(item, Exception):
            raise item
        return item

    def close(self) -> None:
        self._closed = True

    def _pump(self, read: Callable[[], bytes], release: Callable[[], None]) -> None:
        try:
            while not self._closed:
                data = read()
                if not data:
                    # Five seconds passed without a record; the device has no end of file.
                    time.sleep(_IDLE_S)
                elif self._queue.qsize() < _MOST_QUEUED:
                    self._queue.put((data, time.monotonic()))
                else:
                    self._overrun = True
        except (OSError, CardError) as error:
            self._queue.put(CardError(f"reading CSI failed: {error}"))
        finally:
            release()


def open_feed() -> DeviceFeed:
    try:
        handle = os.open(PATH, os.O_RDONLY)
    except FileNotFoundError:
        raise CardError(f"{PATH} is missing; load the Atheros CSI Tool's driver") from None
    return DeviceFeed(lambda: os.read(handle, READ_BYTES), lambda: os.close(handle))
