"""Running commands on a host. ``Shell`` is this machine; ``ssh.SshShell`` is another."""

from __future__ import annotations

import contextlib
import shlex
import subprocess
import threading
from abc import ABC, abstractmethod
from typing import IO, Callable, NamedTuple, Sequence

from bandsplice_capture.errors import BandspliceError

# Asks the user for a secret. None means that there is nobody to ask.
Ask = Callable[[str], "str | None"]
MAX_OUTPUT_BYTES = 16 << 20
# Login scripts may print before the mark, and their PATH often lacks modprobe's folder.
_MARK = "--bandsplice--"
_SCRIPT_START = f'echo {_MARK}; PATH="$PATH:/usr/local/sbin:/usr/sbin:/sbin"\n'


class HostError(BandspliceError):
    """Something failed on one host. The message starts with the host's name."""

    def __init__(self, host: str, cause: str) -> None:
        super().__init__(f"{host}: {cause}")
        self.host = host
        self.cause = cause


class Result(NamedTuple):
    status: int
    stdout: str
    stderr: str

    @property
    def complaint(self) -> str:
        """The last line of the error output, where programs name the cause."""
        lines = self.stderr.strip().splitlines()
        return printable(lines[-1]) if lines else f"exit status {self.status}"


def printable(text: str) -> str:
    """A host's words without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() else " " for c in text).strip()


def nobody(prompt: str) -> None:
    """The ``Ask`` of an unattended run."""


class Process(ABC):
    """A running command."""

    stdout: IO[bytes]
    stderr: IO[bytes]

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Raises OSError once the command or the connection has gone."""

    @abstractmethod
    def close_stdin(self) -> None: ...

    @abstractmethod
    def wait(self, timeout_s: float) -> int | None:
        """The exit status, or None while it runs. Negative: a signal or a lost connection."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the command, ending it where that is in our power."""

    def feed(self, data: bytes) -> None:
        """All its input. A command that exits without reading explains itself by its status."""
        with contextlib.suppress(OSError):
            self.write(data)
            self.close_stdin()


class Shell:
    """This machine. Arguments are passed as words and never read as shell syntax."""

    def __init__(self, name: str, ask: Ask = nobody, sudo_password: str | None = None) -> None:
        self.name = name
        self._ask_user = ask
        self._answers: dict[str, str | None] = {}
        self._sudo_password = sudo_password
        self._elevation: tuple[list[str], bytes] | None = None

    def _start(self, argv: Sequence[str]) -> Process:
        return _LocalProcess(argv)

    @property
    def connected(self) -> bool:
        return True

    def reconnect(self) -> None:
        """There is no connection to lose."""

    def close(self) -> None:
        """There is no connection to close."""

    def spawn(self, argv: Sequence[str], root: bool = False, log: str | None = None) -> Process:
        """Start a command. Its error output is appended to the host's file ``log``, if given."""
        if root and self._elevation is None:
            self._elevation = self._find_elevation()
        prefix, password = (root and self._elevation) or ([], b"")
        if log:
            prefix = ["sh", "-c", 'log=$1; shift; exec "$@" 2>>"$log"', "sh", log, *prefix]
        process = self._start([*prefix, *argv])
        with contextlib.suppress(OSError):
            process.write(password)
        return process

    def run(
        self, argv: Sequence[str], stdin: bytes = b"", root: bool = False, timeout_s: float = 60
    ) -> Result:
        """Run to the end, whatever the exit status."""
        process = self.spawn(argv, root)
        output = {"stdout": b"", "stderr": b""}

        def drain(name: str) -> None:
            with contextlib.suppress(OSError, ValueError):
                output[name] = getattr(process, name).read(MAX_OUTPUT_BYTES)

        threads = [threading.Thread(target=process.feed, args=(stdin,), daemon=True)]
        threads += [threading.Thread(target=drain, args=(name,), daemon=True) for name in output]
        try:
            for thread in threads:
                thread.start()
            status = process.wait(timeout_s)
            if status is None:
                raise HostError(self.name, f"{argv[0]} did not finish within {timeout_s:g} s")
            for thread in threads:
                thread.join(timeout_s)
        finally:
            process.close()
        if status < 0 and not self.connected:
            raise HostError(self.name, "the SSH connection was lost")
        return Result(status, *(data.decode(errors="replace") for data in output.values()))

    def script(
        self,
        doing: str,
        text: str,
        *args: str,
        stdin: bytes = b"",
        root: bool = False,
        timeout_s: float = 60,
    ) -> str:
        """Run fixed ``sh`` text with ``args`` as $1, $2...; raise "cannot <doing>" if it fails."""
        argv = ["sh", "-ec", _SCRIPT_START + text, "sh", *args]
        result = self.run(argv, stdin, root, timeout_s)
        if result.status:
            raise HostError(self.name, f"cannot {doing}: {result.complaint}")
        return result.stdout.split(_MARK + "\n", 1)[-1]

    def _ask(self, prompt: str) -> str | None:
        self._answers[prompt] = self._ask_user(prompt)
        return self._answers[prompt]

    def _find_elevation(self) -> tuple[list[str], bytes]:
        """The words to put before a command to run it as root, and what to type first."""
        if self.run(["id", "-u"]).stdout.split()[-1:] == ["0"]:
            return [], b""
        # -k ignores cached credentials. Then sudo always reads the password line, and it can
        # never reach the command instead.
        free = self.run(["sudo", "-k", "-n", "true"])
        if free.status == 0:
            return ["sudo", "-n", "--"], b""
        if free.status == 127:
            raise HostError(self.name, "the card needs root and sudo is missing; log in as root")
        password = self._sudo_password or self._ask(f"sudo password on {self.name}: ")
        if not password:
            raise HostError(
                self.name,
                f"the card needs root ({free.complaint}); run from a terminal, set "
                "BANDSPLICE_SUDO_PASSWORD, or give the account NOPASSWD in sudoers",
            )
        prefix, typed = ["sudo", "-k", "-S", "-p", "", "--"], password.encode() + b"\n"
        trial = self.run([*prefix, "true"], typed)
        if trial.status:
            raise HostError(self.name, f"sudo refused: {trial.complaint}")
        return prefix, typed


def command_line(argv: Sequence[str]) -> str:
    """What to hand a login shell. It is replaced, so the exit status is the command's own."""
    return "exec " + shlex.join(argv)


class _LocalProcess(Process):
    def __init__(self, argv: Sequence[str]) -> None:
        # Its own session, as over SSH: Ctrl-C reaches only us, and we stop it in good order.
        self._popen = subprocess.Popen(
            ["sh", "-c", command_line(argv)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        assert self._popen.stdin and self._popen.stdout and self._popen.stderr
        self._stdin = self._popen.stdin
        self.stdout, self.stderr = self._popen.stdout, self._popen.stderr

    def write(self, data: bytes) -> None:
        self._stdin.write(data)
        self._stdin.flush()

    def close_stdin(self) -> None:
        with contextlib.suppress(OSError):
            self._stdin.close()

    def wait(self, timeout_s: float) -> int | None:
        try:
            return self._popen.wait(timeout_s)
        except subprocess.TimeoutExpired:
            return None

    def close(self) -> None:
        with contextlib.suppress(PermissionError):
            self._popen.kill()
        self.wait(5)
        self.close_stdin()
