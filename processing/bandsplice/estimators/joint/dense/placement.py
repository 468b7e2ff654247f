"""Joining the sub-bands: which onset, and which turns between them, make one causal response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bandsplice.dsp.compiled import kernel, unit
from bandsplice.estimators.joint.dense.likelihood import Alignment, BandSet, Prior
from bandsplice.estimators.joint.dense.splice import SubBand
from bandsplice.estimators.joint.tuning import budgets, priors

# Stands in for a free phase until Gauss-Newton refines it.
_FREE_ORDER = 16

OtherCost = Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Placement:
    """An alignment of the widest cluster, with the cost of its onset to the other clusters."""

    alignment: Alignment
    other_cost: float

    @property
    def cost(self) -> float:
        return self.alignment.cost + self.other_cost


def sub_band_cost(sub_bands: list[SubBand], onset_s: np.ndarray) -> np.ndarray:
    """What the sub-bands, each taken alone, hold against each trial onset."""
    cost = np.zeros(len(onset_s))
    for sub_band in sub_bands:
        cost += priors.MOST_RUN_COST * np.tanh(sub_band.place(onset_s)[0] / priors.MOST_RUN_COST)
    return cost


def place(
    band_set: BandSet,
    sub_bands: list[SubBand],
    precision: np.ndarray,
    prior: Prior,
    onset_s: np.ndarray,
    other_cost: OtherCost,
) -> list[Placement]:
    """The best few alignments of ``band_set``, whose bands ``sub_bands`` cover, best first.

    ``other_cost`` is what everything else holds against each trial in ``onset_s``.
    """

    def polished(start: Alignment) -> Placement:
        best = band_set.polish(start, precision, prior.gain_std, 3)
        return Placement(best, float(other_cost(best.onset_s)))

    trials = _trials(band_set, sub_bands, precision, onset_s, other_cost(onset_s))
    found = [polished(start) for start in _distinct(trials, 4 * band_set.resolution_s)]
    if len(sub_bands) > 1:
        found = _with_later_onsets(found, trials, polished, band_set.resolution_s)
    # A splice or a turn that went wrong can hide an alias from the search, so try those outright.
    lead = min(found, key=lambda placement: placement.cost)
    for start in aliases(band_set, lead.alignment, onset_s[0], onset_s[-1]):
        if not any(same_response(start, f.alignment, 4 * band_set.resolution_s) for f in found):
            alias = polished(start)
            found += [alias] * (alias.cost < lead.cost + budgets.RIVAL_BEAM)
    return sorted(found, key=lambda placement: placement.cost)


def _trials(
    band_set: BandSet,
    sub_bands: list[SubBand],
    precision: np.ndarray,
    onset_s: np.ndarray,
    other: np.ndarray,
) -> list[Alignment]:
    """The onsets that the sub-bands allow, each with its best turns and its unpolished cost."""
    rough = sub_band_cost(sub_bands, onset_s) + other
    trials = np.argsort(rough, kind="stable")[: budgets.MOST_TRIALS]
    trials = trials[rough[trials] < rough.min() + budgets.TRIAL_BEAM]
    starts = _stitch(sub_bands, onset_s[trials])
    white = np.exp(-2 * np.array([start.log_gain for start in starts])) / band_set.noise_var
    coefficients = np.array([band_set.coefficients(start) for start in starts])
    coefficients = coefficients.reshape(len(starts), len(band_set), -1)
    costs, turns = _best_turns(coefficients, precision, band_set.order or _FREE_ORDER)
    costs += other[trials] - np.sum(np.sum(abs(coefficients) ** 2, axis=2) * white, axis=1)
    costs -= [2 * band_set.basis.count[band_set.kind] @ start.log_gain for start in starts]
    return [
        replace(start, turn_rad=start.turn_rad + np.angle(turn), cost=cost)
        for start, turn, cost in zip(starts, turns, costs, strict=True)
    ]


def _distinct(trials: list[Alignment], near_s: float) -> list[Alignment]:
    kept: list[Alignment] = []
    for trial in sorted(trials, key=lambda each: each.cost):
        if len(kept) == budgets.MOST_RIVALS or (
            kept and trial.cost > kept[0].cost + budgets.RIVAL_BEAM
        ):
            break
        if not any(same_response(trial, other, near_s) for other in kept):
            kept.append(trial)
    return kept


def _with_later_onsets(
    found: list[Placement],
    trials: list[Alignment],
    polished: Callable[[Alignment], Placement],
    cell_s: float,
) -> list[Placement]:
    """Unpolished, a late onset costs dearly, so a strong first path can rank behind its fringes."""
    lead = min(found, key=lambda placement: placement.cost)
    for trial in [t for t in trials if 0.1 < (t.onset_s - lead.alignment.onset_s) / cell_s < 0.5]:
        later = polished(trial)
        if later.cost < lead.cost:
            found = [f for f in found if not same_response(f.alignment, later.alignment, cell_s)]
            found.append(lead := later)
    return found


def aliases(band_set: BandSet, start: Alignment, first_s: float, last_s: float) -> list[Alignment]:
    """``start`` moved to its nearest aliases, with the turns that change its response least."""
    if not band_set.order or len(band_set) < 2:
        return []
    gaps_hz, counts = np.unique(np.diff(band_set.center_hz).round(-3), return_counts=True)
    usual_hz = gaps_hz[np.argmax(counts * (gaps_hz > 0))]
    reference = int(np.argmin(abs(np.diff(band_set.center_hz) - usual_hz)))
    above_hz = band_set.center_hz - band_set.center_hz[reference]
    quantum_rad, moved = 2 * np.pi / band_set.order, []
    for shift_s in np.r_[-3:0, 1:4] / (band_set.order * max(usual_hz, 1.0)):
        if (
            not first_s - band_set.resolution_s
            < start.onset_s + shift_s
            < last_s + band_set.resolution_s
        ):
            continue
        wanted = (
            start.turn_rad - start.turn_rad[reference] - 2 * np.pi * above_hz * shift_s
        ) / quantum_rad
        # A sub-band that falls halfway between two turns gives two aliases.
        for turns in sorted({tuple(np.rint(wanted + nudge)) for nudge in (-0.01, 0.01)}):
            turn_rad = quantum_rad * np.array(turns)
            moved.append(replace(start, onset_s=start.onset_s + shift_s, turn_rad=turn_rad))
    return moved


def _stitch(sub_bands: list[SubBand], onset_s: np.ndarray) -> list[Alignment]:
    """Each sub-band's best splice for each onset, side by side, with arbitrary turns between."""
    columns = []
    for sub_band in sub_bands:
        _, which, shift_s = sub_band.place(onset_s)
        each = [splice.alignment for splice in sub_band.splices]
        delay_s, turn_rad, slip_rad, log_gain = np.array(
            [(a.delay_s, a.turn_rad, a.slip_rad, a.log_gain) for a in each]
        )[which].transpose(1, 0, 2)
        periods_s = onset_s - np.array([a.onset_s for a in each])[which] - shift_s
        above_hz = sub_band.band_set.center_hz - sub_band.band_set.center_hz[0]
        turn_rad = turn_rad - 2 * np.pi * periods_s[:, None] * above_hz
        columns.append([delay_s + shift_s[:, None], turn_rad, slip_rad, log_gain])
    joined = np.concatenate([np.array(column) for column in columns], axis=2)
    return [Alignment(float(t), *joined[:, k]) for k, t in enumerate(onset_s)]


def same_response(first: Alignment, second: Alignment, near_s: float) -> bool:
    turn = np.exp(1j * (first.turn_rad - second.turn_rad))
    return abs(first.onset_s - second.onset_s) < near_s and (turn / turn[0]).real.min() > 0.9


@kernel
def _best_turns(
    coefficients: np.ndarray, precision: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise x' Q x per trial by turning whole spans of neighbouring bands at a time.

    ``coefficients`` has axes (trial, band, shape). Returns costs (trial,) and turns (trial, band).
    """
    trials, bands, size = coefficients.shape
    costs = np.zeros(trials)
    turns = np.ones((trials, bands), np.complex128)
    pairs = np.zeros((bands, bands), np.complex128)
    sums = np.zeros((bands + 1, bands + 1), np.complex128)
    row = np.zeros(bands * size, np.complex128)
    for trial in range(trials):
        x = coefficients[trial]
        for a in range(bands):
            row[:] = 0
            for i in range(size):
                left, line = x[a, i].conjugate(), precision[a * size + i]
                for k in range(a * size, bands * size):
                    row[k] += left * line[k]
            for b in range(a, bands):
                pair = 0j
                for j in range(size):
                    pair += row[b * size + j] * x[b, j]
                pairs[b, a], pairs[a, b] = pair.conjugate(), pair
        turn = turns[trial]
        for _ in range(4 * bands):
            for a in range(bands):
                across = 0j
                for b in range(bands):
                    across += turn[a].conjugate() * pairs[a, b] * turn[b]
                    sums[a + 1, b + 1] = sums[a, b + 1] + across
            costs[trial] = sums[bands, bands].real
            most, first, last, best = 1e-6, 0, 0, 1 + 0j
            for a in range(bands):
                for b in range(a + 1, bands):
                    within = sums[b, b] - sums[a, b] - sums[b, a] + sums[a, a]
                    link = sums[b, bands] - sums[a, bands] - within
                    if 2 * (link.real + np.sqrt(link.real**2 + link.imag**2)) <= most:
                        continue
                    steps = np.rint(np.arctan2(-link.imag, -link.real) * order / (2 * np.pi))
                    angle = 2 * np.pi * steps / order
                    move = unit(angle)
                    gained = 2 * ((1 - move.conjugate()) * link).real
                    if gained > most:
                        most, first, last, best = gained, a, b, move
            if first == last:
                break
            for a in range(first, last):
                turn[a] *= best
    return costs, turns
