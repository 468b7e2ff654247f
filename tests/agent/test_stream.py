"""Both ends of the stream, over real sockets on loopback."""

import subprocess
import sys
import time
from contextlib import ExitStack

import msgpack
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from agent_support import DEADLINE_S, Cable
from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import BandspliceError
from bandsplice_capture.stream import wire
from bandsplice_capture.stream.keys import KeyPair
from bandsplice_capture.stream.receiver import Event, Receiver
from bandsplice_capture.stream.sender import Sender
from bandsplice_capture.stream.spool import Spool
from bandsplice_capture.tagged import TaggedRecord

NODE, AGENT, STRANGER = (KeyPair.generate() for _ in range(3))
RAW = b"plain to see" * 20


def record(number):
    return TaggedRecord("tag", "a", False, number, 0, 0, Channel(5180), 0.0, "ath9k", False, RAW)


def wait_for(condition):
    deadline_s = time.monotonic() + DEADLINE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.005)


def collect(receiver, done):
    items = []
    wait_for(lambda: items.extend(receiver.receive(0.01)) or done(items))
    return items


def numbers(items):
    return [item.sweep for item in items if isinstance(item, TaggedRecord)]


class Bench(ExitStack):
    def agent(self, count=0, limit_bytes=1 << 24):
        self.spool = Spool(limit_bytes)
        self.add(range(count))
        self.sender = Sender(self.spool, "tcp://127.0.0.1:*", AGENT.secret, NODE.public)
        self.callback(self.sender.close)

    def add(self, sweeps):
        for number in sweeps:
            self.spool.add_record(record(number), time.monotonic())

    def node(self, keys=NODE, endpoint=None, agent_key=AGENT.public, **options):
        receiver = self.enter_context(Receiver(keys))
        receiver.connect("a", endpoint or self.sender.endpoint, agent_key, **options)
        return receiver

    def socket(self, kind):
        context = zmq.Context()
        socket = context.socket(kind)
        self.callback(lambda: (socket.close(0), context.term()))
        return socket


@pytest.fixture
def bench():
    with Bench() as bench:
        yield bench


def test_items_stay_until_the_caller_has_recorded_them(bench):
    bench.agent(3000)
    receiver = bench.node()
    items = collect(receiver, lambda items: len(items) == 3000)
    assert [item._replace(host_time_s=0.0) for item in items] == list(map(record, range(3000)))
    assert items[-1].host_time_s == pytest.approx(time.time(), abs=DEADLINE_S)
    assert receiver.receive(0.3) == [] and bench.spool.acknowledged == 0
    receiver.acknowledge()
    assert bench.sender.drain(DEADLINE_S)


@pytest.mark.parametrize("recorded", [100, 130, 200])
def test_a_restarted_node_resumes_after_the_last_item_it_recorded(bench, recorded):
    bench.agent(100)
    first = bench.node()
    trace = collect(first, lambda items: len(items) == 100)
    first.acknowledge()
    bench.add(range(100, 200))
    trace = (trace + collect(first, lambda items: len(items) == 100))[:recorded]
    first.close()
    bench.add(range(200, 300))
    second = bench.node(resume_after_s=trace[-1].host_time_s)
    trace += collect(second, lambda items: 299 in numbers(items))
    assert numbers(trace) == list(range(300)) and second.status("a").lost == 0


def test_a_resume_time_from_another_life_skips_nothing(bench):
    bench.agent(10)
    receiver = bench.node(resume_after_s=time.time() + 3600)
    assert numbers(collect(receiver, lambda items: 9 in numbers(items))) == list(range(10))


def test_a_new_connection_repeats_nothing_and_a_new_agent_starts_afresh(bench):
    bench.agent(50)
    receiver = bench.node()
    items = collect(receiver, lambda items: len(items) == 50)
    receiver.connect("a", bench.sender.endpoint, AGENT.public)
    bench.add([50])
    items += collect(receiver, lambda items: 50 in numbers(items))
    receiver.acknowledge()
    bench.agent()
    bench.add([51, 52])
    receiver.connect("a", bench.sender.endpoint, AGENT.public)
    items += collect(receiver, lambda items: 52 in numbers(items))
    assert numbers(items) == list(range(53))


def test_a_full_spool_drops_the_oldest_and_the_node_counts_them(bench):
    bench.agent(1000, limit_bytes=1 << 16)
    assert bench.spool.size_bytes <= 1 << 16
    receiver = bench.node()
    loss, *kept = collect(receiver, lambda items: 999 in numbers(items))
    assert (loss.kind, loss.fields) == ("lost", {"count": 1000 - len(kept)})
    assert receiver.status("a").lost == bench.spool.dropped == kept[0].sweep > 0


def test_a_peer_without_the_node_s_key_gets_nothing_and_stops_nothing(bench):
    bench.agent(5)
    plain = bench.socket(zmq.DEALER)
    plain.connect(bench.sender.endpoint)
    plain.send(wire.pack(wire.Ack(bench.sender.session, 5, 0, True)))
    strangers = [bench.node(STRANGER), bench.node(agent_key=STRANGER.public)]
    for stranger in strangers:
        stranger.request_stop()
    wait_for(lambda: bench.sender.refused_peers)
    assert not any(stranger.receive(0.1) for stranger in strangers) and not plain.poll(0)
    assert not bench.sender.connected.is_set() and not bench.sender.stop_requested
    assert numbers(collect(bench.node(), lambda items: len(items) == 5)) == list(range(5))


def test_records_cross_the_network_encrypted(bench):
    bench.agent(20)
    with Cable(bench.sender.endpoint) as cable:
        collect(bench.node(endpoint=cable.endpoint), lambda items: len(items) == 20)
    assert len(cable.seen) > 20 * len(RAW) and b"plain to see" not in cable.seen


def test_the_agent_outlives_malformed_and_oversized_messages(bench):
    bench.agent(5)
    node = bench.socket(zmq.DEALER)
    node.curve_serverkey = AGENT.public.encode()
    node.curve_publickey, node.curve_secretkey = NODE.public.encode(), NODE.secret.encode()
    monitor = node.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    bench.callback(monitor.close, 0)
    node.connect(bench.sender.endpoint)
    for message in (b"", b"\xc1", msgpack.packb([3, "ack"]), wire.pack(wire.HealthReport("", {}))):
        node.send(message)
    wait_for(lambda: bench.sender.malformed == 4)
    node.send(wire.pack(wire.Ack("x" * wire.MAX_ACK_BYTES, 0, 0, True)))
    assert monitor.poll(1000 * DEADLINE_S) and not bench.sender.stop_requested
    node.disable_monitor()
    assert numbers(collect(bench.node(), lambda items: len(items) == 5)) == list(range(5))


def test_the_node_reports_malformed_messages_and_outlives_oversized_ones(bench):
    agent = bench.socket(zmq.ROUTER)
    agent.curve_server, agent.curve_secretkey = True, AGENT.secret.encode()
    receiver = bench.node(
        endpoint=f"tcp://127.0.0.1:{agent.bind_to_random_port('tcp://127.0.0.1')}"
    )
    assert agent.poll(1000 * DEADLINE_S)
    node = agent.recv_multipart()[0]
    good, foreign = wire.pack_record(record(1), 1), record(2)._replace(responder="b")
    items = [b"\x01", wire.pack_record(foreign, 2), good]
    newer = msgpack.packb([wire.VERSION + 1, "data"])
    for message in (b"junk", newer, wire.pack(wire.Data("s", 0, 0, items))):
        agent.send_multipart([node, message])
    items = collect(receiver, numbers)
    complaints = [item.fields["message"] for item in items if isinstance(item, Event)]
    assert numbers(items) == [1] and receiver.status("a").malformed == len(complaints) == 4
    assert f"wire format {wire.VERSION + 1}" in complaints[1] and "another radio" in complaints[3]

    agent.send_multipart([node, wire.pack(wire.Data("s", 0, 3, [good] * 5000))])

    def answer_the_next_connection(items):
        while agent.poll(0):
            peer = agent.recv_multipart()[0]
            if peer != node:
                agent.send_multipart([peer, wire.pack(wire.Data("s", 0, 3, [good]))])
        return items

    assert numbers(collect(receiver, answer_the_next_connection)) == [1]


def test_bad_keys_and_a_taken_port_are_named(bench):
    with pytest.raises(BandspliceError, match="node_key is not a CURVE key"):
        Sender(Spool(1 << 16), "tcp://127.0.0.1:*", AGENT.secret, "short")
    bench.agent()
    with pytest.raises(BandspliceError, match="cannot listen on"):
        Sender(Spool(1 << 16), bench.sender.endpoint, AGENT.secret, NODE.public)
    assert AGENT.secret not in repr(AGENT)


def test_a_receiver_that_is_never_closed_lets_its_process_exit(bench):
    bench.agent()
    code = (
        "from bandsplice_capture.stream.receiver import KeyPair, Receiver\n"
        "receiver = Receiver(KeyPair.generate())\n"
        f"receiver.connect('a', {bench.sender.endpoint!r}, {STRANGER.public!r})\n"
        "del receiver"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=DEADLINE_S)


def test_a_node_that_stops_reading_holds_back_the_agent_and_misses_nothing(bench):
    bench.agent()
    receiver = bench.node()
    wait_for(bench.sender.connected.is_set)
    bench.add(range(35_000))
    time.sleep(0.3)
    items = []
    while len(items) < 35_000:
        items += collect(receiver, bool)
        receiver.acknowledge()
    assert numbers(items) == list(range(35_000))


@given(st.lists(st.tuples(st.sampled_from("atkr"), st.integers(0, 12)), max_size=40))
def test_the_spool_keeps_each_item_s_number_whatever_is_done_to_it(steps):
    spool, added = Spool(3000), 0
    for step, count in steps:
        if step == "a":
            for number in range(added, added + count):
                spool.add_record(record(number), 0.0)
            added += count
        elif step == "t":
            first, items = spool.take(100 * count)
            taken = [wire.unpack_item(item, "a").sweep for item in items]
            assert taken == list(range(first, first + len(items)))
        else:
            (spool.acknowledge if step == "k" else spool.rewind)(max(0, added - count))
        assert 0 <= spool.in_flight_bytes <= spool.size_bytes <= 3000
    spool.acknowledge(added + 5)
    assert (spool.size_bytes, spool.in_flight_bytes, spool.acknowledged) == (0, 0, added)
