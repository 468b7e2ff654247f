"""One raw log: its format, detected from the content, and its packets as a stream."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bandsplice.io.filekinds import file_kind, open_input
from bandsplice.io.logs.format import Block, LogFormat
from bandsplice.io.logs.formats import FORMATS
from bandsplice_capture.errors import InputError
from bandsplice_capture.records import Packets

_START_BYTES = 1 << 17


class LogReader:
    """A log in any of the registered formats, as long as it was when opened.

    Attributes:
        format, nic: how it is read, and the profile of the radio that made it.
        big_endian, endian_byte: the records' byte order, and whether a first byte names it.
        position, size: bytes read so far and in all.
        other_records, damaged_bytes, truncated_bytes: what the latest reading passed over.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if (kind := file_kind(self.path)) != "other":
            raise InputError(f"{self.path} is a {kind}, not a raw NIC log")
        with open_input(self.path) as file:
            start = file.read(_START_BYTES)
            self.size = file.seek(0, os.SEEK_END)
        self.format = self._detect(start)
        self.nic = self.format.nic
        self.big_endian = self.format.facts.get("byte_order") == "big"
        self.endian_byte = self.format.facts.get("endian_byte", False)
        self.position = self.other_records = self.damaged_bytes = self.truncated_bytes = 0

    def _detect(self, start: bytes) -> LogFormat:
        """The reading under which the most records are sound."""
        readings: list[LogFormat] = []
        refusal = (
            "is not a trace or packet table, and holds no complete "
            f"{' or '.join(each.title for each in FORMATS)} record"
            f"{' near its start' if self.size > len(start) else ''}"
        )
        for each in FORMATS:
            try:
                readings += filter(None, [each.recognise(start)])
            except InputError as error:
                refusal = f"looks like a log of the {each.title} format, but {error}"
            if readings and readings[-1].proof == math.inf:
                break
        if not readings:
            raise InputError(f"{self.path} {refusal}")
        return max(readings, key=lambda reading: reading.proof)

    def blocks(self) -> Iterator[Block]:
        """The checked records that hold CSI, in file order, about a megabyte at a time."""
        self.other_records = self.damaged_bytes = self.truncated_bytes = 0
        with open_input(self.path) as file:
            for block in self.format.blocks(file, self.size):
                self.position = file.tell()
                self.other_records += block.other_records
                self.damaged_bytes += block.damaged_bytes
                self.truncated_bytes += block.truncated_bytes
                if block.raws:
                    yield block

    def packets(self, intel_sender: bool = False) -> Iterator[Packets]:
        """The CSI of each block. With ``intel_sender``, the stream axis counts its antennas."""
        for block in self.blocks():
            headers = self.format.headers(block)
            columns = (headers[name] for name in ("time_us", "width_mhz", "primary_mhz"))
            yield Packets(*self.format.unpack(block.raws, block.layouts, intel_sender), *columns)

    def clock_us(self, block: Block) -> np.ndarray:
        """The card's clock at each record."""
        return self.format.headers(block)["time_us"]

    def senders(self, block: Block) -> list[bytes]:
        """The MAC address behind each record; empty where the log does not hold it."""
        macs = self.format.headers(block)["sender"].tolist()
        return [mac.to_bytes(6, "big") if mac else b"" for mac in macs]

    def two_way_fields(self, block: Block) -> np.ndarray | None:
        """The fields that a two-way driver added to each record, if it did."""
        return getattr(self.format, "two_way_fields", lambda block: None)(block)
