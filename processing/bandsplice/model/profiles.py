"""NIC profiles: which faults to expect from a pair of cards."""

from __future__ import annotations

from functools import cache
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from bandsplice.io.resources import drivers_config
from bandsplice.io.textfiles import read_toml, validate
from bandsplice_capture.errors import InputError


class _Frozen(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class PartFaults(_Frozen):
    """Each chain's phase is off by a random multiple of 2 pi / ``turns``."""

    turns: Literal[1, 2, 4] = 1
    turns_every_packet: bool = False


class Width(_Frozen):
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


class Profile(_Frozen):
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


def profile_names() -> list[str]:
    return sorted(path.stem for path in (drivers_config() / "profiles").glob("*.toml"))


@cache
def load_profile(name: str) -> Profile:
    key = name.strip().lower()
    if key not in profile_names():
        raise InputError(f"unknown NIC profile {name!r}; choose from {', '.join(profile_names())}")
    path = drivers_config() / "profiles" / f"{key}.toml"
    return validate(Profile, read_toml(path), path)
