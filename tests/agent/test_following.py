"""Agents that stay on one channel, and sweep when told to."""

from collections import defaultdict
from dataclasses import replace

import pytest

from agent_support import command, rig
from bandsplice_capture.agent.config import Following, Timing
from bandsplice_capture.channels import Channel

PLAN = [Channel(2412), Channel(5180), Channel(5745)]
FOLLOWING = Following(Channel(5200), rate_hz=100, dwell_s=0.1)
RADIOS = ("tag", "a", "b")


def dwells(node, responder):
    """The exchanges heard both ways, by sweep number."""
    heard = defaultdict(set), defaultdict(set)
    for record in node.records:
        if record.responder == responder and record.hop == len(PLAN):
            heard[record.reverse][record.sweep].add(record.exchange)
    return {sweep: both for sweep in heard[0] if (both := heard[0][sweep] & heard[1][sweep])}


@pytest.mark.parametrize("nic", ["intel5300", "ath9k"])
def test_all_links_are_followed_without_a_retune_between_sweeps(nic):
    with rig(nic, PLAN, RADIOS, following=FOLLOWING) as (room, node):
        node.start()
        node.until(lambda: all(len(dwells(node, name)) >= 2 for name in "ab"))
        retunes, count = dict(room.ledger.retunes), len(dwells(node, "a"))
        node.until(lambda: len(dwells(node, "a")) >= count + 4)
        assert room.ledger.retunes == retunes
        assert [(s["responder"], s["sweep"]) for s in node.sweeps()] == [("a", 0), ("b", 0)]
        assert set(range(10)) in dwells(node, "b").values()

        node.receiver.request_sweep("tag")
        node.until(lambda: len(node.sweeps()) == 4)
        number = node.sweeps()[-1]["sweep"]
        node.until(lambda: all(max(dwells(node, name)) > number + 1 for name in "ab"))
        node.stop()
        room.ledger.audit(node.records)
        assert len(node.sweeps()) == 4 and number not in dwells(node, "a")
        assert all(record.sent_us for record in node.records)


def test_sweeps_come_on_schedule_and_only_they_count():
    following = replace(FOLLOWING, sweep_every_s=0.15)
    with rig("ath9k", PLAN, following=following, sweeps=3) as (_, node):
        node.run()
        numbers = [sweep["sweep"] for sweep in node.sweeps()]
        assert len(numbers) == 3 and set(dwells(node, "anchor")) == set(range(numbers[-1])) - {
            *numbers
        }


def test_a_responder_that_is_lost_and_returns_never_interrupts_the_other():
    timing = Timing(reply_s=15e-3, dwell_s=0.1, drain_s=0, stall_s=30)
    with rig("ath9k", PLAN, RADIOS, following=FOLLOWING, timing=timing) as (room, node):
        node.start()
        node.until(lambda: dwells(node, "a") and dwells(node, "b"))
        retunes = room.ledger.retunes["tag"]
        node.processes["b"].kill()
        node.processes["b"].wait()
        node.until(lambda: {"responder": "b"} in [e.fields for e in node.events["responder_lost"]])
        last = max(dwells(node, "a"))
        node.start("b")
        node.until(lambda: max(dwells(node, "b")) > last)
        assert room.ledger.retunes["tag"] == retunes and len(node.sweeps()) == 2


def test_a_closed_channel_is_not_followed_on():
    with rig("ath9k", PLAN, following=FOLLOWING) as (room, node):
        room.set_faults("tag", passive_mhz=[5200])
        answer = command("run", node.config.to_json())
        assert "channel for following: 5200 MHz is passive" in answer["message"]
        assert room.sent_on("tag") == {}
