"""Small recordings with known CSI, for the tests of records, logs, traces and tables."""

import numpy as np

from bandsplice.io.trace import RadioEntry, SweepAssembler, TraceHeader, TraceWriter
from bandsplice_capture.channels import Channel
from bandsplice_capture.nics import NICS
from bandsplice_capture.records import subcarriers
from bandsplice_capture.tagged import TaggedRecord

CHANNELS = (Channel(5180), Channel(5200), Channel(5745, "HT40+"))
EXCHANGES = 2


def response(nic, width_mhz=20, chains=3, streams=1, packets=1, seed=0):
    """(packet, chain, stream, tone), with its own gain, phase and delay on each antenna pair."""
    rng = np.random.default_rng(seed)
    shape = (packets, chains, streams, 1)
    turns = rng.random(shape) + rng.uniform(0, 0.02, shape) * subcarriers(nic, width_mhz)
    return 1e-3 * rng.uniform(0.6, 1.4, shape) * np.exp(-2j * np.pi * turns)


def encode(nic, csi, time_us=0, channel=CHANNELS[0], big_endian=False):
    return NICS[nic].codec.encode(
        csi, time_us, channel.primary_mhz, channel.width_mhz, big_endian=big_endian
    )


def assert_same_csi(got, wanted):
    """Equal up to quantisation and RSSI's whole decibels."""
    assert got.shape == wanted.shape
    assert np.abs(np.angle(got / wanted)).max() < 0.08
    assert np.abs(20 * np.log10(np.abs(got / wanted))).max() < 1.2


def log_bytes(nic, raws, big_endian=False):
    order = "big" if big_endian or nic == "intel5300" else "little"
    return b"".join(len(raw).to_bytes(2, order) + raw for raw in raws)


def header(nic="ath9k", **fields):
    radios = {name: RadioEntry(nic=nic) for name in "ab"}
    return TraceHeader(**{"channels": CHANNELS, "exchanges": EXCHANGES, "radios": radios} | fields)


def link_records(sweeps, nic="ath9k", responder="b", start_s=1000.0, chains=1):
    """A sweep a second, in the order of the air. The responder's host clock is 50 s ahead."""
    raws = {c: encode(nic, response(nic, c.width_mhz, chains), 0, c)[0] for c in CHANNELS}
    records = []
    for count, sweep in enumerate(sweeps):
        for hop, channel in enumerate(CHANNELS):
            for exchange in range(EXCHANGES):
                for reverse in (False, True):
                    time_s = start_s + count + 0.01 * hop + 0.001 * exchange + 50 * (not reverse)
                    tags = ("a", responder, reverse, sweep, hop, exchange, channel, time_s)
                    records.append(TaggedRecord(*tags, nic, False, raws[channel]))
    return records


def write_trace(path, records, trace_header=None):
    with TraceWriter(path, trace_header or header()) as writer:
        for record in records:
            writer.write(record)
    return path


def assemble(records, trace_header=None, **options):
    assembler = SweepAssembler(trace_header, **options)
    tables = [table for record in records for table in assembler.add(record)]
    return tables + list(assembler.finish()), assembler.dropped
