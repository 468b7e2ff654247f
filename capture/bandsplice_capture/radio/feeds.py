"""The two ways in which drivers deliver their reports."""

from __future__ import annotations

import errno
import os
import queue
import select
import socket
import threading
import time
from typing import Callable

from bandsplice_capture.radio.card import CardError

# The device ignores the size asked for and copies up to its whole buffer of 20,480 bytes.
MAX_MESSAGE_BYTES = 1 << 15
_MOST_QUEUED = 4096
_IDLE_S = 1e-3


class SocketFeed:
    def __init__(self, handle: socket.socket) -> None:
        self._socket = handle

    def read(self, timeout_s: float) -> tuple[bytes, float] | None:
        # A socket's own timeout is rounded up to whole milliseconds.
        if not select.select([self._socket], [], [], timeout_s)[0]:
            return None
        arrived_s = time.monotonic()
        return self._socket.recv(MAX_MESSAGE_BYTES), arrived_s

    def send(self, message: bytes) -> None:
        self._socket.send(message)

    def close(self) -> None:
        self._socket.close()


class Inbox:
    """What another thread puts. A ``CardError`` is final: every later read raises it too."""

    def __init__(self) -> None:
        # SimpleQueue.get can wait for ever if a short timeout runs out within the call.
        self._queue: queue.Queue[tuple[bytes, float] | Exception] = queue.Queue()
        self._overrun = False

    def put(self, item: bytes | Exception) -> None:
        if isinstance(item, CardError) or self._queue.qsize() < _MOST_QUEUED:
            self._queue.put((item, time.monotonic()) if isinstance(item, bytes) else item)
        else:
            self._overrun = True

    def read(self, timeout_s: float) -> tuple[bytes, float] | None:
        if self._overrun:
            self._overrun = False
            raise OSError(errno.ENOBUFS, os.strerror(errno.ENOBUFS))
        try:
            item = self._queue.get(timeout_s > 0, timeout_s)
        except queue.Empty:
            return None
        if isinstance(item, CardError):
            self._queue.put(item)
        if isinstance(item, Exception):
            raise item
        return item


class DeviceFeed(Inbox):
    """Reads in a thread, because the device can be neither polled nor read without blocking.

    The thread also empties the driver's small ring while the agent waits for a retune.
    It calls ``release`` when its last read has returned.
    """

    def __init__(self, read: Callable[[], bytes], release: Callable[[], None]) -> None:
        super().__init__()
        self._closed = False
        threading.Thread(target=self._pump, args=(read, release), name="CSI", daemon=True).start()

    def close(self) -> None:
        self._closed = True

    def _pump(self, read: Callable[[], bytes], release: Callable[[], None]) -> None:
        try:
            while not self._closed:
                data = read()
                if not data:
                    # Five seconds passed without a record; the device has no end of file.
                    time.sleep(_IDLE_S)
                else:
                    self.put(data)
        except (OSError, CardError) as error:
            self.put(CardError(f"reading CSI failed: {error}"))
        finally:
            release()
