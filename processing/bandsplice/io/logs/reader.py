"""One raw log: its format, detected from the content, and its records as a stream."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bandsplice.io.filekinds import file_kind, open_input
from bandsplice.io.logs.framing import LONGEST_FRAME_BYTES, Block, Framer
from bandsplice_capture.errors import InputError
from bandsplice_capture.records import Packets, intel
from bandsplice_capture.records.parsing import parse_checked

_READ_BYTES = 1 << 20
_SAMPLE_BYTES = 1 << 17
_CANDIDATES = (("intel5300", False), ("ath9k", False), ("ath9k", True))
# Where the transmitter's address lies in an 802.11 frame.
_ADDRESS_2 = 10


class LogReader:
    """An Intel 5300 or Atheros log, as long as it was when opened.

    Attributes:
        nic, big_endian: the card, and the byte order of an Atheros host.
        endian_byte: whether the log opens with the byte that some Atheros loggers write.
        position, size: bytes read so far and in all.
        other_records, damaged_bytes, truncated_bytes: what the latest reading passed over.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if (kind := file_kind(self.path)) != "other":
            raise InputError(f"{self.path} is a {kind}, not a raw NIC log")
        with open_input(self.path) as file:
            sample = file.read(_SAMPLE_BYTES)
            self.size = file.seek(0, os.SEEK_END)
        self.nic, self.big_endian, self.endian_byte = self._detect(sample)
        self.position = self.other_records = self.damaged_bytes = self.truncated_bytes = 0

    def _detect(self, sample: bytes) -> tuple[str, bool, bool]:
        """The card, byte order and endian byte under which the most records are sound."""
        scores = {}
        for nic, big_endian in _CANDIDATES:
            framer = Framer(nic, big_endian)
            marked = nic == "ath9k" and sample[0] == 0xFF * big_endian
            marked = marked and framer.starts_record(sample, 1)
            opens_well = framer.starts_record(sample, marked)
            block = framer.cut(sample[marked:], final=True)
            if len(block.raws) > 8 and not block.damaged_bytes:
                return nic, big_endian, marked
            # Other Intel records are known by one byte alone, so they prove little.
            proof = len(block.raws) + block.other_records * (nic == "ath9k")
            only_frames = opens_well and block.other_records >= 4 and not block.damaged_bytes
            if block.raws or proof + opens_well >= 2 or only_frames:
                scores[nic, big_endian, marked] = proof
        if not scores:
            raise InputError(self._refusal(sample))
        return max(scores, key=scores.__getitem__)

    def _refusal(self, sample: bytes) -> str:
        length = int.from_bytes(sample[:2], "big")
        if sample[2:3] == b"\xbb" and len(sample) >= 2 + length:
            try:
                intel.check(sample[2 : 2 + length])
            except InputError as error:
                return f"{self.path} looks like an Intel 5300 log, but {error}"
        return (
            f"{self.path} is not a trace or packet table, and holds no complete Intel 5300 or "
            f"Atheros record{' near its start' if self.size > len(sample) else ''}"
        )

    def blocks(self) -> Iterator[Block]:
        """The checked records that hold CSI, in file order, about a megabyte at a time."""
        self.other_records = self.damaged_bytes = self.truncated_bytes = 0
        framer = Framer(self.nic, self.big_endian)
        self.position, final = int(self.endian_byte), False
        with open_input(self.path) as file:
            while not final:
                file.seek(self.position)
                wanted = _READ_BYTES + 3 * LONGEST_FRAME_BYTES
                data = file.read(min(wanted, self.size - self.position))
                final = len(data) < wanted
                block = framer.cut(data, final)
                self.position += block.size_bytes
                self.other_records += block.other_records
                self.damaged_bytes += block.damaged_bytes
                self.truncated_bytes += block.truncated_bytes
                if block.raws:
                    yield block

    def packets(self, intel_sender: bool = False) -> Iterator[Packets]:
        """The CSI of each block. With ``intel_sender``, the stream axis counts its antennas."""
        for block in self.blocks():
            yield parse_checked(self.nic, block.raws, block.layouts, self.big_endian, intel_sender)

    def clock_us(self, block: Block) -> np.ndarray:
        """The card's 32-bit clock at each record."""
        start = 1 if self.nic == "intel5300" else 4 * self.big_endian
        clocks = b"".join([raw[start : start + 4] for raw in block.raws])
        return np.frombuffer(clocks, ">u4" if self.big_endian else "<u4").astype(np.int64)

    def senders(self, block: Block) -> list[bytes]:
        """The MAC address behind each record; empty where the log does not hold it."""
        if self.nic == "ath9k":
            starts = [layout.csi_end + _ADDRESS_2 for layout in block.layouts]
            found = [raw[at : at + 6] for raw, at in zip(block.raws, starts, strict=True)]
        else:
            peer, address = intel.HEADER_BYTES + 8, 1 + _ADDRESS_2
            found = [
                raw[peer : peer + 6]
                if layout.csi_start == intel.WSR_HEADER_BYTES
                else frame[address : address + 6]
                for raw, layout, frame in zip(block.raws, block.layouts, block.frames, strict=True)
            ]
        return [sender if len(sender) == 6 else b"" for sender in found]

    def two_way_fields(self, block: Block) -> np.ndarray | None:
        """``intel.WSR_FIELDS`` of each record, if all come from that driver."""
        if any(layout.csi_start != intel.WSR_HEADER_BYTES for layout in block.layouts):
            return None
        fields = [raw[intel.HEADER_BYTES : intel.WSR_HEADER_BYTES] for raw in block.raws]
        return np.frombuffer(b"".join(fields), intel.WSR_FIELDS)
