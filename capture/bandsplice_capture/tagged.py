"""A NIC's raw record with the tags that say which probe it measured."""

from __future__ import annotations

from typing import NamedTuple

from bandsplice_capture.channels import Channel


class TaggedRecord(NamedTuple):
    """What an agent streams, a simulator writes and a trace keeps.

    ``raw`` is one record as a log holds it, less the length prefix. The responder logs the
    forward probes and the initiator the ``reverse`` ones. ``sweep`` counts per link, ``hop`` within
    the sweep and ``exchange`` within the hop. ``host_time_s`` is Unix time on the receiving host.
    ``sent_us`` is the sending card's 32-bit clock at departure, if the frame was stamped.
    """

    initiator: str
    responder: str
    reverse: bool
    sweep: int
    hop: int
    exchange: int
    channel: Channel
    host_time_s: float
    nic: str
    big_endian: bool
    raw: bytes
    sent_us: int | None = None


def is_stamp(value: object) -> bool:
    """Whether a value read from elsewhere will do as ``sent_us``."""
    return value is None or (type(value) is int and 0 <= value < 1 << 32)
