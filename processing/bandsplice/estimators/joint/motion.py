"""Steady motion during a sweep: taking it out, and what it leaves in doubt."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bandsplice.estimators.joint.stack import Stack, clusters
from bandsplice.estimators.joint.tuning import priors, thresholds
from bandsplice.model.bands import Sweep
from bandsplice.model.constants import LIGHT_M_S

_NEIGHBOUR_HZ = 45e6


@dataclass(frozen=True)
class Motion:
    """The range rate to take out, its likely error, and what each m/s of that error does.

    It adds ``bias_s`` metres of range, and a phase step of up to ``step_rad_s_m`` between
    neighbouring bands that no range explains. ``chance`` is the probability of any motion.
    """

    speed_m_s: float | None = None
    speed_std_m_s: float | None = None
    bias_s: float | None = None
    step_rad_s_m: float = 0.0
    chance: float = 0.0

    @classmethod
    def of(cls, sweep: Sweep, stack: Stack, known_m_s: float | None) -> Motion:
        if not np.isfinite(stack.time_s).all():
            return cls()
        # Motion turns band b by 2 pi f_b v t_b / c. Its slope over frequency looks like range.
        gap_hz = np.diff(stack.center_hz)
        near = gap_hz * (gap_hz <= max(_NEIGHBOUR_HZ, gap_hz.min(initial=np.inf)))
        if not near.any():
            return cls()
        bias_s = float(near @ np.diff(stack.center_hz * stack.time_s) / (near @ gap_hz))
        left_s_hz = np.diff(stack.center_hz * stack.time_s) - bias_s * gap_hz
        within = np.diff(clusters(stack.center_hz, stack.group)) == 0
        step = float(2 * np.pi * abs(left_s_hz[within]).max(initial=0) / LIGHT_M_S)
        if known_m_s is not None:
            return cls(known_m_s, 0.0, bias_s, step)
        speed, std, spread = sweep.speed_m_s, sweep.speed_std_m_s, sweep.speed_spread_m_s
        if not (math.isfinite(speed) and 0 < std < math.inf):
            return cls(bias_s=bias_s)
        shrink = priors.WALK_M_S**2 / (priors.WALK_M_S**2 + std**2)
        # Among echoes, motion changes the response's shape. So do people, but by less.
        log_odds = math.log(priors.STILL_ODDS)
        if spread > 0:
            log_odds = math.log(priors.STIRRED_ODDS) + 2 * ((spread / priors.PEOPLE_M_S) ** 2 - 1)
        log_odds += math.log(1 - shrink + 1e-12) / 2 + shrink * (speed / std) ** 2 / 2
        moving = 0.5 * (1 + math.tanh(log_odds / 2))
        used = shrink * speed if moving > 0.5 else 0.0
        var = moving * (shrink * std**2 + (shrink * speed - used) ** 2) + (1 - moving) * used**2
        # The mean over all paths misses the direct path's rate by about their spread.
        if spread > 0:
            var += moving * spread**2
        return cls(used, math.sqrt(var), bias_s, step, moving)

    def remove(self, stack: Stack) -> Stack:
        """The link as if every band had been measured at the sweep's middle."""
        if not self.speed_m_s:
            return stack
        cycles = stack.center_hz * np.nan_to_num(stack.time_s) * self.speed_m_s / LIGHT_M_S
        csi = stack.csi * np.exp(2j * np.pi * cycles)[:, None, None]
        return replace(stack, csi=csi, speed_std_m_s=self.bends_phase * (self.speed_std_m_s or 0))

    @property
    def bends_phase(self) -> bool:
        """Whether the speed's error could turn sub-bands of bands far enough to mimic an alias."""
        return self.step_rad_s_m * (self.speed_std_m_s or 0) > thresholds.MOST_STEP_RAD

    def range_std_m(self, echo_share: float) -> float:
        """Echoes have Doppler shifts of their own, which bias the speed and displace the echoes."""
        speed_std = math.hypot(self.speed_std_m_s or 0, (self.speed_m_s or 0) * echo_share)
        return abs(self.bias_s or 0) * speed_std
