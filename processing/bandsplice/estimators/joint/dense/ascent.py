"""Evidence maximisation: the profile and the alignment that suit one placement best."""

from __future__ import annotations

import numpy as np

from bandsplice.estimators.joint.dense.likelihood import Alignment, BandSet, Prior
from bandsplice.estimators.joint.tuning import budgets


class Ascent:
    """``cost`` is the negative log evidence of ``prior`` and ``alignment``; no step raises it.

    ``gained`` is by how much the last successful step lowered it.
    """

    def __init__(
        self, band_set: BandSet, prior: Prior, precision: np.ndarray, alignment: Alignment
    ) -> None:
        self.prior, self.alignment = prior, alignment
        self.cost = self.gained = np.inf
        self._band_set, self._precision = band_set, precision
        self._last = np.zeros(len(prior.power) + 1)
        self._stride = np.ones(len(self._last))

    def at(self, alignment: Alignment) -> Ascent:
        """A new ascent from ``alignment``, rated under the profile that this one has reached."""
        alignment = self._band_set.polish(alignment, self._precision, self.prior.gain_std, 2)
        other = Ascent(self._band_set, self.prior, self._precision, alignment)
        other.cost = self.cost - self.alignment.cost + alignment.cost
        return other

    def step(self) -> None:
        wanted = np.log(self._band_set.wanted_ratio(self._precision, self.alignment))
        longer = np.minimum(budgets.STRIDE_GROWTH * self._stride, budgets.LONGEST_STRIDE)
        self._stride = np.where(wanted * self._last > 0, longer, 1.0)
        limit = np.maximum(abs(wanted), budgets.LONGEST_STEP_NEPER)
        prior = self.prior.scaled(np.exp(np.clip(self._stride * wanted, -limit, limit)))
        precision, log_det = self._band_set.precision(prior)
        alignment = self._band_set.polish(self.alignment, precision, prior.gain_std, 2)
        gained = self.cost - alignment.cost - log_det
        if gained > 0:
            self.prior, self.alignment, self._precision = prior, alignment, precision
            self.cost, self.gained, self._last = alignment.cost + log_det, gained, wanted
        elif self._last.any():
            self._last = 0 * wanted
        else:
            self.gained = 0.0
