"""How an SSH destination is spelled. Checking one does not need paramiko."""

from __future__ import annotations

import re

from bandsplice_capture.errors import InputError

# No shell syntax and no leading dash: these words end up in the user's ProxyCommand.
_DESTINATION = re.compile(
    r"(?:ssh://)?(?:(?P<user>\w[\w.@+-]*)@)?"
    r"(?:\[(?P<ipv6>[0-9a-fA-F:.]+(?:%\w+)?)\]|(?P<host>\w[\w.+-]*))(?::(?P<port>[0-9]{1,5}))?"
)


def split_destination(text: str) -> tuple[str | None, str, int | None]:
    """User, host and port of ``[user@]host[:port]``."""
    match = _DESTINATION.fullmatch(text)
    if not match or not 0 < int(match["port"] or 22) < 65536:
        raise InputError(f"{text!r} is not an SSH destination; write [user@]host[:port]")
    port = int(match["port"]) if match["port"] else None
    return match["user"], match["host"] or match["ipv6"], port
