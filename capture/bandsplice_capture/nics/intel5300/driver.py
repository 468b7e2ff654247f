"""The CSI Tool's iwlwifi: its rate file, and its messages on the netlink connector.

The framing follows ``dvm/connector.c`` of dhalperi/linux-80211n-csitool.
"""

from __future__ import annotations

import os
import socket
import struct
from contextlib import ExitStack
from pathlib import Path

from bandsplice_capture.channels import Channel
from bandsplice_capture.nics.intel5300.records import CSI_CODE, FRAME_CODE, check
from bandsplice_capture.radio.card import CardError, Feed, Remember, Report
from bandsplice_capture.radio.feeds import SocketFeed
from bandsplice_capture.radio.linux import Monitor
from bandsplice_capture.radio.netlink import DONE, HEADER
from bandsplice_capture.radio.nl80211 import Interface

# The index is CN_NETLINK_USERS + 15, and that constant depends on the kernel.
INDICES = (25, 26)
_VALUE = 1
_MESSAGE = struct.Struct("=IIIIHH")
_BODY_START = HEADER.size + _MESSAGE.size
_NETLINK_CONNECTOR = 11
_SOL_NETLINK, _ADD_MEMBERSHIP = 270, 1
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 8 << 20
_COUNTER = slice(5, 7)
# rate_n_flags for MCS 0 on antenna A. The Intel driver ignores radiotap's rate.
RATES = {20: "0x4100", 40: "0x4900"}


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


def messages(frame: bytes, record: bytes | None, count: int) -> list[bytes]:
    records = [bytes([FRAME_CODE]) + frame]
    if record:
        counter = (count & 0xFFFF).to_bytes(2, "little")
        records.append(record[: _COUNTER.start] + counter + record[_COUNTER.stop :])
    return [wrap(record) for record in records]


class IntelDecoder:
    """A 0xbb record names no frame, so it is paired with the 0xc1 record just before it."""

    def __init__(self) -> None:
        self._frame: bytes | None = None
        self._next_count: int | None = None

    def decode(self, datagram: bytes) -> Report | None:
        frame, self._frame = self._frame, None
        record = unwrap(datagram)
        if record is None:
            return None
        if record[0] == FRAME_CODE:
            self._frame = record[1:]
            return Report(self._frame)
        if record[0] != CSI_CODE:
            self._frame = frame
            return None
        layout = check(record)
        count, expected = int.from_bytes(record[_COUNTER], "little"), self._next_count
        self._next_count = (count + 1) & 0xFFFF
        # After a gap in the driver's count, the frame at hand may be that of a lost record.
        if frame is None or expected not in (None, count):
            return None
        return Report(frame, record, layout.width_mhz, repeat=True)

    def restart(self) -> None:
        self._frame = self._next_count = None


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


def rate_file(interface: str, root: Path = Path("/")) -> Path | None:
    """The Intel CSI driver's ``monitor_tx_rate`` for an interface, if debugfs shows one."""
    phy = (root / "sys/class/net" / interface / "phy80211").resolve().name
    folder = root / "sys/kernel/debug/ieee80211" / phy / "iwlwifi"
    # Before the driver was split into modules, there was no iwldvm level.
    paths = (folder / "iwldvm/debug/monitor_tx_rate", folder / "debug/monitor_tx_rate")
    return next((path for path in paths if os.path.exists(path)), None)


class IntelCard(Monitor):
    def __init__(self, name: str, remember: Remember) -> None:
        Interface(name).close()
        rate = rate_file(name)
        if rate is None:
            raise CardError(
                f"{name} has no monitor_tx_rate: mount debugfs and load the CSI Tool's iwlwifi"
            )
        self._rate, self._width_mhz = rate, 0
        with ExitStack() as undo:
            self.feed: Feed = SocketFeed(open_socket())
            undo.callback(self.feed.close)
            super().__init__(name, remember, [rate])
            self._undo.push(undo.pop_all())

    def set_channel(self, channel: Channel) -> None:
        if channel.width_mhz != self._width_mhz:
            self._rate.write_text(RATES[channel.width_mhz])
            self._width_mhz = channel.width_mhz
        super().set_channel(channel)

    def reset(self) -> None:
        self._width_mhz = 0
        super().reset()
