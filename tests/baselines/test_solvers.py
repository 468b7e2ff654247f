import cvxpy as cp
import numpy as np
import pytest

from bandsplice.dsp.steering import delay_grid, steering
from bandsplice.estimators.baselines import chronos, paper
from bandsplice.estimators.baselines.paper.atomic import denoise, penalty_for, support
from bandsplice.estimators.baselines.paper.sdp import solve_sdp
from bandsplice.estimators.baselines.stitching.lasso import lasso
from bandsplice.estimators.baselines.stitching.packet import Packet
from bandsplice.estimators.options import Options
from bandsplice.model.constants import LIGHT_M_S
from bandsplice_capture.errors import InputError
from baselines_support import HT20, INTEL, SPACING_HZ, make_bands, response, sweep_of


def noisy(paths, tones, noise, seed=0):
    rng = np.random.default_rng(seed)
    value = response(paths, tones * SPACING_HZ)
    value += noise * (rng.normal(size=len(tones)) + 1j * rng.normal(size=len(tones))) / 2**0.5
    return Packet(tones * SPACING_HZ, value, SPACING_HZ)


@pytest.mark.parametrize(
    ("tones", "paths"),
    [
        (np.arange(-6, 7), {20: 1, 200: 0.5j}),
        (np.r_[-7:0, 1:8], {-100: 0.4, 30: 1, 260: -0.6}),
        (np.array([-8, -6, -4, -2, -1, 1, 3, 5, 7, 8]), {10: 1, 150: 0.7j}),
        (np.arange(-22, 23, 4), {5: 1, 50: 0.5}),
        (np.arange(-6, 7), {20: 1, 60: 0.8j}),
    ],
    ids=["even", "no tone 0", "uneven", "thinned", "unresolved"],
)
def test_the_fast_solver_reaches_the_semidefinite_optimum(tones, paths):
    packet = noisy(paths, tones, 0.05)
    penalty = penalty_for(len(tones), 0.05**2)
    reference, cost = solve_sdp(packet.lattice[0], packet.value, penalty, accuracy=1e-7)
    fit = lasso(packet.offset_hz, packet.value, packet.peaks, penalty, tolerance=1e-5)
    fast_cost = np.linalg.norm(fit.residual) ** 2 / 2 + penalty * np.abs(fit.gain).sum()
    assert fast_cost == pytest.approx(cost, rel=2e-5)
    fast = denoise(packet, penalty, "exchange")
    assert np.abs(fast - reference).max() < 0.05 * 0.05
    # These narrow bands resolve about 250 ns.
    assert support(packet, fast, penalty) == pytest.approx(
        support(packet, reference, penalty), abs=5e-9
    )


@pytest.mark.parametrize("tones", [np.arange(-32, 33), HT20, INTEL])
def test_the_dual_polynomial_certifies_the_optimum_at_full_size(tones):
    packet = noisy({12: 0.5, 55: 0.25j, 90: 0.15}, tones, 0.03)
    penalty = penalty_for(len(tones), 0.03**2)
    denoised = denoise(packet, penalty, "exchange")
    atoms = steering(packet.offset_hz, np.linspace(0, 1 / SPACING_HZ, 8000))
    assert np.abs((packet.value - denoised) @ atoms.conj()).max() <= 1.002 * penalty
    found_m = LIGHT_M_S * np.sort(support(packet, denoised, penalty))
    assert found_m == pytest.approx([12, 55, 90], abs=1.5)


def test_the_penalty_is_the_papers():
    assert penalty_for(65, 0.01) == pytest.approx(2.850, abs=1e-3)


def test_both_solvers_give_one_range(monkeypatch):
    sizes = []
    monkeypatch.setattr(
        "bandsplice.estimators.baselines.paper.sdp.solve_sdp",
        lambda *args: sizes.append(len(args[1])) or solve_sdp(*args),
    )
    sweep = sweep_of(make_bands({7.3: 1}, (5010, 5037, 5058, 5088), np.arange(-20, 21, 4)))
    fast = paper.estimate(sweep, Options())
    assert not sizes
    reference = paper.estimate(sweep, Options(solver="scs"))
    assert sizes == [11] * 4
    assert reference.range_m == pytest.approx(fast.range_m, abs=1e-3)
    assert fast.range_m == pytest.approx(7.3, abs=0.03)


def test_the_reference_solver_refuses_a_band_that_would_take_hours():
    with pytest.raises(InputError, match="up to 128 tones"):
        solve_sdp(np.arange(500), np.ones(500, complex), 1.0)


@pytest.mark.parametrize("tones", [np.arange(-32, 33), HT20, INTEL])
@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_the_noise_level_is_found(tones, noise):
    paths = {100: 0.5, 130: 1, 180: 0.3j}
    found = [noisy(paths, tones, noise, seed).noise_var for seed in range(30)]
    assert np.mean(found) == pytest.approx(noise**2, rel=0.2)


def test_basis_pursuit_matches_a_general_solver():
    rng = np.random.default_rng(1)
    freq_hz = 1e6 * np.sort(rng.uniform(0, 300, 12))
    grid_s = delay_grid(0, 60e-9, 0.5e-9)
    value = response({4: 1, 11: 0.5j}, freq_hz) + 0.03 * rng.normal(size=12)
    x = cp.Variable(len(grid_s), complex=True)
    misfit = cp.norm(value - steering(freq_hz, grid_s) @ x)
    least = cp.Problem(cp.Minimize(cp.norm1(x)), [misfit <= 0.15]).solve(solver=cp.SCS, eps=1e-6)
    fit = chronos.basis_pursuit(freq_hz, value, grid_s, 0.15)
    assert np.linalg.norm(fit.residual) == pytest.approx(0.15, rel=0.011)
    assert np.abs(fit.gain).sum() == pytest.approx(least, rel=0.005)
