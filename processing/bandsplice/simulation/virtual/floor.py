"""The simulator's room, with radios that stand or walk where they are told."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bandsplice.simulation import Room
from bandsplice.simulation.paths import Point
from bandsplice.simulation.virtual.spec import RoomSpec
from bandsplice_capture.errors import InputError

_RADIO_HEIGHT_M, _ROOM_HEIGHT_M = 1.2, 3.0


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
        return cls(tuple(_point(point, _RADIO_HEIGHT_M) for point in points_m), speed_m_s, start_s)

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Floor(Room):
    routes: Mapping[str, Route]

    def position_m(self, name: str, time_s: float = 0.0) -> Point:
        return self.routes[name].position_m(time_s)


def lay_out(spec: RoomSpec, routes: Mapping[str, Route]) -> Floor:
    size_m = _point(spec.size_m, _ROOM_HEIGHT_M)
    if len(routes) < 2:
        raise InputError("a virtual room needs at least two radios")
    for name, route in routes.items():
        for point_m in route.points_m:
            if not all(0 < x < side for x, side in zip(point_m, size_m, strict=True)):
                raise InputError(f"{name} at {point_m} is outside the room of {size_m} m")
    first, *others = routes
    return Floor(
        seed=spec.seed,
        size_m=size_m,
        initiator=first,
        target_m=routes[first].points_m[0],
        anchors={name: routes[name].points_m[0] for name in others},
        speed_m_s=max(route.speed_m_s for route in routes.values()),
        blocked=tuple(spec.blocked),
        routes=routes,
    )


def _point(values: Sequence[float], default_z_m: float) -> Point:
    if len(values) not in (2, 3):
        raise InputError(f"{values} is neither (x, y) nor (x, y, z)")
    x_m, y_m, z_m = (*values, default_z_m)[:3]
    return float(x_m), float(y_m), float(z_m)
