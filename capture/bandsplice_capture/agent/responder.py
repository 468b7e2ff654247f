"""The end that follows: it answers, goes where it is sent, and goes back if nobody comes."""

from __future__ import annotations

import time

from bandsplice_capture.agent.probes import Kind, Outcome, Probe
from bandsplice_capture.agent.station import Heard, Station

_GOLDEN_SHARE = 0.618034
_RETUNE_ALLOWANCE_S = 0.02
_MOST_HELD = 64


class Responder:
    def __init__(self, station: Station) -> None:
        self._station = station
        config = station.config
        self._dwell_s = config.timing.dwell_s
        # Long enough for the initiator to have searched every channel.
        search_s = len(config.channels) * (3 * config.timing.reply_s + _RETUNE_ALLOWANCE_S)
        self._lost_s = config.interval_s + 10 * self._dwell_s + search_s
        self._fallback = station.allowed[0]
        self._moves = 0
        self._sweep: int | None = None
        self._visit: int | None = None
        self._outcome = Outcome.SILENCE
        self._retunes_at_first_ping: int | None = None
        self._held: list[Heard] = []

    def run(self) -> None:
        station = self._station
        station.expect_csi()
        station.tune(self._fallback)
        addressed_s = working_s = time.monotonic()
        while True:
            heard = station.hear(addressed_s + self._dwell_s)
            if heard is not None:
                probe = heard.probe
                # Calls prove nothing: they go on for ever where the answers do not get through.
                if probe.kind not in (Kind.CALL, Kind.ANSWER):
                    working_s = heard.arrived_s
                if probe.receiver == station.index and probe.sender == 0:
                    self._obey(heard)
                    addressed_s = time.monotonic()
                    if probe.kind != Kind.CALL:
                        continue
                elif time.monotonic() < addressed_s + self._dwell_s:
                    continue
            station.tidy_up()
            if time.monotonic() - working_s > self._lost_s:
                self._fallback = self._elsewhere()
                working_s = time.monotonic()
            station.tune(self._fallback)
            addressed_s = time.monotonic()

    def _obey(self, heard: Heard) -> None:
        station, probe = self._station, heard.probe
        self._fallback = probe.fallback
        if probe.kind == Kind.PING:
            self._pong(heard)
        self._release(probe)
        if heard.repeat:
            return
        if probe.kind == Kind.CALL:
            station.send(
                self._reply(probe, Kind.ANSWER)._replace(
                    settled=self._visit or 0,
                    outcome=self._outcome,
                    allowed=sum(1 << hop for hop in station.allowed),
                )
            )
        elif probe.kind == Kind.LEAVE:
            self._begin(probe)
            if station.radio.channel == station.config.channels[probe.hop]:
                return
            if station.tune(probe.hop):
                station.send(self._reply(probe, Kind.HERE))
            else:
                self._outcome = Outcome.RETUNE_FAILED
                station.tune(self._fallback)

    def _begin(self, probe: Probe) -> None:
        if probe.visit != self._visit:
            self._visit, self._outcome = probe.visit, Outcome.SILENCE
            self._retunes_at_first_ping = None

    def _pong(self, heard: Heard) -> None:
        station, probe = self._station, heard.probe
        self._begin(probe)
        if heard.record is None:
            self._outcome = max(self._outcome, Outcome.NO_CSI)
            return
        # A retune draws a new phase, so one visit's records must all come from one tuning.
        retunes = station.radio.counts.retunes
        if self._retunes_at_first_ping not in (None, retunes):
            return
        if station.config.channels[probe.hop] != station.radio.channel:
            station.health.stale += 1
            return
        station.send(self._reply(probe, Kind.PONG))
        station.health.reply_s.append(time.monotonic() - heard.arrived_s)
        self._outcome, self._retunes_at_first_ping = Outcome.REPLIED, retunes
        self._held = [*self._held[1 - _MOST_HELD :], heard]

    def _release(self, probe: Probe) -> None:
        """Record a visit once the initiator has had a reply in it.

        Until then the initiator may come back for another try, after a retune, and the two
        tries would pass for one.
        """
        held, self._held = self._held, []
        for heard in held:
            if heard.probe.visit == probe.settled:
                self._station.record(heard)
                self._station.health.sweeps += heard.probe.sweep != self._sweep
                self._sweep = heard.probe.sweep
            elif heard.probe.visit == probe.visit:
                self._held.append(heard)

    def _reply(self, probe: Probe, kind: Kind) -> Probe:
        return Probe(kind, self._station.index, 0, *probe[3:9])

    def _elsewhere(self) -> int:
        """Another channel to wait on, far from the last, since dead channels come in blocks."""
        self._moves += 1
        allowed = self._station.allowed
        return allowed[int(self._moves * _GOLDEN_SHARE % 1 * len(allowed))]
