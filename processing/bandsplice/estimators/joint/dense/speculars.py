"""The evidence for an alignment when a few distinct echoes stand above the smooth profile.

Rival aliases differ only in the phase between sub-bands. A smooth profile senses that phase
at its onset alone; every distinct echo senses it again.
"""

from __future__ import annotations

import numpy as np

from bandsplice.estimators.joint.dense import profile
from bandsplice.estimators.joint.dense.likelihood import Alignment, BandSet, Prior
from bandsplice.estimators.joint.tuning import priors

_CELLS, _STEPS_PER_CELL = 40, 5


def specular_cost(band_set: BandSet, prior: Prior, alignment: Alignment) -> float:
    """Negative log evidence, with echoes as a Poisson process of Gaussian gains.

    An echo of variance v at steering vector a has the Bayes factor
    exp(v |a'Qx|^2 / (1 + v a'Qa)) / (1 + v a'Qa). Echoes that are more likely than not are taken
    greedily, each with its position summed out; the others count to first order.
    """
    grid_s = band_set.resolution_s / _STEPS_PER_CELL * np.arange(1, _CELLS * _STEPS_PER_CELL)
    shares = np.where(profile.DECAY_S > 0, priors.SMOOTH_SHARE, 1.0)
    diffuse, log_det = band_set.thinned_precision(prior, shares, grid_s[-1])
    steering = band_set.steering(grid_s)
    whitened = (diffuse @ steering).conj().T
    gram = whitened @ steering
    var = profile.density(prior.power, grid_s) * (1 - priors.SMOOTH_SHARE)
    var *= band_set.resolution_s / priors.ECHOES_PER_CELL

    for _ in range(2):
        taken, occam = _take_echoes(whitened @ band_set.coefficients(alignment), gram, var)
        inner = np.diag(1 / var[taken]) + gram[np.ix_(taken, taken)]
        precision = diffuse - whitened[taken].conj().T @ np.linalg.solve(inner, whitened[taken])
        alignment = band_set.polish(alignment, precision, prior.gain_std, 1)
    log_det += np.linalg.slogdet(inner)[1] + np.log(var[taken]).sum()
    return float(alignment.cost + log_det + occam)


def _take_echoes(pull: np.ndarray, gram: np.ndarray, var: np.ndarray) -> tuple[list[int], float]:
    """The echoes' places on the grid, and the cost of not having known those places."""
    stiffness = gram.diagonal().real.copy()
    factors = np.zeros((_CELLS, len(pull)), complex)
    cell = np.full(_STEPS_PER_CELL, priors.ECHOES_PER_CELL / _STEPS_PER_CELL)
    taken: list[int] = []
    occam = 0.0
    while True:
        log_factor = var * abs(pull) ** 2 / (1 + var * stiffness) - np.log1p(var * stiffness)
        peak = int(np.argmax(log_factor))
        odds = np.convolve(np.exp(log_factor - log_factor[peak]), cell, "same")
        log_odds = np.log(odds + 1e-300) + log_factor[peak]
        if log_odds[peak] < 0 or len(taken) == _CELLS:
            return taken, occam - float(np.logaddexp(0, log_odds).sum()) / _STEPS_PER_CELL
        occam += log_factor[peak] - np.logaddexp(0, log_odds[peak])
        root = np.sqrt(1 / var[peak] + stiffness[peak])
        factor = (gram[:, peak] - factors[:, peak].conj() @ factors) / root
        pull = pull - factor * (pull[peak] / root)
        stiffness = np.maximum(stiffness - abs(factor) ** 2, 0)
        factors[len(taken)] = factor
        taken.append(peak)
