"""The estimator in a process of its own, where it can neither slow nor crash the recorder."""

from __future__ import annotations

import contextlib
import os
import socket
import subprocess
import sys
import threading
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bandsplice.calibration import Calibration
    from bandsplice.estimators.options import Options
    from bandsplice.model.result import Estimate
    from bandsplice.model.table import PacketTable

# Recording and, on a capture host, the agent come first.
_NICENESS = 5
_PROGRAM = f"from {__name__} import serve; serve()"


class Worker:
    """Works on one sweep at a time: ``submit`` when ``ready``, then ``poll`` for the estimate."""

    def __init__(self, method: str) -> None:
        self._method, self._warm = method, False
        self._sweep: PacketTable | None = None
        self._sending: threading.Thread | None = None
        self._spawn()

    @property
    def ready(self) -> bool:
        """Whether the estimator is loaded, compiled and idle."""
        return self._warm and self._sweep is None

    def submit(
        self, packets: PacketTable, options: Options, calibration: Calibration | None
    ) -> None:
        self._sweep = packets
        # A sweep is larger than the socket's buffer, so sending would wait for a hung process.
        arguments = (packets, self._method, options, calibration)
        self._sending = threading.Thread(target=self._send, args=arguments, daemon=True)
        self._sending.start()

    def poll(self, timeout_s: float) -> Estimate | None:
        """A sweep that fails, or kills the process, gets an estimate with no range."""
        from bandsplice.model.result import Estimate
        from bandsplice_capture.errors import BandspliceError

        if not self._pipe.poll(timeout_s):
            return None
        try:
            answer = self._pipe.recv()
        except (EOFError, OSError):
            answer = f"its process ended with status {self._process.wait()}"
            if not self._warm:
                raise BandspliceError(f"the estimator did not start: {answer}") from None
            self.close()
            self._spawn()
        else:
            self._warm = True
        packets, self._sweep = self._sweep, None
        if packets is None or isinstance(answer, Estimate):
            return answer if packets else None
        return Estimate(
            range_m=None,
            reason=f"estimation failed: {answer}",
            method=self._method,
            sweep=int(packets.sweep[0]),
            initiator=packets.initiator,
            responder=packets.responder,
        )

    def _send(self, *arguments: object) -> None:
        # If the process has died, the next poll finds out.
        with contextlib.suppress(OSError):
            self._pipe.send(arguments)

    def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            # Its own session keeps Ctrl-C from it; it ends when the socket closes.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, str(theirs.fileno()), self._method],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
            )
        self._pipe, self._warm = Connection(ours.detach()), False

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        if self._sending:
            self._sending.join()
        self._pipe.close()


def serve() -> None:
    os.nice(_NICENESS)
    from bandsplice.estimators import estimator
    from bandsplice.pipeline import estimate_sweep

    pipe, method = Connection(int(sys.argv[1])), sys.argv[2]
    estimator(method)
    if method == "joint":
        from bandsplice.estimators.joint import warm_up

        warm_up()
    with contextlib.suppress(EOFError, ConnectionError):
        pipe.send(None)
        while True:
            arguments = pipe.recv()
            answer: Estimate | str
            try:
                answer = estimate_sweep(*arguments)
            except Exception as error:
                answer = str(error) or type(error).__name__
            pipe.send(answer)
