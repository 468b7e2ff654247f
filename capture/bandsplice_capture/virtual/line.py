"""A connection to the air: a Unix socket that keeps message boundaries."""

from __future__ import annotations

import json
import os
import socket
from typing import Any

from bandsplice_capture.radio.card import CardError

MAX_MESSAGE_BYTES = 1 << 15
# A request is JSON. A packet to inject starts with radiotap's version, which is 0.
PACKET_START = b"\0"
# On an Intel card's feed, stands for the error that a netlink socket would raise.
OVERRUN = b"!"
_TIMEOUT_S = 60.0


class Line:
    def __init__(self, path: str) -> None:
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self.socket.settimeout(_TIMEOUT_S)
        try:
            self.socket.connect(path)
        except OSError as error:
            self.socket.close()
            raise CardError(f"no virtual room is listening at {path}: {error}") from None

    def send(self, message: bytes) -> None:
        try:
            self.socket.send(message)
        except OSError:
            raise gone() from None

    def ask(self, verb: str, *arguments: Any) -> Any:
        """The air's answer. It raises ``OSError`` where a kernel would, else ``CardError``."""
        self.send(json.dumps([verb, *arguments]).encode())
        try:
            answer = json.loads(self.socket.recv(MAX_MESSAGE_BYTES))
        except (OSError, ValueError):
            raise gone() from None
        if "errno" in answer:
            raise OSError(answer["errno"], os.strerror(answer["errno"]))
        if "error" in answer:
            raise CardError(answer["error"])
        return answer["value"]

    def close(self) -> None:
        self.socket.close()


def gone() -> CardError:
    return CardError("the virtual room has gone")
