"""The processing node's end of the stream."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

import zmq

from bandsplice_capture.errors import InputError
from bandsplice_capture.stream import wire
from bandsplice_capture.stream.keys import KeyPair, key_bytes, require_curve
from bandsplice_capture.stream.wire import Event, Item

__all__ = ["AgentStatus", "Event", "Item", "Receiver"]

_HEARTBEAT_S = 0.25
# A connection can die without a word from TCP, so silence this long opens a new one.
_REDIAL_S = 3.0
_MESSAGES_PER_CALL = 16
_QUEUED_MESSAGES = 64


@dataclass(frozen=True)
class AgentStatus:
    """``lost`` counts items that a full spool dropped. ``health`` is the agent's latest report."""

    connected: bool
    silent_s: float
    received: int
    lost: int
    malformed: int
    stopped: bool
    health: dict[str, Any]


@dataclass
class _Peer:
    name: str
    endpoint: str
    public_key: str
    socket: Any = None
    session: str = ""
    expected: int | None = None
    recorded: int = 0
    resume_us: int = 0
    stop: bool = False
    sweep_asked_us: int = 0
    stopped: bool = False
    heard_s: float = field(default_factory=time.monotonic)
    dialled_s: float = 0.0
    acked_s: float = 0.0
    received: int = 0
    lost: int = 0
    malformed: int = 0
    complaint: str = ""
    health: dict[str, Any] = field(default_factory=dict)


class Receiver:
    """Collects the items of several agents, each agent's in order and each item once.

    An agent keeps an item until ``acknowledge`` says that it is recorded. ``receive`` also sends
    the heartbeat without which agents stop themselves. Use a receiver from one thread only.
    """

    def __init__(self, keys: KeyPair) -> None:
        require_curve()
        key_bytes(keys.public, "the node's public key")
        key_bytes(keys.secret, "the node's secret key")
        self._keys = keys
        self._context = zmq.Context()
        self._poller = zmq.Poller()
        self._peers: dict[str, _Peer] = {}

    def __enter__(self) -> Receiver:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def connect(
        self, name: str, endpoint: str, public_key: str, resume_after_s: float | None = None
    ) -> None:
        """Start to receive from an agent, or from the successor of one of that name.

        A restarted node gives as ``resume_after_s`` the ``host_time_s`` of the last item that it
        recorded from this agent, since it may have died between recording and acknowledging.
        """
        key_bytes(public_key, f"the public key of {name}")
        peer = self._peers.get(name) or _Peer(name, endpoint, public_key)
        peer.endpoint, peer.public_key = endpoint, public_key
        peer.stop = peer.stopped = False
        peer.heard_s, peer.health = time.monotonic(), {}
        if resume_after_s is not None:
            peer.resume_us = round(resume_after_s * 1e6)
        self._dial(peer)
        self._peers[name] = peer

    def receive(self, timeout_s: float = 0.1) -> list[Item]:
        """The items that have arrived, waiting up to ``timeout_s`` for the first."""
        deadline_s = time.monotonic() + timeout_s
        items: list[Item] = []
        while True:
            for peer in self._peers.values():
                self._read(peer, items)
                self._keep_alive(peer)
            wait_s = min(deadline_s - time.monotonic(), _HEARTBEAT_S)
            if items or wait_s <= 0:
                return items
            if self._peers:
                self._poller.poll(int(1000 * wait_s) + 1)
            else:
                time.sleep(wait_s)

    def acknowledge(self) -> None:
        """Tell the agents that all that ``receive`` has returned is recorded."""
        for peer in self._peers.values():
            if peer.expected is not None and peer.expected != peer.recorded:
                peer.recorded = peer.expected
                self._send_ack(peer)

    def request_stop(self, name: str | None = None) -> None:
        """Ask one agent, or all, to stop. Each sends what it still holds, then ``stopped``."""
        for peer in self._peers.values() if name is None else [self._peers[name]]:
            peer.stop = True
            self._send_ack(peer)

    def request_sweep(self, name: str) -> None:
        """Ask an initiator that is following for one sweep of all its links."""
        peer = self._peers[name]
        peer.sweep_asked_us = time.time_ns() // 1000
        self._send_ack(peer)

    def status(self, name: str) -> AgentStatus:
        peer = self._peers[name]
        silent_s = time.monotonic() - peer.heard_s
        connected = bool(peer.health) and silent_s < _REDIAL_S and not peer.stopped
        return AgentStatus(
            connected, silent_s, peer.received, peer.lost, peer.malformed, peer.stopped, peer.health
        )

    def close(self) -> None:
        # The last acknowledgement lets a stopping agent exit at once.
        for peer in self._peers.values():
            peer.socket.close(linger=200 if time.monotonic() - peer.heard_s < _REDIAL_S else 0)
        self._peers.clear()
        self._context.destroy()

    def _dial(self, peer: _Peer) -> None:
        socket = self._context.socket(zmq.DEALER)
        # By default, an acknowledgement queued for a dead agent would hold up the node's exit.
        socket.setsockopt(zmq.LINGER, 0)
        socket.setsockopt(zmq.MAXMSGSIZE, wire.MAX_DATA_BYTES)
        socket.setsockopt(zmq.RCVHWM, _QUEUED_MESSAGES)
        socket.setsockopt(zmq.IPV6, int("[" in peer.endpoint))
        socket.setsockopt(zmq.CURVE_SERVERKEY, peer.public_key.encode())
        socket.setsockopt(zmq.CURVE_PUBLICKEY, self._keys.public.encode())
        socket.setsockopt(zmq.CURVE_SECRETKEY, self._keys.secret.encode())
        try:
            socket.connect(peer.endpoint)
        except zmq.ZMQError as error:
            socket.close(linger=0)
            raise InputError(f"cannot connect to {peer.name} at {peer.endpoint}: {error}") from None
        if peer.socket is not None:
            self._poller.unregister(peer.socket)
            peer.socket.close(linger=0)
        peer.socket, peer.dialled_s = socket, time.monotonic()
        self._poller.register(socket, zmq.POLLIN)
        self._send_ack(peer)

    def _keep_alive(self, peer: _Peer) -> None:
        now_s = time.monotonic()
        if now_s - max(peer.heard_s, peer.dialled_s) > _REDIAL_S and not peer.stopped:
            self._dial(peer)
        elif now_s - peer.acked_s > _HEARTBEAT_S:
            self._send_ack(peer)

    def _send_ack(self, peer: _Peer) -> None:
        peer.acked_s = time.monotonic()
        ack = wire.Ack(peer.session, peer.recorded, peer.resume_us, peer.stop, peer.sweep_asked_us)
        if peer.socket.poll(0, zmq.POLLOUT):
            peer.socket.send(wire.pack(ack), zmq.NOBLOCK)

    def _read(self, peer: _Peer, items: list[Item]) -> None:
        for _ in range(_MESSAGES_PER_CALL):
            try:
                packed = peer.socket.recv(zmq.NOBLOCK)
            except zmq.Again:
                return
            try:
                message = wire.unpack(packed)
                if isinstance(message, wire.Ack):
                    raise wire.WireError("an agent sent an acknowledgement")
            except wire.WireError as error:
                _complain(peer, error, items)
                continue
            peer.heard_s = time.monotonic()
            if message.session != peer.session:
                peer.session, peer.expected, peer.recorded = message.session, None, 0
            if isinstance(message, wire.HealthReport):
                peer.health = message.figures
            else:
                _accept(peer, message, items)


def _accept(peer: _Peer, data: wire.Data, items: list[Item]) -> None:
    expected = max(peer.expected or 0, data.acknowledged)
    if data.first > expected:
        peer.lost += data.first - expected
        items.append(Event(peer.name, time.time(), "lost", {"count": data.first - expected}))
    for packed in data.items[max(0, expected - data.first) :]:
        try:
            item = wire.unpack_item(packed, peer.name)
        except wire.WireError as error:
            _complain(peer, error, items)
            continue
        items.append(item)
        peer.received += 1
        if isinstance(item, Event) and item.kind == "stopped":
            peer.stopped = True
    peer.expected = max(expected, data.first + len(data.items))


def _complain(peer: _Peer, error: wire.WireError, items: list[Item]) -> None:
    """Count every fault, but report a run of equal ones once."""
    peer.malformed += 1
    if str(error) != peer.complaint:
        peer.complaint = str(error)
        items.append(Event(peer.name, time.time(), "malformed", {"message": peer.complaint}))
