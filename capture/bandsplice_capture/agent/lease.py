"""The lock that gives one agent a card, and remembers how to put the card back."""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from bandsplice_capture.agent.config import CardConfig
from bandsplice_capture.radio import linux
from bandsplice_capture.radio.card import CardError

_FOLDER = Path("/run/bandsplice")
_POLL_S = 0.02
_GLANCE_S = 0.2
_TERMINATE_S, _KILL_S = 8.0, 10.0


class Lease:
    """The kernel drops the lock when its holder dies, so a held lock's pid is that of an agent.

    Both drivers have one CSI feed per host, so a host has one lease per kind of card.
    """

    def __init__(self, card: CardConfig) -> None:
        self._card = card
        self._handle = -1
        if card.room is None:
            self._path = _FOLDER / f"{card.nic}.lock"
        else:
            digest = hashlib.sha256(card.name.encode()).hexdigest()[:16]
            self._path = Path(f"{card.room}.{digest}.lock")

    def holder(self) -> int | None:
        """The pid of the agent that has the card."""
        try:
            with self._path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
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
        self._write(pid=os.getpid(), former=former)
        if former:
            linux.restore(former)
            self.forget()

    def remember(self, former: dict[str, Any]) -> None:
        self._write(pid=os.getpid(), former=former)

    def forget(self) -> None:
        """The card is as it was found."""
        self._write(pid=os.getpid())

    def evict(self) -> int | None:
        """Stop the holder, restore the card, and return the pid that was stopped."""
        if not self._path.exists():
            return None
        pid = self.holder()
        for number, patience_s in ((signal.SIGTERM, _TERMINATE_S), (signal.SIGKILL, _KILL_S)):
            if pid is None or self.holder() != pid:
                break
            with suppress(ProcessLookupError):
                os.kill(pid, number)
            deadline_s = time.monotonic() + patience_s
            while self.holder() == pid and time.monotonic() < deadline_s:
                time.sleep(_POLL_S)
        self.acquire()
        self._write()
        os.close(self._handle)
        return pid

    def _lock(self, patience_s: float) -> bool:
        if self._card.room is None:
            _FOLDER.mkdir(mode=0o755, exist_ok=True)
        elif not self._path.parent.is_dir():
            raise CardError(f"no virtual room is listening at {self._card.room}")
        handle = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        deadline_s = time.monotonic() + patience_s
        while time.monotonic() < deadline_s:
            with suppress(BlockingIOError):
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._handle = handle
                return True
            time.sleep(_POLL_S)
        os.close(handle)
        return False

    def _contents(self) -> dict[str, Any]:
        try:
            return json.loads(self._path.read_bytes().split(b"\n")[0])
        except (OSError, ValueError):
            return {}

    def _write(self, **contents: Any) -> None:
        # One write of one line, so that a reader never meets an empty file.
        os.pwrite(self._handle, json.dumps(contents).encode() + b"\n", 0)
