import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandsplice.io.describe import describe
from bandsplice.io.logs import LogReader
from bandsplice.io.logs.shared import prefixed
from bandsplice_capture.errors import InputError
from records_support import encode, log_bytes, response

FORMATS = [
    ("intel5300", False, b""),
    ("ath9k", False, b""),
    ("ath9k", False, b"\x00"),
    ("ath9k", True, b""),
    ("ath9k", True, b"\xff"),
]
each_format = pytest.mark.parametrize(("nic", "big_endian", "mark"), FORMATS)


def records(nic, big_endian=False, count=12):
    csi = response(nic, packets=count)
    return encode(nic, csi, 1000 * np.arange(count), big_endian=big_endian)


def read(path, data):
    path.write_bytes(data)
    log = LogReader(path)
    return log, [raw for block in log.blocks() for raw in block.raws]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.dat"


@each_format
@pytest.mark.parametrize("count", [1, 12])
def test_the_format_is_detected(path, nic, big_endian, mark, count):
    raws = records(nic, big_endian, count)
    log, found = read(path, mark + log_bytes(nic, raws, big_endian))
    assert (log.nic, log.big_endian, log.endian_byte) == (nic, big_endian, bool(mark))
    assert found == raws
    assert (log.damaged_bytes, log.truncated_bytes) == (0, 0)


@each_format
def test_a_cut_keeps_every_whole_record_and_counts_the_rest(path, nic, big_endian, mark):
    raws = records(nic, big_endian, 3)
    data, size = log_bytes(nic, raws, big_endian), 2 + len(raws[0])
    for cut in [*range(size, size + 30), *range(size + 30, len(data), 23)]:
        log, found = read(path, mark + data[:cut])
        assert (found, log.truncated_bytes, log.damaged_bytes) == (
            raws[: cut // size],
            cut % size,
            0,
        )


def test_long_frames_and_unknown_codes_are_passed_over(path):
    first, second = records("intel5300", count=2)
    frame = b"\xc1" + bytes(10) + b"SENDER" + bytes(2000)
    log, found = read(
        path, log_bytes("intel5300", [frame, first, frame, b"\x77a", b"\x78", second])
    )
    assert found == [first, second]
    assert (log.other_records, log.damaged_bytes) == (4, 0)
    assert log.senders(next(log.blocks())) == [b"SENDER", b""]


def test_records_without_csi_are_counted(path):
    raw = records("ath9k")[0]
    empty = raw[:8] + bytes(2) + raw[10:25]
    for raws, packets in (([empty] * 40 + [raw], 1), ([empty] * 40, 0)):
        path.write_bytes(log_bytes("ath9k", raws))
        facts = describe(path)
        assert (facts["nic"], facts["csi_packets"], facts["other_records"]) == (
            "ath9k",
            packets,
            40,
        )


def test_an_intel_log_of_frames_alone_has_no_csi(path):
    path.write_bytes(log_bytes("intel5300", [b"\xc1" + bytes(60)] * 9))
    assert describe(path)["csi_packets"] == 0


@each_format
def test_one_bad_header_costs_one_record(path, nic, big_endian, mark):
    raws = records(nic, big_endian)
    chains = 9 if nic == "intel5300" else 17
    bad = raws[5][:chains] + b"\x09" + raws[5][chains + 1 :]
    log, found = read(path, mark + log_bytes(nic, [*raws[:5], bad, *raws[6:]], big_endian))
    assert found == raws[:5] + raws[6:]
    assert log.damaged_bytes == 2 + len(bad)


@each_format
def test_logs_joined_end_to_end_lose_nothing(path, nic, big_endian, mark):
    raws = records(nic, big_endian)
    assert read(path, 2 * (mark + log_bytes(nic, raws, big_endian)))[1] == 2 * raws


@given(st.sampled_from(FORMATS), st.integers(0, 11), st.integers(30, 200), st.integers(-60, 60))
def test_a_record_that_lost_or_gained_bytes_is_never_passed_on(tmp_path, form, row, at, change):
    nic, big_endian, mark = form
    raws = records(nic, big_endian, 14)
    data = log_bytes(nic, raws, big_endian)
    at += row * (2 + len(raws[0]))
    data = data[:at] + b"\r" * max(change, 0) + data[at - min(change, 0) :]
    log, found = read(tmp_path / "log.dat", mark + data)
    assert set(found) <= set(raws) and len(found) >= len(raws) - 2
    assert log.damaged_bytes + len(log_bytes(nic, found)) == len(data)


@each_format
def test_a_tail_of_zeros_from_a_power_cut_spoils_no_packet(path, nic, big_endian, mark):
    raws = records(nic, big_endian)
    data = log_bytes(nic, raws, big_endian)
    assert read(path, mark + data[:-100] + bytes(4096))[1] == raws[:-1]


@pytest.mark.parametrize("nic", ["intel5300", "ath9k"])
def test_the_size_of_a_read_changes_nothing(path, nic, monkeypatch):
    raws = records(nic, count=1200)
    data = log_bytes(nic, raws)
    noise = np.random.default_rng(0).bytes(250_000)
    data = data[:5000] + noise + data[5100:] + data[:90_000] + data[90_007:-9]
    whole, found = read(path, data)
    assert len(found) >= 2400 - 6 and set(found) <= set(raws)
    for size in (1000, 33_333):
        monkeypatch.setattr(prefixed, "_READ_BYTES", size)
        log, again = read(path, data)
        assert again == found
        assert (log.damaged_bytes, log.truncated_bytes) == (
            whole.damaged_bytes,
            whole.truncated_bytes,
        )


@settings(max_examples=200)
@given(
    st.sampled_from(FORMATS),
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 30), st.binary(max_size=4)), max_size=6),
    st.integers(0, 2000),
)
def test_no_altered_log_does_worse_than_a_clear_error(tmp_path, form, changes, cut):
    nic, big_endian, mark = form
    raws = records(nic, big_endian, 4)
    data = bytearray(log_bytes(nic, raws, big_endian))
    for row, offset, replacement in changes:
        at = row * (2 + len(raws[0])) + offset
        data[at : at + 2] = replacement
    try:
        log, found = read(tmp_path / "log.dat", mark + data[: len(data) - cut % 500])
    except InputError as error:
        assert "log.dat" in str(error)
    else:
        assert log.nic == nic
        assert sum(len(packets.csi) for packets in log.packets()) == len(found) <= 4


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"time,x,y\n" * 9000, "no complete record in a known log format"),
        (bytes(70_000), "no complete"),
        (np.random.default_rng(0).bytes(200_000), "no complete"),
        (b"\x28\xb5\x2f\xfd packed", "zstd"),
        (b"version https://git-lfs", "git lfs pull"),
        (log_bytes("intel5300", [raw + b"more" for raw in records("intel5300")]), "header of 24"),
    ],
    ids=["empty", "text", "zeros", "noise", "zstd", "pointer", "fork"],
)
def test_other_files_are_refused_by_cause(path, data, cause):
    with pytest.raises(InputError, match=cause):
        read(path, data)
