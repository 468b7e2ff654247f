"""Cutting a log's bytes into checked records, and finding the way back after damage.

A log has no header and no checksums: only a 16-bit length before each record.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from bandsplice_capture.records import Layout, RecordError, atheros, intel

LONGEST_FRAME_BYTES = 2 + 0xFFFF
# The Intel driver's other notifications, which connector_log can turn on.
_INTEL_CODES = bytes([0xC1, 0xC0, 0xC3, 0xD0, 0x1C, 0xC5, 0xD1])
_LONGEST_INTEL_RECORD = 8192
# What the start of a record with CSI looks like, from its length on.
_SIGNS = {
    "intel5300": re.compile(rb"[\x00-\x02].\xbb.{8}[\x01-\x03]{2}", re.DOTALL),
    "ath9k": re.compile(rb".{17}(?:\x00\x38|\x01\x72)[\x01-\x03]", re.DOTALL),
}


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


class Framer:
    """Reads one log's successive stretches as one card in one byte order."""

    def __init__(self, nic: str, big_endian: bool) -> None:
        self._intel = nic == "intel5300"
        self._length = struct.Struct(">H" if self._intel or big_endian else "<H").unpack_from
        self._check: Callable[[bytes], Layout] = (
            intel.check if self._intel else partial(atheros.check, big_endian=big_endian)
        )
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
            at, last_csi_end = self._run(data, at, stop, block)
            if at >= stop and (final or self.starts_record(data, at)):
                break
            at = self._recover(data, at, stop, block, after_csi=at == last_csi_end)
        block.size_bytes = at
        return block

    def _run(self, data: bytes, at: int, stop: int, block: Block) -> tuple[int, int]:
        """Take sound records. Returns where they end, and where the last with CSI ends."""
        length_at, check, is_intel, frame = self._length, self._check, self._intel, self._frame
        add_raw, add_layout, add_frame = (
            block.raws.append,
            block.layouts.append,
            block.frames.append,
        )
        size, others, last_csi_end = len(data), 0, -1
        try:
            while at < stop:
                (length,) = length_at(data, at)
                end = at + 2 + length
                if end > size or not length:
                    break
                raw = data[at + 2 : end]
                if is_intel and raw[0] != intel.CSI_CODE:
                    if raw[0] not in _INTEL_CODES or length > _LONGEST_INTEL_RECORD:
                        break
                    frame = raw if raw[0] == intel.FRAME_CODE else b""
                    others += 1
                elif (layout := check(raw)).antennas:
                    add_raw(raw)
                    add_layout(layout)
                    add_frame(frame)
                    frame, last_csi_end = b"", end
                else:
                    others += 1
                at = end
        except (RecordError, struct.error):
            pass
        self._frame = frame
        block.other_records += others
        return at, last_csi_end

    def starts_record(self, data: bytes, at: int) -> bool:
        """Whether a whole, sound record starts at this offset."""
        return self._run_once(data, at)[0]

    def _run_once(self, data: bytes, at: int) -> tuple[bool, Block]:
        frame, block = self._frame, Block()
        end, _ = self._run(data, at, at + 1, block)
        self._frame = frame
        return end > at, block

    def _recover(self, data: bytes, at: int, stop: int, block: Block, after_csi: bool) -> int:
        """Account for the unsound bytes at ``at``, and return where to carry on."""
        self._frame = b""
        length = self._length(data, at)[0] if at + 2 <= len(data) else 0xFFFF
        end = at + 2 + length
        before = at - 2 - len(block.raws[-1]) if after_csi else at
        found = self._find(data, before + 1, len(data) if end > len(data) else end + 1)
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
        if after_csi:
            # Bytes were lost, added or overwritten, perhaps within the record before.
            del block.raws[-1], block.layouts[-1], block.frames[-1]
        block.damaged_bytes += 1
        return self._search(data, before + 1, stop, block)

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
        """The first offset before ``stop`` at which a sound record with CSI starts."""
        while (match := self._sign.search(data, at, stop + 20)) and match.start() < stop:
            if self._run_once(data, match.start())[1].raws:
                return match.start()
            at = match.start() + 1
        return None
