"""One Gauss-Newton step on the alignment of bands under a fixed Gaussian prior.

    cost = x' Q x + (energy outside the basis) / noise - 2 count log_gain + priors

The unknowns are each band's delay in nanoseconds, log gain and phase slip, then the onset.
"""

from __future__ import annotations

import numpy as np

from bandsplice.dsp.compiled import kernel, solve


@kernel
def newton_step(
    value: np.ndarray,
    omega: np.ndarray,
    center_omega: np.ndarray,
    vectors_conj: np.ndarray,
    precision: np.ndarray,
    noise_var: np.ndarray,
    count: np.ndarray,
    state: np.ndarray,
    stiffness: np.ndarray,
) -> tuple[float, np.ndarray, float]:
    """The cost at ``value`` (band, tone), the step, and the variance of the onset.

    ``state`` and ``stiffness`` (3 bands,) give the priors' cost, stiffness * state^2.
    """
    bands, tones, size = vectors_conj.shape
    last = 3 * bands
    hessian, targets = np.zeros((last + 1, last + 1)), np.zeros((last + 1, 2))
    x, slope = np.zeros(bands * size, np.complex128), np.zeros(bands * size, np.complex128)
    cost = 0.0
    for b in range(bands):
        energy, tilt_energy, pull = 0.0, 0.0, 0.0
        for k in range(tones):
            power = value[b, k].real ** 2 + value[b, k].imag ** 2
            energy, tilt_energy = energy + power, tilt_energy + power * omega[k] ** 2
            for i in range(size):
                term = vectors_conj[b, k, i] * value[b, k]
                x[b * size + i] += term
                slope[b * size + i] += complex(-term.imag * omega[k], term.real * omega[k])
        for i in range(b * size, (b + 1) * size):
            energy -= x[i].real ** 2 + x[i].imag ** 2
            tilt_energy -= slope[i].real ** 2 + slope[i].imag ** 2
            pull += (x[i].conjugate() * slope[i]).real
        cost += energy / noise_var[b] - 2 * count[b] * state[bands + b]
        hessian[b, b], targets[b, 0] = tilt_energy / noise_var[b], pull / noise_var[b]
        hessian[bands + b, bands + b] = targets[bands + b, 0] = count[b]

    by_x, by_slope = np.empty(bands * size, np.complex128), np.empty(bands * size, np.complex128)
    onset_pull = 0.0
    for a in range(bands):
        for k in range(bands * size):
            by_x[k] = by_slope[k] = 0j
        for i in range(a * size, (a + 1) * size):
            left_x, left_slope, line = x[i].conjugate(), slope[i].conjugate(), precision[i]
            for k in range(bands * size):
                by_x[k] += left_x * line[k]
                by_slope[k] += left_slope * line[k]
        gain_a, slip_a = bands + a, 2 * bands + a
        for b in range(bands):
            xx, sx, ss = 0j, 0j, 0j
            for k in range(b * size, (b + 1) * size):
                xx += by_x[k] * x[k]
                sx += by_slope[k] * x[k]
                ss += by_slope[k] * slope[k]
            gain_b, slip_b = bands + b, 2 * bands + b
            cost += xx.real
            targets[a, 0] -= sx.real
            targets[gain_a, 0] -= xx.real
            targets[slip_a, 0] -= xx.imag
            onset_pull -= xx.imag * center_omega[a]
            hessian[a, b] += ss.real
            hessian[gain_a, gain_b] += xx.real
            hessian[slip_a, slip_b] = xx.real
            hessian[a, gain_b] = hessian[gain_b, a] = sx.real
            hessian[a, slip_b] = hessian[slip_b, a] = -sx.imag
            hessian[gain_a, slip_b] = hessian[slip_b, gain_a] = -xx.imag

    # Moving the onset turns every band by its center_omega, as slips would, but at no prior cost.
    targets[last, 0], targets[last, 1], hessian[last, last] = onset_pull, 1.0, 1e-3
    for i in range(last + 1):
        for b in range(bands):
            hessian[i, last] += hessian[i, 2 * bands + b] * center_omega[b]
        hessian[last, i] = hessian[i, last]
    for i in range(last):
        cost += stiffness[i] * state[i] ** 2
        targets[i, 0] -= stiffness[i] * state[i]
        hessian[i, i] += stiffness[i]
    solve(hessian, targets)
    return cost, targets[:, 0], abs(targets[last, 1]) / 2
