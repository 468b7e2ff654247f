"""Whole sweeps: hopping, the ping-pong of probes, loss, and the truth."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bandsplice.model.table import PacketTable
from bandsplice.planning.plan import HopPlan, hop_time_s, load_plan
from bandsplice.simulation.paths import Paths, Point, Scene
from bandsplice.simulation.radio import CLOCK_WRAP_S, Hop, Radio, report
from bandsplice.simulation.seeds import stream
from bandsplice_capture.channels import SPACING_HZ
from bandsplice_capture.errors import InputError

START_UNIX_S = 1_700_000_000.0
_FALSE_STEP_S = 1 / 32768
_LATE_SHARE, _LATE_S = 0.02, 1e-3


class PaperBand(NamedTuple):
    center_hz: float
    width_mhz: int = 20


@dataclass(frozen=True)
class PaperPlan:
    """The paper's 16 bands of 65 tones, in 2-2.19 and 5-5.19 GHz, with one exchange on each.

    It gives no centres. These are unevenly spaced, since even ones would alias within metres.
    With ``center_tone_back`` the reply holds tone 0 alone, as in the paper.
    """

    center_tone_back: bool = True
    exchanges: int = 1
    name: str = "paper"
    channels: tuple[PaperBand, ...] = tuple(
        PaperBand(1e6 * mhz)
        for group in (
            (2010, 2031, 2060, 2080, 2107, 2130, 2158, 2180),
            (5010, 5037, 5058, 5088, 5108, 5133, 5154, 5180),
        )
        for mhz in group
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedSweep:
    """One sweep's packets, in the order sent, and the truth at its middle.

    ``paths`` runs from initiator to responder. ``time_s`` is Unix time. ``position_m`` is
    the initiator's, where there is a floor plan.
    """

    packets: PacketTable
    paths: Paths
    sweep: int
    time_s: float
    position_m: Point | None

    @property
    def range_m(self) -> float:
        return self.paths.range_m


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulation:
    """A scene seen through radios. Any sweep can be made alone, and is always the same.

    Attributes:
        streams: transmitting antennas; None = one on a card, all on ``ideal`` and ``generic``.
        snr_db: per tone, against the summed power of the paths (1 on a ``PaperLink``).
        loss: the chance that a frame is lost. A lost probe gets no reply.
        clock_ppm: crystal errors by radio name, in place of the radios' own.
        clock_wrap: the cards' 32-bit clocks wrap within the first sweep.
        false_steps: the share of timestamps that are 30.5 us late.
        sent_times: also report when each packet left.
        period_s: time from one round of sweeps to the next; None = back to back.
    """

    scene: Scene
    nic: str = "ideal"
    plan: HopPlan | PaperPlan = field(default_factory=load_plan)
    seed: int = 0
    antennas: int = 1
    streams: int | None = None
    snr_db: float = 28.0
    loss: float = 0.0
    clock_ppm: Mapping[str, float] = field(default_factory=dict)
    clock_wrap: bool = False
    false_steps: float = 0.0
    sent_times: bool = False
    period_s: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.loss < 1:
            raise InputError(f"the loss must be at least 0 and below 1, not {self.loss}")
        if not self.snr_db >= -100:
            raise InputError(f"the SNR must be at least -100 dB, not {self.snr_db}")
        if self._first.is_card and isinstance(self.plan, PaperPlan):
            raise InputError(f"{self.nic} cards cannot tune to the paper's bands; choose a plan")
        if self.period_s is not None and not self._round_s <= self.period_s <= 86400:
            raise InputError(
                f"the period must be from {self._round_s:.3f} s, which one round of sweeps "
                f"takes, to a day; not {self.period_s}"
            )

    @cached_property
    def radios(self) -> dict[str, Radio]:
        names = (self.scene.initiator, *self.scene.responders)
        wrap_at_s = stream("wrap", self.seed).uniform(
            0, 0.005 * len(self.plan.channels), len(names)
        )
        return {
            name: Radio(
                name,
                self.nic,
                self.antennas,
                streams=self.streams,
                boot=self.seed,
                clock_ppm=self.clock_ppm.get(name),
                clock_start_s=CLOCK_WRAP_S - at_s if self.clock_wrap else None,
            )
            for name, at_s in zip(names, wrap_at_s, strict=True)
        }

    @property
    def sweep_time_s(self) -> float:
        return len(self.plan.channels) * self._hop_s

    def sweeps(self, count: int, start: int = 0) -> Iterator[SimulatedSweep]:
        """``count`` sweeps of every link, the responders taking turns."""
        for index in range(start, start + count):
            for responder in self.scene.responders:
                yield self.sweep(index, responder)

    def sweep(self, index: int = 0, responder: str | None = None) -> SimulatedSweep:
        scene = self.scene
        responder = responder or scene.responders[0]
        start_s = index * (self.period_s or self._round_s)
        start_s += scene.responders.index(responder) * self.sweep_time_s
        rng = stream("sweep", self.seed, scene.initiator, responder, index)
        channels: Sequence[Hop] = self.plan.channels
        hops = [
            self._hop(hop, responder, index, start_s + n * self._hop_s, rng)
            for n, hop in enumerate(channels)
        ]
        csi, time_s, reverse, exchange = (np.concatenate(c) for c in zip(*hops, strict=True))
        hop = np.repeat(np.arange(len(hops)), [len(columns[0]) for columns in hops])
        here, there = self._first, self.radios[responder]
        heard_s = sent_s = None
        if here.is_card:
            late_s = _FALSE_STEP_S * (rng.random(len(time_s)) < self.false_steps)
            heard_s = _stamps_s(reverse, here, there, time_s + late_s)
            sent_s = _stamps_s(reverse, there, here, time_s) if self.sent_times else None
        middle_s = start_s + (self.sweep_time_s + here.profile.retune_s) / 2
        return SimulatedSweep(
            packets=PacketTable(
                csi=csi,
                subcarrier=self._subcarrier,
                spacing_hz=SPACING_HZ,
                center_hz=np.array([c.center_hz for c in channels])[hop],
                reverse=reverse,
                sweep=np.full(len(hop), index),
                time_s=heard_s,
                sent_time_s=sent_s,
                hop=hop,
                exchange=exchange,
                host_time_s=START_UNIX_S + time_s,
                nic=here.nic,
                initiator=scene.initiator,
                responder=responder,
            ),
            paths=self._paths(responder, index, middle_s),
            sweep=index,
            time_s=START_UNIX_S + middle_s,
            position_m=scene.position_m(scene.initiator, middle_s),
        )

    def _hop(
        self, hop: Hop, responder: str, index: int, start_s: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """CSI, true time, direction and exchange number of each packet that arrives."""
        here, there = self._first.tune(hop, rng), self.radios[responder].tune(hop, rng)
        after_s, reverse, exchange = self._ping_pong(there.radio, rng)
        time_s, paths = start_s + after_s, self._paths(responder, index, start_s)
        tones = self._tones(hop)
        air = paths.band(hop.center_hz, tones * SPACING_HZ, after_s)
        csi = np.full(air.shape, np.nan, complex)
        for sender, receiver, rows, source, target in (
            (here, there, ~reverse, air, csi),
            (there, here, reverse, air.swapaxes(1, 2), csi.swapaxes(1, 2)),
        ):
            target[rows, : sender.radio.sending] = report(
                sender, receiver, paths, source[rows], tones, time_s[rows], rng, self.snr_db
            )
        if isinstance(self.plan, PaperPlan) and self.plan.center_tone_back:
            csi[reverse] = np.where(tones == 0, csi[reverse], np.nan)
        wide = np.full((*csi.shape[:3], len(self._subcarrier)), np.nan, complex)
        wide[..., np.searchsorted(self._subcarrier, tones)] = csi
        return wide, time_s, reverse, exchange

    def _ping_pong(
        self, responder: Radio, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each end answers the other after a delay; after a loss the initiator times out."""
        profile, timed = self._first.profile, self._first.is_card
        now_s = profile.retune_s * (rng.uniform(0.9, 1.1) if timed else 1)
        shape = (self.plan.exchanges, 2)
        wait_s = np.array([responder.reply_s, self._first.reply_s])
        wait_s = wait_s + rng.exponential(0.2 * profile.turnaround_s, shape)
        wait_s += (rng.random(shape) < _LATE_SHARE) * rng.exponential(_LATE_S, shape)
        lost = rng.random(shape) < self.loss
        # Past this the next retune has begun.
        end_s = self._hop_s + 0.5 * profile.retune_s if timed else math.inf
        rows = []
        for exchange in range(self.plan.exchanges):
            reply_s = now_s + timed * wait_s[exchange, 0]
            if not lost[exchange, 0] and now_s < end_s:
                rows.append((now_s, False, exchange))
            if not lost[exchange].any() and reply_s < end_s:
                rows.append((reply_s, True, exchange))
            pause_s = 2 * profile.turnaround_s if lost[exchange].any() else wait_s[exchange, 1]
            now_s = reply_s + timed * pause_s
        table = np.array(rows, float).reshape(-1, 3)
        return table[:, 0], table[:, 1].astype(bool), table[:, 2].astype(int)

    def _paths(self, responder: str, index: int, time_s: float) -> Paths:
        # A redrawn channel starts afresh, so its motion counts from its own sweep.
        if getattr(self.scene, "redraw", False):
            time_s -= index * (self.period_s or self._round_s)
        return self.scene.paths(
            self.scene.initiator, responder, time_s, antennas=self.antennas, sweep=index
        )

    def _tones(self, hop: Hop) -> np.ndarray:
        if isinstance(self.plan, PaperPlan):
            return np.arange(-32, 33)
        return self._first.subcarrier(hop.width_mhz)

    @cached_property
    def _subcarrier(self) -> np.ndarray:
        return np.unique(np.concatenate([self._tones(hop) for hop in self.plan.channels]))

    @property
    def _first(self) -> Radio:
        return self.radios[self.scene.initiator]

    @property
    def _hop_s(self) -> float:
        return hop_time_s(self._first.profile, self.plan.exchanges)

    @property
    def _round_s(self) -> float:
        return self.sweep_time_s * len(self.scene.responders)


def _stamps_s(mine: np.ndarray, one: Radio, other: Radio, time_s: np.ndarray) -> np.ndarray:
    return 1e-6 * np.where(mine, one.timestamp_us(time_s), other.timestamp_us(time_s))
