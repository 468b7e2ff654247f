"""What it costs that the clocks step at each retune, where no departure stamp shows the steps.

The offset between the clocks is then a random walk over the hops. It adds 2 pi (clock error) f
times itself to the two-way phase. Along ascending channels, part of that looks like a delay.
"""

from __future__ import annotations

import math

import numpy as np

# Beyond this, in radians of the turn-free power, one hop's phase says little about the next's.
MOST_STEP_RAD = 1.3
# Across a wider gap a phase is ambiguous, and only chooses among fringes.
_NEIGHBOUR_HZ = 45e6


def step_rad(center_hz: np.ndarray | float, clock_error: float, step_s: float) -> np.ndarray:
    """The RMS turn of the two-way phase at one retune."""
    return 2 * np.pi * np.abs(center_hz) * abs(clock_error) * step_s


def walk_errors(
    center_hz: np.ndarray, rank: np.ndarray, group: np.ndarray, each_rad: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each hop's phase variance about its group's line, and the error of the one-way delay.

    The arrays have axes (hop,), by ascending centre. ``rank`` counts the retunes before a hop,
    and ``each_rad`` is its `step_rad`.
    """
    var, information = np.zeros(len(rank)), 0.0
    for label in np.unique(group):
        mine = group == label
        hz, order, rad = center_hz[mine], rank[mine], each_rad[mine]
        line = np.linalg.qr(np.c_[np.ones(len(hz)), hz - hz.mean()])[0]
        rest = np.eye(len(hz)) - line @ line.T
        var[mine] = ((rest @ (np.outer(rad, rad) * np.minimum.outer(order, order))) * rest).sum(1)
        lever = 4 * np.pi * np.minimum(np.diff(hz), _NEIGHBOUR_HZ)
        information += np.sum(lever**2 / (rad[1:] ** 2 * np.maximum(np.abs(np.diff(order)), 1)))
    return np.maximum(var, 0), 1 / math.sqrt(information) if information else 0.0
