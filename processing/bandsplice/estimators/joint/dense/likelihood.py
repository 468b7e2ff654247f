"""Bands as a few coefficients each, and their joint likelihood under the room prior."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bandsplice.dsp.delays import phasors, ramped
from bandsplice.estimators.joint.dense import profile
from bandsplice.estimators.joint.dense.blocks import block_sums, tiled
from bandsplice.estimators.joint.dense.merge import Merged
from bandsplice.estimators.joint.dense.newton import newton_step
from bandsplice.estimators.joint.stack import tone_sets
from bandsplice.estimators.joint.tuning import thresholds

# A band's delay is known only this well when its basis is chosen.
_BASIS_SLACK_S = 60e-9
_NS = 1e-9


@dataclass(frozen=True, eq=False)
class Alignment:
    """Turns bands into H0(f) = H(f) exp(j 2 pi f onset_s), whose first arrival is at delay 0.

    H0 = value exp(log_gain + j (2 pi center_hz onset_s + turn_rad + slip_rad + 2 pi offset_hz
    delay_s)). ``turn_rad`` is a whole number of the cards' turns; ``slip_rad`` is phase noise.
    Arrays have axes (band,). ``cost`` is the negative log likelihood, up to a constant.
    """

    onset_s: float
    delay_s: np.ndarray
    turn_rad: np.ndarray
    slip_rad: np.ndarray
    log_gain: np.ndarray
    cost: float = np.inf
    onset_std_s: float = np.inf

    def shifted(self, shift_s: float) -> Alignment:
        """The same response with the onset marked ``shift_s`` later."""
        return replace(self, onset_s=self.onset_s + shift_s, delay_s=self.delay_s + shift_s)


@dataclass(frozen=True, eq=False)
class Prior:
    """``power`` (term,) is the room's profile; ``misfit`` the share that differs between bands."""

    power: np.ndarray
    misfit: float = 1e-4
    gain_std: float = 0.25

    def scaled(self, ratio: np.ndarray) -> Prior:
        """With each power, and last the misfit, multiplied by its ``ratio``."""
        return replace(
            self,
            power=np.maximum(self.power * ratio[:-1], profile.LEAST_POWER),
            misfit=max(self.misfit * float(ratio[-1]), 1e-6),
        )


class Basis:
    """Per set of tones, the few shapes that the room's echoes can give one band.

    Sets with fewer shapes than ``size`` are padded with zero vectors.
    """

    def __init__(self, bands: Merged, power: np.ndarray) -> None:
        self.bands = bands
        self.omega = 2 * np.pi * bands.offset_hz
        self.span = int(bands.tone[-1] - bands.tone[0])
        self.lag_hz = np.arange(-self.span, self.span + 1) * bands.spacing_hz
        self.noise_var = bands.noise_var + profile.MODEL_FLOOR
        by_lag = profile.terms(self.lag_hz) @ power * np.sinc(self.lag_hz * _BASIS_SLACK_S)
        sets = tone_sets(bands.seen)
        shapes = []
        self.kind = np.zeros(len(bands.center_hz), np.int64)
        for kind, (rows, tones) in enumerate(sets):
            lag = self.span + np.subtract.outer(bands.tone[tones], bands.tone[tones])
            values, vectors = np.linalg.eigh(by_lag[lag])
            count = max(4, int(np.sum(values > 0.7 * np.median(self.noise_var[rows]))))
            shapes.append((tones, values[-count:], vectors[:, -count:]))
            self.kind[rows] = kind
        self.count = np.array([len(values) for _, values, _ in shapes])
        self.size = int(self.count.max())
        self.strength = np.zeros((len(sets), self.size))
        self.vectors = np.zeros((len(sets), len(bands.tone), self.size), complex)
        for kind, (tones, values, vectors) in enumerate(shapes):
            self.strength[kind, : len(values)] = values.clip(0)
            self.vectors[kind, tones, : len(values)] = vectors
        self._lag_products: dict[tuple[int, int], np.ndarray] = {}

    def lag_products(self, first: int, second: int) -> np.ndarray:
        """(lag, shape * shape): maps a covariance by tone lag to one between two bands' shapes."""
        if (first, second) not in self._lag_products:
            place = self.bands.tone - self.bands.tone[0]
            left = np.zeros((3 * self.span + 1, self.size), complex)
            right = np.zeros((self.span + 1, self.size), complex)
            left[self.span + place], right[place] = self.vectors[first].conj(), self.vectors[second]
            windows = np.ascontiguousarray(sliding_window_view(left, self.span + 1, axis=0))
            products = windows.reshape(-1, self.span + 1) @ right
            self._lag_products[first, second] = products.reshape(len(self.lag_hz), -1)
        return self._lag_products[first, second]


class BandSet:
    """Some bands that see one coherent response. ``index`` is their place in the basis."""

    def __init__(self, basis: Basis, index: np.ndarray) -> None:
        self.basis, self.index = basis, index
        self.omega, self.size = basis.omega, basis.size
        self.kind = basis.kind[index]
        self.center_hz = basis.bands.center_hz[index]
        self.value = basis.bands.value[index]
        self.noise_var = basis.noise_var[index]
        self.order = int(basis.bands.order[index].max())
        self.vectors_conj = basis.vectors[self.kind].conj()
        self.phase_std_rad = np.clip(basis.bands.phase_std_rad[index], 1e-4, 1e3)
        self.resolution_s = float(1 / (np.ptp(self.center_hz) + np.ptp(basis.bands.offset_hz)))

    def __len__(self) -> int:
        return len(self.index)

    def without_outliers(self, alignment: Alignment) -> BandSet:
        """The same bands, with little weight left on two-way phases that the others contradict."""
        slip_rad, lenient = abs(alignment.slip_rad), copy.copy(self)
        outlying = slip_rad > thresholds.OUTLIER_STDS * self.phase_std_rad
        lenient.phase_std_rad = np.where(outlying, slip_rad, self.phase_std_rad)
        return lenient

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Many pairs of bands are equally far apart, so each distinct block is made once."""
        kinds = len(self.basis.count)
        gap_hz = np.subtract.outer(self.center_hz, self.center_hz)
        key = gap_hz + 1j * np.add.outer(self.kind * kinds, self.kind)
        distinct, which = np.unique(key.ravel(), return_inverse=True)
        pair = distinct.imag.astype(int)
        groups = [
            (np.flatnonzero(pair == each), self.basis.lag_products(*divmod(int(each), kinds)))
            for each in np.unique(pair)
        ]
        return distinct.real[:, None] + self.basis.lag_hz, which.reshape(key.shape), groups

    @property
    def lag_hz(self) -> np.ndarray:
        """(block, lag): the frequency differences at which a covariance is needed."""
        return self._blocks[0]

    @cached_property
    def terms(self) -> np.ndarray:
        return profile.terms(self.lag_hz)

    def covariance(self, by_lag: np.ndarray, misfit: float) -> np.ndarray:
        """Of all coefficients, noise included, given the response's covariance at ``lag_hz``."""
        _, which, groups = self._blocks
        blocks = np.empty((len(by_lag), self.size**2), complex)
        for rows, products in groups:
            blocks[rows] = by_lag[rows] @ products
        matrix = tiled(blocks.reshape(-1, self.size, self.size), which)
        matrix.flat[:: len(matrix) + 1] += self.own_var(misfit).ravel()
        return matrix

    def own_var(self, misfit: float) -> np.ndarray:
        """(band, shape): the variance that a band shares with no other."""
        return self.noise_var[:, None] + misfit * self.basis.strength[self.kind]

    def precision(self, prior: Prior) -> tuple[np.ndarray, float]:
        return profile.invert(self.covariance(self.terms @ prior.power, prior.misfit))

    def thinned_precision(
        self, prior: Prior, shares: np.ndarray, end_s: float
    ) -> tuple[np.ndarray, float]:
        """With only ``shares`` (term,) of the profile left before ``end_s``, for paths to fill."""
        by_lag = self.terms @ profile.remainder(prior.power * (1 - shares), end_s)
        by_lag *= np.exp(-2j * np.pi * self.lag_hz[:, self.basis.span] * end_s)[:, None]
        by_lag *= np.exp(-2j * np.pi * self.basis.lag_hz * end_s)
        by_lag += self.terms @ (prior.power * shares)
        return profile.invert(self.covariance(by_lag, prior.misfit))

    def aligned(self, alignment: Alignment) -> np.ndarray:
        """H0 at the measured tones, axes (band, tone)."""
        phase_rad = 2 * np.pi * self.center_hz * alignment.onset_s
        phase_rad += alignment.turn_rad + alignment.slip_rad
        bands = self.basis.bands
        step_rad = 2 * np.pi * bands.spacing_hz * alignment.delay_s
        return ramped(self.value, np.exp(alignment.log_gain + 1j * phase_rad), bands.tone, step_rad)

    def coefficients(self, alignment: Alignment) -> np.ndarray:
        return (self.aligned(alignment)[:, None, :] @ self.vectors_conj).ravel()

    def steering(self, delay_s: np.ndarray) -> np.ndarray:
        """(coefficient, delay): a unit path of H0 at each delay."""
        shapes = self.basis.vectors.conj().transpose(0, 2, 1) @ phasors(self.omega, -delay_s)
        carrier = phasors(2 * np.pi * self.center_hz, -delay_s)
        return (shapes[self.kind] * carrier[:, None, :]).reshape(-1, len(delay_s))

    def relearn(self, prior: Prior, precision: np.ndarray, alignment: Alignment) -> Prior:
        """One fixed-point step up the evidence."""
        return prior.scaled(self.wanted_ratio(precision, alignment))

    def wanted_ratio(self, precision: np.ndarray, alignment: Alignment) -> np.ndarray:
        """(x' Q K Q x) / trace(Q K) for each term's covariance K, and last for the misfit's."""
        _, which, groups = self._blocks
        weights = precision @ self.coefficients(alignment)
        sums = block_sums(weights, np.ascontiguousarray(precision), which, len(self.lag_hz))
        by_lag = np.empty((2, *self.lag_hz.shape), complex)
        for rows, products in groups:
            by_lag[:, rows] = sums[:, rows] @ products.T
        shared = (by_lag.reshape(2, -1) @ self.terms.reshape(self.lag_hz.size, -1)).real
        diagonals = np.array([abs(weights) ** 2, precision.diagonal().real])
        explained, expected = np.c_[shared, diagonals @ self.basis.strength[self.kind].ravel()]
        return np.clip(explained / expected, 0.02, 50)

    def polish(
        self, alignment: Alignment, precision: np.ndarray, gain_std: float, steps: int
    ) -> Alignment:
        """Gauss-Newton on the onset and each band's delay, gain and slip, with the turns fixed."""
        bands = len(self)
        omega, center_omega = (
            self.omega * _NS,
            2 * np.pi * _NS * (self.center_hz - self.center_hz.mean()),
        )
        stiffness = np.concatenate(
            [np.full(bands, 1e-4), np.full(bands, 0.5 / gain_std**2), 0.5 / self.phase_std_rad**2]
        )
        best = replace(alignment, cost=np.inf)
        for step in range(steps + 1):
            cost, move, onset_var = newton_step(
                self.aligned(alignment),
                omega,
                center_omega,
                self.vectors_conj,
                np.ascontiguousarray(precision),
                self.noise_var * np.exp(2 * alignment.log_gain),
                self.basis.count[self.kind],
                np.concatenate([np.zeros(bands), alignment.log_gain, alignment.slip_rad]),
                stiffness,
            )
            gained = best.cost - cost
            if not gained >= 0:
                break
            best = replace(alignment, cost=cost, onset_std_s=_NS * onset_var**0.5)
            if step == steps or gained < 0.1:
                break
            alignment = Alignment(
                onset_s=alignment.onset_s + _NS * move[-1],
                delay_s=alignment.delay_s + _NS * move[:bands],
                turn_rad=alignment.turn_rad,
                slip_rad=alignment.slip_rad + move[2 * bands : -1],
                log_gain=alignment.log_gain + move[bands : 2 * bands].clip(-1, 1),
            )
        return best
