"""Each search stage alone, on a channel whose right answer is known."""

import numpy as np
import pytest
from scipy import optimize

from bandsplice.estimators.joint.dense import evidence
from bandsplice.estimators.joint.dense.bandwise import learn_from_bands
from bandsplice.estimators.joint.dense.basis import Basis
from bandsplice.estimators.joint.dense.merge import merge
from bandsplice.estimators.joint.dense.onset import EarlyResponse
from bandsplice.estimators.joint.dense.scan import best_onsets
from bandsplice.estimators.joint.dense.splice import splice
from bandsplice.estimators.joint.dense.unknowns import Prior
from bandsplice.estimators.joint.dense.window import real_form, windows
from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Candidate
from bandsplice.estimators.joint.sparse import beam
from bandsplice.estimators.joint.sparse.absolute import Handshake
from bandsplice.estimators.joint.sparse.likelihood import PathModel
from bandsplice.estimators.joint.stack import stack_bands
from bandsplice.estimators.joint.verdict import weigh
from bandsplice.model.constants import LIGHT_M_S
from joint_support import HIGH_HZ, HT20, OPEN_HZ, SPACING_HZ, error_db, measure, rays, room

THREE = rays((4.0, 1.0), (13.0, 0.5j), (27.0, -0.3))


def stacked(channel, **faults):
    return stack_bands(measure(channel, HIGH_HZ, **faults), SPACING_HZ, None)


def test_noise_is_measured_among_echoes():
    noise_var = stacked(room(5.0, 1), snr_db=25, gain_db=0).noise_var
    assert 10 * np.log10(np.median(noise_var)) == pytest.approx(-25, abs=1)


def test_paths_are_found_up_to_a_common_delay_and_then_made_absolute():
    model = PathModel(stacked(THREE), exact_gain=False)
    fit = beam.grow(model, model.single_path(), None)[0]
    assert np.diff(np.sort(fit.delay_s)) * LIGHT_M_S == pytest.approx([9, 14], abs=0.01)
    start = Handshake(model, Search.of(model.stack, 14)).starts(fit)[0]
    assert np.sort(start.delay_s) * LIGHT_M_S == pytest.approx([4, 13, 27], abs=0.01)


@pytest.mark.parametrize(("channel", "crowded"), [(THREE, False), (room(5.0, 1, "D"), True)])
def test_a_room_is_told_from_a_few_paths(channel, crowded):
    model = PathModel(stacked(channel), exact_gain=False)
    assert beam.crowded(model, model.single_path()) == crowded


def test_pairs_multiply_their_likelihoods():
    def pair(near_cost, far_cost):
        return [Candidate(m / LIGHT_M_S, 1e-11, c) for m, c in ((2, near_cost), (9, far_cost))]

    verdict = weigh([pair(0, 1), pair(3, 0)], Search.of(stacked(THREE), 14))
    assert verdict.range_m == pytest.approx(9)
    assert verdict.aliases[0].weight == pytest.approx(1 / (1 + np.exp(2)), abs=0.01)


def spliced(channel, center_hz=HIGH_HZ, **faults):
    bands = merge(stack_bands(measure(channel, center_hz, **faults), SPACING_HZ, None))
    delay_s, power, _ = learn_from_bands(bands)
    prior = Prior(power, change=3e-5, gain_std=0.15)
    return splice(Basis(bands, power), np.arange(len(center_hz)), delay_s, prior, 50e-9)


def test_each_sub_band_is_spliced_up_to_its_period():
    channel = room(5.0, 2)
    sub_bands, prior = spliced(channel, turns=2)
    assert [len(each.band_set) for each in sub_bands] == [8, 11, 5]
    assert prior.unshared < 1e-3
    for each in sub_bands:
        assert each.period_s == pytest.approx(12.5e-9)
        best, band_set = each.splices[0], each.band_set
        onset_s = best.onset_s + 12.5e-9 * np.rint((5.0 / LIGHT_M_S - best.onset_s) / 12.5e-9)
        assert onset_s * LIGHT_M_S == pytest.approx(5.0, abs=0.5)
        freq_hz = (band_set.center_hz[:, None] + SPACING_HZ * HT20).ravel()
        truth = channel(freq_hz) * np.exp(2j * np.pi * freq_hz * onset_s)
        assert error_db(band_set.aligned(best).ravel(), truth) < -20


def test_a_part_that_changes_between_hops_is_measured():
    still, rng = room(5.0, 2), np.random.default_rng(0)

    def stirred(freq_hz):
        gains = 0.06 * rng.normal(size=(4, 2)) @ [1, 1j]
        return still(freq_hz) + rays(*zip((7, 9, 12, 15), gains, strict=True))(freq_hz)

    assert 0.005 < spliced(stirred, np.arange(2412e6, 2473e6, 5e6))[1].unshared < 0.1


def test_a_window_holds_the_early_response_within_its_stated_error():
    [sub_band], prior = spliced(rays((5.0, 1.0), (7.0, 0.5j)), HIGH_HZ[8:19], gain_db=0.3)
    window = windows(sub_band, prior)[0]
    truth = rays((0.0, 1.0), (2.0, 0.5j))(window.node_hz)
    shifts = np.exp(2j * np.pi * np.outer(np.arange(-2e-9, 2e-9, 2e-11), window.node_hz))
    inner = slice(2, -2)
    assert min(error_db(window.value[inner], each[inner]) for each in truth * shifts) < -15
    assert np.linalg.eigvalsh(window.error).min() > 0


def test_the_compiled_evidence_is_the_gaussian_one_and_is_maximised():
    early = EarlyResponse(*spliced(room(5.0, 2)))
    best = best_onsets(early, np.arange(0, 50e-9, 1e-10), np.zeros_like)[0]
    assert best.delay_s * LIGHT_M_S == pytest.approx(5.0, abs=0.03)
    problem = early.problem(best)

    def plain(unknowns):
        turn = np.exp(-1j * (problem.phase_rad + problem.rate @ unknowns[-2:]))[:, None]
        signal = turn * (problem.terms @ np.exp(unknowns[:-2])) * turn.conj().T
        covariance, x = problem.error + real_form(signal) / 2, problem.value.view(float)
        off = unknowns - problem.mean
        excess = problem.stiffness[0, 0] * off[0] ** 2
        prior = off @ problem.stiffness @ off - excess
        prior += (problem.degrees + 1) * np.log1p(excess / problem.degrees)
        return (x @ np.linalg.solve(covariance, x) + np.linalg.slogdet(covariance)[1] + prior) / 2

    cost, found, *_ = evidence.maximise(problem, problem.mean, 30, np.inf)
    assert cost == pytest.approx(plain(found), abs=1e-3)
    assert cost < optimize.minimize(plain, found).fun + 0.3


def test_the_scan_lists_the_fringes_of_a_gap_and_its_aliases():
    early = EarlyResponse(*spliced(room(5.0, 2), OPEN_HZ[-9:], turns=2, phase_std_rad=0.1))
    onsets = best_onsets(early, np.arange(0, 48e-9, 1e-10), np.zeros_like)
    off_m = np.array([each.delay_s for each in onsets]) * LIGHT_M_S - 5.0
    assert abs(off_m).min() < 0.05
    assert abs(abs(off_m) - 0.133).min() < 0.05
    assert abs(abs(off_m) - 3.75).min() < 0.1
