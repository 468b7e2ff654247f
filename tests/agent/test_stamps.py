"""The trial of departure stamps, and the fall back to data frames."""

import random

import pytest

from agent_support import rig
from bandsplice_capture.agent.probes import Kind
from bandsplice_capture.agent.stamps import Times, judge
from bandsplice_capture.channels import Channel

PLAN = [Channel(5180), Channel(2412)]


def exchanges(sent=lambda time_us: time_us + 66, start_us=2**32 - 10_000):
    """The responder's clock is far off and runs 40 ppm fast; the initiator's wraps."""
    rng, found = random.Random(0), []
    for number in range(12):
        out_us = start_us + 4000 * number
        back_us = out_us + rng.randrange(1000, 2500)
        there, back = (round(77_000_000 + 1.00004 * (t - start_us)) for t in (out_us, back_us))
        found.append(Times(*(t % 2**32 for t in (out_us + 66, there, sent(back), back_us))))
    return found


@pytest.mark.parametrize(
    ("sent", "verdict"),
    [
        (lambda time_us: time_us + 66, "working"),
        (lambda time_us: time_us + 66 + 500 * (time_us % 7 == 0), "working"),
        (lambda time_us: 0, "unfilled"),
        (lambda time_us: 77_030_000, "wrong_clock"),
        (lambda time_us: time_us + 40_000, "wrong_clock"),
        (lambda time_us: time_us // 1024 * 1024, "wrong_clock"),
        (lambda time_us: time_us - time_us * 7919 % 100, "wrong_clock"),
    ],
)
def test_stamps_must_be_filled_and_keep_time_with_the_arrivals(sent, verdict):
    assert judge(exchanges(sent)) == verdict


@pytest.mark.parametrize("nic", ["intel5300", "ath9k"])
def test_each_link_that_cannot_use_stamps_falls_back_to_data_frames(nic):
    verdicts = ("working", "unfilled", "no_csi", "wrong_clock")
    with rig(nic, PLAN, ("tag", *verdicts), sweeps=2) as (room, node):
        room.ledger.stamps = {name: name for name in verdicts}
        node.run()
        room.ledger.audit(node.records)
        wanted = {name: name for name in verdicts}
        assert {e.fields["responder"]: e.fields["verdict"] for e in node.events["stamps"]} == wanted
        assert node.receiver.status("tag").health["stamps"] == wanted
        seen = {(r.responder, r.reverse, r.hop, r.sent_us is not None) for r in node.records}
        assert seen == {
            (name, reverse, hop, name == "working")
            for name in verdicts
            for reverse in (False, True)
            for hop in (0, 1)
        }


def test_stamps_can_be_switched_off():
    with rig("ath9k", PLAN, sweeps=1, stamps=False) as (room, node):
        node.run()
        assert node.events["stamps"][0].fields["verdict"] == "off"
        assert not room.ledger.sent[Kind.TEST]
        assert {record.sent_us for record in node.records} == {None}
