"""The CSI Tool's iwlwifi: its rate file, and its messages on the netlink connector.

The framing follows ``dvm/connector.c`` of dhalperi/linux-80211n-csitool.
"""

from __future__ import annotations

import struct
from contextlib import ExitStack
from pathlib import Path

from bandsplice_capture.channels import Channel
from bandsplice_capture.nics.intel5300.records import CSI_CODE, FRAME_CODE, check
from bandsplice_capture.radio.card import CardError, Feed, Remember, Report
from bandsplice_capture.radio.linux import Monitor
from bandsplice_capture.radio.netlink import DONE, HEADERS
from bandsplice_capture.radio.nl80211 import Interface
from bandsplice_capture.radio.system import LOCAL, System, exists

# The index is CN_NETLINK_USERS + 15, and that constant depends on the kernel.
INDICES = (25, 26)
_VALUE = 1
# Indexed by ``big_endian``.
_MESSAGES = struct.Struct("<IIIIHH"), struct.Struct(">IIIIHH")
_BODY_START = HEADERS[0].size + _MESSAGES[0].size
_NETLINK_CONNECTOR = 11
_COUNTER = slice(5, 7)
# rate_n_flags for MCS 0 on antenna A. The Intel driver ignores radiotap's rate.
RATES = {20: "0x4100", 40: "0x4900"}


def wrap(record: bytes, index: int = INDICES[-1], big_endian: bool = False) -> bytes:
    """The datagram in which the kernel delivers a record that starts with its code byte."""
    header, padded = HEADERS[big_endian], record + bytes(-len(record) % 4)
    body = _MESSAGES[big_endian].pack(index, _VALUE, 0, 0, len(record), 0) + padded
    return header.pack(header.size + len(body), DONE, 0, 0, 0) + body


def unwrap(datagram: bytes, big_endian: bool = False) -> bytes | None:
    """The record in a datagram; None if it is another driver's or is cut short."""
    if len(datagram) <= _BODY_START:
        return None
    index, value, _, _, size, _ = _MESSAGES[big_endian].unpack_from(datagram, HEADERS[0].size)
    if index not in INDICES or value != _VALUE or not 0 < size <= len(datagram) - _BODY_START:
        return None
    return datagram[_BODY_START : _BODY_START + size]


def messages(
    frame: bytes, record: bytes | None, count: int, big_endian: bool = False
) -> list[bytes]:
    records = [bytes([FRAME_CODE]) + frame]
    if record:
        counter = (count & 0xFFFF).to_bytes(2, "little")
        records.append(record[: _COUNTER.start] + counter + record[_COUNTER.stop :])
    return [wrap(record, big_endian=big_endian) for record in records]


class IntelDecoder:
    """A 0xbb record names no frame, so it is paired with the 0xc1 record just before it."""

    def __init__(self, big_endian: bool = False) -> None:
        self._big_endian = big_endian
        self._frame: bytes | None = None
        self._next_count: int | None = None

    def decode(self, datagram: bytes) -> Report | None:
        frame, self._frame = self._frame, None
        record = unwrap(datagram, self._big_endian)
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


def open_feed(system: System = LOCAL) -> Feed:
    try:
        return system.netlink(_NETLINK_CONNECTOR, INDICES)
    except PermissionError:
        raise
    except OSError as error:
        raise CardError(f"this kernel has no netlink connector: {error.strerror}") from None


def rate_file(interface: str, root: Path) -> Path | None:
    """The Intel CSI driver's ``monitor_tx_rate`` for an interface, if debugfs shows one."""
    phy = (root / "sys/class/net" / interface / "phy80211").resolve().name
    folder = root / "sys/kernel/debug/ieee80211" / phy / "iwlwifi"
    # Before the driver was split into modules, there was no iwldvm level.
    paths = (folder / "iwldvm/debug/monitor_tx_rate", folder / "debug/monitor_tx_rate")
    return next((path for path in paths if exists(path)), None)


class IntelCard(Monitor):
    def __init__(self, name: str, remember: Remember, system: System = LOCAL) -> None:
        Interface(name, system).close()
        rate = rate_file(name, system.root)
        if rate is None:
            raise CardError(
                f"{name} has no monitor_tx_rate: mount debugfs and load the CSI Tool's iwlwifi"
            )
        self._rate, self._width_mhz = rate, 0
        with ExitStack() as undo:
            self.feed: Feed = open_feed(system)
            undo.callback(self.feed.close)
            super().__init__(name, remember, system, [rate])
            self._undo.push(undo.pop_all())

    def set_channel(self, channel: Channel) -> None:
        if channel.width_mhz != self._width_mhz:
            self._rate.write_text(RATES[channel.width_mhz])
            self._width_mhz = channel.width_mhz
        super().set_channel(channel)

    def reset(self) -> None:
        self._width_mhz = 0
        super().reset()
