import numpy as np
import pytest

from bandsplice.io.sources import read_header, read_sweeps
from bandsplice.planning import HopPlan
from bandsplice.simulation import Room, Simulation, wall_anchors
from bandsplice.simulation.recording import record
from bandsplice_capture.channels import Channel
from command_support import csv_rows, run


@pytest.mark.parametrize("nic", ["ath9k", "intel5300"])
@pytest.mark.parametrize(("antennas", "streams"), [(1, 1), (3, 1), (2, 2)])
def test_a_trace_replays_as_the_sweeps_it_was_made_from(tmp_path, nic, antennas, streams):
    simulation = Simulation(
        scene=Room(anchors=wall_anchors(2)),
        nic=nic,
        plan=HopPlan(tuple(map(Channel.parse, (6, "36+", 149))), 3),
        antennas=antennas,
        streams=streams,
        loss=0.1,
        clock_wrap=True,
    )
    record(simulation, tmp_path / "t.mcap", 2)
    replayed = {(t.sweep[0], t.responder): t for t in read_sweeps(tmp_path / "t.mcap")}
    assert len(replayed) == 4
    for sweep in simulation.sweeps(2):
        made, read = sweep.packets, replayed[sweep.sweep, sweep.packets.responder]
        read = read.rows(np.argsort(read.host_time_s))
        for name in ("center_hz", "reverse", "subcarrier", "hop", "exchange"):
            assert np.array_equal(getattr(read, name), getattr(made, name))
        assert np.array_equal(np.rint(1e6 * (read.time_s - made.time_s)) % 2**32, 0 * made.hop)
        assert not (np.rint(1e6 * (read.sent_time_s - made.sent_time_s)) % 2**32).any()
        assert read.rssi_dbm == pytest.approx(made.rssi_dbm, abs=1.1)
        assert np.array_equal(np.isnan(read.csi), np.isnan(made.csi))
        # What remains is quantisation and the RSSI's whole decibels.
        error = np.nanmean(abs(read.csi - made.csi) ** 2) / np.nanmean(abs(made.csi) ** 2)
        assert error < 0.004


def test_a_room_comes_with_truth_anchors_and_calibration_recordings(tmp_path):
    path = tmp_path / "walk.mcap"
    options = ("--anchors", 2, "--speed", 1, "--sweeps", 2, "--plan", "fast", "--room", "6x5")
    result = run("simulate", "-o", path, *options, "--with-calibration")
    anchors = {
        row["name"]: tuple(float(row[f"{axis}_m"]) for axis in "xyz")
        for row in csv_rows(tmp_path / "walk.anchors.csv")
    }
    assert anchors == read_header(path).anchors and len(anchors) == 2
    truth = csv_rows(tmp_path / "walk.truth.csv")
    assert len({row["x_m"] for row in truth}) == 2
    for row in truth:
        gap_m = np.subtract([float(row[f"{axis}_m"]) for axis in "xyz"], anchors[row["responder"]])
        assert float(row["range_m"]) == pytest.approx(np.linalg.norm(gap_m), abs=1e-5)
    assert next(read_sweeps(tmp_path / "walk.cable-anchor2.mcap")).responder == "anchor2"
    assert result.stderr.count("bandsplice calibrate") == 2


def test_a_walk_is_recorded_as_sweeps_and_dwells_with_their_truth(tmp_path):
    path = tmp_path / "t.mcap"
    run("simulate", "-o", path, "--walk", 0.3, "--plan", "2.4ghz", "--scene", "office")
    tables, truth = list(read_sweeps(path)), csv_rows(tmp_path / "t.truth.csv")
    assert [table.sweep[0] for table in tables] == [int(row["sweep"]) for row in truth]
    channels = [len(set(table.center_hz)) for table in tables]
    assert channels[0] == channels[-1] == 11 and channels.count(1) > 10
    assert 9 <= tables[0].max_range_m <= 15


@pytest.mark.parametrize("name", ["t.mcap", "t.npz"])
def test_a_sweep_that_is_lost_whole_keeps_its_truth(tmp_path, name):
    run("simulate", "-o", tmp_path / name, "--loss", 0.99, "--plan", "fast", "--sweeps", 6)
    assert 0 < len(list(read_sweeps(tmp_path / name))) < 6
    assert len(csv_rows(tmp_path / "t.truth.csv")) == 6


def test_a_recording_is_replaced_only_when_asked(tmp_path):
    path = tmp_path / "field.mcap"
    path.write_bytes(b"precious")
    assert "--overwrite" in run("simulate", "-o", path, status=1).stderr
    assert path.read_bytes() == b"precious"
    run("simulate", "-o", path, "--sweeps", 1, "--overwrite")
    assert len(list(read_sweeps(path))) == 1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("t.mcap", "--nic ideal", "no byte format"),
        ("t.npz", "--anchors 2", "holds one link"),
        ("t.npz", "--sweeps 99999", "at most 31,250 sweeps"),
        ("t.mcap", "--loss 1", "below 1"),
        ("t.mcap", "--snr nan", "SNR"),
        ("t.mcap", "--period 0.01", "one round"),
        ("t.mcap", "--antennas 1 --streams 2", "cannot send"),
        ("t.mcap", "--scene tgn-b --distance 0.5 --speed -2", "the radios meet"),
        ("t.mcap", "--nic ax210", "no byte format"),
        ("t.npz", "--plan 6ghz-160", "no 160 MHz channels"),
        ("t.npz", "--people 2", "only the office"),
        ("t.npz", "--walk 0", "a walk is up to"),
        ("t.npz", "--walk 5 --nic ideal", "only cards"),
        ("t.npz", "--retune 5", "retune_s must be"),
        ("no/t.mcap", "", "no folder"),
    ],
)
def test_a_refusal_leaves_no_file(tmp_path, name, options, message):
    assert message in run("simulate", "-o", tmp_path / name, *options.split(), status=1).stderr
    assert not list(tmp_path.iterdir())
