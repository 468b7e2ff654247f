"""One device's position over time, from anchors that answer in turn."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bandsplice.positioning import verdict
from bandsplice.positioning.layout import Layout
from bandsplice.positioning.mixture import WALK_STD_M_S, Mixture
from bandsplice.positioning.reading import Reading
from bandsplice.positioning.results import Position
from bandsplice.positioning.snapshot import fit_places
from bandsplice.positioning.verdict import MEMORY_S, Blend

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
        return self._position(self._mixture, at_rest, step_s, time_s)

    def _fresh(self, readings: dict[str, Reading], at_rest: Mixture) -> Mixture:
        """Hypotheses from the latest sweeps alone."""
        slack_s = [
            math.hypot(self._time_s - heard.time_s, heard.reading.bias_s, 0.1)
            for heard in self._heard.values()
        ]
        in_motion = fit_places(readings, self._layout, WALK_STD_M_S * np.array(slack_s))
        return Mixture.joined([fits.rows(slice(_FRESH_FITS)) for fits in (at_rest, in_motion)])

    def _position(
        self, mixture: Mixture, at_rest: Mixture, step_s: float, time_s: float
    ) -> Position:
        readings = {name: heard.reading for name, heard in self._heard.items()}
        dims = self._layout.dims
        best = Blend.of(mixture.weight, mixture.mean, mixture.covariance, dims)
        moving, wrong = best.share @ mixture.moving > 0.5, best.share @ mixture.wrong
        used = {name: r for name, r in readings.items() if wrong[self._link[name]] < 0.5}

        # At rest every round repeats the same multipath, so rounds are not independent evidence:
        # the track is no surer than one round, and one round must have singled it out.
        backing = np.linalg.norm(at_rest.place_m - best.mean[:dims], axis=1) < verdict.NEAR_M
        if not moving and backing.any():
            own_m2 = best.covariance[:dims, :dims]
            own_m2[:] = max(own_m2, at_rest.place_covariance_m2[backing][0], key=np.trace)
        if verdict.jumped(self._place_m, best.mean, step_s):
            self._confirmed_s = -math.inf
        self._place_m = best.mean[:dims].copy()
        # Speed can spoil every link at once, so flagged sweeps must also have been predictable.
        sound = sum(reading.estimate.reliable for reading in used.values()) >= dims
        foreseen = sound or self._foresight >= _LEAST_FORESIGHT_NATS
        if foreseen and (moving or at_rest.weight[~backing].sum() <= verdict.MOST_RIVAL_WEIGHT):
            self._confirmed_s = self._time_s

        doubt = None
        if not foreseen:
            doubt = "its links are in doubt, and have not yet kept to one track"
        elif abs(self._time_s - self._confirmed_s) > MEMORY_S:
            doubt = "no recent round of sweeps singles it out"
        elif moving and any(r.estimate.motion_bias_s is None for r in used.values()):
            doubt = verdict.UNCOMPENSATED
        best.mean[:dims] += best.mean[dims:] * (time_s - self._time_s)
        return verdict.judged(self._layout, best, readings, used, time_s, doubt)
