"""What mac80211_hwsim lacks: a listener that reads radiotap, and CSI for the frames it hears."""

import fcntl
import os
import select
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from agent_support import flat_record
from bandsplice_capture.channels import Channel
from bandsplice_capture.nics.ath9k import driver as device
from bandsplice_capture.nics.intel5300 import driver as connector
from bandsplice_capture.radio import frames

# Alignment and size of radiotap's fields, by bit.
_FIELDS = {0: (8, 8), 1: (1, 1), 2: (1, 1), 3: (2, 4), 5: (1, 1), 6: (1, 1), 11: (1, 1)}
_FIELDS.update({14: (2, 2), 15: (2, 2), 17: (1, 1), 19: (1, 3)})
_CHANNEL, _TX_FLAGS, _MCS = 3, 15, 19
_ALL_PROTOCOLS = 3


class Sniffed(NamedTuple):
    frame: bytes
    primary_mhz: int
    mcs: "int | None"
    width_mhz: int


class Sniffer:
    def __init__(self, name):
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self.socket.bind((name, _ALL_PROTOCOLS))

    def fileno(self):
        return self.socket.fileno()

    def hear(self, timeout_s):
        """The next frame off the air. The interface also shows what it sends."""
        while select.select([self], [], [], timeout_s)[0]:
            with suppress(OSError):
                packet, address = self.socket.recvfrom(4096)
                fields = _radiotap(packet)
                if address[2] != socket.PACKET_OUTGOING and _TX_FLAGS not in fields:
                    _, flags, mcs = fields.get(_MCS, (0, 0, None))
                    mhz = int.from_bytes(fields[_CHANNEL][:2], "little")
                    return Sniffed(frames.on_air(packet), mhz, mcs, 40 if flags & 3 == 1 else 20)
        return None


def _radiotap(packet):
    [present] = struct.unpack_from("<I", packet, 4)
    start, fields = 8, {}
    while packet[start - 1] & 0x80:
        start += 4
    for bit in range(_MCS + 1):
        if present >> bit & 1:
            alignment, size = _FIELDS[bit]
            start += -start % alignment
            fields[bit], start = packet[start : start + size], start + size
    return fields


class Connector:
    """Broadcasts on the kernel's netlink connector, as the Intel driver does."""

    def __init__(self):
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, 11)

    def send(self, record, index=26):
        self._socket.sendto(connector.wrap(record, index), (0, 1 << index - 1))


def feed_csi(intel_name, atheros_name):
    """For ever, report one interface's frames as an Intel card and the other's as an Atheros."""
    intel, atheros, netlink, count = Sniffer(intel_name), Sniffer(atheros_name), Connector(), 0
    pipe = os.open(device.PATH, os.O_RDWR)
    # In packet mode a pipe gives one record per read, as the device does.
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_DIRECT)
    while True:
        for sniffer in select.select([intel, atheros], [], [])[0]:
            heard = sniffer.hear(0)
            if heard is None or heard.mcs is None:
                continue
            channel = Channel(heard.primary_mhz, "HT20" if heard.width_mhz == 20 else "HT40+")
            # hwsim stamps departures but times no arrival, so that is made up from the stamp.
            time_us = (frames.stamp_of(heard.frame) or 0) - 66
            if sniffer is atheros:
                os.write(
                    pipe,
                    *device.messages(b"", flat_record("ath9k", channel, heard.frame, time_us), 0),
                )
            else:
                count += 1
                record = flat_record("intel5300", channel, time_us=time_us)
                netlink.send(b"\xc1" + heard.frame)
                netlink.send(record[:5] + struct.pack("<H", count) + record[7:])
