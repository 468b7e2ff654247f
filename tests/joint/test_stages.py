"""Each search stage alone, on a channel whose right answer is known."""

import numpy as np
import pytest

from bandsplice.estimators.joint.search import Search
from bandsplice.estimators.joint.solution import Candidate
from bandsplice.estimators.joint.sparse import beam
from bandsplice.estimators.joint.sparse.absolute import Handshake
from bandsplice.estimators.joint.sparse.likelihood import PathModel
from bandsplice.estimators.joint.stack import stack_bands
from bandsplice.estimators.joint.verdict import weigh
from bandsplice.model.constants import LIGHT_M_S
from joint_support import HIGH_HZ, SPACING_HZ, measure, rays, room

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
