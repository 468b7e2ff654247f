"""Tables as people make them read like a clean one, or the slip is named."""

from itertools import product

import numpy as np
import pytest

import bandsplice
from bandsplice import InputError, PacketTable
from bandsplice.io.tablefile import reader
from command_support import json_lines, run
from matfile_support import save_level5, save_v73

TONES = np.r_[-28:0, 1:29]
CENTER_HZ = np.repeat([5180e6, 5200e6, 5240e6, 5320e6, 5500e6, 5745e6, 5825e6], 4)
CSI = np.exp(-2j * np.pi * (CENTER_HZ[:, None] + 312.5e3 * TONES) * 4.2 / 299_792_458)
TIME_S = 12 + 4e-4 * np.arange(28)
CLEAN = {
    "csi": CSI[:, None, None, :],
    "subcarrier": TONES,
    "spacing_hz": 312.5e3,
    "center_hz": CENTER_HZ,
    "reverse": np.tile([False, True], 14),
    "sweep": np.zeros(28, int),
}
FFT_ORDER = np.roll(np.arange(56), 28)
WAYS = {
    "clean": {},
    "two axes": {"csi": CSI},
    "tones down the rows": {"csi": CSI.T},
    "descending": {"csi": CSI[:, None, None, ::-1], "subcarrier": TONES[::-1]},
    "FFT order": {"csi": CSI[:, FFT_ORDER], "subcarrier": TONES[FFT_ORDER]},
    "no sweep": {"sweep": None},
    "zero guards": {
        "csi": np.insert(np.pad(CSI, ((0, 0), (4, 3))), 32, 0, axis=1),
        "subcarrier": np.arange(-32, 32),
    },
}


def arrays(changes):
    return {name: value for name, value in (CLEAN | changes).items() if value is not None}


def saved(folder, changes, save=None):
    if save:
        save(folder / "table.mat", arrays(changes))
        return folder / "table.mat"
    np.savez(folder / "table.npz", **arrays(changes))
    return folder / "table.npz"


@pytest.mark.parametrize(
    ("way", "layout"), [*product(WAYS, ["npz", "streamed", "mat"]), ("FFT order", "v7.3")]
)
def test_each_way_of_saving_reads_the_same(tmp_path, monkeypatch, way, layout):
    if layout == "streamed":
        monkeypatch.setattr(reader, "STREAM_ABOVE_BYTES", 0)
    save = {"mat": save_level5, "v7.3": save_v73}.get(layout)
    [sweep] = bandsplice.load(saved(tmp_path, WAYS[way] | {"nic": "ideal"}, save))
    measured = np.isfinite(sweep.csi).all(axis=(0, 1, 2))
    assert np.array_equal(sweep.subcarrier[measured], TONES) and sweep.nic == "ideal"
    assert np.array_equal(sweep.csi[..., measured], CLEAN["csi"])


@pytest.mark.parametrize("way", WAYS)
def test_each_way_in_memory_gives_the_range(way):
    [result] = bandsplice.estimate(PacketTable(**CLEAN | WAYS[way]), method="chronos")
    assert (result.range_m % 7.4948) == pytest.approx(4.2, abs=0.02)


def test_a_mat_table_goes_wherever_an_npz_does(tmp_path):
    path = saved(tmp_path, {"max_range_m": 7.0}, save_level5)
    [row] = json_lines(run("estimate", path, "--method", "chronos", "--json").stdout)
    assert row["range_m"] == pytest.approx(4.2, abs=0.02) and not row["aliases"]
    assert json_lines(run("inspect", path, "--json").stdout)[0]["csi_packets"] == 28
    save_level5(tmp_path / "notes.mat", {"x": 1.0})
    batch = run("batch", tmp_path, "-o", tmp_path / "out", "--method", "chronos")
    assert "1 of 1 files done" in batch.stdout


def test_rounds_of_hops_without_numbers_are_sweeps_but_two_directions_are_not(tmp_path, caplog):
    twice = {name: np.concatenate([CLEAN[name]] * 2) for name in ("csi", "center_hz", "reverse")}
    assert len(list(bandsplice.load(saved(tmp_path, twice | {"sweep": None})))) == 2
    assert "each round of its 7 bands" in caplog.text
    apart = twice | {"sweep": None, "reverse": np.repeat([False, True], 28)}
    assert len(list(bandsplice.load(saved(tmp_path, apart)))) == 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"subcarrier": np.arange(1, 57)}, "subcarrier is not centred on 0"),
        ({"subcarrier": TONES % 64}, "subcarrier is not centred on 0"),
        ({"subcarrier": TONES * 312500}, "a tone's number, not its frequency"),
        ({"spacing_hz": 312.5}, "spacing_hz .* looks like kHz"),
        ({"spacing_hz": 20e6}, "spacing_hz .* a channel's width"),
        ({"center_hz": CENTER_HZ / 1e9}, "center_hz.* looks like GHz"),
        ({"host_time_s": 1e6 * (1.7e9 + TIME_S)}, "host_time_s is not in seconds.*microseconds"),
        ({"host_time_s": 1e3 * (1.7e9 + TIME_S)}, "host_time_s is not in seconds.*milliseconds"),
        ({"time_s": 1e6 * TIME_S}, r"\btime_s is not in seconds"),
        ({"time_s": 1e3 * TIME_S, "host_time_s": TIME_S}, r"\btime_s is not in .*milliseconds"),
        ({"time_s": TIME_S, "sent_time_s": 1e6 * TIME_S}, "sent_time_s is not in seconds"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_unit_or_numbering_is_named(tmp_path, changes, cause):
    for source in (saved(tmp_path, changes), PacketTable(**arrays(changes))):
        with pytest.raises(InputError, match=cause):
            list(bandsplice.estimate(source))


def test_slow_packets_are_no_slip_if_the_host_agrees(tmp_path):
    slow_s = 60.0 * np.arange(28)
    [sweep] = bandsplice.load(saved(tmp_path, {"time_s": slow_s, "host_time_s": 1.7e9 + slow_s}))
    assert np.array_equal(sweep.time_s, slow_s)


def test_a_signal_level_is_kept_only_in_dbm(tmp_path, caplog):
    [sweep] = bandsplice.load(saved(tmp_path, {"rssi_dbm": np.full(28, -52)}))
    assert (sweep.rssi_dbm == -52).all()
    [sweep] = bandsplice.load(saved(tmp_path, {"rssi_dbm": np.full(28, 40)}))
    assert sweep.rssi_dbm is None and "not in dBm" in caplog.text
