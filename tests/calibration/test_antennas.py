"""Cards send on one antenna and hear on three. The others borrow the two-way pair's phase."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import bandsplice
from bandsplice.calibration import calibrate, load_calibration
from bandsplice.cleaning import clean
from bandsplice.dsp.delays import best_slope
from bandsplice.planning import load_plan
from bandsplice.simulation import Room, Simulation, calibration_for
from bandsplice.simulation.offices import on_the_bench

LENT = {(0, 1), (0, 2), (1, 0), (2, 0)}


def link(nic="ath9k", seed=2, **settings):
    settings = {"antennas": 3, "loss": 0.03, **settings}
    return Simulation(scene=Room(seed=seed), nic=nic, plan=load_plan("no-radar"), **settings)


@cache
def calibration(nic="ath9k"):
    return calibration_for(link(nic))


@cache
def bench():
    return [each.packets for each in on_the_bench(link(antennas=2), "anchor1").sweeps(4)]


def two_way_errors_rad(bands, paths, pair, spacing_hz):
    """What the true response leaves of each band's two-way phase, up to its turns."""
    found = []
    for band in bands:
        truth = paths.response(band.center_hz + band.offset_hz, pair)
        tone = np.rint(band.offset_hz / spacing_hz).astype(int)
        match = best_slope(np.array([band.forward, band.reverse]) * truth.conj(), tone)[1]
        found.append(match.prod() ** band.turns)
    found = np.array(found) / np.abs(found)
    return np.angle(found * found.sum().conj()) / bands[0].turns


@pytest.mark.parametrize("nic", ["ath9k", "intel5300"])
def test_every_receive_antenna_gets_the_true_two_way_phase(nic):
    truth = link(nic).sweep()
    sweep = clean(truth.packets, calibration(nic))
    assert {pair for pair, bands in sweep.pairs.items() if bands[0].lent} == LENT
    for pair, bands in sweep.pairs.items():
        error_rad = []
        for low in (True, False):
            part = [band for band in bands if band.two_way and (band.center_hz < 4e9) == low]
            error_rad += [*two_way_errors_rad(part, truth.paths, pair, sweep.spacing_hz)]
        # By chance, the median would be 1.57.
        assert len(error_rad) > 16 and np.median(np.abs(error_rad)) * bands[0].turns < 1


def test_all_antennas_range_better_than_one():
    found = []
    for seed in range(12):
        truth = link(seed=seed).sweep()
        for pair in ((0, 0), None):
            settings = {"calibration": calibration(), "max_range_m": 14, "pair": pair}
            [result] = bandsplice.estimate(truth.packets, **settings)
            found.append(abs(result.range_m - truth.range_m))
    one_m, every_m = np.reshape(found, (-1, 2)).mean(axis=0)
    assert set(result.responses) == LENT | {(0, 0)}
    assert every_m < 0.9 * one_m


def test_a_lent_pair_survives_the_file_and_an_exchange_of_roles(tmp_path):
    calibration().save(tmp_path / "pair.json")
    loaded, packets = load_calibration(tmp_path / "pair.json"), link().sweep().packets
    assert loaded == calibration() and loaded.chain((0, 2), "high", 20).lender == (0, 0)
    exchanged = replace(
        packets,
        csi=packets.csi.swapaxes(1, 2),
        reverse=~packets.reverse,
        initiator=packets.responder,
        responder=packets.initiator,
    )
    one, other = (
        next(iter(bandsplice.estimate(each, calibration=loaded, max_range_m=14)))
        for each in (packets, exchanged)
    )
    assert len(other.responses) == 5
    assert other.range_m == pytest.approx(one.range_m, abs=0.05)


def test_a_port_with_no_antenna_is_left_out():
    leaking = np.array([[1, 0.1], [1, 1]])[:, :, None]
    learned = calibrate([replace(each, csi=each.csi * leaking) for each in bench()], 0.5)
    assert {chain.antennas for chain in learned.chains} == {(0, 0), (1, 0)}
    assert any("0-1" in each and "no antenna" in each for each in learned.warnings)


def test_a_cable_calibrates_only_the_ports_that_it_joins():
    learned = calibration_for(link(antennas=2), cable=True)
    assert {chain.antennas for chain in learned.chains} == {(0, 0)} and not learned.warnings


def test_a_pair_calibrated_both_ways_is_not_taken_for_a_lent_one():
    both_ways = calibration_for(link(antennas=2, streams=2), cable=True)
    sweep = clean(link(antennas=2).sweep().packets, both_ways)
    assert {pair for pair, bands in sweep.pairs.items() if bands[3].two_way} == {(0, 0)}
    sweep = clean(link(antennas=2, streams=2).sweep().packets, calibrate(bench(), 0.5))
    assert set(sweep.pairs) == {(0, 0)} and any("0-1" in note for note in sweep.notes)


def test_a_lent_pair_alone_is_refused_with_the_reason():
    [result] = bandsplice.estimate(link().sweep().packets, calibration=calibration(), pair=(0, 1))
    assert result.range_m is None and "0-1 are heard in one direction" in result.reason
