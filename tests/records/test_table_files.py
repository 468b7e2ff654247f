import io
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandsplice.io import sources
from bandsplice.io.sources import paced, read_sweeps
from bandsplice.io.tablefile import read_table, reader, schema, write_table, write_tables
from bandsplice_capture.errors import InputError
from records_support import assemble, link_records, write_trace

ARRAYS = {
    "csi": (np.arange(24) * (1 + 2j)).reshape(4, 1, 2, 3),
    "subcarrier": np.array([-2, 1, 5]),
    "spacing_hz": 312.5e3,
    "center_hz": np.array([5.18e9, 5.18e9, 5.2e9, 5.2e9]),
    "reverse": np.array([False, True, False, True]),
    "sweep": np.array([7, 3, 7, 3]),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.npz"


def save(path, saver=np.savez, **changes):
    saver(path, **{name: a for name, a in (ARRAYS | changes).items() if a is not None})
    return path


def test_a_minimal_table_gives_its_sweeps_in_order(path):
    first, second = read_sweeps(save(path))
    assert (first.nic, first.time_s, first.spacing_hz) == ("generic", None, 312.5e3)
    assert first.sweep.tolist() == [3, 3] and np.array_equal(second.csi, ARRAYS["csi"][[0, 2]])


def test_a_table_as_other_tools_save_it_reads_the_same(path):
    save(
        path,
        np.savez_compressed,
        csi=np.asfortranarray(ARRAYS["csi"].astype(">c8")),
        subcarrier=np.array([[-2.0, 1.0, 5.0]]),
        spacing_hz=np.array([[312500]]),
        center_hz=ARRAYS["center_hz"].astype(np.int64)[:, None],
        reverse=np.array([0, 1, 0, 1], np.uint8),
        sweep=ARRAYS["sweep"].astype(float),
        nic=np.array([b"ATH9K "]),
        notes=np.array([{"never": "loaded"}]),
    )
    table = read_table(path)
    assert table.nic == "ath9k" and table.reverse.dtype == bool and table.sweep.dtype == np.int64
    for name, wanted in ARRAYS.items():
        assert np.array_equal(getattr(table, name), wanted)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reverse": None}, "reverse is missing"),
        ({"csi": np.ones((4, 2, 3), complex)}, "four axes.*whose antennas"),
        ({"csi": np.ones((4, 1, 2, 3))}, "must be complex"),
        ({"csi": np.ones((0, 1, 2, 3), complex)}, "csi is empty"),
        ({"csi": np.ones((4, 56, 2, 3), complex)}, "limit of 16 antennas"),
        ({"csi": np.full((4, 1, 2, 3), complex(np.nan, np.inf))}, "infinite"),
        ({"csi": ARRAYS["csi"].astype(object)}, "pickled"),
        ({"subcarrier": np.array([1, 1, 2])}, "the tone 1 twice"),
        ({"subcarrier": np.array([1, 1.5, 2])}, "whole number"),
        ({"subcarrier": np.array([1, 2, 2**40])}, "within 32768"),
        ({"subcarrier": np.array([1, 2])}, "one value per tone"),
        ({"spacing_hz": 0.3125}, "in hertz.*like MHz"),
        ({"spacing_hz": np.nan}, "in hertz"),
        ({"spacing_hz": np.ones(4)}, "one number"),
        ({"center_hz": np.full(4, 5180)}, r"center_hz\[0\] is 5180; it must be in hertz.*like MHz"),
        ({"center_hz": np.full(4, np.nan)}, "NaN for 4 of 4 packets.*--channel"),
        ({"reverse": np.array([0, 1, 2, 1])}, r"reverse\[2\] is 2"),
        ({"reverse": np.array(["no"] * 4)}, "true or false"),
        ({"sweep": np.full(4, np.nan)}, "whole number"),
        ({"sweep": np.full(4, 2**63, np.uint64)}, "below 2"),
        ({"time_s": np.zeros(5)}, "one value per packet"),
        ({"time_s": np.full(4, np.inf)}, "finite"),
        ({"time_s": np.full(4, 900, np.float32)}, "float64"),
        ({"Time_s": np.zeros(4)}, "must be named 'time_s'"),
        ({"nic": "abacus"}, "unknown NIC profile 'abacus'"),
        ({"nic": 5300}, "one string"),
        ({"nic": "x" * 300}, "longer than 256"),
        ({"version": 2, "csi": None}, "version 2.*upgrade"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_table_is_refused_at_once_by_cause(path, changes, cause):
    with pytest.raises(InputError, match=rf"table\.npz: .*{cause}"):
        read_sweeps(save(path, **changes))


def test_a_mistyped_optional_array_is_pointed_out(path, caplog):
    read_table(save(path, times_s=np.zeros(4), distance_m=np.zeros(4)))
    assert [message.split(": ")[1] for message in caplog.messages] == [
        "the array 'times_s' is ignored; is it 'time_s'?"
    ]


@pytest.mark.parametrize(
    ("shape", "declared", "cause"),
    [
        ((10**12, 1, 2, 3), False, "claims the shape"),
        ((-4, -1, 2, 3), False, "claims the shape"),
        ((10**9, 1, 2, 3), True, "packets, more than the limit of 5,000,000"),
        ((10**6, 16, 16, 8192), True, "bytes, more than the limit"),
        ((4, 1, 1, 10**9), True, "tones, more than the limit"),
    ],
)
def test_absurd_sizes_are_refused_before_anything_is_unpacked(path, shape, declared, cause):
    stream = io.BytesIO()
    fields = {"descr": "<c16", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, fields)
    with zipfile.ZipFile(save(path, csi=None), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("csi.npy", stream.getvalue() + bytes(100_000))
        if declared:
            archive.getinfo("csi.npy").file_size = stream.tell() + 16 * int(np.prod(shape))
    with pytest.raises(InputError, match=cause):
        read_table(path)


def test_limits_on_one_sweep_and_on_what_is_loaded(path, monkeypatch):
    monkeypatch.setattr(schema, "MAX_LOADED_BYTES", 100)
    with pytest.raises(InputError, match="sorted by sweep"):
        read_sweeps(save(path))
    monkeypatch.setattr(schema, "MAX_SWEEP_VALUES", 11)
    with pytest.raises(InputError, match="sweep 3 has 2 packets"):
        read_sweeps(path)


def test_a_sorted_table_is_streamed_whatever_its_size(path, monkeypatch):
    monkeypatch.setattr(reader, "STREAM_ABOVE_BYTES", 0)
    monkeypatch.setattr(schema, "MAX_LOADED_BYTES", 100)
    done = []
    save(path, np.savez_compressed, sweep=np.array([1, 4, 4, 4]))
    first, second = read_sweeps(path, progress=done.append)
    assert np.array_equal(first.csi, ARRAYS["csi"][:1]) and done == [0.25, 1]
    assert np.array_equal(second.csi, ARRAYS["csi"][1:]) and second.reverse.tolist() == [1, 0, 1]


@settings(max_examples=200)
@given(st.booleans(), st.integers(0, 10**6), st.binary(min_size=1, max_size=4), st.booleans())
def test_a_damaged_table_is_refused_or_reads_the_same(tmp_path, packed, place, junk, cut):
    path = save(
        tmp_path / "table.npz", np.savez_compressed if packed else np.savez, time_s=np.ones(4)
    )
    data = path.read_bytes()
    at = place % len(data)
    path.write_bytes(data[:at] + junk + (b"" if cut else data[at + len(junk) :]))
    try:
        table = read_table(path)
    except InputError as error:
        assert "table.npz" in str(error)
    else:
        assert all(np.array_equal(getattr(table, name), a) for name, a in ARRAYS.items())
        assert table.time_s is not None


def test_parts_with_other_tones_and_antennas_are_padded(path):
    table = read_table(save(path))
    other = replace(table, csi=np.ones((4, 2, 1, 2), np.complex64), subcarrier=np.array([0, 1]))
    assert write_tables(path, [table, other]) == (8, 2, 2, 4)
    with np.load(path) as saved:
        assert saved["subcarrier"].tolist() == [-2, 0, 1, 5]
        assert np.array_equal(saved["csi"][:4, :1][..., [0, 2, 3]], table.csi)
        assert np.array_equal(saved["csi"][4:, :, :1, 1:3], other.csi)
        assert np.isfinite(saved["csi"]).sum() == table.csi.size + other.csi.size


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path):
    table, before = read_table(save(path)), path.read_bytes()
    with pytest.raises(InputError, match="one value per packet"):
        write_table(path, replace(table, sweep=np.zeros(3, int)))
    with pytest.raises(InputError, match="one link"):
        write_tables(path, [table, replace(table, responder="other")])
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_table_of_version_1_stays_readable():
    (table,) = read_sweeps(Path(__file__).parent / "data" / "table-v1.npz")
    assert (table.nic, table.initiator, table.responder) == ("intel5300", "a", "b")
    assert table.hop.tolist() == [0] * 4 + [1] * 4 + [2] * 4 and table.center_hz[-1] == 5755e6


class Clock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, pause_s):
        self.now_s += pause_s


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(sources, "time", Clock())
    return sources.time


def test_a_paced_replay_keeps_time_whatever_the_reader_takes(tmp_path, clock):
    records = link_records(range(4)) + link_records([4], start_s=9000)
    times_s = []
    for _ in read_sweeps(write_trace(tmp_path / "run.mcap", records), pace=2):
        times_s.append(clock.now_s)
        clock.sleep(0.2)
    assert times_s == pytest.approx([0, 0.5, 1, 1.5, 4])


def test_links_on_different_clocks_do_not_slow_each_other(clock):
    near, _ = assemble(link_records(range(3)))
    far, _ = assemble(r._replace(initiator="z") for r in link_records(range(3), start_s=5))
    sweeps = [sweep for pair in zip(near, far, strict=True) for sweep in pair]
    assert [clock.now_s for _ in paced(sweeps)] == pytest.approx([0, 0, 1, 1, 2, 2])


def test_sweeps_without_times_are_paced_evenly(path, clock):
    assert [clock.now_s for _ in read_sweeps(save(path), pace=1)] == [0, 0.25]
    with pytest.raises(InputError, match="must be positive"):
        read_sweeps(path, pace=0)
