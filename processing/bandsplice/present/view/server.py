"""A small read-only HTTP server for the page and its state."""

from __future__ import annotations

import ipaddress
import json
import math
import secrets
import socket
import socketserver
import sys
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import PurePath
from typing import Any
from urllib.parse import parse_qs, urlsplit

from bandsplice_capture.errors import BandspliceError, InputError

MOST_CONNECTIONS = 64
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}

State = Callable[[float | None, int], dict[str, Any]]


class PageServer(socketserver.ThreadingTCPServer):
    """Listens as soon as it is made. Beyond loopback, every path starts with a random token."""

    daemon_threads = True
    block_on_close = False
    allow_reuse_address = True
    request_queue_size = MOST_CONNECTIONS

    def __init__(self, host: str, port: int, state: State) -> None:
        if not 0 <= port <= 65535:
            raise InputError(f"port {port} is not between 0 and 65535")
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise BandspliceError(
                f"cannot serve the page on {host}, port {port}: {cause}"
            ) from error
        self.state = state
        self.assets = {
            file.name: file.read_bytes()
            for file in (files(__package__) / "static").iterdir()
            if PurePath(file.name).suffix in _TYPES
        }
        bound = ipaddress.ip_address(self.socket.getsockname()[0])
        self._local = bound.is_loopback
        self._names = {"localhost", host.lower()}
        if not self._local:
            machine = socket.gethostname().lower()
            self._names |= {machine, machine.partition(".")[0] + ".local"}
            host = machine if bound.is_unspecified else host
        self.prefix = "/" if self._local else f"/{secrets.token_urlsafe(18)}/"
        host = f"[{host}]" if ":" in host else host
        self.url = f"http://{host}:{self.server_address[1]}{self.prefix}"
        self._slots = threading.BoundedSemaphore(MOST_CONNECTIONS)

    def answers_to(self, host_header: str) -> bool:
        """A foreign name means that some other site has pointed its DNS at this machine."""
        try:
            name = urlsplit("//" + host_header).hostname or ""
            if name and name in self._names:
                return True
            return ipaddress.ip_address(name).is_loopback or not self._local
        except ValueError:
            return False

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A browser that closes its tab mid-reply is no fault.
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 10

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        prefix = self.server.prefix
        name = path[len(prefix) :] or "index.html"
        if not self.server.answers_to(self.headers.get("Host", "")):
            self._refuse(HTTPStatus.FORBIDDEN, "unknown Host; use localhost or the IP address")
        elif not secrets.compare_digest(path[: len(prefix)].encode(), prefix.encode()):
            self._refuse(HTTPStatus.FORBIDDEN, "open the whole address that bandsplice printed")
        elif name == "state":
            self._send_state(query)
        elif name in self.server.assets:
            self._send(HTTPStatus.OK, _TYPES[PurePath(name).suffix], self.server.assets[name])
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "no such page")

    def log_message(self, format: str, *args: Any) -> None:
        """The terminal belongs to the ranges, and a path may hold the token."""

    def _send_state(self, query: str) -> None:
        try:
            fields = parse_qs(query, max_num_fields=8)
            at_s = float(fields["at_s"][0]) if "at_s" in fields else None
            link = int(fields.get("link", ["0"])[0])
            valid = math.isfinite(at_s or 0) and 0 <= link < 1 << 31
        except ValueError:
            valid = False
        if not valid:
            self._refuse(HTTPStatus.BAD_REQUEST, "at_s must be a number, and link an index")
            return
        body = json.dumps(self.server.state(at_s, link), separators=(",", ":"))
        self._send(HTTPStatus.OK, "application/json", body.encode())

    def _refuse(self, status: HTTPStatus, cause: str) -> None:
        self._send(status, "text/plain", cause.encode() + b"\n")

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind + "; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        for header in _HEADERS.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)
