"""Agent processes against virtual cards that go wrong."""

import os
import signal
import time
from collections import Counter, defaultdict

import pytest

from agent_support import rig
from bandsplice_capture.agent.config import Timing
from bandsplice_capture.channels import Channel

PLAN = [Channel.parse(text) for text in ("36", "1", "44+", "2", "48-", "149")]
BRISK = Timing(reply_s=5e-3, dwell_s=0.06, drain_s=0, stall_s=30)
both_cards = pytest.mark.parametrize("nic", ["intel5300", "ath9k"])


def two_way_hops(node, sweep, responder="anchor"):
    ours = [r for r in node.records if (r.sweep, r.responder) == (sweep, responder)]
    forward, back = ({(r.hop, r.exchange) for r in ours if r.reverse == way} for way in (0, 1))
    return Counter(hop for hop, _ in forward & back)


def share_measured(node):
    """Of the bands in complete sweeps. A machine that starves an agent can break one off."""
    numbers = [sweep["sweep"] for sweep in node.sweeps() if sweep["complete"]]
    return sum(len(two_way_hops(node, number)) for number in numbers) / len(numbers) / len(PLAN)


def reasons(node, hop):
    return {why for sweep in node.sweeps() for at, _, why in sweep["missing"] if at == hop}


def whole_sweeps(node, responder="anchor", without=0):
    return [
        sweep["sweep"]
        for sweep in node.sweeps()
        if sweep["responder"] == responder and sweep["measured"] == len(PLAN) - without
    ]


@both_cards
def test_responders_hop_together_and_answer_one_probe(nic):
    radios = ("tag", "a", "b")
    with rig(nic, PLAN, radios, exchanges=3, sweeps=3, first_sweep=7) as (room, node):
        node.run()
        room.ledger.audit(node.records)
        for responder in radios[1:]:
            assert whole_sweeps(node, responder) == [7, 8, 9]
            assert two_way_hops(node, 8, responder) == dict.fromkeys(range(len(PLAN)), 3)
        # One retune a hop, and one probe an exchange, whatever the number of responders.
        assert room.ledger.retunes["tag"] < 1.5 * 3 * len(PLAN)
        probes_heard = Counter(r.sent_us for r in node.records if not r.reverse)
        assert None not in probes_heard and max(probes_heard.values()) == 2
        assert [process.returncode for process in node.processes.values()] == [0, 0, 0]
        health = node.receiver.status("a").health
        assert health["antenna_dbm"]["tag"] == pytest.approx([-50] * 3, abs=1)
        assert health["frames_without_csi"] == 0


@pytest.mark.parametrize(("nic", "exchanges"), [("intel5300", 3), ("ath9k", 1)])
def test_a_fifth_of_frames_lost_costs_almost_no_band(nic, exchanges):
    with rig(nic, PLAN, exchanges=exchanges, sweeps=12, timing=BRISK) as (room, node):
        for name in ("tag", "anchor"):
            room.set_faults(name, frame_loss=0.2)
        node.run()
        room.ledger.audit(node.records)
        assert share_measured(node) >= 0.9 and len(node.sweeps()) < 2 * node.config.sweeps
        assert max(record.exchange for record in node.records) > exchanges


def test_a_retune_that_silently_fails_is_noticed_and_repeated():
    with rig("intel5300", PLAN, sweeps=8, timing=BRISK) as (room, node):
        for name in ("tag", "anchor"):
            room.set_faults(name, retune_failure=0.3)
        node.run()
        room.ledger.audit(node.records)
        assert share_measured(node) >= 0.9 and len(node.sweeps()) < 2 * node.config.sweeps
        assert node.receiver.status("anchor").health["retune_failures"] > 0


@pytest.mark.parametrize(
    ("nic", "stuck", "lies", "reason"),
    [
        ("intel5300", ["tag", "anchor"], False, "tag could not retune"),
        ("ath9k", ["anchor"], False, "anchor could not retune"),
        ("intel5300", ["anchor"], True, "no reply"),
        ("ath9k", ["tag", "anchor"], True, "no reply"),
    ],
)
def test_a_card_that_stays_behind_never_mislabels_a_band(nic, stuck, lies, reason):
    with rig(nic, PLAN, sweeps=3, timing=BRISK) as (room, node):
        for name in stuck:
            room.set_faults(name, stuck_mhz=[2417], retune_lies=lies)
        node.run()
        room.ledger.audit(node.records)
        assert 3 not in {record.hop for record in node.records}
        assert reason in reasons(node, 3)
        assert whole_sweeps(node, without=1)
        assert lies or node.events["retune_failed"][0].fields["channel"] == "2417 HT20"


def test_dead_channels_cost_their_bands_and_come_back():
    with rig("ath9k", PLAN, timing=BRISK) as (room, node):
        # The first is where both start to look for each other. On another, only replies die.
        room.set_faults("anchor", dead_mhz=[5180, 2412])
        room.set_faults("tag", dead_mhz=[5240])
        node.start()
        dead = {"5180 HT20", "2412 HT20", "5240 HT40-"}
        node.until(lambda: {e.fields["channel"] for e in node.events["channel_dead"]} >= dead)
        node.until(lambda: whole_sweeps(node, without=3))
        assert {record.hop for record in node.records} == {2, 3, 5}
        for name in ("tag", "anchor"):
            room.set_faults(name)
        node.until(lambda: whole_sweeps(node))
        node.stop()
        assert {event.fields["channel"] for event in node.events["channel_back"]} >= dead
        room.ledger.audit(node.records)


def test_nobody_transmits_where_its_flags_forbid():
    with rig("intel5300", PLAN, sweeps=2) as (room, node):
        room.set_faults("tag", passive_mhz=[2412])
        # 5220 MHz is the primary of one HT40 hop and the secondary of another.
        room.set_faults("anchor", passive_mhz=[5220], disabled_mhz=[5745])
        node.run()
        assert set(room.sent_on("tag")) == set(room.sent_on("anchor")) == {5180, 2417}
        assert reasons(node, 1) == {"tag may not transmit: 2412 MHz is passive"}
        assert reasons(node, 4) == {"anchor may not transmit there"}
        assert set(two_way_hops(node, 1)) == {0, 3}


def test_a_channel_that_closes_during_a_run_is_left_alone():
    with rig("ath9k", PLAN) as (room, node):
        node.start()
        node.until(lambda: whole_sweeps(node))
        room.set_faults("tag", passive_mhz=[2412])
        room.set_faults("anchor", passive_mhz=[2417])
        node.until(lambda: "anchor may not transmit there" in reasons(node, 3))
        node.until(lambda: "tag may not transmit: 2412 MHz is passive" in reasons(node, 1))
        before, count = [room.sent_on(name) for name in ("tag", "anchor")], len(node.sweeps())
        node.until(lambda: len(node.sweeps()) > count + 3)
        assert room.sent_on("tag")[2412] == before[0][2412]
        assert room.sent_on("anchor")[2417] == before[1][2417]


def test_responders_with_different_faults_each_keep_their_other_bands():
    radios = ("tag", "a", "b", "c")
    with rig("intel5300", PLAN, radios, sweeps=4, timing=BRISK) as (room, node):
        room.set_faults("a", passive_mhz=[5180, 2417])
        room.set_faults("b", dead_mhz=[2412])
        room.set_faults("c", frame_loss=0.2)
        node.run()
        room.ledger.audit(node.records)
        for name, hops in (("a", {1, 2, 4, 5}), ("b", {0, 2, 3, 4, 5}), ("c", set(range(6)))):
            found = [set(two_way_hops(node, s["sweep"], name)) for s in node.sweeps()]
            assert hops in found and all(one <= hops for one in found)
            for reverse in (False, True):
                order = [
                    r[3:5] for r in node.records if (r.responder, r.reverse) == (name, reverse)
                ]
                assert order == sorted(order)


def test_a_lost_responder_costs_the_others_no_retune_and_no_wait():
    with rig("ath9k", PLAN, ("tag", "a", "b")) as (room, node):
        node.start()
        node.until(lambda: whole_sweeps(node, "b"))
        node.processes["b"].kill()
        node.until(lambda: {"responder": "b"} in [e.fields for e in node.events["responder_lost"]])
        first = node.sweeps()[-1]["sweep"] + 2
        node.until(lambda: max(whole_sweeps(node, "a")) >= first + 10)
        by_sweep = defaultdict(list)
        for (receiver, _), (_, _, probe, tunings, _) in list(room.ledger.entries.items()):
            if receiver == "a" and first <= probe.sweep < first + 10:
                assert not probe.asks(2)
                by_sweep[probe.sweep].append(dict(tunings)["tag"])
        assert min(max(counts) - min(counts) for counts in by_sweep.values()) == len(PLAN)


def test_waits_grow_to_what_the_cards_are_measured_to_need():
    with rig("ath9k", PLAN, sweeps=1, timing=Timing(2e-3, 0.03, 0, 30)) as (room, node):
        room.ledger.retune_s = 0.05
        node.run()
        health = node.receiver.status("tag").health
        assert health["retune_max_s"] >= health["retune_median_s"] >= 0.05
        assert health["round_trip_max_s"]["anchor"] >= health["round_trip_median_s"]["anchor"] > 0
        assert health["waits"]["dwell_s"] > 0.1 and whole_sweeps(node)


def test_a_host_on_which_numpy_does_not_load_still_captures(tmp_path, monkeypatch):
    (tmp_path / "numpy.py").write_text("raise RuntimeError('this processor is too old')")
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{os.environ.get('PYTHONPATH', '')}")
    with rig("ath9k", PLAN, sweeps=1) as (room, node):
        node.run()
        room.ledger.audit(node.records)
        assert node.receiver.status("tag").health["rssi_dbm"] == {"anchor": None}


def test_enobufs_is_counted_and_pairs_nothing_wrongly():
    with rig("intel5300", PLAN, sweeps=10, timing=BRISK) as (room, node):
        for name in ("tag", "anchor"):
            room.set_faults(name, overrun=0.1)
        node.run()
        room.ledger.audit(node.records)
        assert {event.agent for event in node.events["overrun"]} == {"tag", "anchor"}
        assert share_measured(node) >= 0.9 and len(node.sweeps()) < 2 * node.config.sweeps


@pytest.mark.parametrize(("nic", "name"), [("intel5300", "anchor"), ("ath9k", "tag")])
def test_a_card_whose_csi_stops_is_reset(nic, name):
    timing = Timing(reply_s=5e-3, dwell_s=0.06, drain_s=0, stall_s=0.5)
    with rig(nic, PLAN, timing=timing) as (room, node):
        node.start()
        node.until(lambda: whole_sweeps(node))
        room.set_faults(name, csi_stops="until_reset")
        node.events.clear()
        node.until(lambda: name in [event.agent for event in node.events["csi_resumed"]])
        stall = next(event for event in node.events["csi_stalled"] if event.agent == name)
        assert nic == "ath9k" or stall.fields["frames_heard"] > 0
        node.events.clear()
        node.until(lambda: whole_sweeps(node))
        room.ledger.audit(node.records)


def test_ends_that_are_killed_or_frozen_find_each_other_again():
    with rig("intel5300", PLAN, ("tag", "a", "b"), timing=BRISK) as (room, node):
        node.start()
        node.until(lambda: whole_sweeps(node, "a"))
        for name in ("a", "tag"):
            os.kill(node.processes[name].pid, signal.SIGSTOP)
            time.sleep(0.15)
            os.kill(node.processes[name].pid, signal.SIGCONT)

        node.processes["a"].kill()
        node.processes["a"].wait()
        node.events.clear()
        node.until(lambda: {"responder": "a"} in [e.fields for e in node.events["responder_lost"]])
        node.events.clear()
        node.until(lambda: whole_sweeps(node, "b"))
        node.start("a")
        node.until(lambda: whole_sweeps(node, "a"))

        node.processes["tag"].kill()
        node.processes["tag"].wait()
        node.start("tag", first_sweep=1_000_000)
        node.until(lambda: all(max(whole_sweeps(node, n), default=0) >= 1e6 for n in "ab"))
        room.ledger.audit(node.records)
