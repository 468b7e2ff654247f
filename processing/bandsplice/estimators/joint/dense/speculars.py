"""A second opinion on aliases, from the few distinct echoes that stand above a smooth profile.

Aliases differ only in the phase between sub-bands. A smooth profile senses that phase at its onset
alone; every distinct echo senses it again.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from bandsplice.dsp.delays import phasors
from bandsplice.estimators.joint.dense import evidence
from bandsplice.estimators.joint.dense.onset import ALIAS_APART_S, EarlyResponse, Onset
from bandsplice.estimators.joint.dense.window import LAST_S, real_form
from bandsplice.estimators.joint.tuning import budgets, priors

_STEPS_PER_CELL = 5
_MOST_ECHOES = 40


def reweighed(early: EarlyResponse, onsets: list[Onset]) -> list[Onset]:
    """``onsets``, best first, with each alias's fringes moved by what its best one gains."""
    leaders: list[Onset] = []
    for onset in onsets:
        far = all(abs(onset.delay_s - each.delay_s) > ALIAS_APART_S for each in leaders)
        if far and onset.total < onsets[0].total + budgets.ONSET_BEAM:
            leaders.append(onset)
    if len(leaders) < 2:
        return onsets
    gains = [_specular_cost(early, each) for each in leaders]

    def moved(onset: Onset) -> Onset:
        apart_s = np.array([abs(onset.delay_s - each.delay_s) for each in leaders])
        gain = gains[np.argmin(apart_s)] if apart_s.min() <= ALIAS_APART_S else max(gains)
        return replace(onset, cost=onset.cost + gain)

    return sorted(map(moved, onsets), key=lambda each: each.total)


def _specular_cost(early: EarlyResponse, onset: Onset) -> float:
    """What the cost changes by if most of the echoes' power is in a Poisson process of paths.

    A path of variance v at steering vector a has the Bayes factor
    exp(v |a'Qx|^2 / (1 + v a'Qa)) / (1 + v a'Qa).
    """
    problem, power, total = early.problem(onset), np.exp(onset.log_power), 0.0
    late = early.decay_s > 0
    decay_s, shape = early.decay_s[late], early.shape[late]
    for block in np.flatnonzero(np.bincount(early.block) > 1):
        nodes = early.block[early.owner] == block
        parts, phase_rad = nodes.repeat(2), problem.phase_rad[nodes]
        value, error = problem.value[nodes], problem.error[np.ix_(parts, parts)]
        terms, node_hz = early.terms[np.ix_(nodes, nodes)], early.node_hz[nodes]
        cell_s = 1 / np.ptp(node_hz)
        grid_s = np.arange(1, 0.8 * LAST_S / cell_s * _STEPS_PER_CELL) * cell_s / _STEPS_PER_CELL
        scaled = grid_s[:, None] / decay_s
        density = np.exp((shape - 1) * np.log(scaled) - scaled - special.gammaln(shape)) / decay_s
        var = density @ power[late] * (1 - priors.DIFFUSE_SHARE) * cell_s / priors.ECHOES_PER_CELL
        diffuse = terms @ (power * np.where(late, priors.DIFFUSE_SHARE, 1))

        back, atoms = np.exp(-1j * phase_rad)[:, None], phasors(-2 * np.pi * node_hz, grid_s)
        inverse = np.linalg.inv(error + real_form(back * diffuse * back.conj().T) / 2)
        # Echoes are chosen under the circular part of the precision, and rated exactly.
        circular = inverse[::2, ::2] + inverse[1::2, 1::2]
        circular = (circular + 1j * (inverse[1::2, ::2] - inverse[::2, 1::2])) / 4
        seen = back * atoms
        pull = (inverse @ value.view(float)).view(complex) @ seen.conj() / 2
        taken, occam = _take_echoes(pull, seen, circular @ seen, var)
        sparse = diffuse + (atoms[:, taken] * var[taken]) @ atoms[:, taken].conj().T
        for sign, signal in ((1, sparse), (-1, terms @ power)):
            total += sign * evidence.shift_costs(value, error, signal, phase_rad[None])[0]
        total += occam
    return total


def _take_echoes(
    pull: np.ndarray, atoms: np.ndarray, whitened: np.ndarray, var: np.ndarray
) -> tuple[list[int], float]:
    """The echoes' places on the grid, and the cost of not having known those places.

    Those more likely than not are taken greedily, each with its place summed out; the others
    count to first order.
    """
    stiffness = np.sum((atoms.conj() * whitened).real, axis=0)
    factors = np.zeros((_MOST_ECHOES, len(pull)), complex)
    cell = np.full(_STEPS_PER_CELL, priors.ECHOES_PER_CELL / _STEPS_PER_CELL)
    taken: list[int] = []
    occam = 0.0
    while True:
        log_factor = var * abs(pull) ** 2 / (1 + var * stiffness) - np.log1p(var * stiffness)
        peak = int(np.argmax(log_factor))
        odds = np.convolve(np.exp(log_factor - log_factor[peak]), cell, "same")
        log_odds = np.log(odds + 1e-300) + log_factor[peak]
        if log_odds[peak] < 0 or len(taken) == _MOST_ECHOES:
            return taken, occam - float(np.logaddexp(0, log_odds).sum()) / _STEPS_PER_CELL
        occam += log_factor[peak] - np.logaddexp(0, log_odds[peak])
        root = np.sqrt(1 / var[peak] + stiffness[peak])
        column = (whitened[:, peak].conj() @ atoms).conj()
        factor = (column - factors[:, peak].conj() @ factors) / root
        pull = pull - factor * (pull[peak] / root)
        stiffness = np.maximum(stiffness - abs(factor) ** 2, 0)
        factors[len(taken)] = factor
        taken.append(peak)
