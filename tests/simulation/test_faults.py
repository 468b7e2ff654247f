from functools import partial

import numpy as np
import pytest

from bandsplice import simulation as real
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.planning import HopPlan
from bandsplice.simulation import KIND, Cable, PaperLink, PaperPlan, Room, TgnLink, measure
from bandsplice_capture.channels import Channel

# One fault at a time; test_behaviour.py has the rest.
Simulation, Radio = partial(real.Simulation, behaviour=KIND), partial(real.Radio, behaviour=KIND)
WIRE = Cable(distance_m=3, echo_db=-200)


def hopping(*channels, exchanges=4):
    return HopPlan(tuple(map(Channel.parse, channels)), exchanges)


def slope_s(packets):
    """Each packet's delay, for evenly spaced tones."""
    csi = packets.csi[:, 0, 0]
    step = np.diff(packets.subcarrier)
    turn = (csi[:, 1:] * csi[:, :-1].conj())[:, step == np.median(step)].sum(axis=1)
    return -np.angle(turn) / (2 * np.pi * np.median(step) * packets.spacing_hz)


def center(packets):
    """Each packet's value at tone 0."""
    ramp = np.exp(2j * np.pi * np.outer(slope_s(packets), packets.subcarrier * packets.spacing_hz))
    return (packets.csi[:, 0, 0] * ramp).mean(axis=1)


def test_the_ideal_two_way_product_is_the_response_squared():
    sweep = Simulation(scene=PaperLink(), plan=PaperPlan(), snr_db=200).sweep()
    packets = sweep.packets
    forward, reverse = packets.csi[::2, 0, 0], packets.csi[1::2, 0, 0]
    truth = sweep.paths.response(packets.center_hz[::2])
    assert forward[:, 32] * reverse[:, 32] == pytest.approx(truth**2)
    assert np.isfinite(reverse).sum() == 16 and np.isfinite(forward).sum() == 16 * 65
    assert abs(np.mean(forward[:, 32] / truth)) < 0.6


@pytest.mark.parametrize(("nic", "gain_std_db"), [("ideal", 0), ("generic", 2), ("ath9k", 2)])
def test_gain_varies_as_the_profile_says(nic, gain_std_db):
    packets = Simulation(scene=WIRE, nic=nic, plan=hopping(36, exchanges=100)).sweep().packets
    level_db = 10 * np.log10(np.mean(abs(packets.csi[packets.reverse]) ** 2, axis=(1, 2, 3)))
    assert level_db.std() == pytest.approx(gain_std_db, abs=0.35)


def test_the_noise_has_the_snr_given():
    packets = Simulation(scene=WIRE, snr_db=20).sweep().packets
    assert abs(packets.csi).std() == pytest.approx(0.1 / np.sqrt(2), rel=0.05)


def test_a_cards_slope_is_its_detection_delay_whatever_the_distance():
    def delay_ns(distance_m):
        plan = hopping(36, exchanges=50)
        simulation = Simulation(scene=Cable(distance_m=distance_m), nic="intel5300", plan=plan)
        return 1e9 * np.median(slope_s(simulation.sweep().packets))

    assert 190 < delay_ns(1) < 230
    assert delay_ns(100) == pytest.approx(delay_ns(1), abs=1)


def test_the_product_turns_by_the_carrier_offset_across_the_turnaround():
    simulation = Simulation(
        scene=WIRE,
        nic="ath9k",
        plan=hopping(100, exchanges=60),
        clock_ppm={"a": -1, "b": 2},
        sent_times=True,
    )
    packets = simulation.sweep().packets
    packets = packets.rows(slice(0, len(packets) // 2 * 2))
    turnaround_s = packets.sent_time_s[1::2] - packets.time_s[::2]
    product = center(packets)[::2] * center(packets)[1::2]
    offset_hz = np.arange(-30e3, 30e3, 100)
    fit = abs(np.exp(-2j * np.pi * np.outer(offset_hz, turnaround_s)) @ (product / abs(product)))
    assert turnaround_s.min() > 200e-6
    assert offset_hz[fit.argmax()] == pytest.approx(3e-6 * 5.5e9, abs=0.4e-6 * 5.5e9)
    assert fit.max() > 0.9 * len(product)


@pytest.mark.parametrize(
    ("nic", "channel", "turns"), [("ath9k", 36, 2), ("intel5300", 36, 2), ("intel5300", 6, 4)]
)
def test_retunes_turn_the_two_way_phase(nic, channel, turns):
    rng, paths = np.random.default_rng(0), WIRE.paths("a", "b")
    product = []
    for _ in range(60):
        a, b = (Radio(name, nic).tune(Channel.parse(channel), rng) for name in "ab")
        both = measure(a, b, paths, 0.0, rng) * measure(b, a, paths, 0.0, rng)
        product.append(both[0, 0, both.shape[2] // 2])
    unit = np.exp(1j * np.angle(product))
    assert abs(np.mean(unit**turns)) > 0.55
    assert abs(np.mean(unit ** (turns // 2))) < 0.3


def test_a_radios_faults_follow_its_name_and_not_the_seed():
    def hardware_m(seed, responder):
        scene = Cable(distance_m=3, responder=responder)
        plan = hopping(*range(100, 141, 4), exchanges=1)
        simulation = Simulation(scene=scene, nic="ath9k", plan=plan, seed=seed)
        a, b = simulation.radios.values()
        rng, paths, product = np.random.default_rng(seed), scene.paths("a", responder), []
        for channel in plan.channels * 8:
            here, there = a.tune(channel, rng), b.tune(channel, rng)
            both = measure(here, there, paths, 0.0, rng) * measure(there, here, paths, 0.0, rng)
            product.append(both[0, 0, 27] * both[0, 0, 28])
        product = np.reshape(product, (8, -1)).mean(axis=0)
        step = np.angle(np.vdot(product[:-1], product[1:]))
        chains_s = sum(r.chain_delay_s(side, "high")[0] for r in (a, b) for side in ("tx", "rx"))
        found_m = (-step * LIGHT_M_S / (8 * np.pi * 20e6) - 3) % 3.747
        assert found_m == pytest.approx((chains_s * LIGHT_M_S / 2) % 3.747, abs=0.1)
        return found_m

    assert hardware_m(1, "b") == pytest.approx(hardware_m(2, "b"), abs=0.05)
    assert hardware_m(1, "b") != pytest.approx(hardware_m(1, "c"), abs=0.1)


def test_clocks_wrap_and_frames_are_lost():
    simulation = Simulation(scene=WIRE, nic="ath9k", clock_wrap=True, loss=0.2)
    packets = simulation.sweep().packets
    for reverse, share in ((False, 0.8), (True, 0.64)):
        time_s = packets.time_s[packets.reverse == reverse]
        assert (np.diff(time_s) < -4294).sum() == 1
        assert len(time_s) / 120 == pytest.approx(share, abs=0.12)


def test_mixed_widths_and_antennas_leave_nan_where_nothing_is_measured():
    simulation = Simulation(scene=TgnLink(), nic="ath9k", plan=hopping(36, "36+"), antennas=3)
    packets = simulation.sweep().packets
    tones = np.isfinite(packets.csi).sum(axis=3)
    assert set(tones[packets.hop == 0, 0, 0]) == {56} and set(tones[packets.hop == 1, 0, 0]) == {
        114
    }
    assert not tones[~packets.reverse, 1:].any() and tones[~packets.reverse, 0].all()
    assert not tones[packets.reverse, :, 1:].any() and tones[packets.reverse, :, 0].all()


def test_a_sweep_is_the_same_alone_as_in_a_run():
    def simulation():
        return Simulation(scene=Room(speed_m_s=1), nic="intel5300", plan=hopping(1, 36, 149))

    *_, last = simulation().sweeps(2)
    alone = simulation().sweep(1, "anchor4")
    assert np.array_equal(last.packets.csi, alone.packets.csi)
    anchor_m = Room().anchors["anchor4"]
    assert last.range_m == pytest.approx(np.linalg.norm(np.subtract(last.position_m, anchor_m)))
