"""From competing hypotheses to one answer, and whether to trust it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bandsplice.positioning.layout import Layout
from bandsplice.positioning.reading import Reading

# Hypotheses this close to the best one are the same answer; the others are rivals.
NEAR_M = 0.75
MOST_RIVAL_WEIGHT = 0.05
MOST_POSITION_STD_M = 0.35


def moments(
    weight: np.ndarray, mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of a mixture of Gaussians whose first axis is the component."""
    weight = weight / weight.sum()
    centre = weight @ mean
    offset = mean - centre
    return centre, np.einsum("h,hij->ij", weight, covariance) + (weight * offset.T) @ offset


def blend(
    weight: np.ndarray, mean: np.ndarray, covariance: np.ndarray, dims: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, covariance and membership of the heaviest cluster of hypotheses.

    The first ``dims`` entries of each mean are its place.
    """
    close = np.linalg.norm(mean[None, :, :dims] - mean[:, None, :dims], axis=-1) < NEAR_M
    near = close[np.argmax(close @ weight + 1e-3 * weight)]
    return *moments(weight[near], mean[near], covariance[near]), near


def doubt(
    layout: Layout, used: Mapping[str, Reading], covariance_m2: np.ndarray, rival_weight: float
) -> str | None:
    """Why a position that rests on the links ``used`` is not reliable, or None if it is."""
    uncalibrated = [name for name, r in used.items() if r.estimate.includes_hardware_delay]
    if uncalibrated:
        return f"ranges to {', '.join(uncalibrated)} include hardware delay; calibrate those links"
    if len(used) <= layout.dims:
        return f"only {len(used)} links agree on it, and it takes {layout.dims + 1} to check"
    if layout.fault(used):
        return f"the links that agree ({', '.join(used)}) cannot tell it from its mirror image"
    if rival_weight > MOST_RIVAL_WEIGHT:
        return f"other places fit too, with probability {rival_weight:.0%}"
    std_m = np.sqrt(np.trace(covariance_m2))
    if std_m > MOST_POSITION_STD_M:
        return f"it is known only to {std_m:.2f} m"
    return None
