"""The physics of a virtual room: its own clock, and each frame's CSI as a card would log it."""

from __future__ import annotations

import math
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bandsplice.simulation import Paths, Radio, Room, Tuning
from bandsplice.simulation.radio import report
from bandsplice.simulation.routes import Route
from bandsplice.simulation.seeds import stream
from bandsplice.simulation.virtual.spec import RoomSpec, Truth
from bandsplice_capture.agent import probes
from bandsplice_capture.channels import SPACING_HZ, Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.nics import NICS
from bandsplice_capture.radio import frames

_AMPLITUDE_AT_1_M = 10 ** (-35 / 20)
_SWEEPS_REMEMBERED = 20_000
# Paths are carried forward by their rates for this long, and then traced again.
_PATHS_LAST_S = 0.02


@dataclass
class _Span:
    floor: Room
    first_s: float
    last_s: float


class _Air(NamedTuple):
    """One pair's paths at ``time_s``, and their response (1, antenna, antenna, tone) then."""

    channel: Channel
    time_s: float
    paths: Paths
    response: np.ndarray


class RoomModel:
    """Within a sweep, the room's time advances by what retunes and replies take on real cards.

    It ignores how long this machine takes, so timestamps, carrier phases and motion agree with
    each other under any load. Between sweeps it catches up with ``clock``, so that it also agrees
    with the agents' host times.
    """

    def __init__(self, spec: RoomSpec, clock: Callable[[], float] = time.monotonic) -> None:
        if spec.nic not in NICS:
            raise InputError(f"a virtual card is {' or '.join(NICS)}, not {spec.nic!r}")
        self._spec = spec
        self._floor = spec.room()
        self._radios = {
            name: Radio(name, spec.nic, spec.antennas, boot=spec.seed) for name in spec.positions_m
        }
        self._rng = stream("virtual room", spec.seed)
        self._clock, self._opened_s = clock, clock()
        self._now_s = 0.0
        self._free_s = dict.fromkeys(self._radios, 0.0)
        self._tunings: dict[str, tuple[Channel, Tuning]] = {}
        self._airs: dict[tuple[str, str], _Air] = {}
        self._spans: OrderedDict[tuple[str, str, int], _Span] = OrderedDict()
        self._sweep: tuple[int, int] | None = None
        self._numbers: dict[str, int] = {}
        self._span: _Span | None = None
        self._probe: probes.Probe | None = None

    def walk(self, name: str, points_m: Sequence[Sequence[float]], speed_m_s: float) -> None:
        if name not in self._radios:
            raise InputError(f"the virtual room holds {', '.join(self._radios)}, but no {name!r}")
        route = Route.through(points_m, speed_m_s, self._elapsed_s())
        self._floor = replace(self._floor, routes={**self._floor.routes, name: route})
        self._airs.clear()
        self._sweep = None

    def truth(self, initiator: str, responder: str, sweep: int) -> Truth | None:
        span = self._spans.get((initiator, responder, sweep))
        if span is None:
            return None
        middle_s = (span.first_s + span.last_s) / 2
        here_m, there_m = (span.floor.position_m(name, middle_s) for name in (initiator, responder))
        return Truth(math.dist(here_m, there_m), here_m)

    def tune(self, radio: str, channel: Channel) -> float:
        card = self._radios[radio]
        self._tunings[radio] = channel, card.tune(channel, self._rng)
        retune_s = card.profile.retune_s * self._rng.uniform(0.9, 1.1)
        self._free_s[radio] += retune_s
        # On a fast machine the room would otherwise run ahead of the hosts.
        return max(retune_s, self._free_s[radio] - self._elapsed_s())

    def transmit(self, sender: str, frame: bytes) -> None:
        self._probe = probe = probes.peek(frames.payload_of(frame) or b"")
        if probe:
            self._numbers[sender] = probe.sender
        if probe and probe.sender == 0 and (probe.receiver, probe.sweep) != self._sweep:
            self._now_s = max(self._now_s, self._elapsed_s())
            if probe.kind == probes.Kind.PING:
                self._sweep, self._span = (probe.receiver, probe.sweep), None
        card = self._radios[sender]
        wait_s = card.reply_s + self._rng.exponential(0.2 * card.profile.turnaround_s)
        self._now_s = self._free_s[sender] = max(self._now_s, self._free_s[sender]) + wait_s

    def receive(self, sender: str, receiver: str, frame: bytes) -> bytes:
        now_s = self._now_s
        self._free_s[receiver] = max(self._free_s[receiver], now_s)
        measuring = self._is_measuring(receiver)
        if measuring:
            self._note_sweep(sender, receiver)
        (channel, out), (_, into) = self._tunings[sender], self._tunings[receiver]
        subcarrier = into.radio.subcarrier(channel.width_mhz)
        paths, response = self._between(sender, receiver, channel, subcarrier, measuring)
        reported = report(
            out, into, paths, response, subcarrier, np.array([now_s]), self._rng, self._spec.snr_db
        )
        csi = _AMPLITUDE_AT_1_M * reported.swapaxes(1, 2)
        time_us = into.radio.timestamp_us(now_s)
        nic = NICS[self._spec.nic]
        return nic.codec.encode(
            csi,
            time_us,
            channel.primary_mhz,
            channel.width_mhz,
            frames=[frame],
        )[0]

    def _between(
        self, sender: str, receiver: str, channel: Channel, subcarrier: np.ndarray, measuring: bool
    ) -> tuple[Paths, np.ndarray]:
        """Following motion is most of the work, so it is done only for CSI that gets recorded."""
        first, second = sorted((sender, receiver))
        moving, offset_hz = measuring and self._floor.moving, subcarrier * SPACING_HZ
        air = self._airs.get((first, second))
        if air is None or (moving and self._now_s - air.time_s > _PATHS_LAST_S):
            time_s = self._now_s
            paths = self._floor.paths(first, second, time_s, antennas=self._spec.antennas)
            air = None
        else:
            time_s, paths = air.time_s, air.paths
        if air is None or moving or air.channel != channel:
            response = paths.band(channel.center_hz, offset_hz, np.array([self._now_s - time_s]))
            air = self._airs[first, second] = _Air(channel, time_s, paths, response)
        if sender == first:
            return air.paths, air.response
        return air.paths.swapped(), air.response.swapaxes(1, 2)

    def _is_measuring(self, receiver: str) -> bool:
        probe = self._probe
        if probe is None or probe.kind not in (probes.Kind.PING, probes.Kind.PONG):
            return False
        return self._numbers.get(receiver) == probe.receiver

    def _note_sweep(self, sender: str, receiver: str) -> None:
        """A sweep lasts from its first reply to its last."""
        probe = self._probe
        if probe is None or (probe.sender, probe.sweep) != self._sweep:
            return
        key = (receiver, sender, probe.sweep)
        if self._span is None:
            self._span = self._spans[key] = _Span(self._floor, self._now_s, self._now_s)
            self._spans.move_to_end(key)
            if len(self._spans) > _SWEEPS_REMEMBERED:
                self._spans.popitem(last=False)
        self._span.last_s = self._now_s

    def _elapsed_s(self) -> float:
        return self._clock() - self._opened_s
