"""When the air delivers a frame, and which ones a retune drops."""

import os
import threading
import time
from contextlib import ExitStack, closing

import pytest

from bandsplice_capture.channels import Channel
from bandsplice_capture.radio import frames
from bandsplice_capture.virtual import air
from bandsplice_capture.virtual.card import VirtualCard
from bandsplice_capture.virtual.line import Line

HERE, THERE = Channel(5180), Channel(5200)


class Bare:
    busy_s = 0.0

    def tune(self, radio, channel):
        return self.busy_s

    def transmit(self, sender, frame):
        return frame

    def receive(self, sender, receiver, frame):
        return None


@pytest.fixture
def cards(tmp_path_factory):
    """Two tuned cards that report every frame, with or without CSI."""
    with ExitStack() as stack:

        def start(model=None, **settings):
            path, lifeline = str(tmp_path_factory.mktemp("air") / "s"), os.pipe()
            medium = air.Air(path, "intel5300", "ab", model or Bare(), **settings)
            thread = threading.Thread(target=medium.serve, args=lifeline[:1], daemon=True)
            thread.start()
            stack.callback(os.close, lifeline[0])
            stack.callback(thread.join)
            stack.callback(os.close, lifeline[1])
            pair = [stack.enter_context(closing(VirtualCard(path, n, "intel5300"))) for n in "ab"]
            for card in pair:
                card.set_channel(HERE)
            return *pair, stack.enter_context(closing(Line(path)))

        yield start


def send(card, text):
    card.inject(frames.packet(text, 20))
    card.frequencies()


def test_the_driver_holds_a_frame_back(cards):
    a, b, _ = cards(latency_s=0.05)
    sent_s = time.monotonic()
    send(a, b"late")
    assert b"late" in b.feed.read(30)[0] and time.monotonic() - sent_s >= 0.05


def test_a_retune_drops_the_frame_that_was_waiting_for_the_air(cards, monkeypatch):
    monkeypatch.setattr(air.random.Random, "expovariate", lambda *_: 0.5)
    a, b, line = cards(deferred=1.0)
    send(a, b"dropped")
    a.set_channel(THERE)
    a.set_channel(HERE)
    send(a, b"sent")
    assert b"sent" in b.feed.read(30)[0] and line.ask("sent_on", "a") == [[5180, 1]]


def test_a_card_hears_nothing_while_it_retunes(cards, monkeypatch):
    model = Bare()
    a, b, _ = cards(model)
    monkeypatch.setattr("bandsplice_capture.virtual.card.time.sleep", lambda _: None)
    for busy_s, text in ((60.0, b"missed"), (0.0, b"heard")):
        model.busy_s = busy_s
        b.set_channel(HERE)
        send(a, text)
    assert b"heard" in b.feed.read(30)[0]
