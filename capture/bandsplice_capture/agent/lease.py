"""The lock that gives one agent a card, and remembers how to put the card back."""

from __future__ import annotations

import hashlib
import json
import signal
import time
from contextlib import suppress
from typing import Any

from bandsplice_capture.agent.config import CardConfig
from bandsplice_capture.radio import linux
from bandsplice_capture.radio.card import CardError
from bandsplice_capture.radio.system import LOCAL, Sink, System

# OpenWrt has no /run, and elsewhere this leads there.
_FOLDER = "var/run/bandsplice"
_POLL_S = 0.02
_GLANCE_S = 0.2
_TERMINATE_S, _KILL_S = 8.0, 10.0


class Lease:
    """The kernel drops the lock when its holder dies, so a held lock's pid is that of an agent.

    Both drivers have one CSI feed per host, so a host has one lease per kind of card.
    """

    def __init__(self, card: CardConfig, system: System = LOCAL) -> None:
        self._card, self._system = card, system
        self._file: Sink
        if card.room is None:
            self._path = system.root / _FOLDER / f"{card.nic}.lock"
        else:
            digest = hashlib.sha256(card.name.encode()).hexdigest()[:16]
            self._path = system.root / f"{card.room}.{digest}.lock"

    def holder(self) -> int | None:
        """The pid of the agent that has the card."""
        try:
            self._system.lock(str(self._path), shared=True).close()
        except FileNotFoundError:
            return None
        except BlockingIOError:
            return self._contents().get("pid")
        return None

    def acquire(self) -> None:
        """Take the card, first undoing what a killed agent left behind."""
        # Someone who only asks for the holder has the lock for an instant.
        if not self._lock(_GLANCE_S):
            raise CardError(
                f"the card of {self._card.name} is held by another agent "
                f"(pid {self._contents().get('pid')}); stop that one first"
            )
        former = self._contents().get("former")
        self._write(pid=self._system.pid(), former=former)
        if former:
            linux.restore(former, self._system)
            self.forget()

    def remember(self, former: dict[str, Any]) -> None:
        self._write(pid=self._system.pid(), former=former)

    def forget(self) -> None:
        """The card is as it was found."""
        self._write(pid=self._system.pid())

    def evict(self) -> int | None:
        """Stop the holder, restore the card, and return the pid that was stopped."""
        if not self._path.exists():
            return None
        pid = self.holder()
        for number, patience_s in ((signal.SIGTERM, _TERMINATE_S), (signal.SIGKILL, _KILL_S)):
            if pid is None or self.holder() != pid:
                break
            with suppress(ProcessLookupError):
                self._system.kill(pid, number)
            deadline_s = time.monotonic() + patience_s
            while self.holder() == pid and time.monotonic() < deadline_s:
                time.sleep(_POLL_S)
        self.acquire()
        self._write()
        self._file.close()
        return pid

    def _lock(self, patience_s: float) -> bool:
        if self._card.room is None:
            self._path.parent.mkdir(mode=0o755, exist_ok=True)
        elif not self._path.parent.exists():
            raise CardError(f"no virtual room is listening at {self._card.room}")
        deadline_s = time.monotonic() + patience_s
        while time.monotonic() < deadline_s:
            with suppress(BlockingIOError):
                self._file = self._system.lock(str(self._path))
                return True
            time.sleep(_POLL_S)
        return False

    def _contents(self) -> dict[str, Any]:
        try:
            return json.loads(self._path.read_bytes().split(b"\n")[0])
        except (OSError, ValueError):
            return {}

    def _write(self, **contents: Any) -> None:
        # One write of one line, so that a reader never meets an empty file.
        self._file.send(json.dumps(contents).encode() + b"\n")
