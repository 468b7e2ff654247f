"""CURVE keys, as the 40-character Z85 text that ZeroMQ uses."""

from __future__ import annotations

from dataclasses import dataclass, field

import zmq
from zmq.utils import z85

from bandsplice_capture.errors import BandspliceError, InputError


@dataclass(frozen=True)
class KeyPair:
    public: str
    secret: str = field(repr=False)

    @classmethod
    def generate(cls) -> KeyPair:
        require_curve()
        public, secret = zmq.curve_keypair()
        return cls(public.decode(), secret.decode())


def require_curve() -> None:
    if not zmq.has("curve"):
        raise BandspliceError("this pyzmq was built without CURVE; install its wheel from PyPI")


def key_bytes(key: str, what: str) -> bytes:
    """The 32 bytes of a key. The error does not repeat the text, which may be a secret."""
    try:
        decoded = z85.decode(key.encode("ascii"))
    except Exception:  # z85 raises whatever its arithmetic happens to hit
        decoded = b""
    if len(decoded) != 32:
        raise InputError(f"{what} is not a CURVE key of 40 Z85 characters")
    return decoded
