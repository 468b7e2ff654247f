"""A loopback port of this machine that leads, through SSH, to a loopback port of a host."""

from __future__ import annotations

import contextlib
import socket
import threading
from typing import Any

from bandsplice_capture.remote.shell import HostError
from bandsplice_capture.remote.ssh import BROKEN, SshShell

MAX_CONNECTIONS = 16


class Tunnel:
    """Outlives a lost SSH connection: it uses whichever one the shell has at the time.

    Attributes:
        fault: why the latest connection could not be forwarded, if it could not.
    """

    def __init__(self, shell: SshShell, remote_port: int) -> None:
        self._shell = shell
        self._remote_port = remote_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._slots = threading.Semaphore(MAX_CONNECTIONS)
        self.port: int = self._listener.getsockname()[1]
        self.fault: str | None = None
        threading.Thread(target=self._accept, name="tunnel", daemon=True).start()

    def close(self) -> None:
        # Closing alone would leave the other thread waiting in accept.
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self._slots.acquire(blocking=False):
                    threading.Thread(target=self._serve, args=(near,), daemon=True).start()
                else:
                    near.close()

    def _serve(self, near: socket.socket) -> None:
        try:
            far = self._shell.open_tcp("127.0.0.1", self._remote_port)
        except HostError as error:
            self.fault = error.cause
        else:
            self.fault = None
            back = threading.Thread(target=_copy, args=(far, near), daemon=True)
            back.start()
            _copy(near, far)
            with contextlib.suppress(*BROKEN):
                far.close()
            back.join()
        finally:
            near.close()
            self._slots.release()


def _copy(source: Any, sink: Any) -> None:
    with contextlib.suppress(*BROKEN):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with contextlib.suppress(*BROKEN):
        sink.shutdown(socket.SHUT_RDWR)
