"""The payload of every frame that agents send."""

from __future__ import annotations

import hashlib
import json
import struct
from enum import IntEnum
from typing import NamedTuple

from bandsplice_capture.agent.config import MAX_HOPS, AgentConfig
from bandsplice_capture.channels import Channel

VERSION = 1
_MAGIC = b"BS" + bytes([VERSION])
_TESTBED_BYTES = 4
_FIELDS = struct.Struct("<BBBIHHIIHB")
_CHANNEL = struct.Struct("<HB")
_FIELDS_START = len(_MAGIC) + _TESTBED_BYTES
_CHANNEL_START = _FIELDS_START + _FIELDS.size
_MASK_START = _CHANNEL_START + _CHANNEL.size
_WIDTH_CODES = {"HT20": 0, "HT40+": 1, "HT40-": 2}


class Kind(IntEnum):
    CALL = 1
    ANSWER = 2
    PING = 3
    PONG = 4
    LEAVE = 5
    HERE = 6


class Outcome(IntEnum):
    """How the responder fared with the last ``LEAVE`` that it heard."""

    SILENCE = 0
    RETUNE_FAILED = 1
    NO_CSI = 2
    REPLIED = 3


class Probe(NamedTuple):
    """Attributes:
    sender, receiver: places in the list of radios; the initiator is 0.
    hop: the place in the plan of this channel or, in a ``LEAVE``, of the next.
    visit: names one stay on one channel. The initiator never uses a number twice.
    settled: from the initiator, its latest visit with a reply. In an ``ANSWER``, the visit that
        ``outcome`` speaks of.
    fallback: the hop to which the responder returns if it hears nothing.
    allowed: in an ``ANSWER``, one bit for each hop on which the responder may transmit.
    """

    kind: int
    sender: int
    receiver: int
    sweep: int
    hop: int
    exchange: int
    visit: int
    settled: int
    fallback: int
    outcome: int = 0
    allowed: int = 0


class Codec:
    """Packs the probes of one testbed, and recognises no others."""

    def __init__(self, config: AgentConfig) -> None:
        identity = json.dumps([config.run_id, config.radios, [str(c) for c in config.channels]])
        self._prefix = _MAGIC + hashlib.sha256(identity.encode()).digest()[:_TESTBED_BYTES]
        self._hops, self._radios = len(config.channels), len(config.radios)

    def pack(self, probe: Probe, channel: Channel) -> bytes:
        allowed = probe.allowed.to_bytes((probe.allowed.bit_length() + 7) // 8, "little")
        return self._prefix + _FIELDS.pack(*probe[:-1]) + _pack_channel(channel) + allowed

    def unpack(self, payload: bytes, channel: Channel) -> tuple[Probe, bool] | None:
        """The probe, and whether its sender was on ``channel``. None if another testbed's."""
        probe = peek(payload) if payload.startswith(self._prefix) else None
        if probe is None or probe.sender >= self._radios:
            return None
        if max(probe.hop, probe.fallback) >= self._hops:
            return None
        return probe, payload[_CHANNEL_START:_MASK_START] == _pack_channel(channel)


def peek(payload: bytes) -> Probe | None:
    """The probe of any testbed."""
    if not (payload.startswith(_MAGIC) and 0 <= len(payload) - _MASK_START <= MAX_HOPS // 8):
        return None
    fields = _FIELDS.unpack_from(payload, _FIELDS_START)
    return Probe._make((*fields, int.from_bytes(payload[_MASK_START:], "little")))


def _pack_channel(channel: Channel) -> bytes:
    return _CHANNEL.pack(channel.primary_mhz, _WIDTH_CODES[channel.width])
