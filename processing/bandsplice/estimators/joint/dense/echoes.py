"""Summing up a spliced response as a list of paths."""

from __future__ import annotations

import numpy as np

from bandsplice.dsp.peaks import highest_peaks
from bandsplice.estimators.joint.dense.likelihood import BandSet, Prior
from bandsplice.estimators.joint.tuning import budgets, thresholds
from bandsplice.model.result import Path

_PATHS_PER_ROUND = 16
_AHEAD_S = 200e-9


def fit_paths(
    band_set: BandSet, aligned: np.ndarray, onset_s: float, prior: Prior
) -> tuple[list[Path], bool]:
    """Orthogonal matching pursuit, from the resolved arrivals on. No path precedes ``first_s``.

    Also says whether the residual holds a clear path ahead of where the arrivals were sought.
    """
    cell_s = band_set.resolution_s
    x = (aligned[:, None, :] @ band_set.vectors_conj).ravel()
    tones = np.count_nonzero(band_set.value)
    noise_var = float(np.median(band_set.own_var(prior.misfit).mean(axis=1)))
    band_hz = np.ptp(band_set.omega) / (2 * np.pi)
    reach_s = min(0.8 * band_set.size / band_hz, 1e-6)
    grid_s = np.arange(-min(_AHEAD_S, onset_s + cell_s) - cell_s, reach_s, cell_s / 3)
    late = grid_s > cell_s / 2
    search = band_set.steering(grid_s).conj().T.astype(np.complex64)

    delay_s = np.zeros(1)
    atoms = band_set.steering(delay_s)
    while True:
        gram = atoms.conj().T @ atoms
        gram.flat[:: len(gram) + 1] += 3e-3 * tones
        gain = np.linalg.solve(gram, atoms.conj().T @ x)
        score = abs(search @ (x - atoms @ gain).astype(np.complex64)) ** 2 / tones
        bar = max(8 * noise_var, 1e-4 * np.vdot(x, x).real, 0.03 * score[late].max(initial=0))
        added: list[int] = []
        for peak in highest_peaks(score * late, 6 * _PATHS_PER_ROUND):
            if score[peak] < bar or len(added) >= min(
                _PATHS_PER_ROUND, budgets.MOST_ROOM_PATHS - len(delay_s)
            ):
                break
            # A gap between sub-bands gives each path strong side lobes a few cells away.
            clear = all(abs(peak - other) > 14 for other in added)
            if clear and abs(delay_s - grid_s[peak]).min() > cell_s / 4:
                added.append(peak)
        if not added:
            break
        delay_s = np.concatenate([delay_s, grid_s[added]])
        atoms = np.hstack([atoms, search[added].conj().T])

    ahead = score[grid_s < -max(4 * cell_s, 6e-9)].max(initial=0)
    early = ahead > max(20 * noise_var, thresholds.EARLY_POWER * np.vdot(x, x).real)
    order = np.argsort(delay_s)
    return list(map(Path, (delay_s[order] + onset_s).tolist(), gain[order].tolist())), bool(early)
