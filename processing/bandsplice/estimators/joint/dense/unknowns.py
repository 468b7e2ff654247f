"""What is fitted to a sub-band: the alignment of its bands, and the room's variances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bandsplice.estimators.joint.dense import profile

_NS = 1e-9


@dataclass(frozen=True, eq=False)
class Alignment:
    """Turns bands into H0(f) = H(f) exp(j 2 pi f onset_s), whose first arrival is at delay 0.

    H0 = value exp(log_gain + j (2 pi center_hz onset_s + turn_rad + slip_rad + 2 pi offset_hz
    delay_s)). ``turn_rad`` is a whole number of the cards' turns; ``slip_rad`` is phase noise.
    ``bend`` takes out the error that all bands' filters share: a tilt in gain and a parabola in
    phase. Overlapping bands cannot show these, and would add them up.
    Arrays have axes (band,). ``cost`` is the negative log likelihood, up to a constant.
    """

    onset_s: float
    delay_s: np.ndarray
    turn_rad: np.ndarray
    slip_rad: np.ndarray
    log_gain: np.ndarray
    cost: float = np.inf
    bend: tuple[float, float] = (0.0, 0.0)

    def shifted(self, shift_s: float) -> Alignment:
        """The same response with the onset marked ``shift_s`` later."""
        return replace(self, onset_s=self.onset_s + shift_s, delay_s=self.delay_s + shift_s)

    def stepped(self, step: np.ndarray, onset_s: float = 0.0) -> Alignment:
        """After a ``step`` of the unknowns of `newton`, and one of the onset."""
        delay_ns, log_gain, slip_rad = step[:-2].reshape(3, -1)
        return Alignment(
            self.onset_s + onset_s,
            self.delay_s + _NS * delay_ns,
            self.turn_rad,
            self.slip_rad + slip_rad,
            self.log_gain + log_gain.clip(-1, 1),
            bend=(self.bend[0] + step[-2], self.bend[1] + step[-1]),
        )


@dataclass(frozen=True, eq=False)
class Prior:
    """``power`` (term,) is the room's profile, and ``change`` the power of what moves in it.

    ``misfit`` is the share of the response that differs from each band to every other.
    """

    power: np.ndarray
    change: float
    gain_std: float
    misfit: float = 3e-5

    @property
    def unshared(self) -> float:
        return self.change + self.misfit

    def updated(self, scores: np.ndarray) -> Prior:
        """One fixed-point step up the evidence, from the sum of `BandSet.scores`."""
        *power, change, misfit, gain = np.clip(scores[0] / (scores[1] + 1e-12), 0.02, 50)
        return Prior(
            power=np.maximum(self.power * power, profile.LEAST_POWER),
            change=max(self.change * change, 1e-6),
            misfit=max(self.misfit * misfit, 1e-6),
            gain_std=float(np.clip(self.gain_std * gain**0.5, min(self.gain_std, 0.04), 1)),
        )
