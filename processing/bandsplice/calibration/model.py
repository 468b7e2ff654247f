"""What a calibration holds, and its JSON file."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from bandsplice.io.outputs import replacing
from bandsplice.io.textfiles import read_json, validate
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.model.table import PacketTable
from bandsplice_capture.errors import InputError

FORMAT, VERSION = "bandsplice-calibration", 1
LONGEST_M = 450.0

_Seconds = Annotated[float, Field(ge=-1e-5, le=1e-5)]
_Spread = Annotated[float, Field(ge=0, le=1e3)]
_Radians = Annotated[float, Field(ge=-1e3, le=1e3)]
_Hertz = Annotated[float, Field(gt=0, le=1e12)]
_SAME_CHANNEL_HZ = 1e3


class _Frozen(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Shape(_Frozen):
    """Both radios' filters in one direction, with no mean gain, phase or delay."""

    subcarrier: tuple[Annotated[int, Field(ge=-(1 << 15), le=1 << 15)], ...] = Field(min_length=1)
    gain_db: tuple[Annotated[float, Field(ge=-100, le=100)], ...]
    phase_rad: tuple[_Radians, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not len(self.subcarrier) == len(self.gain_db) == len(self.phase_rad):
            raise ValueError("subcarrier, gain_db and phase_rad differ in length")
        if any(later <= earlier for earlier, later in pairwise(self.subcarrier)):
            raise ValueError("subcarrier must ascend")
        return self

    def at(self, subcarrier: np.ndarray) -> np.ndarray:
        """Axes (tone,); NaN for a tone that was not calibrated."""
        index = np.minimum(np.searchsorted(self.subcarrier, subcarrier), len(self.subcarrier) - 1)
        value = 10 ** (np.array(self.gain_db) / 20) * np.exp(1j * np.array(self.phase_rad))
        return np.where(np.array(self.subcarrier)[index] == subcarrier, value[index], np.nan)


class Chain(_Frozen):
    """The hardware between two antennas, in one part of the spectrum and at one width.

    On the channel centred at f, it multiplies the two-way product at the centre by

        exp(j phase_rad + j channel_phase_rad - j 4 pi delay_s (f - reference_hz))

    ``delay_s`` is the mean of the two directions' delays. Each packet has a delay and phase of
    its own, so only that mean can be measured, and only it reaches a range.
    """

    antennas: tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]]
    part: Literal["low", "high"]
    width_mhz: Literal[20, 40]
    delay_s: _Seconds
    delay_std_s: _Spread
    repeatability_s: _Spread
    residual_rad: _Spread
    shape_error_db: float
    reference_hz: _Hertz
    phase_rad: _Radians
    center_hz: tuple[_Hertz, ...] = Field(min_length=1)
    channel_phase_rad: tuple[_Radians, ...]
    forward: Shape
    reverse: Shape

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.center_hz) != len(self.channel_phase_rad):
            raise ValueError("center_hz and channel_phase_rad differ in length")
        return self

    def response(self, center_hz: np.ndarray, subcarrier: np.ndarray) -> np.ndarray:
        """Axes (band, direction, tone), the two-way phase on the reverse; NaN where not covered."""
        apart_hz = np.abs(center_hz[:, None] - np.array(self.center_hz))
        phase_rad = self.phase_rad + np.array(self.channel_phase_rad)[apart_hz.argmin(axis=1)]
        phase_rad -= 4 * np.pi * self.delay_s * (center_hz - self.reference_hz)
        turn = np.exp(1j * np.outer(phase_rad, [0, 1]))
        turn[apart_hz.min(axis=1) > _SAME_CHANNEL_HZ] = np.nan
        return turn[:, :, None] * np.stack(
            [self.forward.at(subcarrier), self.reverse.at(subcarrier)]
        )


class Standard(_Frozen):
    """One recording of known length: a cable if it has a velocity factor, else a line of sight.

    ``residual_m`` is what the calibration reads on it, less the truth.
    """

    length_m: float = Field(ge=0, le=LONGEST_M)
    velocity_factor: float | None = Field(default=None, gt=0, le=1)
    sweeps: int = Field(default=0, ge=0)
    residual_m: float = 0.0

    @property
    def delay_s(self) -> float:
        return self.length_m / ((self.velocity_factor or 1.0) * LIGHT_M_S)


class Calibration(_Frozen):
    """The delay, phase and filter shapes of one pair of radios; see docs/calibration.md."""

    format: Literal["bandsplice-calibration"] = "bandsplice-calibration"
    version: Literal[1] = 1
    date: AwareDatetime
    nic: str
    initiator: str
    responder: str
    initiator_mac: str = ""
    responder_mac: str = ""
    spacing_hz: _Hertz
    timing: Literal["instant", "stamped", "ping-pong", "paced"]
    clock_error: float = Field(ge=-1e-3, le=1e-3)
    turnaround_bias_s: _Spread
    standards: tuple[Standard, ...] = Field(min_length=1)
    warnings: tuple[str, ...] = ()
    chains: tuple[Chain, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({(c.antennas, c.part, c.width_mhz) for c in self.chains}) < len(self.chains):
            raise ValueError("two chains have the same antennas, part and width")
        return self

    @property
    def link_name(self) -> str:
        return link_name(self.initiator, self.responder)

    def save(self, path: str | os.PathLike[str]) -> None:
        text = json.dumps(self.model_dump(mode="json"), indent=1)
        # One line to each list of numbers.
        text = re.sub(r"\[\n[-+.,\deE\s]+\]", lambda found: json.dumps(json.loads(found[0])), text)
        with replacing(Path(path)) as partial:
            partial.write_text(text + "\n", encoding="utf-8")

    def chain(self, antennas: tuple[int, int], part: str, width_mhz: int) -> Chain | None:
        key = (antennas, part, width_mhz)
        return next((c for c in self.chains if (c.antennas, c.part, c.width_mhz) == key), None)

    def other_cards(self, macs: Mapping[str, str]) -> str | None:
        """A message if a host, by name, now has another card than was calibrated."""
        for name, old in (
            (self.initiator, self.initiator_mac),
            (self.responder, self.responder_mac),
        ):
            new = macs.get(name, "")
            if old and new and old.lower() != new.lower():
                return f"{name!r} was calibrated with card {old} and now has {new}; calibrate again"
        return None

    def for_link(self, packets: PacketTable) -> Calibration:
        """This calibration as the link sees it, which may have the two roles exchanged.

        Radios without names, as in a bare packet table, are taken to be the right ones.
        """
        if packets.nic.strip().lower() != self.nic:
            raise InputError(f"the calibration is for {self.nic} radios, not {packets.nic}")
        if abs(packets.spacing_hz / self.spacing_hz - 1) > 1e-6:
            raise InputError(
                f"the calibration's tones are {self.spacing_hz:g} Hz apart, "
                f"not {packets.spacing_hz:g} Hz"
            )
        mine, theirs = (self.initiator, self.responder), (packets.initiator, packets.responder)
        if all(a == b or not a or not b for a, b in zip(mine, theirs, strict=True)):
            return self
        if mine != theirs[::-1]:
            raise InputError(
                f"the calibration is for the radios {link_name(*mine)}, not {link_name(*theirs)}; "
                "every pair of radios needs its own"
            )
        turned = (
            c.model_copy(
                update={"antennas": c.antennas[::-1], "forward": c.reverse, "reverse": c.forward}
            )
            for c in self.chains
        )
        return self.model_copy(
            update={
                "initiator": self.responder,
                "responder": self.initiator,
                "initiator_mac": self.responder_mac,
                "responder_mac": self.initiator_mac,
                "clock_error": -self.clock_error,
                "chains": tuple(turned),
            }
        )


def link_name(initiator: str, responder: str) -> str:
    return f"{initiator!r} and {responder!r}" if initiator or responder else "(unnamed)"


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a file written by ``bandsplice calibrate`` or `Calibration.save`."""
    fields = read_json(Path(path))
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise InputError(f"{path} is not a calibration; make one with `bandsplice calibrate`")
    version = fields.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: version: expected {VERSION}, not {version!r}")
    if version > VERSION:
        raise InputError(
            f"{path} is a calibration of version {version}, and this bandsplice reads version "
            f"{VERSION}; upgrade bandsplice"
        )
    return validate(Calibration, fields, path)


def pick_calibration(
    calibrations: Sequence[Calibration], packets: PacketTable
) -> Calibration | None:
    """The calibration of the packets' link. None only if there are none to choose from."""
    if len(calibrations) <= 1:
        return calibrations[0].for_link(packets) if calibrations else None
    link = (packets.initiator, packets.responder)
    if not all(link):
        raise InputError("the recording does not name its radios, so give it one calibration only")
    for wanted in (link, link[::-1]):
        found = [c for c in calibrations if (c.initiator, c.responder) == wanted]
        if any(other != found[0] for other in found[1:]):
            raise InputError(f"{len(found)} calibrations are for {link_name(*wanted)}; give one")
        if found:
            return found[0].for_link(packets)
    known = "; ".join(link_name(c.initiator, c.responder) for c in calibrations)
    raise InputError(f"no calibration is for the radios {link_name(*link)}; they are for {known}")


@dataclass(frozen=True)
class CalibrationSet:
    """The calibrations of several links."""

    calibrations: tuple[Calibration, ...]

    def pick(self, packets: PacketTable) -> Calibration | None:
        return pick_calibration(self.calibrations, packets)


def load_calibrations(paths: Iterable[str | os.PathLike[str]]) -> CalibrationSet:
    return CalibrationSet(tuple(map(load_calibration, paths)))
