"""PicoScenes .csi files: frames of named segments. An EchoProbe reply nests its probe's frame.

The layout follows ``ModularPicoScenesFrame.cxx`` and the segments' own files in
wifisensing/RXS-Parsing-Core.
"""

from __future__ import annotations

import io
import math
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO, Self

from bandsplice.io.logs.format import Block
from bandsplice.io.logs.formats import picoscenes_segments as segments
from bandsplice.io.logs.formats.picoscenes_radios import PROFILES, measurement
from bandsplice.io.logs.shared import ax2xx
from bandsplice.io.logs.shared.framing import Framing, UnreadError
from bandsplice.io.logs.shared.packetwise import Packet, PacketwiseLog

_MAGIC = b"\x15\x03\x15\x20"
# Frames from an SDR can hold their baseband samples.
_LONGEST_FRAME = 64 << 20
_DEVICE = re.compile(rb"(?s)(?:\x08RxSBasic|\x09RxSBasic\0)..(..)")
_MAC_HEADER_BYTES = 24
_PROBE, _REPLY = 11, 12
_WHOLE_FRAME = 5
# An Intel 5300 hears only this sender, so PicoScenes then puts the true one third.
_INJECTION_ADDRESS = bytes.fromhex("0016ea123456")
_NO_SENDER = (0xC4, 0xD4)  # CTS and ACK
_LONGEST_ROUND_TRIP_US = 1e6


def _length(head: bytes) -> int:
    length = int.from_bytes(head[:4], "little")
    return 4 + length if head[4:8] == _MAGIC and 7 <= length <= _LONGEST_FRAME else 0


_FRAMING = Framing(8, _length, re.compile(rb"(?s).{4}" + re.escape(_MAGIC)))


class PicoScenesLog(PacketwiseLog):
    name = "picoscenes"
    title = "PicoScenes"

    def __init__(self, devices: list[int]) -> None:
        """``devices`` made the first frames and those nested in them, the receiver first."""
        super().__init__()
        self._device = devices[0]
        self.nic = next((nic for code, nic in PROFILES.items() if code in devices), "generic")
        self.facts["device"] = f"0x{self._device:04x}"

    @classmethod
    def recognise(cls, start: bytes) -> Self | None:
        devices = [int.from_bytes(code, "little") for code in _DEVICE.findall(start)]
        if not devices:
            return None
        log = cls(devices[:2])
        if not _length(start[:8]):
            log.proof = sum(1 for _ in _FRAMING.records(io.BytesIO(start), len(start), Block()))
        return log if log.proof > 1 else None

    def read(self, file: BinaryIO, size: int, tally: Block) -> Iterator[Packet]:
        return _FRAMING.parsed(file, size, tally, self.notes, self._parse)

    def _parse(self, frame: bytes, nested: bool = False) -> list[Packet]:
        received, mpdu = _split(frame)
        if b"CSI" not in received or b"RxSBasic" not in received:
            return []
        basic = segments.basic(*received[b"RxSBasic"])
        if basic.device != self._device and not nested:
            raise UnreadError("frames from a second kind of receiver")
        extra = segments.extra_info(received.get(b"ExtraInfo"))
        packet = measurement(basic, extra, *received[b"CSI"], self.notes)

        time_us = basic.time_us
        if card := received.get(b"MVMExtra"):
            card_us, rate = struct.unpack_from("<2I", card[1], 2 + ax2xx.CLOCK_AT)
            # An AX card's other clock is 0 on aggregated frames.
            time_us = card_us or time_us
            if rate & ax2xx.BEAMFORMED:
                self.notes.add(ax2xx.BEAMFORMED_NOTE)
        kind, counter, sent = _own_header(mpdu)
        sender = mpdu[10:16] if len(mpdu) >= 16 and mpdu[0] not in _NO_SENDER else b""
        if sent is not None and sender == _INJECTION_ADDRESS:
            sender = mpdu[16:22]
        sent = sent or {}
        header = packet.header._replace(
            time_us=time_us,
            host_time_s=basic.host_time_s,
            sender=int.from_bytes(sender, "big"),
            sent_on=segments.extra_info(sent.get(b"ExtraInfo")).get("transmit_chains", 0),
            counter=counter if kind in (_PROBE, _REPLY) else -1,
        )
        packet = packet._replace(header=header)
        if kind != _REPLY or nested:
            return [packet]
        return [*self._probe(packet, sent.get(b"Payload"), extra.get("last_sent_us")), packet]

    def _probe(
        self, reply: Packet, payload: segments.Segment | None, sent_us: int | None
    ) -> list[Packet]:
        """The responder's measurement of the probe, if the reply carries it."""
        if payload is None or payload[1][4:5] != bytes([_WHOLE_FRAME]):
            self.notes.add(
                "some EchoProbe replies do not carry the probe's frame; record with --ack-type "
                "full, or convert both ends' files with --initiator and --responder"
            )
            return []
        (name_bytes,) = struct.unpack_from("B", payload[1], 5)
        found = self._parse(payload[1][10 + name_bytes :], nested=True)
        if not found or found[0].header.counter != reply.header.counter:
            return []
        trip_us = math.inf if not sent_us else (reply.header.time_us - sent_us) % 2**32
        header = found[0].header._replace(
            nested=True,
            records=0,
            round_trip_us=trip_us if trip_us < _LONGEST_ROUND_TRIP_US else math.nan,
        )
        return [found[0]._replace(header=header)]


def _split(frame: bytes) -> tuple[dict[bytes, segments.Segment], bytes]:
    """The receiver's segments, and the first 802.11 frame."""
    version, count = struct.unpack_from("<HB", frame, 8)
    if version not in (1, 2):
        raise UnreadError(f"frames of version {version}")
    received, at = segments.split(frame, 11 if version == 1 else 13, count)
    if version == 1:
        return received, frame[at:]
    return received, frame[at + 4 : at + 4 + int.from_bytes(frame[at : at + 4], "little")]


def _own_header(mpdu: bytes) -> tuple[int, int, dict[bytes, segments.Segment] | None]:
    """The type, task and transmission numbers, and segments of a frame that PicoScenes sent."""
    at = _MAC_HEADER_BYTES
    if mpdu[at : at + 4] != _MAGIC or len(mpdu) < at + 16:
        return 0, -1, None
    count, kind, counter = struct.unpack_from("<10xBBI", mpdu, at)
    return kind, counter, segments.split(mpdu, at + 16, count, whole=False)[0]
