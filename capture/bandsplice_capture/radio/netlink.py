"""Generic netlink requests, with no more than nl80211 needs.

A hop makes two requests within a budget of a millisecond, and a capture host should install
little, so this packs the bytes itself.
"""

from __future__ import annotations

import errno
import struct
from typing import Iterator, Tuple, Union

from bandsplice_capture.radio.system import System

# Indexed by ``big_endian``.
HEADERS = struct.Struct("<IHHII"), struct.Struct(">IHHII")
DONE = 3
_ERROR = 2
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_NETLINK_GENERIC = 16
_CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 0x10, 3, 1, 2
_TYPE_MASK = 0x3FFF
_TIMEOUT_S = 10.0

# A kind and a value. An integer is packed as 32 bits.
Attribute = Tuple[int, Union[bytes, int]]


class Family:
    """A socket to one family. ``OSError`` carries the kernel's refusals; ENOENT: no such family."""

    def __init__(self, name: str, system: System) -> None:
        self._system, self._order = system, ">" if system.big_endian else "<"
        self._header = HEADERS[system.big_endian]
        self._attribute = struct.Struct(self._order + "HH")
        self._port = system.netlink(_NETLINK_GENERIC)
        self._number = 0
        self._id = _CONTROLLER
        try:
            [family] = self.request(_GET_FAMILY, (_FAMILY_NAME, name.encode() + b"\0"))
        except OSError:
            self.close()
            raise
        self._id = self.integer(family[_FAMILY_ID])

    def integer(self, data: bytes) -> int:
        return struct.unpack(self._order + ("I" if len(data) == 4 else "H"), data)[0]

    def attributes(self, data: bytes) -> dict[int, bytes]:
        found, start, head = {}, 0, self._attribute
        while start + head.size <= len(data):
            size, kind = head.unpack_from(data, start)
            if size < head.size:
                break
            found[kind & _TYPE_MASK] = data[start + head.size : start + size]
            start += size + -size % 4
        return found

    def request(
        self, command: int, *given: Attribute, dump: bool = False
    ) -> list[dict[int, bytes]]:
        """The attributes of each reply, once the kernel has finished the command."""
        self._number = (self._number + 1) & 0xFFFFFFFF
        body = bytes([command, 1, 0, 0]) + b"".join(self.pack(*one) for one in given)
        flags = _REQUEST | (_DUMP if dump else _ACK)
        size = self._header.size + len(body)
        self._port.send(self._header.pack(size, self._id, flags, self._number, 0) + body)
        replies = []
        for kind, payload in self._replies():
            if kind in (_ERROR, DONE):
                code = -struct.unpack_from(self._order + "i", payload)[0]
                if code:
                    raise self._system.error(code)
                break
            replies.append(self.attributes(payload[4:]))
        return replies

    def close(self) -> None:
        self._port.close()

    def pack(self, kind: int, value: bytes | int) -> bytes:
        data = struct.pack(self._order + "I", value) if isinstance(value, int) else value
        head = self._attribute.pack(self._attribute.size + len(data), kind)
        return head + data + bytes(-len(data) % 4)

    def _replies(self) -> Iterator[tuple[int, bytes]]:
        header = self._header
        while message := self._port.read(_TIMEOUT_S):
            data, start = message[0], 0
            while start + header.size <= len(data):
                size, kind, _, number, _ = header.unpack_from(data, start)
                if number == self._number:
                    yield kind, data[start + header.size : start + size]
                start += max(size + -size % 4, header.size)
        raise OSError(errno.ETIMEDOUT, "the kernel did not answer")
