"""The machine that holds a card, as far as the card's code needs it.

``LOCAL`` is this machine. A relay offers the same calls for another, so all that is built on
them serves both. Messages to and from the kernel are in that machine's byte order.
"""

from __future__ import annotations

import fcntl
import io
import os
import platform
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Callable, Protocol, Sequence

from bandsplice_capture.radio.card import Feed
from bandsplice_capture.radio.feeds import MAX_MESSAGE_BYTES, DeviceFeed, SocketFeed

_SOL_NETLINK, _ADD_MEMBERSHIP = 270, 1
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 8 << 20


class Closer(Protocol):
    def close(self) -> None: ...


class Sink(Closer, Protocol):
    def send(self, message: bytes, /) -> object: ...


class Port(Feed, Sink, Protocol):
    """A socket that keeps message boundaries. An empty message means that the peer has gone."""


class System:
    """Calls that the kernel refuses raise ``OSError``.

    Attributes:
        root: where /sys, /lib and /dev are. Use its own methods, never ``os.path`` or ``open``.
    """

    big_endian = sys.byteorder == "big"

    def __init__(self, root: Path = Path("/")) -> None:
        self.root = root

    def pid(self) -> int:
        """Of the process that holds the card."""
        return os.getpid()

    def is_root(self) -> bool:
        return os.geteuid() == 0

    def kernel(self) -> str:
        return platform.release()

    def error(self, code: int) -> OSError:
        """What an error number in a kernel's message means; processors differ in them."""
        return OSError(code, os.strerror(code))

    def ioctl(self, request: int, interface: bytes) -> bytes:
        """A request about an interface, which takes and gives a ``struct ifreq``."""
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
            return fcntl.ioctl(handle, request, interface)

    def netlink(self, protocol: int, groups: Sequence[int] = ()) -> Port:
        with ExitStack() as undo:
            handle = undo.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol))
            handle.bind((0, 0))
            for group in groups:
                # Unlike SO_RCVBUF, this is not capped at net.core.rmem_max.
                handle.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
                handle.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)
            undo.pop_all()
        return SocketFeed(handle)

    def packets(self, interface: str, protocol: int = 0) -> Port:
        """A raw socket. With protocol 0 it receives nothing, so no queue builds up on it."""
        with ExitStack() as undo:
            handle = undo.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
            handle.bind((interface, protocol))
            handle.setblocking(False)
            undo.pop_all()
        return SocketFeed(handle)

    def connect(self, path: str) -> Port:
        """A Unix socket, such as a virtual room's."""
        with ExitStack() as undo:
            handle = undo.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            handle.connect(path)
            undo.pop_all()
        return SocketFeed(handle)

    def device(self, path: str) -> Feed:
        """A device that gives one message for each read."""
        handle = os.open(path, os.O_RDONLY)
        return DeviceFeed(lambda: os.read(handle, MAX_MESSAGE_BYTES), lambda: os.close(handle))

    def hold(self, path: str) -> Closer:
        """Keep a device open without reading it."""
        return io.FileIO(path)

    def lock(self, path: str, shared: bool = False) -> Sink:
        """Lock a file, or raise ``BlockingIOError``. Each message sent overwrites its start."""
        flags = os.O_RDONLY if shared else os.O_RDWR | os.O_CREAT
        lock = _Lock(os.open(path, flags | os.O_NOFOLLOW, 0o600))
        try:
            fcntl.flock(lock.handle, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except OSError:
            lock.close()
            raise
        return lock

    def kill(self, pid: int, number: int) -> None:
        os.kill(pid, number)

    def run(self, argv: Sequence[str]) -> tuple[int, str]:
        """A program's exit status and its output in English. Status 127: there is no such one."""
        try:
            done = subprocess.run(
                argv, capture_output=True, timeout=10, env={**os.environ, "LC_ALL": "C"}
            )
        except FileNotFoundError:
            return 127, ""
        except subprocess.TimeoutExpired:
            raise TimeoutError(f"{argv[0]} did not finish within 10 s") from None
        return done.returncode, done.stdout.decode(errors="replace")

    def if_cut_off(self, steps: Sequence[Callable[[], object]]) -> None:
        """Have the machine take these steps by itself should we lose touch with it.

        They replace any earlier ones. We cannot lose touch with this machine.
        """


class _Lock:
    def __init__(self, handle: int) -> None:
        self.handle = handle

    def send(self, message: bytes) -> None:
        os.pwrite(self.handle, message, 0)

    def close(self) -> None:
        os.close(self.handle)


LOCAL = System()


def exists(path: Path) -> bool:
    """False, too, where we may not look."""
    try:
        return path.exists()
    except OSError:
        return False
