"""Cutting a log's bytes into checked records, and finding the way back after damage.

A log has no header and no checksums: only a 16-bit length before each record.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bandsplice_capture.records import Layout, RecordError, atheros, intel

LONGEST_FRAME_BYTES = 2 + 0xFFFF
# The Intel driver's other notifications, which connector_log can turn on.
_INTEL_CODES = bytes([0xC0, 0xC3, 0xD0, 0x1C, 0xC5, 0xD1])
_LONGEST_INTEL_RECORD = 8192
# What a record looks like from its length on: Intel's code and chains, Atheros's width and tones.
_SIGNS = {
    "intel5300": re.compile(rb"[\x00-\x02].\xbb.{8}[\x01-\x03]{2}", re.DOTALL),
    "ath9k": re.compile(rb".{17}(?:\x00\x38|\x01\x72)", re.DOTALL),
}


class _Run(NamedTuple):
    """Sound records in a row: where they end, and where the last with CSI starts (-1 = none)."""

    end: int
    last_csi: int
    others_since: int


@dataclass
class Block:
    """The records with CSI from a stretch of a log, and a count of everything else.

    ``frames`` holds, for Intel cards, the 0xc1 record just before each, or nothing.
    ``size_bytes`` is the length of the stretch.
    """

    raws: list[bytes] = field(default_factory=list)
    layouts: list[Layout] = field(default_factory=list)
    frames: list[bytes] = field(default_factory=list)
    other_records: int = 0
    damaged_bytes: int = 0
    truncated_bytes: int = 0
    size_bytes: int = 0

    def take_back(self, run: _Run) -> None:
        """Forget the run's last record with CSI, and what followed it."""
        del self.raws[-1], self.layouts[-1], self.frames[-1]
        self.other_records -= run.others_since


class Framer:
    """Reads one log's successive stretches as one card in one byte order."""

    def __init__(self, nic: str, big_endian: bool) -> None:
        self._intel = nic == "intel5300"
        self._length = struct.Struct(">H" if self._intel or big_endian else "<H").unpack_from
        self._check: Callable[[bytes], Layout] = (
            intel.check if self._intel else lambda raw: atheros.check(raw, big_endian)
        )
        self._endian_byte = 0xFF * big_endian
        self._sign = _SIGNS[nic]
        self._frame = b""
        self._lost = False

    def cut(self, data: bytes, final: bool) -> Block:
        """Unless ``final``, the next call must start with the bytes from ``size_bytes`` on."""
        block = Block()
        # Stop early enough that every record looked at, and the two after it, are whole.
        stop = len(data) if final else len(data) - 3 * LONGEST_FRAME_BYTES
        at = self._search(data, 0, stop, block) if self._lost else 0
        while at < stop:
            run = self._run(data, at, stop, block)
            if run.end < stop:
                at = self._recover(data, run, stop, block)
            elif final or run.last_csi <= 0:
                at = run.end
            else:
                # Only what follows a record can show it to be damaged, so leave it for later.
                self._frame = block.frames[-1]
                block.take_back(run)
                at = run.last_csi
                break
        block.size_bytes = at
        return block

    def starts_record(self, data: bytes, at: int) -> bool:
        """Whether a whole, sound record starts at this offset."""
        frame = self._frame
        run = self._run(data, at, at + 1, Block())
        self._frame = frame
        return run.end > at

    def _run(self, data: bytes, at: int, stop: int, block: Block) -> _Run:
        length_at, check, is_intel, frame = self._length, self._check, self._intel, self._frame
        add_raw, add_layout = block.raws.append, block.layouts.append
        add_frame, csi_code, frame_code = block.frames.append, intel.CSI_CODE, intel.FRAME_CODE
        size, others, last_csi, others_before = len(data), 0, -1, 0
        try:
            while at < stop:
                (length,) = length_at(data, at)
                end = at + 2 + length
                if end > size or not length:
                    break
                if is_intel and (code := data[at + 2]) != csi_code:
                    if code == frame_code and length <= _LONGEST_INTEL_RECORD:
                        frame = data[at + 2 : end]
                    elif code in _INTEL_CODES and length <= _LONGEST_INTEL_RECORD:
                        frame = b""
                    else:
                        break
                    others += 1
                elif (layout := check(raw := data[at + 2 : end])).antennas:
                    add_raw(raw)
                    add_layout(layout)
                    add_frame(frame)
                    frame, last_csi, others_before = b"", at, others
                else:
                    others += 1
                at = end
        except (RecordError, struct.error):
            pass
        self._frame = frame
        block.other_records += others
        return _Run(at, last_csi, others - others_before)

    def _recover(self, data: bytes, run: _Run, stop: int, block: Block) -> int:
        """Account for the unsound bytes at the end of a run, and return where to carry on."""
        self._frame, at = b"", run.end
        if not self._intel and data[at] == self._endian_byte and self.starts_record(data, at + 1):
            return at + 1  # Another log was appended to this one.
        length = self._length(data, at)[0] if at + 2 <= len(data) else 0xFFFF
        end = at + 2 + length
        # An Intel record without CSI is known by one byte, so chance may have made the last one.
        doubted = run.last_csi >= 0 and run.others_since <= self._intel
        start = run.last_csi if doubted else at
        found = self._find(data, start + 1, min(end + 1, len(data)))
        if length and (found == end or (found is None and self._is_boundary(data, end))):
            # The length is right, so this one record is all that is wrong or unknown.
            if self._intel and data[at + 2] != intel.CSI_CODE:
                block.other_records += 1
            else:
                block.damaged_bytes += end - at
            return end
        if found is None and end > len(data):
            block.truncated_bytes = len(data) - at
            return len(data)
        if doubted:
            # Bytes were lost, added or overwritten, perhaps within the record before.
            block.take_back(run)
        block.damaged_bytes += 1
        return self._search(data, start + 1, stop, block)

    def _is_boundary(self, data: bytes, at: int) -> bool:
        """Whether the log ends here, or a sound record follows after any of unknown codes."""
        for _ in range(16):
            if at == len(data) or self.starts_record(data, at):
                return True
            if not self._intel or at + 3 > len(data):
                break
            (length,) = self._length(data, at)
            if not 0 < length <= _LONGEST_INTEL_RECORD or data[at + 2] == intel.CSI_CODE:
                break
            at += 2 + length
        return False

    def _search(self, data: bytes, at: int, stop: int, block: Block) -> int:
        found = self._find(data, at, stop)
        self._lost = found is None
        end = max(at, stop) if found is None else found
        block.damaged_bytes += end - at
        return end

    def _find(self, data: bytes, at: int, stop: int) -> int | None:
        """The first offset before ``stop`` at which a sound record with such a sign starts."""
        while (match := self._sign.search(data, at, stop + 20)) and match.start() < stop:
            if self.starts_record(data, match.start()):
                return match.start()
            at = match.start() + 1
        return None
