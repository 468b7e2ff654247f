"""Climbing to the profile and the alignment that suit one placement best."""

from __future__ import annotations

import numpy as np

from bandsplice.estimators.joint.subspace import Alignment, Prior, Stretch

# Terms that trade against the alignment creep, so a stride grows while its direction holds.
_GROWTH, _LONGEST_STRIDE = 2.0, 12.0
_LONGEST_STEP_NEPER = 1.5


class Climb:
    """``cost`` is the negative log evidence of ``prior`` and ``alignment``; no step raises it.

    ``gained`` is by how much the last successful step lowered it.
    """

    def __init__(
        self, stretch: Stretch, prior: Prior, precision: np.ndarray, alignment: Alignment
    ) -> None:
        self.prior, self.alignment = prior, alignment
        self.cost = self.gained = np.inf
        self._stretch, self._precision = stretch, precision
        self._last = np.zeros(len(prior.power) + 1)
        self._stride = np.ones(len(self._last))

    def at(self, alignment: Alignment) -> Climb:
        """A new climb from ``alignment``, rated under the profile that this one has reached."""
        alignment = self._stretch.polish(alignment, self._precision, self.prior.gain_std, 2)
        other = Climb(self._stretch, self.prior, self._precision, alignment)
        other.cost = self.cost - self.alignment.cost + alignment.cost
        return other

    def step(self) -> None:
        wanted = np.log(self._stretch.wanted_ratio(self._precision, self.alignment))
        longer = np.minimum(_GROWTH * self._stride, _LONGEST_STRIDE)
        self._stride = np.where(wanted * self._last > 0, longer, 1.0)
        limit = np.maximum(abs(wanted), _LONGEST_STEP_NEPER)
        prior = self.prior.scaled(np.exp(np.clip(self._stride * wanted, -limit, limit)))
        precision, log_det = self._stretch.precision(prior)
        alignment = self._stretch.polish(self.alignment, precision, prior.gain_std, 2)
        gained = self.cost - alignment.cost - log_det
        if gained > 0:
            self.prior, self.alignment, self._precision = prior, alignment, precision
            self.cost, self.gained, self._last = alignment.cost + log_det, gained, wanted
        elif self._last.any():
            self._last = 0 * wanted
        else:
            self.gained = 0.0
