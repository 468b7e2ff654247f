"""The MCAP framing of a trace: a fixed preamble, bare messages and an optional ending.

There are no chunks, so a cut loses at most one message. The mcap library's reader stops at a cut
or at damage, and its writer cannot append, so messages are framed here.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from mcap import records
from mcap.data_stream import ReadDataStream, RecordBuilder
from mcap.exceptions import McapError
from mcap.opcode import Opcode

from bandsplice.io.filekinds import MCAP_MAGIC
from bandsplice.io.trace.header import TraceHeader, header_from_json, header_to_json
from bandsplice_capture.errors import InputError

RECORDS, EVENTS = 1, 2
MAX_HEADER_BYTES = 16 << 20
MAX_BODY_BYTES = 1 << 20

_NAME = "bandsplice"
_BLOCK_BYTES = 1 << 20
_FRAME = struct.Struct("<BQ")
# Opcode, length, channel, sequence, log time and publish time. The data is the MessagePack array
# [CRC-32 of the body, body], whose first two bytes are always _MARK.
_MESSAGE = struct.Struct("<BQHIQQ2s4s")
_CHECKED_FIELDS = struct.Struct("<BQH20x2s4s").unpack_from
_MARK = b"\x92\xce"
_MARK_OFFSET = _MESSAGE.size - 6
_OVERHEAD = _MESSAGE.size - _FRAME.size
_MESSAGE_OPCODE = int(Opcode.MESSAGE)


def _serialise(*parts: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for part in parts:
        part.write(builder)
    return builder.end()


_OPENING = MCAP_MAGIC + _serialise(
    records.Header(profile="", library=_NAME),
    records.Channel(RECORDS, "/bandsplice/records", "msgpack", {}, 0),
    records.Channel(EVENTS, "/bandsplice/events", "msgpack", {}, 0),
)
ENDING = _serialise(records.DataEnd(0), records.Footer(0, 0, 0)) + MCAP_MAGIC


def preamble(header: TraceHeader) -> bytes:
    text = header_to_json(header)
    metadata = _serialise(
        records.Metadata(_NAME, {"header": text, "crc32": str(zlib.crc32(text.encode()))})
    )
    if len(metadata) > MAX_HEADER_BYTES:
        raise InputError(f"a trace's header is limited to {MAX_HEADER_BYTES >> 20} MiB")
    return _OPENING + metadata


def read_preamble(file: BinaryIO, source: object) -> TraceHeader | None:
    """Leave ``file`` at the first message. None means that the trace was cut before it."""
    opening = file.read(len(_OPENING))
    if not _OPENING.startswith(opening):
        if opening.startswith(MCAP_MAGIC):
            raise InputError(f"{source} is an MCAP file, but not one that bandsplice wrote")
        raise InputError(f"{source} is not a trace")
    frame = file.read(_FRAME.size)
    if len(frame) < _FRAME.size:
        return None
    opcode, length = _FRAME.unpack(frame)
    if opcode != Opcode.METADATA or length > MAX_HEADER_BYTES:
        raise InputError(
            f"{source}: the trace's header is damaged or larger than the limit of "
            f"{MAX_HEADER_BYTES >> 20} MiB"
        )
    content = file.read(length)
    if len(content) < length and _MARK not in content[32:]:
        return None
    text = _header_text(content) if len(content) == length else None
    if text is None:
        raise InputError(f"{source}: the trace's header is damaged")
    return header_from_json(text, source)


def _header_text(content: bytes) -> str | None:
    stream = _StrictBytes(content)
    try:
        fields = records.Metadata.read(ReadDataStream(stream)).metadata  # type: ignore[arg-type]
    except (McapError, EOFError, ValueError, struct.error):
        return None
    text = fields.get("header", "")
    sound = not stream.rest and fields.get("crc32") == str(zlib.crc32(text.encode()))
    return text if sound else None


class _StrictBytes:
    """A stream that refuses a read past its end, so that a damaged length cannot loop."""

    def __init__(self, data: bytes) -> None:
        self.rest = memoryview(data)

    def read(self, size: int) -> bytes:
        if size > len(self.rest):
            raise EOFError
        data, self.rest = self.rest[:size], self.rest[size:]
        return bytes(data)


def message(channel: int, time_s: float, body: bytes) -> bytes:
    if len(body) > MAX_BODY_BYTES:
        raise InputError(f"a record or event is limited to {MAX_BODY_BYTES >> 20} MiB")
    time_ns = int(time_s * 1e9) if 0 < time_s < 1.8e10 else 0
    crc = zlib.crc32(body).to_bytes(4, "big")
    size = _OVERHEAD + len(body)
    return _MESSAGE.pack(_MESSAGE_OPCODE, size, channel, 0, time_ns, time_ns, _MARK, crc) + body


class Scanner:
    """Yields (channel, body) of each sound message from the file's position on.

    After damage it searches for the next message whose checksum holds.

    Attributes:
        end: the offset just past the last message yielded.
        damaged_bytes: bytes skipped between messages.
        truncated_bytes, closed: once exhausted, what follows the last message: a count of stray
            bytes, or a proper ending.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.end = file.tell()
        self.damaged_bytes = 0
        self.truncated_bytes = 0
        self.closed = False

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        data, base, at, exhausted = b"", self.end, 0, False
        wasted_bytes, first = 0, self.end
        while True:
            if not exhausted and len(data) - at < _MESSAGE.size + MAX_BODY_BYTES:
                block = self._file.read(4 * _BLOCK_BYTES)
                data, base, at, exhausted = data[at:] + block, base + at, 0, not block
                continue
            if len(data) - at < _MESSAGE.size:
                break
            opcode, length, channel, mark, crc = _CHECKED_FIELDS(data, at)
            stop = at + _FRAME.size + length
            framed = opcode == _MESSAGE_OPCODE and mark == _MARK and RECORDS <= channel <= EVENTS
            if framed and _OVERHEAD < length <= _OVERHEAD + MAX_BODY_BYTES and stop <= len(data):
                body = data[at + _MESSAGE.size : stop]
                if zlib.crc32(body) == int.from_bytes(crc, "big"):
                    self.damaged_bytes += base + at - self.end
                    self.end, at = base + stop, stop
                    yield channel, body
                    continue
                # Overlapping false messages would otherwise make the search quadratic.
                wasted_bytes += length
                if wasted_bytes > 4 * (base + at - first) + 64 * MAX_BODY_BYTES:
                    raise InputError(f"the trace is damaged beyond repair near byte {base + at}")
            found = data.find(_MARK, at + _MARK_OFFSET + 1)
            at = found - _MARK_OFFSET if found >= 0 else len(data) - _MESSAGE.size + 1
        self._file.seek(self.end)
        self.closed = self._file.read(len(ENDING) + 1) == ENDING
        self.truncated_bytes = 0 if self.closed else base + len(data) - self.end


def end_of_messages(file: BinaryIO) -> int:
    """The offset past the last sound message after the file's position, found from the back."""
    first, size, window = file.tell(), file.seek(0, 2), _BLOCK_BYTES
    while True:
        start = file.seek(max(first, size - window))
        scanner = Scanner(file)
        if sum(1 for _ in scanner) or start == first:
            return scanner.end
        window *= 4
