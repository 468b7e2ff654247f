"""The end that leads: it takes each responder in turn through the plan."""

from __future__ import annotations

import math
import secrets
import time
from collections import Counter
from dataclasses import dataclass, field

from bandsplice_capture.agent.probes import Kind, Outcome, Probe
from bandsplice_capture.agent.station import Heard, Station

_SILENT_TRIES, _MOST_TRIES = 2, 5
_MEETING_ROUNDS = 3
_SEARCH_CALLS = 3
# Searching for an absent responder takes at most a fifth of the time from those present.
_SEARCH_PAUSE = 4
_STRIKES = 2
_RETRY_DEAD_EVERY = 8
_LEAVE_COPIES_IF_LOSSY = 3
_CLEAN_EXCHANGES = 100

_SILENT = "no reply"
_NO_CSI = "frames were heard, but without CSI"
_UNHEARD = "the responder did not hear the order to hop"
_LOST = "the responder was lost"


@dataclass
class _Follower:
    """Attributes:
    meeting: the last two hops on which the responder was heard, latest first.
    strikes: for each hop, the sweeps in a row that failed on it, and ``reasons`` why.
    """

    index: int
    name: str
    sweep: int
    meeting: list[int]
    present: bool | None = None
    completed: int = 0
    allowed: int = 0
    settled: int = 0
    clean_exchanges: int = _CLEAN_EXCHANGES
    search_after_s: float = 0.0
    strikes: Counter[int] = field(default_factory=Counter)
    reasons: dict[int, str] = field(default_factory=dict)

    def heard_on(self, hop: int) -> None:
        if hop != self.meeting[0]:
            self.meeting = [hop, self.meeting[0]]


class Initiator:
    def __init__(self, station: Station) -> None:
        self._station, self._config = station, station.config
        self._timing = station.config.timing
        self._links = [
            _Follower(index, name, station.config.first_sweep, [station.allowed[0]])
            for index, name in enumerate(station.config.responders, 1)
        ]
        # A random start keeps a restarted initiator's visits apart from its predecessor's.
        self._visit = secrets.randbits(31) + 1
        self._hop_ended: tuple[float, float] | None = None

    def run(self) -> None:
        station, config = self._station, self._config
        station.expect_csi()
        wanted = config.sweeps or math.inf
        while True:
            began_s = time.monotonic()
            for link in self._links:
                if link.completed < wanted and self._meet(link):
                    self._sweep(link)
            present = [link for link in self._links if link.present]
            if present and all(link.completed >= wanted for link in present):
                break
            station.idle(began_s + max(config.interval_s, 0 if present else self._timing.dwell_s))
        station.report("finished")
        station.idle(math.inf)

    def _sweep(self, link: _Follower) -> None:
        station, channels = self._station, self._config.channels
        began_s = time.monotonic()
        missing = {}
        self._hop_ended = None
        for hop in range(len(channels)):
            reason = self._reason_to_skip(link, hop) or self._measure(link, hop)
            if reason:
                missing[hop] = reason
        if link.present:
            # Tells the responder that the last hop counted, and where to wait.
            self._send_to(link, link.meeting[0])
            link.completed += 1
        station.health.sweeps += 1
        station.report(
            "sweep",
            responder=link.name,
            sweep=link.sweep,
            hops=len(channels),
            measured=len(channels) - len(missing),
            missing=[[hop, str(channels[hop]), reason] for hop, reason in missing.items()],
            duration_s=time.monotonic() - began_s,
            complete=bool(link.present),
        )
        if link.present and len(missing) < len(channels):
            self._count_strikes(link, missing)
        link.sweep = (link.sweep + 1) & 0xFFFFFFFF

    def _reason_to_skip(self, link: _Follower, hop: int) -> str | None:
        if not link.present:
            return _LOST
        if hop not in self._station.allowed:
            refusal = self._station.radio.refusal(self._config.channels[hop])
            return f"{self._config.initiator} may not transmit: {refusal}"
        if not link.allowed >> hop & 1:
            return f"{link.name} may not transmit there"
        if link.strikes[hop] >= _STRIKES and (link.sweep + hop) % _RETRY_DEAD_EVERY:
            return link.reasons[hop]
        return None

    def _count_strikes(self, link: _Follower, missing: dict[int, str]) -> None:
        for hop, channel in enumerate(self._config.channels):
            where = {"responder": link.name, "channel": str(channel)}
            if hop not in missing:
                if link.strikes.pop(hop, 0) >= _STRIKES:
                    self._station.report("channel_back", **where)
            elif missing[hop] != _NO_CSI:
                link.strikes[hop] += 1
                link.reasons[hop] = missing[hop]
                if link.strikes[hop] == _STRIKES:
                    self._station.report("channel_dead", **where, reason=missing[hop])

    def _measure(self, link: _Follower, hop: int) -> str | None:
        """Take the responder to a hop and exchange probes. Returns why that failed, if it did."""
        silent_tries = 1 if link.strikes[hop] >= _STRIKES else _SILENT_TRIES
        for _ in range(_MOST_TRIES):
            self._send_to(link, hop)
            visit = self._visit
            tuned = self._station.tune(hop)
            replies, csi_missing = self._exchange(link, hop) if tuned else (0, False)
            if replies == self._config.exchanges:
                return None
            self._hop_ended = None
            answer = self._meet(link)
            if replies:
                return None
            if answer is None:
                return _LOST
            if not tuned:
                reason = f"{self._config.initiator} could not retune"
            elif answer.settled != visit:
                reason, link.clean_exchanges = _UNHEARD, 0
                continue
            elif answer.outcome == Outcome.RETUNE_FAILED:
                reason = f"{link.name} could not retune"
            else:
                reason = _NO_CSI if csi_missing or answer.outcome == Outcome.NO_CSI else _SILENT
            silent_tries -= 1
            if not silent_tries:
                break
        return reason

    def _send_to(self, link: _Follower, hop: int) -> None:
        """Start a visit. The order is not acknowledged: the first reply there does that."""
        self._next_visit()
        copies = _LEAVE_COPIES_IF_LOSSY if link.clean_exchanges < _CLEAN_EXCHANGES else 1
        for _ in range(copies):
            self._send(link, Kind.LEAVE, hop)
        if self._timing.drain_s:
            time.sleep(copies * self._timing.drain_s)

    def _exchange(self, link: _Follower, hop: int) -> tuple[int, bool]:
        """Ping-pong. Returns the number of replies with CSI, and whether any reply was heard."""
        station, timing = self._station, self._timing
        replies, any_reply, prompt_s = 0, False, None
        give_up_s = time.monotonic() + timing.dwell_s
        for exchange in range(1 << 16):
            self._send(link, Kind.PING, hop, exchange)
            sent_s = time.monotonic()
            if prompt_s is not None:
                station.health.reply_s.append(sent_s - prompt_s)
            elif exchange == 0 and self._hop_ended:
                tuning_s = station.radio.tuning_s - self._hop_ended[1]
                station.health.hop_overhead_s.append(sent_s - self._hop_ended[0] - tuning_s)
            prompt_s = None
            while True:
                heard = self._hear(link, sent_s + timing.reply_s)
                if heard is None:
                    if replies:
                        link.clean_exchanges = 0
                    break
                if heard.probe.kind == Kind.HERE and not (replies or heard.repeat):
                    break
                if heard.probe.kind != Kind.PONG or heard.probe.hop != hop:
                    continue
                any_reply = True
                if heard.record is None:
                    continue
                station.record(heard)
                replies += 1
                link.settled = self._visit
                link.clean_exchanges += 1
                link.heard_on(hop)
                if replies == self._config.exchanges:
                    self._hop_ended = heard.arrived_s, station.radio.tuning_s
                    return replies, True
                give_up_s = time.monotonic() + timing.dwell_s
                # A late reply counts, but only the newest probe's reply prompts the next.
                if heard.probe.exchange == exchange:
                    prompt_s = heard.arrived_s
                    break
            if time.monotonic() >= give_up_s:
                break
        return replies, any_reply

    def _meet(self, link: _Follower) -> Probe | None:
        """Find the responder where it was last heard or, failing that, anywhere in the plan."""
        timing = self._timing
        self._station.tidy_up()
        brief_s = _SEARCH_CALLS * timing.reply_s
        if link.present is False:
            answer = self._call(link, link.meeting[:1], brief_s)
        else:
            answer = self._call(link, link.meeting * _MEETING_ROUNDS, 1.5 * timing.dwell_s)
        began_s = time.monotonic()
        alone = not any(other.present for other in self._links if other is not link)
        if answer is None and (alone or began_s >= link.search_after_s):
            answer = self._call(link, self._station.allowed, brief_s)
            link.search_after_s = time.monotonic() + _SEARCH_PAUSE * (time.monotonic() - began_s)
        if answer is None and link.present is not False:
            self._station.report("responder_lost", responder=link.name)
        elif answer is not None and link.present is False:
            self._station.report("responder_found", responder=link.name)
        link.present = answer is not None
        return answer

    def _call(self, link: _Follower, hops: list[int], each_s: float) -> Probe | None:
        station = self._station
        self._next_visit()
        for hop in hops:
            tuned = station.tune(hop)
            give_up_s = time.monotonic() + each_s
            if not tuned:
                station.idle(time.monotonic() + self._timing.reply_s)
            while tuned and time.monotonic() < give_up_s:
                self._send(link, Kind.CALL, hop, fallback=hop)
                deadline_s = time.monotonic() + self._timing.reply_s
                while heard := self._hear(link, deadline_s):
                    if heard.probe.kind == Kind.ANSWER:
                        link.heard_on(hop)
                        link.allowed = heard.probe.allowed
                        return heard.probe
        return None

    def _send(
        self, link: _Follower, kind: Kind, hop: int, exchange: int = 0, fallback: int | None = None
    ) -> None:
        if fallback is None:
            fallback = link.meeting[0]
        self._station.send(
            Probe(
                kind, 0, link.index, link.sweep, hop, exchange, self._visit, link.settled, fallback
            )
        )

    def _hear(self, link: _Follower, deadline_s: float) -> Heard | None:
        """The responder's next probe in this visit. Those of earlier visits are dropped."""
        while heard := self._station.hear(deadline_s):
            probe = heard.probe
            if (probe.sender, probe.sweep, probe.visit) == (link.index, link.sweep, self._visit):
                return heard
            # The CSI of the answer that ended a call comes after the visit has moved on.
            self._station.health.stale += not heard.repeat
        return None

    def _next_visit(self) -> None:
        self._visit = self._visit % 0xFFFFFFFF + 1
