"""Joining the runs: which onset, and which turns between runs, make one causal response."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bandsplice.dsp.compiled import kernel, unit
from bandsplice.estimators.joint.chain import Run
from bandsplice.estimators.joint.subspace import Alignment, Prior, Stretch

_MOST_TRIALS = 600
_MOST_RIVALS = 10
# No single run may veto an onset: its own splice could be the one at fault.
_MOST_RUN_COST = 40.0
_TRIAL_BEAM = 25.0
_RIVAL_BEAM = 16.0
# Stands in for a free phase until Gauss-Newton refines it.
_FREE_ORDER = 16


@dataclass(frozen=True, eq=False)
class Placement:
    """An alignment of the widest part, with the cost of its onset to the other parts."""

    alignment: Alignment
    other_cost: float

    @property
    def cost(self) -> float:
        return self.alignment.cost + self.other_cost


def run_cost(runs: list[Run], onset_s: np.ndarray) -> np.ndarray:
    """What the runs, each taken alone, hold against each trial onset."""
    cost = np.zeros(len(onset_s))
    for run in runs:
        cost += _MOST_RUN_COST * np.tanh(run.place(onset_s)[0] / _MOST_RUN_COST)
    return cost


def place(
    stretch: Stretch,
    runs: list[Run],
    precision: np.ndarray,
    prior: Prior,
    onset_s: np.ndarray,
    other_cost: np.ndarray,
) -> list[Placement]:
    """The best few alignments of ``stretch``, whose bands ``runs`` cover, best first.

    ``other_cost`` (onset,) is what everything else holds against each trial in ``onset_s``.
    """
    rough = run_cost(runs, onset_s) + other_cost
    trials = np.argsort(rough, kind="stable")[:_MOST_TRIALS]
    trials = trials[rough[trials] < rough.min() + _TRIAL_BEAM]
    starts = _stitch(runs, onset_s[trials])
    white = np.exp(-2 * np.array([start.log_gain for start in starts])) / stretch.noise_var
    coefficients = np.array([stretch.coefficients(start) for start in starts])
    coefficients = coefficients.reshape(len(starts), len(stretch), -1)
    cost, turns = _best_turns(coefficients, precision, stretch.order or _FREE_ORDER)
    cost += other_cost[trials] - np.sum(np.sum(abs(coefficients) ** 2, axis=2) * white, axis=1)
    cost -= [2 * stretch.basis.count[stretch.kind] @ start.log_gain for start in starts]

    def turned(trial: int) -> Alignment:
        return replace(starts[trial], turn_rad=starts[trial].turn_rad + np.angle(turns[trial]))

    def placed(start: Alignment) -> Placement:
        polished = stretch.polish(start, precision, prior.gain_std, 3)
        return Placement(polished, float(np.interp(polished.onset_s, onset_s, other_cost)))

    found: list[Placement] = []
    tried: list[Alignment] = []
    for trial in np.argsort(cost):
        if len(tried) == _MOST_RIVALS or cost[trial] > cost.min() + _RIVAL_BEAM:
            break
        start = turned(trial)
        if any(same_response(start, other, 4 * stretch.resolution_s) for other in tried):
            continue
        tried.append(start)
        found.append(placed(start))
    # Before polishing, an onset that is a little late costs dearly, so a strong first path can
    # rank behind the fringes that gaps between runs put ahead of it.
    lead = min(found, key=lambda placement: placement.cost)
    later_cells = (onset_s[trials] - lead.alignment.onset_s) / stretch.resolution_s
    for trial in np.flatnonzero((later_cells > 0.1) & (later_cells < 0.5) & (len(runs) > 1)):
        later = placed(turned(int(trial)))
        if later.cost < lead.cost:
            near_s = stretch.resolution_s
            found = [f for f in found if not same_response(f.alignment, later.alignment, near_s)]
            found.append(lead := later)
    # A splice or a turn that went wrong can hide an alias from the search, so try those outright.
    for start in aliases(stretch, lead.alignment, onset_s[0], onset_s[-1]):
        if not any(
            same_response(start, each.alignment, 4 * stretch.resolution_s) for each in found
        ):
            alias = placed(start)
            found += [alias] * (alias.cost < lead.cost + _RIVAL_BEAM)
    return sorted(found, key=lambda placement: placement.cost)


def aliases(stretch: Stretch, start: Alignment, first_s: float, last_s: float) -> list[Alignment]:
    """``start`` moved to its nearest aliases, with the turns that change its response least."""
    if not stretch.order or len(stretch) < 2:
        return []
    gaps_hz, counts = np.unique(np.diff(stretch.center_hz).round(-3), return_counts=True)
    usual_hz = gaps_hz[np.argmax(counts * (gaps_hz > 0))]
    anchor = int(np.argmin(abs(np.diff(stretch.center_hz) - usual_hz)))
    above_hz = stretch.center_hz - stretch.center_hz[anchor]
    quantum_rad, moved = 2 * np.pi / stretch.order, []
    for shift_s in np.r_[-3:0, 1:4] / (stretch.order * max(usual_hz, 1.0)):
        if (
            not first_s - stretch.resolution_s
            < start.onset_s + shift_s
            < last_s + stretch.resolution_s
        ):
            continue
        wanted = (
            start.turn_rad - start.turn_rad[anchor] - 2 * np.pi * above_hz * shift_s
        ) / quantum_rad
        # A run that falls halfway between two turns gives two aliases.
        for turns in sorted({tuple(np.rint(wanted + nudge)) for nudge in (-0.01, 0.01)}):
            turn_rad = quantum_rad * np.array(turns)
            moved.append(replace(start, onset_s=start.onset_s + shift_s, turn_rad=turn_rad))
    return moved


def _stitch(runs: list[Run], onset_s: np.ndarray) -> list[Alignment]:
    """Each run's best splice for each onset, side by side, with arbitrary turns between runs."""
    columns = []
    for run in runs:
        _, which, shift_s = run.place(onset_s)
        each = [splice.alignment for splice in run.splices]
        delay_s, turn_rad, slip_rad, log_gain = np.array(
            [(a.delay_s, a.turn_rad, a.slip_rad, a.log_gain) for a in each]
        )[which].transpose(1, 0, 2)
        periods_s = onset_s - np.array([a.onset_s for a in each])[which] - shift_s
        above_hz = run.stretch.center_hz - run.stretch.center_hz[0]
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
    """Minimise x' Q x per trial by turning whole stretches of neighbouring bands at a time.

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
