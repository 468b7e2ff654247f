"""The agent's three commands for a host that has a relay, all carried out on this machine."""

from __future__ import annotations

import json
import sys
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, Iterator

from bandsplice_capture.agent.config import CardConfig
from bandsplice_capture.agent.lease import Lease
from bandsplice_capture.agent.selfcheck import check_host
from bandsplice_capture.nics.base import Finding
from bandsplice_capture.radio.card import CardError
from bandsplice_capture.remote import openwrt
from bandsplice_capture.remote.relay.system import RelaySystem
from bandsplice_capture.remote.shell import HostError
from bandsplice_capture.remote.ssh import SshShell

AGENT_COMMAND = (sys.executable, "-P", "-m", "bandsplice_capture.remote.relay")
# Twice what a card and its driver take to reply.
_SLOW_TRIP_S = 3e-3


@dataclass(frozen=True)
class Relay:
    """``launcher`` is a path on the host."""

    shell: SshShell
    launcher: str
    card: CardConfig

    def directions(self) -> bytes:
        """The first line that ``AGENT_COMMAND`` reads. It may hold passwords."""
        way = {"login": self.shell.login(), "command": [self.launcher], "root": self._needs_root}
        return json.dumps(way).encode() + b"\n"

    def check(self, sets_up: bool) -> dict[str, Any]:
        with self._started() as system:
            report = check_host(self.card, system)
            # The libraries that were checked are this machine's.
            found = [Finding(**one) for one in report["findings"] if one["id"] != "libraries"]
            if self.card.interface and (system.root / openwrt.RELEASE_FILE).exists():
                found = openwrt.amend(found, self.card.interface, system, sets_up)
            found.insert(0, _trip(system.link.round_trip_s()))
        return {**report, "findings": [finding._asdict() for finding in found]}

    def stop(self) -> int | None:
        """The relay that holds the card passes the signal on to its agent."""
        with self._started() as system:
            return Lease(self.card, system).evict()

    @property
    def _needs_root(self) -> bool:
        return self.card.interface is not None

    @contextmanager
    def _started(self) -> Iterator[RelaySystem]:
        try:
            with closing(RelaySystem(self.shell, [self.launcher], self._needs_root)) as system:
                yield system
        except (CardError, OSError) as error:
            raise HostError(self.shell.name, str(error)) from error


def _trip(trip_s: float) -> Finding:
    message = f"the agent runs on the node; its relay adds {1e3 * trip_s:.1f} ms to each reply"
    if trip_s < _SLOW_TRIP_S:
        return Finding("relay", "ok", message)
    fix = "join host and node by cable, with no jump host, and keep both free of other work"
    return Finding("relay", "warn", message + ", which slows sweeps", fix)
