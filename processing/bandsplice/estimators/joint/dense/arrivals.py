"""Resolving the arrivals around the onset by sparse Bayesian learning.

Later echoes stay a smooth Gaussian tail, so the learning runs in a few dozen dimensions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandsplice.estimators.joint.dense import profile
from bandsplice.estimators.joint.dense.likelihood import Alignment, BandSet, Prior
from bandsplice.estimators.joint.tuning import budgets, priors

# The window and its grid, in cells of 1 / (span of the bands).
_CELLS_AHEAD, _CELLS_BEHIND, _STEPS_PER_CELL = 8, 16, 7


@dataclass(frozen=True)
class Arrival:
    """A peak of the learned profile. ``power`` is a share of the whole response's."""

    delay_s: float
    power: float
    width_s: float
    significance: float


@dataclass(frozen=True, eq=False)
class Resolved:
    """The arrivals from ``earliest_s`` on, in order. Delays are absolute."""

    alignment: Alignment
    arrivals: list[Arrival]
    earliest_s: float
    echo_power_per_cell: float


class Window:
    """The delays around the onset, whitened against the tail and the noise."""

    def __init__(self, band_set: BandSet, prior: Prior) -> None:
        self.band_set, self.prior = band_set, prior
        self.cell_s = band_set.resolution_s
        step_s = self.cell_s / _STEPS_PER_CELL
        self.grid_s = step_s * np.arange(
            -_CELLS_AHEAD * _STEPS_PER_CELL, _CELLS_BEHIND * _STEPS_PER_CELL
        )
        outside = -_CELLS_AHEAD * self.cell_s > profile.SHAPE * profile.DECAY_S
        shares = np.where(profile.DECAY_S > 0, priors.DIFFUSE_SHARE, outside)
        self.tail = band_set.thinned_precision(prior, shares, self.grid_s[-1])[0]

        steering = band_set.steering(self.grid_s)
        # Two delays a cell span the window's whole signal space.
        nodes = steering[:, :: _STEPS_PER_CELL // 2]
        whitened = self.tail @ nodes
        values, vectors = np.linalg.eigh(nodes.conj().T @ whitened)
        seen = values > min(0.03, 1e-3 * values[-1])
        self.project = (whitened @ (vectors[:, seen] / np.sqrt(values[seen]))).conj().T
        self.atoms = self.project @ steering

        ahead = np.where(self.grid_s < 0, np.exp(-abs(self.grid_s) / self.cell_s) + 1e-3, 1)
        self.first_power = step_s * profile.density(prior.power, abs(self.grid_s)) * ahead
        direct = np.exp(-((self.grid_s / (priors.DIRECT_CELLS * self.cell_s)) ** 2))
        self.first_power += prior.power[0] * direct / direct.sum()

    def resolve(self, alignment: Alignment) -> Resolved:
        """Alternate the update power *= |a' Q x|^2 / (a' Q a) with polishing the alignment."""
        power, identity = self.first_power.copy(), np.eye(len(self.atoms))
        for _ in range(budgets.SPARSE_ROUNDS):
            x = self.project @ self.band_set.coefficients(alignment)
            for step in range(budgets.STEPS_PER_ROUND + 1):
                live = np.flatnonzero(power > 1e-7 * power.max())
                atoms = self.atoms[:, live]
                inner = profile.invert((atoms * power[live]) @ atoms.conj().T + identity)[0]
                weighted = inner @ atoms
                pull = abs(x.conj() @ weighted) ** 2
                stiffness = np.sum((atoms.conj() * weighted).real, axis=0)
                if step < budgets.STEPS_PER_ROUND:
                    updated = power[live] * pull / stiffness
                    power[:] = 0
                    power[live] = updated
            precision = self.tail - self.project.conj().T @ ((identity - inner) @ self.project)
            alignment = self.band_set.polish(alignment, precision, self.prior.gain_std, 1)
        x = self.project @ self.band_set.coefficients(alignment)
        whole = np.sum(abs(self.band_set.aligned(alignment)) ** 2) / np.count_nonzero(
            self.band_set.value
        )
        return Resolved(
            alignment,
            self._peaks(power, inner, x, alignment.onset_s, float(whole)),
            alignment.onset_s + self.grid_s[0],
            float(
                profile.density(self.prior.power, np.array([self.cell_s]))[0] * self.cell_s / whole
            ),
        )

    def _peaks(
        self, power: np.ndarray, inner: np.ndarray, x: np.ndarray, onset_s: float, whole: float
    ) -> list[Arrival]:
        gain = power * (self.atoms.conj().T @ (inner @ x))
        carrier = np.exp(-2j * np.pi * self.band_set.center_hz.mean() * self.grid_s)
        dips = np.flatnonzero((power[1:-1] <= power[:-2]) & (power[1:-1] < power[2:])) + 1
        arrivals = []
        for peak in np.split(np.arange(len(power)), dips):
            level = abs(gain[peak] @ carrier[peak]) ** 2 / whole
            if level < 1e-5:
                continue
            share = power[peak] / power[peak].sum()
            delay_s = float(share @ self.grid_s[peak])
            width_s = float(np.sqrt(share @ (self.grid_s[peak] - delay_s) ** 2))
            atom = self.atoms[:, peak[np.argmax(share)]]
            known = float(power[peak].sum() * (atom.conj() @ inner @ atom).real)
            arrivals.append(
                Arrival(onset_s + delay_s, level, width_s, known / max(1 - known, 1e-3))
            )
        return arrivals
