"""The MessagePack bodies of a trace's two channels."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import msgpack

from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.tagged import TaggedRecord, is_stamp

_MAX_TAG = (1 << 62) - 1
_UNSTAMPED = [str, str, bool, int, int, int, int, str, float, str, bool, bytes]
_STAMPED = [*_UNSTAMPED, int]
_channel = lru_cache(maxsize=1024)(Channel)


class Event(NamedTuple):
    """Something that happened during a recording, at a Unix time."""

    time_s: float
    kind: str
    details: dict[str, Any]


def pack_record(record: TaggedRecord) -> bytes:
    initiator, responder, reverse, sweep, hop, exchange, channel, time_s, nic, big = record[:10]
    fields = [
        *(str(initiator), str(responder), bool(reverse), int(sweep), int(hop), int(exchange)),
        *(int(channel.primary_mhz), channel.width, float(time_s), str(nic), bool(big)),
        bytes(record.raw),
        *([] if record.sent_us is None else [int(record.sent_us)]),
    ]
    _check_tags(fields)
    return msgpack.packb(fields)


def unpack_record(body: bytes) -> TaggedRecord:
    """Raises ValueError if the body is not a record."""
    fields = msgpack.unpackb(body)
    if type(fields) is not list or list(map(type, fields)) not in (_UNSTAMPED, _STAMPED):
        raise ValueError("not a record")
    _check_tags(fields)
    fields[6:8] = (_channel(fields[6], fields[7]),)
    return TaggedRecord(*fields)


def _check_tags(fields: list[Any]) -> None:
    if not (0 <= fields[3] | fields[4] | fields[5] <= _MAX_TAG and math.isfinite(fields[8])):
        raise InputError(
            "a record needs sweep, hop and exchange numbers from 0 to 2^62 - 1 and a finite time, "
            f"not {fields[3:6]} at {fields[8]}"
        )
    if len(fields) == len(_STAMPED) and not is_stamp(fields[-1]):
        raise InputError(f"a departure stamp has 32 bits, unlike {fields[-1]}")


def pack_event(event: Event) -> bytes:
    try:
        body = msgpack.packb([float(event.time_s), str(event.kind), event.details], default=_plain)
        unpack_event(body)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"event {event.kind!r} must hold JSON values: {error}") from error
    return body


def unpack_event(body: bytes) -> Event:
    """Raises ValueError if the body is not an event."""
    fields = msgpack.unpackb(body)
    if type(fields) is not list or list(map(type, fields)) != [float, str, dict]:
        raise ValueError("not an event")
    return Event(*fields)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored")
