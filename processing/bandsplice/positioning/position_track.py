"""One device's position over time, from anchors that answer in turn."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bandsplice.positioning.layout import Layout
from bandsplice.positioning.mixture import WALK_STD_M_S, Mixture
from bandsplice.positioning.range_track import MEMORY_S, UNCOMPENSATED
from bandsplice.positioning.reading import Reading
from bandsplice.positioning.results import Position
from bandsplice.positioning.snapshot import Fits, fit_places
from bandsplice.positioning.verdict import MOST_RIVAL_WEIGHT, NEAR_M, blend, doubt

# The chance per sweep that the track is lost and the latest sweeps alone know better.
_RESTART = 1e-3
_FRESH_FITS = 4
# Foresight sums, with fading, how much better than a blind guess the track predicted each sweep.
_BLIND_SPAN_M = 10.0
_FORESIGHT_KEPT = 0.85
_LEAST_FORESIGHT_NATS = 9.0


class _Heard(NamedTuple):
    reading: Reading
    time_s: float
    log_density: float


class PositionTrack:
    """Each sweep corrects the track at its own instant, so sweeps need not be simultaneous."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._link = {name: index for index, name in enumerate(layout.anchors)}
        self._heard: dict[str, _Heard] = {}
        self._mixture: Mixture | None = None
        self._time_s = self._confirmed_s = -math.inf
        self._foresight = 0.0
        self._place_m = np.full(layout.dims, np.nan)

    def update(self, reading: Reading, time_s: float) -> Position | str:
        """The position at ``time_s``, or why there is none."""
        layout, name = self._layout, reading.estimate.responder
        step_s = time_s - self._time_s
        # A sweep that lost its last packet is known to be over only later, and so comes late.
        late_s = -step_s if -MEMORY_S <= step_s < 0 else 0.0
        self._time_s = time_s + late_s
        self._heard = {n: h for n, h in self._heard.items() if abs(time_s - h.time_s) <= MEMORY_S}
        carried, log_density = None, 0.0
        if self._mixture is not None and abs(step_s) <= MEMORY_S:
            sight = partial(layout.sight, anchor_m=layout.points([name]))
            carried = self._mixture.predicted(step_s).given_speed(reading, sight)
            carried = carried.given_range(reading, self._link[name], sight, late_s)
            log_density = float(logsumexp(carried.log_weight))
            carried = carried.scaled(-log_density)
            self._foresight *= _FORESIGHT_KEPT
            self._foresight += log_density + math.log(_BLIND_SPAN_M)
        else:
            self._foresight = 0.0
        self._heard[name] = _Heard(reading, time_s, log_density)

        readings = {n: heard.reading for n, heard in self._heard.items()}
        if fault := layout.fault(readings):
            self._mixture = None
            return fault
        at_rest = fit_places(readings, layout)
        mixture = self._fresh(readings, at_rest)
        if carried is not None:
            # Both sides are then weighed by how well they explain the same latest sweeps.
            explained = sum(heard.log_density for heard in self._heard.values())
            mixture = Mixture.joined([carried, mixture.scaled(math.log(_RESTART) - explained)])
        self._mixture = mixture.reduced()
        return self._position(self._mixture, readings, at_rest, step_s, time_s)

    def _fresh(self, readings: dict[str, Reading], at_rest: Fits) -> Mixture:
        """Hypotheses from the latest sweeps alone."""
        slack_s = [
            math.hypot(self._time_s - heard.time_s, heard.reading.bias_s, 0.1)
            for heard in self._heard.values()
        ]
        in_motion = fit_places(readings, self._layout, WALK_STD_M_S * np.array(slack_s))
        parts = []
        for fits, moving in ((at_rest, False), (in_motion, True)):
            best = slice(_FRESH_FITS)
            wrong = np.zeros((len(fits.wrong[best]), len(self._link)))
            wrong[:, [self._link[name] for name in readings]] = fits.wrong[best]
            start = (fits.log_evidence[best], fits.place_m[best], fits.covariance_m2[best], wrong)
            parts.append(Mixture.born(*start, moving=moving))
        return Mixture.joined(parts)

    def _position(
        self,
        mixture: Mixture,
        readings: dict[str, Reading],
        at_rest: Fits,
        step_s: float,
        time_s: float,
    ) -> Position:
        layout, dims, weight = self._layout, self._layout.dims, mixture.weight
        state, covariance, near = blend(weight, mixture.mean, mixture.covariance, dims)
        place_m, velocity_m_s, covariance_m2 = state[:dims], state[dims:], covariance[:dims, :dims]
        moving = np.average(mixture.moving, weights=weight * near) > 0.5
        wrong = np.average(mixture.wrong, 0, weight * near)
        used = {name: r for name, r in readings.items() if wrong[self._link[name]] < 0.5}

        # At rest every round repeats the same multipath, so rounds are not independent evidence:
        # the track is no surer than one round, and one round must have singled it out.
        backing = np.linalg.norm(at_rest.place_m - place_m, axis=1) < NEAR_M
        if not moving and backing.any():
            covariance_m2 = max(covariance_m2, at_rest.covariance_m2[backing][0], key=np.trace)
        jump_m = np.linalg.norm(place_m - self._place_m)
        if jump_m > 1 + 2 * min(abs(step_s), MEMORY_S) * np.linalg.norm(velocity_m_s):
            self._confirmed_s = -math.inf
        self._place_m = place_m
        # Speed can spoil every link at once, so flagged sweeps must also have been predictable.
        sound = sum(reading.estimate.reliable for reading in used.values()) >= dims
        foreseen = sound or self._foresight >= _LEAST_FORESIGHT_NATS
        if foreseen and (moving or at_rest.weight[~backing].sum() <= MOST_RIVAL_WEIGHT):
            self._confirmed_s = self._time_s

        reason = doubt(layout, used, covariance_m2, float(weight[~near].sum()))
        if not foreseen:
            reason = reason or "its links are in doubt, and have not yet kept to one track"
        if abs(self._time_s - self._confirmed_s) > MEMORY_S:
            reason = reason or "no recent round of sweeps singles it out"
        if moving and any(r.estimate.motion_bias_s is None for r in used.values()):
            reason = reason or UNCOMPENSATED
        return Position(
            xyz_m=layout.lift(place_m + velocity_m_s * (time_s - self._time_s)),
            covariance_m2=np.pad(covariance_m2, (0, 3 - dims)),
            velocity_m_s=np.pad(velocity_m_s, (0, 3 - dims)),
            reliable=reason is None,
            reason=reason,
            used=tuple(used),
            rejected=tuple(name for name in readings if name not in used),
            initiator=next(iter(readings.values())).estimate.initiator,
            time_s=time_s,
        )
