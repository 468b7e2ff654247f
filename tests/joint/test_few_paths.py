from dataclasses import replace

import numpy as np
import pytest

from bandsplice.model.constants import LIGHT_M_S
from joint_support import (
    HIGH_HZ,
    INTEL,
    UNEVEN_HZ,
    WIFI_HZ,
    error_db,
    estimate,
    measure,
    rays,
    response_error_db,
)

PATHS = ((7.3, 0.8), (11.9, 0.4j), (31.0, -0.2 + 0.1j))


def test_three_paths_are_recovered_to_a_tenth_of_a_millimetre():
    result = estimate(measure(rays(*PATHS), UNEVEN_HZ, gain_db=0), exact_gain=True)
    assert result.reliable
    assert result.range_m == pytest.approx(7.3, abs=1e-4)
    assert [p.delay_s * LIGHT_M_S for p in result.paths] == pytest.approx([7.3, 11.9, 31], abs=1e-3)
    assert [abs(p.gain) for p in result.paths] == pytest.approx([0.8, 0.4, 0.2236], abs=0.005)
    assert response_error_db(result, rays(*PATHS)) < -30


def test_paths_reproduce_the_response_and_give_the_delay_spread():
    result = estimate(measure(rays(*PATHS), WIFI_HZ))
    model = rays(*((p.delay_s * LIGHT_M_S, p.gain) for p in result.paths))
    left = model(result.response.freq_hz) - result.response.value
    assert np.mean(abs(left) ** 2) < 1e-3
    length_m, power = [7.3, 11.9, 31.0], [0.64, 0.16, 0.05]
    spread_s = np.sqrt(np.cov(length_m, aweights=power, bias=True)) / LIGHT_M_S
    assert result.rms_delay_spread_s == pytest.approx(spread_s, rel=0.02)
    profile = result.delay_profile
    assert profile.delay_s[np.argmax(profile.power)] * LIGHT_M_S == pytest.approx(7.3, abs=0.1)
    assert profile.power.max() == pytest.approx(0.64, rel=0.1)


def test_the_centre_tone_alone_is_enough_of_a_reply():
    tones = np.arange(-32, 33)
    bands = measure(rays(*PATHS), UNEVEN_HZ, tones, gain_db=0)
    bands = [replace(b, reverse=np.where(tones == 0, b.reverse, np.nan)) for b in bands]
    result = estimate(bands, exact_gain=True, max_range_m=100)
    assert result.reliable
    assert result.range_m == pytest.approx(7.3, abs=1e-3)


@pytest.mark.parametrize(
    "paths",
    [
        pytest.param(((4.0, 0.05), (9.0, 1.0)), id="faint first path"),
        pytest.param(((4.0, 0.3), (4.6, 0.9j)), id="mirror image"),
        pytest.param(((4.0, 0.7), (24.0, 0.7j)), id="equal paths"),
        pytest.param(((4.0, 0.5), (4.25, 0.5), (14.0, 0.55j)), id="pair fades in one cluster"),
        pytest.param(((4.0, 0.8), (7.9, 0.4), (40.3, 0.3j), (43.6, -0.3)), id="two close pairs"),
    ],
)
def test_channels_that_trap_a_greedy_search(paths):
    result = estimate(measure(rays(*paths), UNEVEN_HZ))
    assert result.range_m == pytest.approx(4.0, abs=2e-3)
    assert len(result.paths) == len(paths)


@pytest.mark.parametrize("turns", [2, 4])
def test_half_and_quarter_turns_on_uneven_tones(turns):
    result = estimate(measure(rays(*PATHS[:2]), UNEVEN_HZ, INTEL, turns=turns))
    assert result.reliable
    assert abs(result.range_m - 7.3) < 2 * result.range_std_m < 0.06


@pytest.mark.parametrize("seed", range(4))
def test_a_near_echo_is_not_taken_for_a_room(seed):
    result = estimate(measure(rays(*PATHS[:2]), UNEVEN_HZ, INTEL, turns=4, seed=seed))
    assert result.range_m == pytest.approx(7.3, abs=0.06)
    assert len(result.paths) == 2


def test_clusters_with_their_own_gains_are_not_tied():
    low, high = rays(*PATHS), rays((7.3, 0.5j), (11.9, -0.7), (31.0, 0.3))
    result = estimate(measure(lambda f: high(f) if f[0] > 4e9 else low(f), UNEVEN_HZ))
    assert len(result.paths) == 3
    assert result.range_m == pytest.approx(7.3, abs=5e-3)


def test_three_bands_are_enough():
    result = estimate(measure(rays(*PATHS), [5700e6, 5745e6, 5765e6], snr_db=35))
    assert result.reliable
    assert result.range_m == pytest.approx(7.3, abs=0.02)


def test_a_noiseless_sweep_is_exact():
    result = estimate(measure(rays(*PATHS), HIGH_HZ, snr_db=300))
    assert result.reliable
    assert result.range_m == pytest.approx(7.3, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_the_unit_of_the_csi_does_not_matter(scale):
    bands = measure(rays(*PATHS), UNEVEN_HZ)
    scaled = [replace(b, forward=scale * b.forward, reverse=scale * b.reverse) for b in bands]
    plain, result = estimate(bands), estimate(scaled)
    assert result.range_m == pytest.approx(plain.range_m, abs=1e-6)
    assert abs(result.paths[0].gain) == pytest.approx(scale * abs(plain.paths[0].gain), rel=1e-3)


def test_a_given_path_count_and_noise_level_are_used():
    bands = measure(rays(*PATHS), UNEVEN_HZ, gain_db=0)
    right = estimate(bands, options={"path_count": 3, "noise_std": 10**-1.5})
    assert right.reliable
    assert right.range_m == pytest.approx(7.3, abs=1e-3)
    too_few = estimate(bands, options={"path_count": 2})
    assert len(too_few.paths) == 2
    assert "poorly" in too_few.reason


def test_one_direction_gives_the_relative_response():
    bands = measure(rays(*PATHS), UNEVEN_HZ, snr_db=40)
    result = estimate([replace(b, reverse=b.reverse * np.nan) for b in bands])
    assert result.range_m is None
    assert "both directions" in result.reason
    assert [p.delay_s * LIGHT_M_S for p in result.paths] == pytest.approx([0, 4.6, 23.7], abs=0.01)
    freq_hz = result.response.freq_hz
    truth = rays(*PATHS)(freq_hz) * np.exp(2j * np.pi * freq_hz * 7.3 / LIGHT_M_S)
    assert error_db(result.response.value, truth) < -25
