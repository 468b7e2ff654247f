"""What an agent is told at launch. It needs nothing beyond the standard library."""

from __future__ import annotations

import json
import re
from dataclasses import MISSING, asdict, dataclass, field, fields
from typing import Any

from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.nics import find_nic

VERSION = 1
MAX_CONFIG_BYTES = 1 << 16
MAX_HOPS = 256
MAX_RESPONDERS = 64
MAX_EXCHANGES = 1000
_INTERFACE = re.compile(r"(?!\.\.?$)[^\s/:\x00]{1,15}")


def _require_text(key: str, value: Any) -> None:
    if not (isinstance(value, str) and 0 < len(value) <= 256 and value.isprintable()):
        raise InputError(f"{key} must be printable text of 1 to 256 characters")


def _require_number(key: str, value: Any, low: float, high: float, whole: bool = False) -> None:
    typed = isinstance(value, int if whole else (int, float)) and not isinstance(value, bool)
    if not (typed and low <= value <= high):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{key} must be {kind} from {low} to {high}, not {value!r}")


@dataclass(frozen=True)
class CardConfig:
    """One radio: a wireless ``interface`` of this host, or a card in the virtual ``room``."""

    name: str
    nic: str
    interface: str | None = None
    room: str | None = None

    def __post_init__(self) -> None:
        _require_text("name", self.name)
        find_nic(self.nic)
        if (self.interface is None) == (self.room is None):
            raise InputError("a card needs either interface or room")
        if self.room is not None:
            _require_text("room", self.room)
        elif not (isinstance(self.interface, str) and _INTERFACE.fullmatch(self.interface)):
            raise InputError(f"interface {self.interface!r} is not a Linux interface name")

    def to_json(self) -> str:
        return json.dumps({"version": VERSION, "card": asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> CardConfig:
        """Read the card of either kind of configuration."""
        return cls(**_table(cls, _document(text).get("card"), "card"))


@dataclass(frozen=True)
class Timing:
    """How long the two ends wait for each other.

    Attributes:
        reply_s: for a reply, before the initiator sends the next probe.
        dwell_s: on a silent channel, before either end returns to the last one that worked.
            It must exceed the difference between the two cards' retune times.
        drain_s: for a frame to leave the card, since a retune discards queued frames.
        stall_s: without CSI, before the agent resets its card.
    """

    reply_s: float = 3e-3
    dwell_s: float = 60e-3
    drain_s: float = 0.3e-3
    stall_s: float = 5.0

    def __post_init__(self) -> None:
        _require_number("timing.reply_s", self.reply_s, 1e-4, 1)
        _require_number("timing.dwell_s", self.dwell_s, 2 * self.reply_s, 10)
        _require_number("timing.drain_s", self.drain_s, 0, 0.1)
        _require_number("timing.stall_s", self.stall_s, self.dwell_s, 3600)


# A room computes every frame's CSI on a processor that it shares with the agents.
VIRTUAL_TIMING = Timing(reply_s=15e-3, dwell_s=0.25, drain_s=0.0, stall_s=3.0)


@dataclass(frozen=True)
class AgentConfig:
    """An agent's card, the testbed that it is part of, and how the node reaches it.

    Agents hear each other only if ``run_id``, the radios' names and ``channels`` are equal.
    ``sweeps`` limits each link's complete sweeps. Rounds start at least ``interval_s`` apart.
    """

    card: CardConfig
    initiator: str
    responders: tuple[str, ...]
    channels: tuple[Channel, ...]
    exchanges: int
    run_id: str
    secret_key: str = field(repr=False)
    node_key: str
    listen: str = "tcp://127.0.0.1:*"
    first_sweep: int = 0
    sweeps: int | None = None
    interval_s: float = 0.0
    watchdog_s: float = 60.0
    spool_bytes: int = 64 << 20
    timing: Timing = field(default_factory=Timing)

    def __post_init__(self) -> None:
        _require_number("the number of responders", len(self.responders), 1, MAX_RESPONDERS)
        for name in self.radios:
            _require_text("a radio's name", name)
        if len(set(self.radios)) < len(self.radios):
            raise InputError("initiator and responders must all have different names")
        if self.card.name not in self.radios:
            raise InputError(f"card {self.card.name!r} is neither the initiator nor a responder")
        _require_number("the number of channels", len(self.channels), 1, MAX_HOPS)
        for key in ("run_id", "secret_key", "node_key", "listen"):
            _require_text(key, getattr(self, key))
        if not self.listen.startswith("tcp://"):
            raise InputError(f"listen must look like tcp://127.0.0.1:5555, not {self.listen!r}")
        _require_number("exchanges", self.exchanges, 1, MAX_EXCHANGES, whole=True)
        _require_number("first_sweep", self.first_sweep, 0, 1 << 31, whole=True)
        if self.sweeps is not None:
            _require_number("sweeps", self.sweeps, 1, 1 << 31, whole=True)
        _require_number("interval_s", self.interval_s, 0, 86400)
        _require_number("watchdog_s", self.watchdog_s, 0.5, 86400)
        _require_number("spool_bytes", self.spool_bytes, 1 << 16, 1 << 34, whole=True)

    @property
    def radios(self) -> tuple[str, ...]:
        """The names in the order that probes number them: the initiator is 0."""
        return (self.initiator, *self.responders)

    def to_json(self) -> str:
        channels = [str(channel) for channel in self.channels]
        return json.dumps({"version": VERSION, **asdict(self), "channels": channels})

    @classmethod
    def from_json(cls, text: str) -> AgentConfig:
        values = _table(cls, _document(text), "the configuration")
        for key in ("responders", "channels"):
            if not isinstance(values[key], list):
                raise InputError(f"{key} must be a list")
        values["card"] = CardConfig(**_table(CardConfig, values["card"], "card"))
        values["timing"] = Timing(**_table(Timing, values.get("timing", {}), "timing"))
        values["responders"] = tuple(values["responders"])
        values["channels"] = tuple(Channel.parse(channel) for channel in values["channels"])
        return cls(**values)


def _document(text: str) -> dict[str, Any]:
    if len(text) > MAX_CONFIG_BYTES:
        raise InputError(f"the configuration is longer than {MAX_CONFIG_BYTES} bytes")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the configuration is not JSON on one line: {error}") from None
    if not isinstance(document, dict) or "version" not in document:
        raise InputError("the configuration is not a JSON object with a version")
    version = document.pop("version")
    if version != VERSION:
        raise InputError(
            f"the configuration has version {version!r} and this agent reads {VERSION}; "
            "deploy again"
        )
    return document


def _table(cls: Any, values: Any, where: str) -> dict[str, Any]:
    if not isinstance(values, dict):
        raise InputError(f"{where} must be a JSON object")
    known = {entry.name: entry for entry in fields(cls)}
    for key in values:
        if key not in known:
            raise InputError(f"{where} has the unknown key {key!r}")
    for key, entry in known.items():
        if key not in values and entry.default is MISSING and entry.default_factory is MISSING:
            raise InputError(f"{where} lacks the key {key!r}")
    return dict(values)
