"""A box-shaped room with anchors and a target: mirror images plus a diffuse tail."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bandsplice.model.constants import LIGHT_M_S, PARTS
from bandsplice.simulation.paths import ANTENNA_SPACING_M, Paths, Point
from bandsplice.simulation.routes import RADIO_HEIGHT_M, Route
from bandsplice.simulation.seeds import complex_normal, stream
from bandsplice_capture.errors import InputError

DEFAULT_SIZE_M = (10.0, 8.0, 3.0)
_MOST_BOUNCES = 3
_SCATTERERS = 80
_STEP_S = 1e-3


def wall_anchors(count: int = 4, size_m: Point = DEFAULT_SIZE_M) -> dict[str, Point]:
    """Up to eight anchors at two heights: near the corners first, then mid-wall."""
    shares = [(0.08, 0.1), (0.92, 0.09), (0.93, 0.9), (0.07, 0.91)]
    shares += [(0.5, 0.08), (0.94, 0.5), (0.5, 0.92), (0.06, 0.5)]
    if not 1 <= count <= len(shares):
        raise InputError(f"a room takes 1 to {len(shares)} anchors, not {count}")
    length_m, width_m, height_m = size_m
    return {
        f"anchor{n + 1}": (
            round(x * length_m, 2),
            round(y * width_m, 2),
            round((0.65, 0.35)[n % 2] * height_m, 2),
        )
        for n, (x, y) in enumerate(shares[:count])
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class Room:
    """The target is the initiator and the anchors are its responders. Gains are 1 at 1 m.

    Attributes:
        anchors: positions by name.
        target_m: where the target rests; None = drawn. A moving target walks an ellipse
            around the room's middle, at this height.
        routes: radios that go where they are told instead.
        blocked: anchors whose direct path to the target, and its bounces off floor and ceiling,
            lose ``blocked_loss_db``.
        reflection: mean amplitude that a wall reflects.
        reverberation_m: the distance at which the diffuse power equals the direct path's.
        decay_s: time constant of the diffuse power.
    """

    seed: int = 0
    size_m: Point = DEFAULT_SIZE_M
    anchors: Mapping[str, Point] = field(default_factory=wall_anchors)
    initiator: str = "target"
    target_m: Point | None = None
    speed_m_s: float = 0.0
    routes: Mapping[str, Route] = field(default_factory=dict)
    blocked: tuple[str, ...] = ()
    blocked_loss_db: float = 15.0
    reflection: float = 0.4
    reverberation_m: float = 5.0
    decay_s: float = 20e-9

    def __post_init__(self) -> None:
        if not all(1.5 <= side_m <= 300 for side_m in self.size_m):
            raise InputError(f"a room's sides must be 1.5 to 300 m, not {self.size_m}")
        if not abs(self.speed_m_s) <= 100:
            raise InputError(f"the speed must be within 100 m/s, not {self.speed_m_s}")
        if not self.anchors or self.initiator in self.anchors:
            raise InputError("a room needs anchors, none of them named like the target")
        for name in self.blocked:
            if name not in self.anchors:
                raise InputError(f"cannot block {name!r}: anchors are {', '.join(self.anchors)}")
        for name, route in self._routes.items():
            for point_m in route.points_m:
                if not all(0 < x < side for x, side in zip(point_m, self.size_m, strict=True)):
                    raise InputError(f"{name} at {point_m} is outside the room of {self.size_m} m")

    @property
    def moving(self) -> bool:
        return any(route.speed_m_s for route in self._routes.values())

    @property
    def responders(self) -> tuple[str, ...]:
        return tuple(self.anchors)

    def position_m(self, name: str, time_s: float = 0.0) -> Point:
        if name not in self._routes:
            raise InputError(f"the room holds no radio named {name!r}")
        return self._routes[name].position_m(time_s)

    def paths(
        self, first: str, second: str, time_s: float = 0.0, *, antennas: int = 1, sweep: int = 0
    ) -> Paths:
        if first > second:
            return self.paths(second, first, time_s, antennas=antennas).swapped()
        length_m = self._lengths_m(first, second, time_s, antennas)
        rate = np.zeros_like(length_m)
        if self.moving:
            later_m = self._lengths_m(first, second, time_s + _STEP_S, antennas)
            rate = (later_m - length_m) / (_STEP_S * LIGHT_M_S)
        sign, shift_m, bounce_gain = self._images
        image_gain = bounce_gain / np.maximum(length_m[0, 0, : len(sign)], 0.1)
        if self.initiator in (first, second) and {first, second} & set(self.blocked):
            upright = (sign[:, :2] == 1).all(axis=1) & (shift_m[:, :2] == 0).all(axis=1)
            image_gain[:, upright] *= 10 ** (-self.blocked_loss_db / 20)
        diffuse_m = length_m[0, 0, len(sign) :]
        power = np.exp(-(diffuse_m - diffuse_m.min()) / (LIGHT_M_S * self.decay_s))
        fading = complex_normal(stream("room", self.seed, first, second), (len(PARTS), len(power)))
        diffuse_gain = fading * np.sqrt(power / power.sum()) / self.reverberation_m
        return Paths(length_m / LIGHT_M_S, rate, np.c_[image_gain, diffuse_gain])

    def _lengths_m(self, first: str, second: str, time_s: float, antennas: int) -> np.ndarray:
        """Images, then scatterers; axes (first's antenna, second's antenna, path)."""
        row_m = np.outer(np.arange(antennas), (ANTENNA_SPACING_M, 0, 0))
        one_m = (row_m + self.position_m(first, time_s))[:, None, None, :]
        other_m = (row_m + self.position_m(second, time_s))[None, :, None, :]
        sign, shift_m, _ = self._images
        point_m, wander_m = self._scatterers
        mirrored_m = np.linalg.norm(one_m - (sign * other_m + shift_m), axis=-1)
        legs_m = np.linalg.norm(one_m - point_m, axis=-1)
        legs_m = legs_m + np.linalg.norm(other_m - point_m, axis=-1)
        return np.concatenate([mirrored_m, legs_m + wander_m], axis=-1)

    @cached_property
    def _images(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A point p mirrors to sign * p + shift_m, each (image, 3), with gain (part, image)."""
        span = range(-_MOST_BOUNCES, _MOST_BOUNCES + 1)
        cells = sorted(itertools.product(span, repeat=3), key=lambda c: sum(map(abs, c)))
        cell = np.array([c for c in cells if sum(map(abs, c)) <= _MOST_BOUNCES])
        rng = stream("room walls", self.seed)
        shape = (len(PARTS), 1, 2, 3)
        wall = -self.reflection * rng.uniform(0.6, 1.4, shape)
        wall = wall * np.exp(1j * rng.normal(0, 0.5, shape))
        hits = np.stack([np.abs(cell // 2), np.abs((cell + 1) // 2)], axis=1)
        sign, shift_m = 1 - 2 * (cell % 2), (cell + cell % 2) * np.array(self.size_m)
        return sign, shift_m, (wall**hits).prod(axis=(2, 3))

    @cached_property
    def _scatterers(self) -> tuple[np.ndarray, np.ndarray]:
        """Points (scatterer, 3), and the length that further bounces add at each."""
        rng = stream("room scatterers", self.seed)
        wander_m = rng.uniform(0, 6 * self.decay_s * LIGHT_M_S, _SCATTERERS)
        wander_m[: _SCATTERERS // 10] = 0
        return rng.random((_SCATTERERS, 3)) * self.size_m, wander_m

    @cached_property
    def _routes(self) -> dict[str, Route]:
        x, y = stream("room target", self.seed).uniform(0.15, 0.85, 2) * self.size_m[:2]
        target = Route((self.target_m or (float(x), float(y), RADIO_HEIGHT_M),))
        if self.speed_m_s:
            angle = np.linspace(0, 2 * np.pi, 4096, endpoint=False)
            plan_m = (0.5 + np.c_[0.3 * np.cos(angle), 0.27 * np.sin(angle)]) * self.size_m[:2]
            loop = Route(tuple((x, y, target.points_m[0][2]) for x, y in plan_m), self.speed_m_s)
            start_m = stream("room start", self.seed).random() * loop.length_m
            target = replace(loop, start_s=-start_m / self.speed_m_s)
        anchors = {name: Route((point_m,)) for name, point_m in self.anchors.items()}
        return {**anchors, self.initiator: target, **self.routes}
