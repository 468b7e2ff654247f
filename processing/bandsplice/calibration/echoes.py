"""Predict what a room's echoes add to the phase of each channel, from the ripple within bands.

While the direct path outweighs the echoes, H is of minimum phase: with the direct path divided
out, log H(f) = sum of c(tau) exp(-j 2 pi f tau) over tau > 0 only. The ripple in gain, which no
fault of the cards hides, then fixes the ripple in phase. The c are taken as Gaussian with a
decaying power, and the prediction is their conditional mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

_DEGREE = 5
_DECAYS_S = (3e-9, 12e-9, 45e-9)
_ROUNDS = 25
# The work grows with the cube of the channels; more than this are predicted in runs.
_MOST_CHANNELS = 64


class Ripple(NamedTuple):
    """Channels of one width. ``log_response`` (channel, tone) is log H with the mean shape, and
    each channel's gain, phase and delay, taken out."""

    center_hz: np.ndarray
    offset_hz: np.ndarray
    log_response: np.ndarray


def echo_phase(ripples: Sequence[Ripple]) -> tuple[np.ndarray, np.ndarray]:
    """The echoes' share of the two-way phase, axes (channel,), and its error covariance.

    Channels are counted through ``ripples`` in turn.
    """
    from scipy.linalg import block_diag

    runs = max(-(-sum(len(r.center_hz) for r in ripples) // _MOST_CHANNELS), 1)
    if runs == 1:
        return _predict(ripples)
    found = [
        _predict([Ripple(r.center_hz[rows], r.offset_hz, r.log_response[rows])])
        for r in ripples
        for rows in np.array_split(np.arange(len(r.center_hz)), min(runs, len(r.center_hz)))
    ]
    return np.concatenate([mean for mean, _ in found]), block_diag(*(cov for _, cov in found))


def _predict(ripples: Sequence[Ripple]) -> tuple[np.ndarray, np.ndarray]:
    span_hz = np.ptp(np.concatenate([r.center_hz for r in ripples])) + 40e6
    step_s = max(min(0.4 / span_hz, 1e-9), 0.1e-9)
    delay_s = np.arange(step_s / 2, 4 * max(_DECAYS_S), step_s)
    seen, design, target = [], [], []
    for center_hz, offset_hz, log_response in ripples:
        degree = min(_DEGREE, len(offset_hz) - 1)
        basis = np.linalg.qr(legvander(offset_hz / max(np.abs(offset_hz).max(), 1), degree))[0]
        within = np.exp(-2j * np.pi * np.outer(offset_hz, delay_s))
        across = np.exp(-2j * np.pi * np.outer(center_hz, delay_s))
        # A band's phase is read at its centre, off a straight line through its tones.
        line = np.linalg.pinv(np.vander(offset_hz / 1e7, 2))[-1]
        target.append(-2j * across * (line @ within))
        # What all channels share went into the filter shape, so only their contrasts count.
        contrast = np.linalg.svd(np.ones((1, len(center_hz))))[2][1:]
        for turn, columns in ((1, basis[:, 1:]), (-1j, basis[:, 2:])):
            seen.append((contrast @ (turn * log_response).real @ columns).ravel())
            rows = turn * (contrast @ across)[:, None, :] * (columns.T @ within)
            design.append(rows.reshape(-1, len(delay_s)))
    data, rows, wanted = np.concatenate(seen), np.vstack(design), np.vstack(target)
    if len(data) < 8 or not data.any():
        return np.zeros(len(wanted)), np.zeros((len(wanted), len(wanted)))

    profiles = np.array([step_s / decay_s * np.exp(-delay_s / decay_s) for decay_s in _DECAYS_S])
    parts = np.array([*(_covariance(rows, p, rows) for p in profiles), np.eye(len(data))])
    # Fixed-point steps towards the likeliest power of each decay, and of the noise.
    power = np.append(np.full(len(profiles), 0.01), np.mean(data**2) / 10)
    for _ in range(_ROUNDS):
        inverse = np.linalg.inv(np.tensordot(power, parts, 1))
        whitened = inverse @ data
        power *= np.sqrt((parts @ whitened @ whitened) / np.tensordot(parts, inverse, 2))
        power = np.clip(power, [1e-7] * len(profiles) + [1e-6], 1.0)
    profile = power[:-1] @ profiles
    cross = _covariance(wanted, profile, rows)
    gain = np.linalg.solve(np.tensordot(power, parts, 1), cross.T).T
    return gain @ data, _covariance(wanted, profile, wanted) - gain @ cross.T


def _covariance(left: np.ndarray, profile: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Between Re(left @ c) and Re(right @ c), where c has the power ``profile``."""
    return ((left * profile) @ right.conj().T).real / 2
