"""A confident wrong range is the worst fault."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from joint_support import HIGH_HZ, HT20, UNEVEN_HZ, WIFI_HZ, estimate, measure, rays, room

FEW = rays((7.3, 0.8), (11.9, 0.4j))


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_gives_no_range(seed):
    result = estimate(measure(lambda f: 0 * f, WIFI_HZ, seed=seed))
    assert result.range_m is None
    assert "noise" in result.reason


@pytest.mark.parametrize("channel", [rays((9.5, 1.0)), room(9.5, 2)], ids=["path", "room"])
def test_an_exact_alias_is_listed_and_not_trusted(channel):
    result = estimate(measure(channel, HIGH_HZ[8:19]), max_range_m=14)
    assert not result.reliable
    assert "rival" in result.reason
    assert [result.range_m, result.aliases[0].range_m] == pytest.approx([2.005, 9.5], abs=0.1)
    assert result.aliases[0].weight == pytest.approx(0.5, abs=0.05)


def test_the_maximum_range_settles_an_exact_alias():
    result = estimate(measure(rays((2.0, 1.0)), HIGH_HZ[8:19]), max_range_m=6)
    assert result.reliable
    assert result.aliases == ()


@pytest.mark.parametrize("channel", [rays((21.0, 1.0)), room(21.0, 2)], ids=["path", "room"])
def test_a_target_beyond_the_maximum_range_is_reported_there(channel):
    result = estimate(measure(channel, WIFI_HZ), max_range_m=10)
    assert not result.reliable
    assert "beyond the maximum range" in result.reason
    assert result.range_m == pytest.approx(21.0, abs=0.1)


@pytest.mark.parametrize("split", [7, 15, 20, 26])
@pytest.mark.parametrize("kind", ["paths", "room"])
def test_a_channel_that_jumps_mid_sweep_is_flagged_or_given_where_it_was(kind, split):
    before, after = (room(7.3, 2), room(4.4, 3)) if kind == "room" else (FEW, rays((4.4, 0.9)))
    result = estimate(measure(before, WIFI_HZ[:split]) + measure(after, WIFI_HZ[split:], seed=1))
    assert not result.reliable or min(abs(result.range_m - np.array([7.3, 4.4]))) < 0.5
    # It is the jump that is doubted: the same bands without one are trusted.
    still = estimate(measure(before, WIFI_HZ[:split]) + measure(before, WIFI_HZ[split:], seed=1))
    assert still.reliable
    assert still.range_m == pytest.approx(7.3, abs=0.05)


def test_a_first_path_20_db_down_is_not_passed_over():
    found = 0
    for seed in range(8):
        echoes, first = room(9.0, seed), rays((6.5, 0.1))
        result = estimate(measure(lambda f, e=echoes, p=first: e(f) + p(f), WIFI_HZ, snr_db=35))
        assert abs(result.range_m - 6.5) < 1 or not result.reliable
        found += abs(result.range_m - 6.5) < 0.5
    assert found >= 5


def _moving(speed_m_s):
    times_s = 7e-3 * (np.arange(len(HIGH_HZ)) - 11.5)
    return [
        measure(rays((5.0 + speed_m_s * t, 1.0)), [f], seed=k, time_s=t)[0]
        for k, (f, t) in enumerate(zip(HIGH_HZ, times_s, strict=True))
    ]


def test_steady_motion_is_taken_out():
    for result in (
        estimate(_moving(0.8), options={"speed_m_s": 0.8}),
        estimate(_moving(0.8), speed_m_s=0.8, speed_std_m_s=0.001),
    ):
        assert result.reliable
        assert result.range_m == pytest.approx(5.0, abs=0.005)
        assert result.motion_bias_s == pytest.approx(5.5e9 * 7e-3 / 20e6, rel=0.1)


def test_motion_that_was_not_measured_well_is_flagged():
    assert not estimate(_moving(0.8)).reliable
    spread = estimate(_moving(0.0), speed_m_s=0.0, speed_std_m_s=0.05, speed_spread_m_s=0.3)
    assert "moved too fast" in spread.reason
    assert spread.range_std_m > 0.5


def test_a_speed_within_its_noise_is_ignored():
    result = estimate(_moving(0.0), speed_m_s=0.12, speed_std_m_s=0.06, speed_spread_m_s=0.0)
    assert result.reliable
    assert result.speed_m_s == 0
    assert result.range_m == pytest.approx(5.0, abs=0.001)


def test_the_spread_covers_the_errors_rival_fringes_included():
    results = [estimate(measure(FEW, UNEVEN_HZ, snr_db=0, seed=seed)) for seed in range(60)]
    error_m = np.array([abs(r.range_m - 7.3) for r in results if r.reliable])
    std_m = np.array([r.range_std_m for r in results if r.reliable])
    assert len(error_m) >= 48
    assert np.mean(error_m < 2 * std_m) >= 0.85
    assert 0.4 < np.sqrt(np.mean(error_m**2) / np.mean(std_m**2)) < 2.5


@settings(max_examples=25)
@given(data=st.data())
def test_any_band_plan_gives_a_finite_answer_or_a_reason(data):
    seed = data.draw(st.integers(0, 99))
    centers = data.draw(st.lists(st.sampled_from(list(WIFI_HZ)), min_size=1, max_size=6))
    tones = data.draw(st.sampled_from([HT20, HT20[:9], HT20[::4], HT20[:3]]))
    channel = data.draw(st.sampled_from([FEW, room(7.3, 2)]))
    snr_db = data.draw(st.sampled_from([-5, 15, 40, 200]))
    turns = data.draw(st.sampled_from([1, 2, 4]))
    bands = measure(channel, centers, tones, snr_db=snr_db, turns=turns, seed=seed)
    rng = np.random.default_rng(seed)
    lost = data.draw(st.sampled_from([0, 0.2]))
    bands = [
        replace(b, reverse=np.where(rng.random(len(tones)) < lost, np.nan, b.reverse))
        for b in bands
    ]
    with np.errstate(divide="raise", invalid="raise"):
        result = estimate(bands, max_range_m=data.draw(st.sampled_from([0.1, 15, 450])))
    assert result.reliable == (result.reason is None)
    if result.range_m is not None:
        assert np.isfinite([result.range_m, result.range_std_m]).all()
        assert np.isfinite(result.response.value).all()


@pytest.mark.parametrize(("snr_db", "seed"), [(4, 3), (4, 9), (8, 1), (8, 5)])
def test_a_room_is_not_trusted_on_few_bands_with_a_weak_signal(snr_db, seed):
    result = estimate(measure(room(7.3, seed), UNEVEN_HZ, snr_db=snr_db, seed=seed))
    assert not result.reliable
    assert "too weak" in result.reason
