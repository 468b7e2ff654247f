"""NIC profiles: which faults to expect from a pair of cards."""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict


class Frozen(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class PartFaults(Frozen):
    """Each chain's phase is off by a random multiple of 2 pi / ``turns``."""

    turns: Literal[1, 2, 4] = 1
    turns_every_packet: bool = False


class Width(Frozen):
    """Tones and nominal filter of one channel width, sampled at ``x`` = tone / largest tone."""

    subcarrier: tuple[int, ...]
    x: tuple[float, ...]
    phase_rad: tuple[float, ...]
    gain_db: tuple[float, ...]

    def shape(self, subcarrier: np.ndarray) -> np.ndarray:
        """Both radios' filter on one packet, axes (tone,): odd in phase and even in gain."""
        from scipy.interpolate import CubicSpline

        x = np.r_[-np.array(self.x[::-1]), 0, self.x]
        phase_rad = np.r_[-np.array(self.phase_rad[::-1]), 0, self.phase_rad]
        gain_db = np.r_[self.gain_db[::-1], 0, self.gain_db]
        log_shape = CubicSpline(x, gain_db * np.log(10) / 20 + 1j * phase_rad)
        return np.exp(log_shape(np.clip(subcarrier / max(self.subcarrier), -1, 1)))


class Profile(Frozen):
    """One file of ``drivers_config/profiles``. ``widths`` is keyed by MHz: "20" and "40"."""

    version: Literal[1]
    name: str
    exact_gain: bool = False
    has_chain_delay: bool = False
    detection_delay_s: float = 0.0
    retune_s: float = 5e-3
    turnaround_s: float = 300e-6
    parts: dict[Literal["low", "high"], PartFaults] = {"low": PartFaults(), "high": PartFaults()}
    widths: dict[Literal["20", "40"], Width] = {}

    def faults(self, part: str) -> PartFaults:
        return self.parts.get("low" if part == "low" else "high", PartFaults())
