"""The wire format: one MessagePack array per ZeroMQ message, led by version and kind.

Everything that arrives is checked here, so the two ends handle only well-typed values.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple, Sequence, Union

import msgpack

from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.tagged import TaggedRecord, is_stamp

VERSION = 2
MAX_DATA_BYTES = 1 << 20
MAX_ACK_BYTES = 4096
MAX_ITEM_BYTES = 1 << 16
_MAX_DEPTH = 6
_RECORD, _EVENT = 0, 1
_RECORD_TYPES = (int, int, str, str, bool, int, int, int, int, str, str, bool, bytes)
_EVENT_TYPES = (int, int, str, dict)
_channel = lru_cache(maxsize=1024)(Channel)


class WireError(InputError):
    """A message that breaks the format."""


class Event(NamedTuple):
    """Something that an agent reports between its records. ``fields`` holds JSON values."""

    agent: str
    host_time_s: float
    kind: str
    fields: dict[str, Any]


Item = Union[TaggedRecord, Event]


class Data(NamedTuple):
    """Packed items, numbered from ``first``. The node has recorded all before ``acknowledged``."""

    session: str
    acknowledged: int
    first: int
    items: list[bytes]


class HealthReport(NamedTuple):
    session: str
    figures: dict[str, Any]


class Ack(NamedTuple):
    """The node's only message, which is also its heartbeat.

    It has recorded the items of ``session`` before number ``recorded``, and the item stamped
    ``resume_us`` with all before it. ``sweep_asked_us`` is when it last asked for a sweep, or 0.
    """

    session: str
    recorded: int
    resume_us: int
    stop: bool
    sweep_asked_us: int = 0


_KINDS: dict[str, tuple[Any, tuple[type, ...]]] = {
    "data": (Data, (str, int, int, list)),
    "health": (HealthReport, (str, dict)),
    "ack": (Ack, (str, int, int, bool, int)),
}
_NAMES = {kind: name for name, (kind, _) in _KINDS.items()}


def pack(message: Data | HealthReport | Ack) -> bytes:
    return msgpack.packb([VERSION, _NAMES[type(message)], *message])


def unpack(packed: bytes) -> Data | HealthReport | Ack:
    fields = _array(packed)
    if len(fields) < 2 or type(fields[0]) is not int:
        raise WireError("the message has no version")
    if fields[0] != VERSION:
        raise WireError(
            f"the peer speaks wire format {fields[0]} and this end {VERSION}; deploy again"
        )
    if type(fields[1]) is not str or fields[1] not in _KINDS:
        raise WireError("the message is of no known kind")
    kind, types = _KINDS[fields[1]]
    _require(fields[2:], types, fields[1] + " message")
    if any(type(field) is int and field < 0 for field in fields):
        raise WireError("the message holds a negative number")
    message = kind(*fields[2:])
    if kind is HealthReport:
        _require_json(message.figures)
    return message


def pack_record(record: TaggedRecord, time_us: int) -> bytes:
    """``time_us`` stands in for the record's ``host_time_s``."""
    channel = record.channel
    return msgpack.packb(
        (_RECORD, time_us, *record[:6], channel.primary_mhz, channel.width, *record[8:])
    )


def pack_event(kind: str, fields: dict[str, Any], time_us: int) -> bytes:
    return msgpack.packb((_EVENT, time_us, kind, fields))


def unpack_item(packed: Any, agent: str) -> Item:
    """One item of ``agent``, which may report only records that its own card received."""
    if type(packed) is not bytes or len(packed) > MAX_ITEM_BYTES:
        raise WireError(f"an item is not binary data of at most {MAX_ITEM_BYTES} bytes")
    fields = _array(packed)
    if fields[:1] == [_EVENT]:
        _require(fields, _EVENT_TYPES, "event")
        _require_json(fields[3])
        return Event(agent, fields[1] / 1e6, fields[2], fields[3])
    _require(fields[:-1], _RECORD_TYPES, "record")
    if not is_stamp(fields[-1]):
        raise WireError("a record's departure stamp is out of range")
    kind, time_us, initiator, responder, reverse, sweep, hop, exchange, mhz, width = fields[:10]
    if kind != _RECORD:
        raise WireError("an item is of no known kind")
    if not (0 <= sweep < 1 << 32 and 0 <= hop < 1 << 16 and 0 <= exchange < 1 << 16):
        raise WireError("a record's sweep, hop or exchange number is out of range")
    if not 0 <= time_us < 1 << 53:
        raise WireError("a record's time is out of range")
    if (initiator if reverse else responder) != agent:
        raise WireError("a record names another radio as its receiver")
    try:
        channel = _channel(mhz, width)
    except InputError:
        raise WireError("a record names no valid channel") from None
    return TaggedRecord(
        initiator, responder, reverse, sweep, hop, exchange, channel, time_us / 1e6, *fields[10:]
    )


def _array(packed: bytes) -> list[Any]:
    try:
        fields = msgpack.unpackb(packed, max_ext_len=0)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise WireError("the message is not valid MessagePack") from None
    if type(fields) is not list:
        raise WireError("the message is not an array")
    return fields


def _require(fields: Sequence[Any], types: tuple[type, ...], what: str) -> None:
    if tuple(map(type, fields)) != types:
        raise WireError(f"the fields of the {what} have the wrong number or types")


def _require_json(value: Any, depth: int = 0) -> None:
    if depth > _MAX_DEPTH:
        raise WireError(f"values are nested deeper than {_MAX_DEPTH}")
    if type(value) is dict and all(type(key) is str for key in value):
        value = list(value.values())
    if type(value) is list:
        for inner in value:
            _require_json(inner, depth + 1)
    elif not (
        value is None
        or type(value) in (str, int, bool)
        or (type(value) is float and math.isfinite(value))
    ):
        raise WireError("a value cannot be written as JSON")
