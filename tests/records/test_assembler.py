import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandsplice.io.trace import RadioEntry, SweepAssembler, assembler
from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.nics import NICS
from records_support import (
    CHANNELS,
    assemble,
    assert_same_csi,
    encode,
    header,
    link_records,
    response,
)

FULL = 12


def summary(tables):
    return [(int(table.sweep[0]), len(table)) for table in tables]


def by_end(records):
    return [r for r in records if not r.reverse], [r for r in records if r.reverse]


def interleave(streams, seed, burst):
    """Each stream keeps its order and arrives in bursts."""
    rng, streams, merged = np.random.default_rng(seed), [list(s) for s in streams], []
    while streams := [stream for stream in streams if stream]:
        stream, count = streams[rng.integers(len(streams))], rng.integers(1, burst + 1)
        merged += stream[:count]
        del stream[:count]
    return merged


@pytest.mark.parametrize("nic", NICS)
@pytest.mark.parametrize(
    "sending", [{"a": (0,), "b": (0,)}, {"a": (2,), "b": (1,)}, {"a": (0, 1), "b": (0, 2)}]
)
def test_both_directions_share_the_antenna_axes(nic, sending):
    channel = Channel(5180, "HT40+")
    truth = response(nic, 40, 3, 3)
    probe = truth[:, sending["a"]].swapaxes(1, 2)
    reply = truth[:, :, sending["b"]]
    records = [
        record._replace(channel=channel, raw=encode(nic, csi, 0, channel)[0])
        for record, csi in zip(link_records([0], nic), (probe, reply), strict=False)
    ]
    radios = {name: RadioEntry(nic=nic, transmit_antennas=sending[name]) for name in "ab"}
    (table,), _ = assemble(records, header(radios=radios).as_written())
    assert table.reverse.tolist() == [False, True] and set(table.center_hz) == {5190e6}
    assert_same_csi(table.csi[0][list(sending["a"])], truth[0][list(sending["a"])])
    assert_same_csi(table.csi[1][:, list(sending["b"])], reply[0])
    assert np.isfinite(table.csi).sum() == probe.size + reply.size
    assert (table.nic, table.profile.name, table.initiator, table.responder) == (nic, nic, "a", "b")


def test_each_card_has_its_own_byte_order_and_wrapping_clock():
    csi = response("ath9k")
    records = [
        record._replace(
            big_endian=record.reverse,
            raw=encode("ath9k", csi, 100 * n - 150 * record.reverse, big_endian=record.reverse)[0],
        )
        for n, record in enumerate(link_records([0])[:4])
    ]
    (table,), _ = assemble(records)
    assert np.rint(table.time_s * 1e6).tolist() == [0, 2**32 - 50, 200, 2**32 + 150]


@pytest.mark.parametrize(
    ("plan", "lost", "released_at"), [(True, 0, 11), (False, 0, 13), (True, 1, 12)]
)
def test_a_sweep_is_released_as_soon_as_nothing_more_can_come(plan, lost, released_at):
    records = link_records(range(2))
    del records[FULL - lost : FULL]
    sweeps = SweepAssembler(header() if plan else None)
    assert next(n for n, record in enumerate(records) if sweeps.add(record)) == released_at


def test_a_needless_retry_is_not_reported_as_late():
    records = link_records([0])
    tables, dropped = assemble([*records, records[-2]._replace(exchange=2)], header())
    assert summary(tables) == [(0, FULL)] and dropped == {"duplicate": 1}


def test_retries_on_the_last_hop_are_waited_for():
    records = link_records([0])
    retry = [record._replace(exchange=2) for record in records[-2:]]
    del records[-3]
    tables, dropped = assemble(records + retry, header())
    assert summary(tables) == [(0, FULL + 1)] and not dropped


@given(st.integers(0, 999), st.sampled_from([1, 20, 500]), st.booleans())
def test_skew_loss_and_repeats_do_not_change_the_sweeps(seed, burst, plan):
    rng = np.random.default_rng(seed)
    sent = link_records([0, 1, 2, 900]) + link_records(range(3), responder="c", start_s=1010)
    heard = [record for record in sent if rng.random() > 0.2]
    streams = [
        [r for r in heard if (r.initiator if r.reverse else r.responder) == host] for host in "abc"
    ]
    for stream in streams:
        at = rng.integers(len(stream))
        stream[at:at] = stream[rng.integers(at + 1) : at]
    tables, dropped = assemble(interleave(streams, seed, burst), header() if plan else None)
    assert set(dropped) <= {"duplicate", "late"}
    rows = [
        (table.responder, *row)
        for table in sorted(tables, key=lambda table: table.responder)
        for row in zip(table.sweep, table.hop, table.exchange, table.reverse, strict=True)
    ]
    assert rows == [(r.responder, r.sweep, r.hop, r.exchange, r.reverse) for r in heard]
    assert len(tables) == len({row[:2] for row in rows})


def test_a_backlog_of_minutes_is_still_paired():
    forward, reverse = by_end(link_records(range(150)))
    tables, dropped = assemble(reverse + forward, header())
    assert summary(tables) == [(n, FULL) for n in range(150)] and not dropped


def test_a_silent_end_costs_bounded_memory():
    forward, reverse = by_end(link_records(range(20)))
    sweeps = SweepAssembler(header(), max_pending_bytes=20_000)
    early = [table for record in forward for table in sweeps.add(record)]
    assert summary(early) == [(n, FULL // 2) for n in range(len(early))] and len(early) >= 15
    rest = [table for record in reverse for table in sweeps.add(record)]
    assert summary(rest[1:]) == [(n, FULL) for n in range(len(early) + 1, 20)]
    assert sweeps.dropped == {"late": 20 * FULL - sum(map(len, early + rest))}


def test_a_long_wait_does_not_end_in_one_burst_of_tables():
    forward, reverse = by_end(link_records(range(30)))
    sweeps = SweepAssembler(header())
    counts = [len(sweeps.add(record)) for record in forward + reverse[-6:]]
    assert max(counts) == 4 and sum(counts) + len(list(sweeps.finish())) == 30


@given(
    st.integers(0, 999),
    st.sampled_from([1, 30, 500]),
    st.sampled_from([1100, 100]),
    st.integers(1, 3),
)
def test_counting_that_starts_again_never_mixes_two_runs(seed, burst, restart_s, before):
    records = link_records(range(before)) + link_records(range(3), start_s=restart_s)
    tables, dropped = assemble(records[:2] + interleave(by_end(records[2:]), seed, burst), header())
    assert summary(tables) == [(n, FULL) for n in range(before + 3)] and not dropped
    assert all(np.ptp(table.host_time_s) < 50.1 for table in tables)


def test_an_end_that_missed_most_of_a_run_joins_the_next():
    old, new = link_records(range(5)), link_records(range(4), start_s=1100)
    records = old[:FULL] + by_end(old[FULL:])[0] + by_end(new[:FULL])[0] + new[FULL:]
    tables, _ = assemble(records, header())
    assert summary(tables) == [(0, 12), *((n, 6) for n in range(1, 6)), (6, 12), (7, 12), (8, 12)]


def test_one_wild_tag_does_not_end_the_run():
    records = link_records(range(4))
    records.insert(15, records[14]._replace(sweep=10**9))
    tables, _ = assemble(records, header())
    assert summary(tables) == [*((n, FULL) for n in range(4)), (10**9, 1)]


def test_a_wild_tag_that_is_forced_out_does_not_make_the_rest_late():
    forward, _ = by_end(link_records(range(20)))
    forward.insert(1, forward[0]._replace(sweep=10**9))
    tables, _ = assemble(forward, header(), max_pending_bytes=20_000)
    assert summary(tables)[-10:] == [(n, FULL // 2) for n in range(10, 20)]


def test_unusable_records_are_counted_by_cause(monkeypatch):
    monkeypatch.setattr(assembler, "MAX_SWEEP_RECORDS", 2)
    records = link_records([0])
    raw = records[0].raw
    changes = {
        "stale": {"channel": Channel(5200)},
        "wrong_width": {"channel": Channel(5180, "HT40+")},
        "damaged": {"raw": raw[:-1]},
        "no_csi": {"raw": raw[:8] + bytes(2) + raw[10:25]},
        "wrong_card": {"nic": "intel5300", "raw": link_records([0], "intel5300")[0].raw},
        "duplicate": {},
        "overflow": {"exchange": 9},
    }
    tables, dropped = assemble(records[:2] + [records[0]._replace(**c) for c in changes.values()])
    assert summary(tables) == [(0, 2)] and dropped == dict.fromkeys(changes, 1)


def test_too_many_links_are_refused():
    record = link_records([0])[0]
    with pytest.raises(InputError, match="limit of 1024 links"):
        assemble(record._replace(responder=str(n)) for n in range(1025))


def test_each_dwell_of_each_link_is_a_table_as_soon_as_the_next_begins():
    first = link_records([0])[0]._replace(hop=len(CHANNELS))
    assembler, tables = SweepAssembler(header()), []
    for count, (sweep, exchange) in enumerate(itertools.product(range(3), range(40))):
        for responder, reverse in itertools.product("bc", (False, True)):
            tags = {
                "responder": responder,
                "reverse": reverse,
                "sweep": sweep,
                "exchange": exchange,
            }
            ready = assembler.add(first._replace(**tags, host_time_s=1000 + count / 200))
            tables += [(table.responder, table.sweep[0], len(table), count) for table in ready]
    assert tables == [(name, sweep, 80, 40 * (sweep + 1)) for sweep in (0, 1) for name in "bc"]
