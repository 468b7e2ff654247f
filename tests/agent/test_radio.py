"""The drivers' byte streams, and what the radio makes of their faults."""

import errno
import struct
import threading
from collections import deque

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent_support import flat_record
from bandsplice_capture.agent.config import Timing
from bandsplice_capture.agent.leader import Peer
from bandsplice_capture.channels import Channel
from bandsplice_capture.nics import NICS
from bandsplice_capture.nics.ath9k import driver as device
from bandsplice_capture.nics.intel5300 import driver as connector
from bandsplice_capture.radio import feeds, frames
from bandsplice_capture.radio.card import CardError
from bandsplice_capture.radio.regulation import refusal
from bandsplice_capture.radio.transceiver import RetuneError, Transceiver

CHANNEL = Channel(5180)
ENOBUFS = OSError(errno.ENOBUFS, "No buffer space available")


class ScriptedCard:
    """Delivers ``messages`` in order, raising those that are errors."""

    def __init__(self):
        self.feed, self.messages, self.sent = self, deque(), []
        self.channel, self.obeys = None, True
        self.flags = {5180: [], 5200: [], 5260: ["radar"]}

    def frequencies(self):
        return dict(self.flags)

    def set_channel(self, channel):
        self.channel = channel if self.obeys else self.channel

    def get_channel(self):
        return self.channel

    def inject(self, packet):
        self.sent.append(packet)

    def read(self, timeout_s):
        if not self.messages:
            return None
        if isinstance(self.messages[0], OSError):
            raise self.messages.popleft()
        return self.messages.popleft(), 0.0


def tuned(nic):
    card = ScriptedCard()
    radio = Transceiver(card, NICS[nic].decoder(False))
    radio.tune(CHANNEL)
    return card, radio


def measured(nic, *messages):
    """The payloads that come with CSI, and the counters."""
    card, radio = tuned(nic)
    card.messages.extend(messages)
    heard = []
    while card.messages:
        heard.append(radio.receive(0.0))
    return [one.payload for one in heard if one and one.record], radio.counts


def frame(payload):
    return frames.on_air(frames.packet(payload, 20))


def c1(payload):
    return connector.wrap(b"\xc1" + frame(payload))


def bb(count, channel=CHANNEL):
    record = flat_record("intel5300", channel)
    return connector.wrap(record[:5] + struct.pack("<H", count) + record[7:])


def atheros(data, channel=CHANNEL):
    return device.messages(data, flat_record("ath9k", channel, data), 0)[0]


def test_the_connector_s_framing():
    record = bytes(range(213))
    datagram = connector.wrap(record, 25)
    # 213 bytes arrive as 252: dhalperi/linux-80211n-csitool-supplementary, issue 192.
    assert len(datagram) == 252 and datagram[36:249] == record
    assert connector.unwrap(datagram) == record
    assert connector.unwrap(connector.wrap(record, 1)) is None
    assert not any(connector.unwrap(datagram[:size]) for size in range(249))


def test_intel_csi_belongs_to_the_frame_just_before_it():
    noise = connector.wrap(b"\xd0\x00")
    messages = [c1(b"no CSI"), c1(b"one"), noise, bb(0xFFFF), bb(0), c1(b"two"), bb(1)]
    assert measured("intel5300", *messages)[0] == [b"one", b"two"]


def test_intel_csi_is_not_paired_across_a_gap_in_the_driver_s_count():
    messages = [c1(b"one"), bb(1), c1(b"its CSI was lost"), bb(3), c1(b"four"), bb(4)]
    assert measured("intel5300", *messages)[0] == [b"one", b"four"]


def test_intel_csi_is_not_paired_across_an_overrun():
    card, radio = tuned("intel5300")
    card.messages.extend([ENOBUFS, c1(b"queued before the gap")])
    assert radio.receive(0.0) is None
    card.messages.extend([bb(9), c1(b"after"), bb(10)])
    assert [radio.receive(0.0).payload for _ in range(2)] == [b"after"] * 2
    assert radio.counts.overruns == 1


def test_damaged_foreign_and_misplaced_atheros_records_are_dropped():
    good = frame(b"good")
    payloads, counts = measured(
        "ath9k",
        atheros(good[:-5] + b"X" + good[-4:]),
        atheros(good)[1:],
        atheros(b"\x88" + good[1:]),
        atheros(good, Channel(5200)),
        atheros(good, Channel(5180, "HT40+")),
        atheros(good),
    )
    assert (payloads, counts.damaged, counts.wrong_channel) == ([b"good"], 2, 1)


@given(st.sampled_from(["intel5300", "ath9k"]), st.integers(0, 60), st.binary(max_size=8))
def test_altered_messages_raise_nothing(nic, place, junk):
    message = bb(1) if nic == "intel5300" else atheros(frame(b"x"))
    altered = message[:place] + junk + message[place + len(junk) :]
    assert set(measured(nic, c1(b"x"), altered, message[:place])[0]) <= {b"x"}


def test_a_radio_in_doubt_of_its_channel_sends_nothing():
    card, radio = tuned("ath9k")
    card.obeys = False
    with pytest.raises(RetuneError, match="stayed on 5180 HT20"):
        radio.tune(Channel(5200))
    radio.send(b"x")
    assert card.sent == [] and radio.counts.retune_failures == 3


def test_a_channel_that_is_or_becomes_closed_is_refused():
    card, radio = tuned("ath9k")
    with pytest.raises(RetuneError, match="radar"):
        radio.tune(Channel(5260))
    card.flags[5180] = ["no_ir"]
    radio.reread_rules()
    radio.send(b"x")
    assert card.sent == []


def test_what_was_heard_before_a_retune_is_dropped():
    card, radio = tuned("intel5300")
    card.messages.extend([c1(b"old"), bb(1)])
    radio.tune(Channel(5200))
    assert radio.receive(0.0) is None


@pytest.mark.parametrize(
    ("channel", "reason"),
    [
        ("36", None),
        ("36+", None),
        ("36-", "the card has no HT channel at 5160 MHz"),
        ("40+", "5220 MHz is passive"),
        ("40-", "HT40- is not allowed at 5200 MHz"),
        ("14", "the card has no HT channel at 2484 MHz"),
    ],
)
def test_both_halves_of_a_channel_must_be_open(channel, reason):
    flags = {5180: [], 5200: ["no_ht40-"], 5220: ["no_ir"], 2484: []}
    assert refusal(flags, Channel.parse(channel)) == reason


def test_an_empty_read_is_not_the_end_of_the_device():
    reads, released = deque([b"", b"record"]), threading.Event()

    def read():
        if not reads:
            raise OSError(errno.EIO, "Input/output error")
        return reads.popleft()

    feed = feeds.DeviceFeed(read, released.set)
    assert feed.read(60)[0] == b"record"
    with pytest.raises(CardError, match="Input/output error"):
        feed.read(60)
    assert released.wait(60)


def log_records(path, order, start=0):
    data = path.read_bytes()
    while start + 2 <= len(data):
        end = start + 2 + int.from_bytes(data[start : start + 2], order)
        if end <= len(data):
            yield data[start + 2 : end]
        start = end


@pytest.mark.parametrize("name", ["inject_long_c1", "csiread_inject_ch64"])
def test_real_intel_frames_pair_with_their_csi(public_data, name):
    path = public_data / "captures/intel" / f"{name}.dat"
    decoder, log = connector.IntelDecoder(), list(log_records(path, "big"))
    reports = [decoder.decode(connector.wrap(record)) for record in log]
    paired = [report.frame for report in reports if report and report.record]
    assert len(paired) == sum(record[0] == 0xBB for record in log) > 0
    assert all(frames.is_ours(one) and frames.payload_of(one) for one in paired)


def test_real_atheros_records_end_with_the_frame_and_its_fcs(public_data):
    log = log_records(public_data / "captures/atheros/le_3x2_ch6.dat", "little")
    reports = [device.AtherosDecoder().decode(*device.messages(b"", record, 0)) for record in log]
    assert len(reports) == 401 and {report.primary_mhz for report in reports} == {2437}
    # These are QoS frames, whose header the card pads by two bytes. Probes need no padding.
    assert all(frames.payload_of(report.frame[:26] + report.frame[28:]) for report in reports)


@pytest.mark.timeout(60)
def test_the_shortest_wait_on_an_emptied_inbox_ends():
    inbox = feeds.Inbox()
    for number in range(20_000):
        inbox.put(b"record")
        assert inbox.read(1.0)[0] == b"record"
        assert inbox.read((1 + number % 5) * 3e-7) is None


def test_a_reply_that_seems_to_precede_its_probe_gives_valid_waits():
    peer = Peer(1, "anchor", [0])
    peer.replied_after(-1e-5)
    assert Timing.from_measured(1e-3, *peer.round_trip_s).drain_s == 0
