"""Generic netlink requests, with no more than nl80211 needs.

A hop makes two requests within a budget of a millisecond, and a capture host should install
little, so this packs the bytes itself.
"""

from __future__ import annotations

import errno
import os
import socket
import struct
from typing import Iterator

HEADER = struct.Struct("=IHHII")
DONE = 3
_ERROR = 2
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_NETLINK_GENERIC = 16
_CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 0x10, 3, 1, 2
_ATTRIBUTE = struct.Struct("=HH")
_TYPE_MASK = 0x3FFF
_TIMEOUT_S = 10.0


def attribute(kind: int, value: bytes | int) -> bytes:
    """An integer is packed as 32 bits."""
    data = struct.pack("=I", value) if isinstance(value, int) else value
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(data), kind) + data + bytes(-len(data) % 4)


def attributes(data: bytes) -> dict[int, bytes]:
    found, start = {}, 0
    while start + _ATTRIBUTE.size <= len(data):
        size, kind = _ATTRIBUTE.unpack_from(data, start)
        if size < _ATTRIBUTE.size:
            break
        found[kind & _TYPE_MASK] = data[start + _ATTRIBUTE.size : start + size]
        start += size + -size % 4
    return found


def integer(data: bytes) -> int:
    return struct.unpack("=I" if len(data) == 4 else "=H", data)[0]


class Family:
    """A socket to one family. ``OSError`` carries the kernel's refusals; ENOENT: no such family."""

    def __init__(self, name: str) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_GENERIC)
        self._socket.settimeout(_TIMEOUT_S)
        self._number = 0
        self._id = _CONTROLLER
        try:
            [family] = self.request(_GET_FAMILY, attribute(_FAMILY_NAME, name.encode() + b"\0"))
        except OSError:
            self.close()
            raise
        self._id = integer(family[_FAMILY_ID])

    def request(self, command: int, *packed: bytes, dump: bool = False) -> list[dict[int, bytes]]:
        """The attributes of each reply, once the kernel has finished the command."""
        self._number = (self._number + 1) & 0xFFFFFFFF
        body = bytes([command, 1, 0, 0]) + b"".join(packed)
        flags = _REQUEST | (_DUMP if dump else _ACK)
        self._socket.send(
            HEADER.pack(HEADER.size + len(body), self._id, flags, self._number, 0) + body
        )
        replies = []
        for kind, payload in self._replies():
            if kind in (_ERROR, DONE):
                code = -struct.unpack_from("=i", payload)[0]
                if code:
                    raise OSError(code, os.strerror(code))
                break
            replies.append(attributes(payload[4:]))
        return replies

    def close(self) -> None:
        self._socket.close()

    def _replies(self) -> Iterator[tuple[int, bytes]]:
        while True:
            try:
                data = self._socket.recv(1 << 16)
            except socket.timeout:
                raise OSError(errno.ETIMEDOUT, "the kernel did not answer") from None
            start = 0
            while start + HEADER.size <= len(data):
                size, kind, _, number, _ = HEADER.unpack_from(data, start)
                if number == self._number:
                    yield kind, data[start + HEADER.size : start + size]
                start += max(size + -size % 4, HEADER.size)
