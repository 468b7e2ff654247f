import struct

import csiread
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError, RecordError
from bandsplice_capture.nics import NICS
from bandsplice_capture.nics.ath9k.codec import encode as encode_atheros
from bandsplice_capture.nics.intel5300.codec import encode as encode_intel
from bandsplice_capture.records import (
    parse,
    parse_many,
    subcarriers,
    unwrap_clock_s,
)
from records_support import assert_same_csi, encode, response

WIDE = Channel(5180, "HT40+")


def pack_bits(fields):
    """(value, width) pairs as a bit stream, least significant bit first."""
    number = position = 0
    for value, width in fields:
        number |= (int(value) % (1 << width)) << position
        position += width
    return number.to_bytes(-(-position // 8), "little")


def intel_record(rows, antennas, rssi, agc, rate=0x100):
    """Built bit by bit from the format's description, without the encoder."""
    chains, streams, _ = rows.shape
    fields = []
    for tone in range(30):
        fields.append((0, 3))
        for value in rows[:, :, tone].ravel():
            fields += [(value.real, 8), (value.imag, 8)]
    matrix = pack_bits(fields)
    order = sum(antenna << 2 * row for row, antenna in enumerate(antennas))
    head = (0xBB, 77, 1, chains, streams, *rssi, -127, agc, order, len(matrix), rate)
    return struct.pack("<BIH2xBB3BbBBHH", *head) + matrix


def atheros_record(rows, rssi, order="<", frame=b""):
    chains, streams, tones = rows.shape
    values = rows.transpose(2, 1, 0).ravel()
    matrix = pack_bits([(part, 10) for value in values for part in (value.imag, value.real)])
    head = (77, len(matrix), 5180, 0, 0, 0x80, tones == 114, tones, chains, streams, 50, *rssi)
    return struct.pack(order + "QHH11BH", *head, len(frame)) + matrix + frame


def integers(shape, limit):
    rng = np.random.default_rng(1)
    return rng.integers(-limit, limit, shape) + 1j * rng.integers(-limit, limit, shape)


def power_dbm(csi):
    return 10 * np.log10(np.sum(np.mean(np.abs(csi) ** 2, axis=-1)))


def unit(csi):
    return csi / np.linalg.norm(csi)


def test_intel_rows_go_to_their_antennas_at_the_reported_power():
    rows = integers((2, 2, 30), 128)
    raw = intel_record(rows, antennas=(2, 0), rssi=(30, 0, 40), agc=20)
    csi = parse_many("intel5300", [raw], own_sender=False).csi[0]
    assert np.isnan(csi[1]).all()
    np.testing.assert_allclose(unit(csi[[2, 0]]), unit(rows), atol=1e-6)
    assert power_dbm(csi[[0, 2]]) == pytest.approx(40.414 - 44 - 20, abs=1e-3)
    assert NICS["intel5300"].clock_us(raw, False) == parse("intel5300", raw).time_us[0] > 0


@pytest.mark.parametrize("order", "<>")
def test_atheros_chains_are_the_fastest_index_and_each_has_its_own_gain(order):
    rows = integers((3, 2, 56), 512)
    raw = atheros_record(rows, (50, 30, 253), order, frame=b"probe")
    packets = parse("ath9k", raw, order == ">")
    for chain, dbm in enumerate((-45, -65, -98)):
        np.testing.assert_allclose(unit(packets.csi[0, chain]), unit(rows[chain]), atol=1e-6)
        assert power_dbm(packets.csi[0, chain]) == pytest.approx(dbm, abs=1e-3)
    assert NICS["ath9k"].clock_us(raw, order == ">") == 77


def test_atheros_rows_follow_the_chain_mask():
    csi = parse("ath9k", atheros_record(integers((2, 1, 56), 512), (50, 128, 40))).csi[0]
    assert np.isnan(csi[1]).all()
    assert power_dbm(csi[2]) == pytest.approx(-55, abs=1e-3)


def test_the_upper_half_of_ht40_is_turned_back():
    turned = {n: np.r_[np.full(n // 2, 50), np.full(n // 2, 50j)][None, None] for n in (30, 114)}
    intel = parse("intel5300", intel_record(turned[30], (0,), (30, 0, 0), 20, rate=0x900))
    atheros = parse("ath9k", atheros_record(turned[114], (50, 128, 128)))
    assert not np.angle(intel.csi).any() and not np.angle(atheros.csi).any()


@pytest.mark.parametrize(("nic", "group"), [("intel5300", (2, 4)), ("ath9k", (1, 1))])
def test_tones_are_those_of_csiread(nic, group):
    for width_mhz, step in zip((20, 40), group, strict=True):
        assert subcarriers(nic, width_mhz).tolist() == csiread.utils.scidx(width_mhz, step).tolist()


@pytest.mark.parametrize("streams", [2, 3])
@pytest.mark.parametrize("width_mhz", [20, 40])
def test_stream_mixing_is_the_one_that_csiread_undoes(streams, width_mhz):
    csi = response("intel5300", width_mhz, 3, streams)
    parser = csiread.Intel(None, 3, 3, if_report=False)
    parser.pmsg(encode_intel(csi, 0, 0, width_mhz)[0])
    theirs = parser.apply_sm(parser.csi)[0, :15, :, :streams].transpose(1, 2, 0)
    assert np.linalg.norm(unit(theirs) - unit(csi[0, ..., :15])) < 0.03


@given(
    st.sampled_from(sorted(NICS)),
    st.sampled_from([Channel(2412), WIDE]),
    st.integers(1, 3),
    st.integers(1, 3),
    st.booleans(),
    st.sampled_from([0.02, 1, 50]),
)
def test_parsing_undoes_encoding(nic, channel, chains, streams, big_endian, gain):
    csi = gain * response(nic, channel.width_mhz, chains, streams, packets=3)
    raws = encode(nic, csi, np.array([5, 2**32 - 1, 2**32 + 6]), channel, big_endian)
    packets = parse_many(nic, raws, big_endian)
    assert_same_csi(packets.csi, csi)
    assert packets.time_us.tolist() == [5, 2**32 - 1, 6]
    assert set(packets.primary_mhz) == {channel.primary_mhz if nic == "ath9k" else 0}


@pytest.mark.parametrize("nic", NICS)
def test_mixed_widths_and_chain_counts_leave_nothing_of_each_other(nic):
    wide, narrow = response(nic, 40, 3, 2), response(nic, 20, 1, 1)
    packets = parse_many(nic, encode(nic, wide, 0, WIDE) + encode(nic, narrow))
    for csi, wanted, width_mhz in zip(packets.csi, (wide, narrow), (40, 20), strict=True):
        tones = np.isin(packets.subcarrier, subcarriers(nic, width_mhz))
        assert_same_csi(csi[: wanted.shape[1], : wanted.shape[2], tones], wanted[0])
        assert np.isfinite(csi).sum() == wanted.size


@pytest.mark.parametrize("nic", NICS)
def test_a_matrix_of_zeros_is_not_measured(nic):
    assert np.isnan(parse(nic, encode(nic, 0 * response(nic))[0]).csi).all()


def test_the_longer_header_of_the_two_way_driver_is_skipped():
    raw = encode_intel(response("intel5300"), 9, 0)[0]
    longer = raw[:21] + bytes(range(18)) + raw[21:]
    assert np.array_equal(parse("intel5300", longer).csi, parse("intel5300", raw).csi)
    with pytest.raises(RecordError, match="header of 24 bytes"):
        parse("intel5300", raw[:21] + bytes(4) + raw[21:])


@pytest.mark.parametrize("antennas", [(0, 0), (1, 3)])
def test_an_impossible_permutation_is_refused(antennas):
    with pytest.raises(RecordError, match="permutation"):
        parse("intel5300", intel_record(integers((2, 1, 30), 9), antennas, (9, 9, 0), 0))


@pytest.mark.parametrize("nic", NICS)
def test_every_cut_of_a_record_is_refused(nic):
    raw = encode(nic, response(nic))[0]
    for size in range(len(raw)):
        with pytest.raises(RecordError):
            parse(nic, raw[:size])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("nic", NICS)
def test_any_altered_header_is_refused_or_parsed_within_bounds(nic):
    raw = encode(nic, response(nic, 40, 2, 3), 0, WIDE)[0]
    refused = 0
    for offset in range(25):
        for value in (0, 1, 2, 3, 4, 56, 114, 127, 128, 255):
            try:
                csi = parse(nic, raw[:offset] + bytes([value]) + raw[offset + 1 :]).csi
            except RecordError:
                refused += 1
            else:
                assert np.isfinite(csi).sum() == 6 * len(subcarriers(nic, 40))
    assert refused > 50


def test_the_clock_is_unwrapped_but_its_jumps_are_kept():
    readings = np.array([2**32 - 10, 5, 2**32 - 48_000_000])
    expected_us = [2**32 - 10, 2**32 + 5, 2**32 - 48_000_000]
    assert np.rint(unwrap_clock_s(readings) * 1e6).tolist() == expected_us
    assert unwrap_clock_s(np.array([7]), previous_s=3 * 2**32 / 1e6 - 1)[0] == (3 * 2**32 + 7) / 1e6


def test_encoders_name_what_is_wrong():
    with pytest.raises(InputError, match="needs the shape"):
        encode_intel(response("ath9k"), 0, 0)
    with pytest.raises(InputError, match="finite"):
        encode_atheros(np.nan * response("ath9k"), 0, 5180)
    with pytest.raises(InputError, match="2 frames were given for 1 packets"):
        encode_atheros(response("ath9k"), 0, 5180, frames=[b"", b""])
