"""An agent's life: take the card, serve the node, and give the card back."""

from __future__ import annotations

import gc
import logging
import signal
import sys
import time
from contextlib import ExitStack, closing
from typing import Callable

from bandsplice_capture.agent.config import AgentConfig, CardConfig
from bandsplice_capture.agent.initiator import Initiator
from bandsplice_capture.agent.lease import Lease
from bandsplice_capture.agent.responder import Responder
from bandsplice_capture.agent.station import Station
from bandsplice_capture.nics import NICS
from bandsplice_capture.radio.card import Card, CardError, Remember
from bandsplice_capture.radio.system import LOCAL, System
from bandsplice_capture.radio.transceiver import Transceiver
from bandsplice_capture.stream.sender import Sender
from bandsplice_capture.stream.spool import Spool
from bandsplice_capture.virtual.card import VirtualCard

_log = logging.getLogger(__name__)

EXIT_FAILED, EXIT_ABANDONED = 1, 3
_DRAIN_S = 5.0
# The sender's thread may keep a reply waiting this long; Python's default is 5 ms.
_SWITCH_INTERVAL_S = 2e-4


class _Stop(Exception):
    def __init__(self, reason: str, status: int = 0) -> None:
        self.reason, self.status = reason, status


def serve(config: AgentConfig, say: Callable[..., None], system: System = LOCAL) -> int:
    """Run until stopped, and return the exit status. ``say`` writes a line to the launcher."""
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: signals.append(number))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)

    def checkpoint() -> None:
        if signals:
            raise _Stop(signal.Signals(signals[0]).name)
        if sender.stop_requested:
            raise _Stop("the node asked")
        if not sender.is_running:
            raise _Stop("the stream failed; the log has the cause", EXIT_FAILED)
        if time.monotonic() - sender.heard_s > config.watchdog_s:
            raise _Stop(f"no word from the node for {config.watchdog_s:g} s", EXIT_ABANDONED)

    spool, lease = Spool(config.spool_bytes), Lease(config.card, system)
    with ExitStack() as life:
        lease.acquire()
        # The lock itself goes only with the process, as does its handle on /dev/CSI_dev, whose
        # close would stop a successor's recording.
        life.callback(lease.forget)
        with closing(_open_card(config.card, lease.remember, system)) as card:
            nic = NICS[config.card.nic]
            big_endian = system.big_endian and nic.host_byte_order
            radio = Transceiver(card, nic.decoder(system.big_endian), big_endian)
            station = Station(config, radio, spool, checkpoint)
            sender = Sender(
                spool, config.listen, config.secret_key, config.node_key, station.health.figures
            )
            life.callback(sender.close)
            # Otherwise a full collection walks all that was imported, and stalls a reply.
            gc.freeze()
            say(
                "ready",
                name=config.card.name,
                pid=system.pid(),
                port=int(sender.endpoint.rpartition(":")[2]),
                endpoint=sender.endpoint,
                session=sender.session,
            )
            stop = _operate(station, sender, checkpoint)
        sender.send_health_now()
        station.report(
            "stopped", reason=stop.reason, status=stop.status, records=station.health.records
        )
        wanted = sender.connected.is_set() and stop.status != EXIT_ABANDONED
        if wanted and not sender.drain(_DRAIN_S):
            _log.warning("the node left %d bytes unacknowledged", spool.size_bytes)
    say("stopped", reason=stop.reason)
    return stop.status


def _open_card(card: CardConfig, remember: Remember, system: System) -> Card:
    if card.interface is None:
        return VirtualCard(str(card.room), card.name, card.nic, system)
    return NICS[card.nic].open(card.interface, remember, system)


def _operate(station: Station, sender: Sender, checkpoint: Callable[[], None]) -> _Stop:
    try:
        while not sender.connected.wait(0.05):
            checkpoint()
        if station.index:
            Responder(station).run()
        else:
            Initiator(station, lambda: sender.sweep_asked_us).run()
    except _Stop as stop:
        return stop
    except (CardError, OSError) as error:
        return _Stop(f"the card failed: {error}", EXIT_FAILED)
    raise AssertionError("a role runs until its checkpoint raises")
