"""Where a radio stands or walks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bandsplice.simulation.paths import Point
from bandsplice_capture.errors import InputError

RADIO_HEIGHT_M = 1.2


@dataclass(frozen=True)
class Route:
    """A closed loop through ``points_m``, walked from the first point at ``start_s``."""

    points_m: tuple[Point, ...]
    speed_m_s: float = 0.0
    start_s: float = 0.0

    @classmethod
    def through(
        cls, points_m: Sequence[Sequence[float]], speed_m_s: float = 0.0, start_s: float = 0.0
    ) -> Route:
        if not points_m or not 0 <= speed_m_s < math.inf:
            raise InputError("a route needs at least one point and a speed of 0 or more")
        return cls(tuple(as_point(point, RADIO_HEIGHT_M) for point in points_m), speed_m_s, start_s)

    @property
    def length_m(self) -> float:
        return float(self._loop[1][-1])

    def position_m(self, time_s: float) -> Point:
        corner_m, walked_m = self._loop
        if not (self.speed_m_s and walked_m[-1]):
            return self.points_m[0]
        along_m = self.speed_m_s * (time_s - self.start_s) % walked_m[-1]
        x_m, y_m, z_m = (float(np.interp(along_m, walked_m, axis_m)) for axis_m in corner_m.T)
        return x_m, y_m, z_m

    @cached_property
    def _loop(self) -> tuple[np.ndarray, np.ndarray]:
        corner_m = np.array([*self.points_m, self.points_m[0]])
        return corner_m, np.r_[0, np.cumsum(np.linalg.norm(np.diff(corner_m, axis=0), axis=1))]


def as_point(values: Sequence[float], default_z_m: float) -> Point:
    if len(values) not in (2, 3):
        raise InputError(f"{values} is neither (x, y) nor (x, y, z)")
    x_m, y_m, z_m = (*values, default_z_m)[:3]
    return float(x_m), float(y_m), float(z_m)
