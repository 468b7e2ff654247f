"""Logs of the Linux 802.11n CSI Tool: each record starts with a code, and 0xbb holds CSI."""

from __future__ import annotations

import re
from typing import Self

import numpy as np

from bandsplice.io.logs.format import Block
from bandsplice.io.logs.formats.prefixed import ADDRESS_2, NO_CSI, PrefixedLog, addresses
from bandsplice_capture.nics.base import Layout
from bandsplice_capture.nics.intel5300 import records as intel
from bandsplice_capture.nics.intel5300.codec import WSR_FIELDS

# With the driver's other notifications, which connector_log can turn on.
_OTHER_CODES = bytes([intel.FRAME_CODE, 0xC0, 0xC3, 0xD0, 0x1C, 0xC5, 0xD1])
_LONGEST_RECORD = 8192


class IntelLog(PrefixedLog):
    title = "Intel 5300"
    nic = "intel5300"
    sign = re.compile(rb"[\x00-\x02].\xbb.{8}[\x01-\x03]{2}", re.DOTALL)
    coded = True

    @classmethod
    def recognise(cls, start: bytes) -> Self | None:
        log, length = cls(">").tried_on(start), int.from_bytes(start[:2], "big")
        if log is None and start[2:3] == b"\xbb" and len(start) >= 2 + length:
            intel.check(start[2 : 2 + length])
        return log

    def check(self, raw: bytes) -> Layout:
        return (
            NO_CSI if raw[0] in _OTHER_CODES and len(raw) <= _LONGEST_RECORD else intel.check(raw)
        )

    def may_be_unknown(self, first_byte: int, length: int = 1) -> bool:
        return first_byte != intel.CSI_CODE and 0 < length <= _LONGEST_RECORD

    def headers(self, block: Block) -> np.ndarray:
        headers = self.shapes(block, clock_at=1)
        frames = [frame if frame[:1] == b"\xc1" else b"" for frame in block.frames]
        headers["sender"] = addresses([frame[1 + ADDRESS_2 : 7 + ADDRESS_2] for frame in frames])
        if (fields := self.two_way_fields(block)) is not None:
            headers["sender"] = addresses(list(map(bytes, fields["peer"])))
            headers["counter"] = fields["count"]
            headers["host_time_s"] = fields["host_s"] + fields["host_us"] / 1e6
        sizes = {layout.csi_start - 1 for layout in block.layouts}
        self.facts["header_bytes"] = sorted(sizes.union(self.facts.get("header_bytes", ())))
        return headers

    def two_way_fields(self, block: Block) -> np.ndarray | None:
        """``WSR_FIELDS`` of each record, if all come from that driver."""
        if any(layout.csi_start != intel.WSR_HEADER_BYTES for layout in block.layouts):
            return None
        fields = [raw[intel.HEADER_BYTES : intel.WSR_HEADER_BYTES] for raw in block.raws]
        return np.frombuffer(b"".join(fields), WSR_FIELDS)
