"""A simulated card: the faults it is born with, and what it reports for one packet."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, Protocol

import numpy as np

from bandsplice.io.profiles import load_profile
from bandsplice.model.constants import PARTS, part_of
from bandsplice.model.profiles import Profile
from bandsplice.simulation.paths import Paths
from bandsplice.simulation.seeds import complex_normal, stream
from bandsplice_capture.channels import SPACING_HZ
from bandsplice_capture.errors import InputError
from bandsplice_capture.nics import DEFAULT_NIC, NICS

CLOCK_WRAP_S = 2**32 * 1e-6
MOST_ANTENNAS = 3
Side = Literal["tx", "rx"]


class Hop(Protocol):
    """What a radio is tuned to. A ``Channel`` is one."""

    @property
    def center_hz(self) -> float: ...

    @property
    def width_mhz(self) -> int: ...


_DELAY_STEP_SHARE = 0.02
_PHASE_NOISE_RAD = 0.15
_WANDER, _WANDER_PERIOD_S = 0.2e-6, 600.0
_PAPER_DELAY_S = 960e-9
_GENERIC_GAIN_STD_DB = 2.0


@dataclass(frozen=True)
class Radio:
    """Its chains, filters and crystal follow from ``name`` and ``nic`` alone.

    Attributes:
        streams: how many of the antennas transmit; None = one on a card, else all.
        boot: a power-up. It sets the clock's start and the crystal's slow wander.
        clock_ppm, clock_start_s: None = drawn.
    """

    name: str
    nic: str = DEFAULT_NIC
    antennas: int = 1
    streams: int | None = field(default=None, kw_only=True)
    boot: int = field(default=0, kw_only=True)
    clock_ppm: float | None = field(default=None, kw_only=True)
    clock_start_s: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "nic", self.profile.name)
        if not 1 <= self.antennas <= MOST_ANTENNAS:
            raise InputError(f"a radio has 1 to {MOST_ANTENNAS} antennas, not {self.antennas}")
        if not 1 <= self.sending <= self.antennas:
            raise InputError(f"{self.antennas} antennas cannot send {self.streams} streams")

    @property
    def profile(self) -> Profile:
        return load_profile(self.nic)

    @property
    def is_card(self) -> bool:
        """Whether it has chains, filters and a clock, unlike ``ideal`` and ``generic``."""
        return self.nic in NICS

    @property
    def sending(self) -> int:
        if self.streams is not None:
            return self.streams
        return 1 if self.is_card else self.antennas

    @cached_property
    def clock_error(self) -> float:
        """The crystal's mean relative error, which carrier and timestamps share."""
        drawn_ppm = self._own("crystal").uniform(-5, 5)
        return 1e-6 * (drawn_ppm if self.clock_ppm is None else self.clock_ppm)

    @cached_property
    def reply_s(self) -> float:
        """The shortest time from hearing a probe to sending the answer."""
        return self.profile.turnaround_s * self._own("host").uniform(0.7, 0.8)

    def gained_s(self, time_s: np.ndarray | float) -> np.ndarray:
        """How far the clock has run ahead since time 0."""
        angle = 2 * np.pi * (np.asarray(time_s) / _WANDER_PERIOD_S + self._power_up[0])
        wander_s = _WANDER * _WANDER_PERIOD_S / (2 * np.pi) * np.sin(angle)
        return self.clock_error * np.asarray(time_s) + wander_s

    def timestamp_us(self, time_s: np.ndarray | float) -> np.ndarray:
        """The card's 32-bit microsecond counter."""
        start_s = self.clock_start_s
        if start_s is None:
            start_s = self._power_up[1] * CLOCK_WRAP_S
        return np.floor((start_s + time_s + self.gained_s(time_s)) * 1e6).astype(np.int64) % 2**32

    def subcarrier(self, width_mhz: int) -> np.ndarray:
        """The tones reported. A radio that is no card has 802.11n's."""
        return np.array(NICS[self.nic if self.is_card else DEFAULT_NIC].tones[width_mhz])

    def chain_delay_s(self, side: Side, part: str) -> np.ndarray:
        """Axes (antenna,)."""
        rng = self._own("delay", side, part)
        delay_s = rng.uniform(1e-9, 6e-9) + rng.uniform(-0.7e-9, 0.7e-9, MOST_ANTENNAS)
        return delay_s[: self.antennas] * self.is_card

    def tune(self, hop: Hop, rng: np.random.Generator) -> Tuning:
        """Lock the synthesiser, which lands on a new phase and may turn each chain."""
        turns = self.profile.parts[_part(hop)].turns
        turn = np.exp(2j * np.pi * rng.integers(turns, size=(2, self.antennas)) / turns)
        return Tuning(self, hop, rng.uniform(0, 2 * np.pi), turn[0], turn[1])

    @cached_property
    def _power_up(self) -> np.ndarray:
        return self._own("boot", self.boot).random(2)

    def _own(self, *keys: object) -> np.random.Generator:
        return stream("radio", self.nic, self.name, *keys)


class Tuning(NamedTuple):
    """One stay of a radio on one channel. The turns have axes (antenna,)."""

    radio: Radio
    hop: Hop
    phase_rad: float
    tx_turn: np.ndarray
    rx_turn: np.ndarray


def measure(
    sender: Tuning,
    receiver: Tuning,
    paths: Paths,
    time_s: float,
    rng: np.random.Generator,
    snr_db: float = 28.0,
) -> np.ndarray:
    """The CSI of one packet, axes (stream, receive antenna, tone), with no HT40 quarter turn.

    ``paths`` runs from sender to receiver at ``time_s``. Count time from the start of the run:
    a Unix time is too coarse for the carrier's phase.
    """
    subcarrier = receiver.radio.subcarrier(receiver.hop.width_mhz)
    air = paths.band(receiver.hop.center_hz, subcarrier * SPACING_HZ, np.zeros(1))
    return report(sender, receiver, paths, air, subcarrier, np.array([time_s]), rng, snr_db)[0]


def report(
    sender: Tuning,
    receiver: Tuning,
    paths: Paths,
    air: np.ndarray,
    subcarrier: np.ndarray,
    time_s: np.ndarray,
    rng: np.random.Generator,
    snr_db: float,
) -> np.ndarray:
    """Put both radios' faults on ``air``, axes (packet, sender antenna, receiver antenna, tone).

    The noise is the same on every band of a part, so a band in a fade has a lower SNR.
    """
    tx, rx, hop = sender.radio, receiver.radio, receiver.hop
    count, csi = len(air), air[:, : tx.sending, : rx.antennas]
    power = np.abs(paths.gain_at(hop.center_hz)) ** 2
    phase_rad = np.full(count, sender.phase_rad - receiver.phase_rad)
    if rx.is_card:
        scatter, faults = NICS[rx.nic].scatter, rx.profile.parts[_part(hop)]
        out = _chains(tx, "tx", hop.center_hz, hop.width_mhz) * sender.tx_turn[:, None]
        into = _chains(rx, "rx", hop.center_hz, hop.width_mhz) * receiver.rx_turn[:, None]
        csi = csi * out[: tx.sending, None] * into
        if faults.turns_every_packet:
            turn = rng.integers(faults.turns, size=(count, 1, rx.antennas, 1))
            csi = csi * np.exp(2j * np.pi * turn / faults.turns)
        phase_rad += 2 * np.pi * hop.center_hz * (tx.gained_s(time_s) - rx.gained_s(time_s))
        phase_rad += rng.normal(0, _PHASE_NOISE_RAD, count)
        # The receiver times itself on the packet, so the slope says nothing about the distance.
        delay_s = rx.profile.detection_delay_s - np.average(paths.delay_s[0, 0], weights=power)
        delay_s += scatter.delay_width_s[hop.width_mhz] * rng.uniform(-0.5, 0.5, count)
        stepped = rng.random(count) < _DELAY_STEP_SHARE
        delay_s += stepped * rng.uniform(*scatter.delay_step_s, count)
        chains = rx.antennas if scatter.gain_per_chain else 1
        gain_db = np.round(rng.normal(0, scatter.gain_std_db, (count, 1, chains, 1)))
    else:
        delay_s = rng.uniform(0, _PAPER_DELAY_S, count)
        gain_db = rng.normal(0, _GENERIC_GAIN_STD_DB, (count, 1, 1, 1))
        gain_db *= not rx.profile.exact_gain
    ramp = np.exp(
        1j * (phase_rad[:, None] - 2 * np.pi * np.outer(delay_s, subcarrier * SPACING_HZ))
    )
    noise_std = np.sqrt(paths.reference_power or power.sum()) * 10 ** (-snr_db / 20)
    noise = noise_std * complex_normal(rng, csi.shape)
    return (csi * ramp[:, None, None] + noise) * 10 ** (gain_db / 20)


@lru_cache(maxsize=4096)
def _chains(radio: Radio, side: Side, center_hz: float, width_mhz: int) -> np.ndarray:
    """One side's fixed response, axes (antenna, tone): delay, phase, slow ripple and filter."""
    part, subcarrier = part_of(center_hz), radio.subcarrier(width_mhz)
    freq_hz = center_hz + subcarrier * SPACING_HZ
    draws = radio._own("chain", side, part).random((4, MOST_ANTENNAS, 1))[:, : radio.antennas]
    phase, level, ripple_phase, ripple_period = draws
    ripple = 0.03 * np.exp(2j * np.pi * (ripple_phase - freq_hz / (2e8 + 3e8 * ripple_period)))
    chain = np.exp(2j * np.pi * (phase - radio.chain_delay_s(side, part)[:, None] * freq_hz))
    chain *= 10 ** ((2 * level - 1) / 20) * (1 + ripple)

    # The profile's shape is that of both ends together; each end has about half, and a bend.
    rng = radio._own("filter", side, part, width_mhz)
    nominal = radio.profile.widths["20" if width_mhz == 20 else "40"].shape(subcarrier)
    x = subcarrier / subcarrier.max()
    bend = 0.03 * complex_normal(rng, 3) @ np.array([x, x**2, x**3])
    return chain * nominal ** rng.uniform(0.35, 0.65) * np.exp(bend)


def _part(hop: Hop) -> Literal["low", "high"]:
    return "low" if part_of(hop.center_hz) == PARTS[0] else "high"
