"""The Intel driver's messages on the netlink connector.

The framing follows ``dvm/connector.c`` of dhalperi/linux-80211n-csitool.
"""

from __future__ import annotations

import select
import socket
import struct
import time

from bandsplice_capture.radio.card import CardError
from bandsplice_capture.radio.netlink import DONE, HEADER

# The index is CN_NETLINK_USERS + 15, and that constant depends on the kernel.
INDICES = (25, 26)
_VALUE = 1
_MESSAGE = struct.Struct("=IIIIHH")
_BODY_START = HEADER.size + _MESSAGE.size
_NETLINK_CONNECTOR = 11
_SOL_NETLINK, _ADD_MEMBERSHIP = 270, 1
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 8 << 20


def wrap(record: bytes, index: int = INDICES[-1]) -> bytes:
    """The datagram in which the kernel delivers a record that starts with its code byte."""
    body = _MESSAGE.pack(index, _VALUE, 0, 0, len(record), 0) + record + bytes(-len(record) % 4)
    return HEADER.pack(HEADER.size + len(body), DONE, 0, 0, 0) + body


def unwrap(datagram: bytes) -> bytes | None:
    """The record in a datagram; None if it is another driver's or is cut short."""
    if len(datagram) <= _BODY_START:
        return None
    index, value, _, _, size, _ = _MESSAGE.unpack_from(datagram, HEADER.size)
    if index not in INDICES or value != _VALUE or not 0 < size <= len(datagram) - _BODY_START:
        return None
    return datagram[_BODY_START : _BODY_START + size]


def open_socket() -> socket.socket:
    try:
        handle = socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_CONNECTOR)
    except OSError as error:
        raise CardError(f"this kernel has no netlink connector: {error.strerror}") from None
    try:
        # Unlike SO_RCVBUF, this is not capped at net.core.rmem_max.
        handle.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        handle.bind((0, 0))
        for index in INDICES:
            handle.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, index)
    except OSError:
        handle.close()
        raise
    return handle


class ConnectorFeed:
    def __init__(self, handle: socket.socket) -> None:
        self._socket = handle

    def read(self, timeout_s: float) -> tuple[bytes, float] | None:
        # A socket's own timeout is rounded up to whole milliseconds.
        if not select.select([self._socket], [], [], timeout_s)[0]:
            return None
        arrived_s = time.monotonic()
        return self._socket.recv(1 << 14), arrived_s

    def close(self) -> None:
        self._socket.close()
