"""A host reached over one SSH connection."""

from __future__ import annotations

import contextlib
import logging
import socket
from pathlib import Path
from typing import IO, Any, Sequence, cast

import paramiko

from bandsplice_capture.remote import known_hosts
from bandsplice_capture.remote.login import log_in
from bandsplice_capture.remote.sha1 import SHA1_ADVICE, Sha1Transport
from bandsplice_capture.remote.shell import Ask, HostError, Process, Shell, command_line, nobody
from bandsplice_capture.remote.ssh_config import Destination, resolve

MAX_JUMPS = 8
_KEEPALIVE_S = 5
# How long sent data may go unacknowledged before the connection counts as lost.
_DEAD_AFTER_MS = 30_000
_OPEN_TIMEOUT_S = 20
BROKEN = (OSError, EOFError, paramiko.SSHException)

# Without a handler, paramiko prints a traceback for every connection that breaks.
logging.getLogger("paramiko").addHandler(logging.NullHandler())


class _PromptSocket(socket.socket):
    """Acknowledges at once.

    Without a terminal, sshd holds a small packet back until the last is acknowledged, and Linux
    delays acknowledgements by up to 40 ms. A relay's replies cannot wait for that.
    """

    def recv(self, size: int, flags: int = 0) -> bytes:
        data = super().recv(size, flags)
        if hasattr(socket, "TCP_QUICKACK"):
            self.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return data


class _SshProcess(Process):
    def __init__(self, channel: paramiko.Channel) -> None:
        self._channel = channel
        self.stdout = cast(IO[bytes], channel.makefile("rb"))
        self.stderr = cast(IO[bytes], channel.makefile_stderr("rb"))

    def write(self, data: bytes) -> None:
        # sendall copies what remains after every packet, which is quadratic in a large upload.
        try:
            for start in range(0, len(data), 1 << 16):
                self._channel.sendall(data[start : start + (1 << 16)])
        except (EOFError, paramiko.SSHException) as error:
            raise BrokenPipeError from error

    def close_stdin(self) -> None:
        with contextlib.suppress(*BROKEN):
            self._channel.shutdown_write()

    def wait(self, timeout_s: float) -> int | None:
        return self._channel.exit_status if self._channel.status_event.wait(timeout_s) else None

    def close(self) -> None:
        with contextlib.suppress(*BROKEN):
            self._channel.close()


class SshShell(Shell):
    """Connects at once. The host's key must be in known_hosts.

    With ``legacy``, this host, but no jump host, may also use RSA signatures made with SHA-1.
    """

    def __init__(
        self,
        name: str,
        destination: str,
        config_file: Path | None = None,
        ask: Ask = nobody,
        sudo_password: str | None = None,
        legacy: bool = False,
    ) -> None:
        super().__init__(name, ask, sudo_password)
        self.destination = resolve(destination, config_file)
        self._spelling, self._config_file, self._legacy = destination, config_file, legacy
        self._transports: list[paramiko.Transport] = []
        self.reconnect()

    def login(self) -> list[Any]:
        """JSON values, secrets among them, with which another process logs in unattended."""
        config = self._config_file and str(self._config_file.absolute())
        return [self.name, self._spelling, config, self._answers, self._sudo_password, self._legacy]

    @classmethod
    def from_login(cls, login: list[Any]) -> SshShell:
        name, destination, config, answers, sudo_password, legacy = login
        return cls(name, destination, config and Path(config), answers.get, sudo_password, legacy)

    @property
    def connected(self) -> bool:
        return bool(self._transports) and self._transports[-1].is_active()

    def reconnect(self) -> None:
        self.close()
        try:
            for hop in self._route(self.destination, 0):
                self._connect(hop)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        while self._transports:
            with contextlib.suppress(*BROKEN):
                self._transports.pop().close()

    def direct_address(self) -> str | None:
        """The host's address, unless a jump host, a proxy or address translation lies between."""
        if len(self._transports) > 1 or self.destination.proxy_command:
            return None
        own = self.script("read its address", 'echo "$SSH_CONNECTION"').split()[2:3]
        return own[0] if own == [self._transport().getpeername()[0]] else None

    def open_tcp(self, address: str, port: int) -> paramiko.Channel:
        """A TCP connection made from the host."""
        try:
            return self._transport().open_channel(
                "direct-tcpip", (address, port), ("127.0.0.1", 0), timeout=_OPEN_TIMEOUT_S
            )
        except BROKEN as error:
            raise HostError(self.name, f"cannot forward to {address}:{port}: {error}") from error

    def _transport(self) -> paramiko.Transport:
        for transport in self._transports[-1:]:
            if transport.is_active():
                return transport
        raise HostError(self.name, "the SSH connection was lost")

    def _start(self, argv: Sequence[str]) -> Process:
        try:
            channel = self._transport().open_session(timeout=_OPEN_TIMEOUT_S)
            channel.exec_command(command_line(argv))
        except BROKEN as error:
            cause = str(error).rstrip(".") or "the connection was lost"
            raise HostError(self.name, f"cannot run a command over SSH: {cause}") from error
        return _SshProcess(channel)

    def _route(self, destination: Destination, depth: int) -> list[Destination]:
        """The jump hosts and then the destination. Only the first jump has a route of its own."""
        if depth + len(destination.jumps) > MAX_JUMPS:
            raise HostError(self.name, f"ProxyJump loops, or has more than {MAX_JUMPS} hops")
        jumps = [resolve(jump, self._config_file) for jump in destination.jumps]
        return (
            [*self._route(jumps[0], depth + 1), *jumps[1:], destination] if jumps else [destination]
        )

    def _connect(self, hop: Destination) -> None:
        known = known_hosts.known_keys(hop)
        own = hop is self.destination
        kind = Sha1Transport if own and self._legacy else paramiko.Transport
        try:
            transport = kind(self._socket(hop))
            self._transports.append(transport)
            # A server with several keys must show one of a kind that we can check.
            kinds = {key.kind for key in known if not key.revoked}
            kinds |= {"rsa-sha2-512", "rsa-sha2-256"} if "ssh-rsa" in kinds else set()
            options = transport.get_security_options()
            options.key_types = sorted(options.key_types, key=lambda name: name not in kinds)
            transport.banner_timeout = hop.timeout_s
            transport.start_client(timeout=2 * hop.timeout_s)
            offered = transport.get_remote_server_key().asbytes()
        except BROKEN as error:
            cause = getattr(error, "strerror", None) or str(error) or "the server hung up"
            if own and not self._legacy and "no acceptable host key" in cause:
                cause += f". {SHA1_ADVICE}"
            raise HostError(
                self.name, f"cannot reach {hop.hostname} port {hop.port} over SSH: {cause}"
            ) from error
        known_hosts.verify(self.name, hop, known, offered, transport.host_key_type or "")
        log_in(self.name, transport, hop, self._ask)
        transport.set_keepalive(_KEEPALIVE_S)

    def _socket(self, hop: Destination) -> Any:
        if self._transports:
            return self.open_tcp(hop.hostname, hop.port)
        if hop.proxy_command:
            return paramiko.ProxyCommand(hop.proxy_command)
        opened = socket.create_connection((hop.hostname, hop.port), hop.timeout_s)
        connection = _PromptSocket(fileno=opened.detach())
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _DEAD_AFTER_MS)
        return connection
