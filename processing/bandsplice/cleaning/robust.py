"""Statistics of phases and of labelled groups, which bear a few wild values."""

from __future__ import annotations

import numpy as np
from scipy.special import i0e

from bandsplice.dsp.compiled import kernel

WILD_SHARE = 0.02
_STD_GRID_RAD = np.geomspace(1e-3, 3.0, 48)


def wrap(phase_rad: np.ndarray, turns: np.ndarray | int = 1) -> np.ndarray:
    """Reduce to within half of 2 pi / ``turns`` from zero."""
    period = 2 * np.pi / turns
    return phase_rad - period * np.rint(phase_rad / period)


def bell(phase_rad: np.ndarray, std_rad: np.ndarray | float) -> np.ndarray:
    """The von Mises density, relative to a uniform phase."""
    sharpness = 1 / np.square(std_rad)
    half_sine = np.sin((wrap(phase_rad) / 2).astype(np.float32))
    return np.exp(np.maximum(-2 * sharpness * half_sine**2, -60)) / i0e(sharpness)


def phase_spread(phase_rad: np.ndarray) -> float:
    """The likeliest standard deviation of phases that scatter about zero."""
    density = (1 - WILD_SHARE) * bell(phase_rad, _STD_GRID_RAD[:, None]) + WILD_SHARE
    return float(_STD_GRID_RAD[np.argmax(np.log(density).sum(axis=1))])


def median_by(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """The lower median of each group's finite values, axes (group,); NaN where it has none."""
    return _median_by(np.ascontiguousarray(values, float), group.astype(np.int64), int(groups))


@kernel
def _median_by(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    start = np.zeros(groups + 1, np.int64)
    for k in range(len(values)):
        start[group[k] + 1] += np.isfinite(values[k])
    for label in range(groups):
        start[label + 1] += start[label]
    stop, ordered, result = start.copy(), np.empty(len(values)), np.full(groups, np.nan)
    for k in range(len(values)):
        if np.isfinite(values[k]):
            ordered[stop[group[k]]] = values[k]
            stop[group[k]] += 1
    for label in range(groups):
        if stop[label] > start[label]:
            mine = np.sort(ordered[start[label] : stop[label]])
            result[label] = mine[(len(mine) - 1) // 2]
    return result


def median(values: np.ndarray) -> float:
    """As `np.median` of finite values, which takes ten times as long on a few."""
    ordered = np.sort(values, axis=None)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def mean_by(values: np.ndarray, weight: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Each group's weighted mean, axes (group,); 0 where it has no weight."""
    total = np.bincount(group, weight, groups)
    return np.bincount(group, weight * values, groups) / np.maximum(total, 1e-300)


def starts(label: np.ndarray) -> np.ndarray:
    """True where a run of equal labels begins."""
    return np.concatenate(([True], label[1:] != label[:-1]))[: len(label)]


def rank_in_run(label: np.ndarray) -> np.ndarray:
    """0, 1, 2 ... within each run of equal labels."""
    begins = starts(label)
    return np.arange(len(label)) - np.flatnonzero(begins)[np.cumsum(begins) - 1]
