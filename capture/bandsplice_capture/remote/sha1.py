"""RSA signatures made with SHA-1 (``ssh-rsa``), which paramiko 5 has dropped.

They are all that Dropbear before 2020.79 and OpenSSH before 7.2 can do with an RSA key.
"""

from __future__ import annotations

from typing import Any

import paramiko
from cryptography.hazmat.primitives import hashes

SHA1_ADVICE = (
    "If it is an old Dropbear or OpenSSH with only an RSA key, set `legacy_ssh = true` for the host"
)
_NAME = "ssh-rsa"
# The stubs leave out paramiko's tables of algorithms.
_Transport: Any = paramiko.Transport
_RsaKey: Any = paramiko.RSAKey


class _Sha1Key(_RsaKey):
    HASHES = {**_RsaKey.HASHES, _NAME: hashes.SHA1}  # noqa: RUF012


class Sha1Transport(_Transport):
    """Still prefers any better signature that the server can do."""

    _key_info = {**_Transport._key_info, _NAME: _Sha1Key}  # noqa: RUF012
    _preferred_keys = (*_Transport._preferred_keys, _NAME)

    @property
    def preferred_pubkeys(self) -> tuple[str, ...]:
        # A server that knows SHA-2 signatures says so (RFC 8308).
        if self.host_key_type != _NAME and "server-sig-algs" in self.server_extensions:
            return (*super().preferred_pubkeys, _NAME)
        return (_NAME,)

    def auth_publickey(self, username: str, key: paramiko.PKey, event: Any = None) -> list[str]:
        if isinstance(key, paramiko.RSAKey):
            key = _Sha1Key(key=key.key)
        return super().auth_publickey(username, key, event)
