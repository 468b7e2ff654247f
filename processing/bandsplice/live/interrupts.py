"""Turning the signals that end a command into an orderly stop."""

from __future__ import annotations

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def on_interrupt(stop: Callable[[], None] | None = None) -> Iterator[None]:
    """The first Ctrl-C, SIGTERM or hang-up calls ``stop``; any other raises KeyboardInterrupt."""
    pending = [stop] if stop else []

    def handle(*_: object) -> None:
        if not pending:
            raise KeyboardInterrupt
        pending.pop()()

    numbers = [signal.SIGINT, signal.SIGTERM]
    # nohup ignores hang-ups on purpose.
    numbers += [signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) != signal.SIG_IGN)
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
