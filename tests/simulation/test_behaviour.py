"""What the drivers' source says that cards do, as the simulator's tables show it."""

from dataclasses import replace

import numpy as np
import pytest

from bandsplice.planning import HopPlan, load_plan
from bandsplice.simulation import KIND, Behaviour, Cable, Radio, Room, Simulation, measure
from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError

WIRE = Cable(echo_db=-200)
EXACT = Behaviour(stamp_fault="none", retune_loss=0)


def table(nic="ath9k", scene=WIRE, plan=None, **changes):
    plan = plan or load_plan("default")
    behaviour = replace(EXACT, **changes)
    same = dict.fromkeys("ab", 0.0)
    simulation = Simulation(scene=scene, nic=nic, plan=plan, behaviour=behaviour, clock_ppm=same)
    return simulation.sweep().packets


def offsets_us(packets, reverse=False):
    """For each hop, the receiver's clock less the sender's."""
    gap_us = 1e6 * (packets.time_s - packets.sent_time_s)
    rows = packets.reverse == reverse
    return np.array([gap_us[rows & (packets.hop == hop)].mean() for hop in range(30)])


def test_a_retune_steps_an_atheros_clock():
    assert np.diff(offsets_us(table())).std() == pytest.approx(2.5 * np.sqrt(2), rel=0.35)
    assert np.ptp(offsets_us(table(clock="steady"))) < 1.5


def test_a_retune_restarts_an_intel_clock():
    packets = table("intel5300")
    assert 1e-4 < packets.time_s.min() < packets.time_s.max() < 0.02
    assert np.ptp(offsets_us(packets)) > 1000


@pytest.mark.parametrize("nic", ["ath9k", "intel5300"])
def test_the_stamps_of_both_directions_differ_by_one_constant(nic):
    packets = table(nic)
    assert offsets_us(packets) + offsets_us(packets, True) == pytest.approx(-2 * 66, abs=2)


def test_atheros_stamps_jump_by_a_tick_as_in_the_public_recording():
    packets = table(clock="steady", stamp_fault=None)
    gap_us = 1e6 * (packets.time_s - packets.sent_time_s)[~packets.reverse]
    high = gap_us > gap_us.min() + 15
    assert gap_us[high].mean() - gap_us[~high].mean() == pytest.approx(30.5, abs=1)
    assert max(np.ptp(gap_us[high]), np.ptp(gap_us[~high])) < 3


@pytest.mark.parametrize("switch", ["stamps", "stamps_share_clock", "management_csi"])
def test_a_table_has_no_departures_where_an_agent_would_fall_back(switch):
    assert table(**{switch: False}).sent_time_s is None


@pytest.mark.parametrize("retune_s", [5e-3, 50e-3])
def test_replies_and_retunes_take_their_time(retune_s):
    packets = table(retune_s=retune_s)
    wait_s, retuned = np.diff(packets.host_time_s), np.diff(packets.hop) > 0
    assert wait_s[~retuned].mean() == pytest.approx(1.5e-3, rel=0.12)
    assert np.median(wait_s[retuned]) == pytest.approx(retune_s + 2e-3, abs=2e-3)


def test_a_retune_can_cost_a_hop_its_first_exchange():
    assert set(table(retune_loss=1).exchange) == {1, 2, 3}


@pytest.mark.parametrize(("channel", "at_1_m_dbm"), [(6, -23.2), (100, -30.3)])
def test_the_level_falls_as_in_free_space(channel, at_1_m_dbm):
    def level_dbm(distance_m):
        room = Room(
            size_m=(300, 9, 9),
            anchors={"b": (1, 4, 4)},
            target_m=(1 + distance_m, 4, 4),
            reflection=0,
            reverberation_m=1e9,
        )
        return table(scene=room, plan=HopPlan((Channel.parse(channel),), 50)).rssi_dbm.mean()

    assert level_dbm(1) == pytest.approx(at_1_m_dbm, abs=3)
    assert level_dbm(1) - level_dbm(100) == pytest.approx(40, abs=0.3)


def shape(flaws, channel, loss_db=0.0, seed=0):
    """One packet with no noise, whose draws do not depend on the flaws."""
    rng, behaviour = np.random.default_rng(seed), replace(KIND, flaws=flaws)
    a, b = (Radio(name, behaviour=behaviour).tune(Channel(channel), rng) for name in "ab")
    paths = replace(WIRE.paths("a", "b"), loss_db=loss_db)
    return measure(a, b, paths, 0.0, rng, snr_db=200)[0, 0]


def test_flaws_are_small_and_belong_to_a_channel_and_a_gain_stage():
    def error(channel, loss_db=0.0):
        return shape(1, channel, loss_db) / shape(0, channel, loss_db)

    def bend(ratio):
        return np.log(ratio / ratio.mean())

    assert 0.01 < bend(error(5180)).std() < 0.1
    assert 0.01 < (bend(error(5180)) - bend(error(5200))).std() < 0.1
    stage_rad = [np.angle(error(5180, loss_db).mean()) for loss_db in range(-10, 30, 7)]
    assert 0.03 < np.abs(np.diff(stage_rad)).mean() < 0.2


def test_interference_hits_more_packets_at_2_4_ghz():
    def hit_share(channel):
        packets = table(plan=HopPlan((Channel.parse(channel),) * 4, 100))
        size = np.abs(packets.csi[packets.reverse, 0, 0])
        rough = np.diff(size / size.mean(axis=1, keepdims=True), 2).std(axis=1)
        return np.mean(rough > 1.5 * np.median(rough))

    assert 0.12 > hit_share(6) > 0.035 > hit_share(36) > 0


@pytest.mark.parametrize("wrong", [{"clock": "fast"}, {"retune_s": 5}, {"flaws": float("nan")}])
def test_a_behaviour_that_cannot_be_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Behaviour(**wrong)
