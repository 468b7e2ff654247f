"""A first pass over one end's logs: when, where and from whom each packet came."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bandsplice.io.logs.format import HEADER
from bandsplice.io.logs.reader import LogReader
from bandsplice.io.logs.tuning import channel_in_name, tune
from bandsplice.io.tablefile.schema import MAX_PACKETS
from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.records import unwrap_clock_s

MAX_LOGS = 10_000
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_log = logging.getLogger(__name__)
_LOG_SUFFIXES = (".dat", ".log", ".bin")


@dataclass(frozen=True, eq=False)
class Index:
    """The fields of ``Header`` as attributes with axes (packet,), log after log in file order.

    Attributes:
        log: which of ``logs`` holds the packet.
        time_s: the card's clock, unwrapped.
    """

    logs: list[LogReader]
    log: np.ndarray
    time_s: np.ndarray
    headers: np.ndarray

    def __getattr__(self, name: str) -> np.ndarray:
        return self.headers[name]

    def __len__(self) -> int:
        return len(self.log)

    @property
    def nic(self) -> str:
        return self.logs[0].nic


def index_logs(paths: Paths, channels: Sequence[Channel] = ()) -> Index:
    """``channels`` has one entry for all logs, or one each. Without, several logs go by name."""
    logs, named = _open_logs(paths)
    if len(channels) not in (0, 1, len(logs)):
        raise InputError(
            f"{len(channels)} channels were given for {len(logs)} log{'s' * (len(logs) > 1)}; "
            "give one for all, or one each"
        )
    if len(cards := {log.nic: log.path for log in logs}) > 1:
        raise InputError(" and ".join(f"{p} is from {nic}" for nic, p in cards.items()))
    parts, room = [], MAX_PACKETS
    for number, log in enumerate(logs):
        parts.append(headers := _headers(log, room))
        room -= len(headers)
        if not len(headers):
            _log.warning("%s holds no CSI", log.path)
        elif channels:
            tune(log.path, headers, channels[number % len(channels)], from_name=False)
        else:
            tune(log.path, headers, channel_in_name(log.path) if named else None, from_name=True)
    if not len(headers := np.concatenate(parts)):
        raise InputError(f"there is no CSI in {', '.join(str(log.path) for log in logs[:3])}")
    which = np.repeat(np.arange(len(logs)), list(map(len, parts)))
    return Index(logs, which, unwrap_clock_s(headers["time_us"]), headers)


def list_logs(folder: Path) -> list[Path]:
    """A folder's .dat, .log and .bin files, or else all its files, in natural order."""
    files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    files = [path for path in files if path.suffix.lower() in _LOG_SUFFIXES] or files

    def natural(path: Path) -> list[str]:
        return [part.zfill(20) for part in re.split(r"([0-9]+)", path.name.lower())]

    return sorted(files, key=lambda path: (natural(path), path.name))


def _open_logs(paths: Paths) -> tuple[list[LogReader], bool]:
    given = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    listed = [(path, path.is_dir()) for path in given]
    files = [(f, folder) for p, folder in listed for f in (list_logs(p) if folder else [p])]
    if len(files) > MAX_LOGS:
        raise InputError(f"{len(files):,} logs exceed the limit of {MAX_LOGS:,}")
    logs = []
    for path, in_folder in files:
        try:
            logs.append(LogReader(path))
        except InputError as error:
            if not in_folder:
                raise
            _log.warning("skipped: %s", error)
    if not logs:
        raise InputError(f"there are no raw NIC logs in {', '.join(map(str, given))}")
    return logs, len(given) > 1 or listed[0][1]


def _headers(log: LogReader, room: int) -> np.ndarray:
    parts = [np.empty(0, HEADER)]
    for block in log.blocks():
        if (room := room - len(block.raws)) < 0:
            raise InputError(f"{log.path}: a packet table is limited to {MAX_PACKETS:,} packets")
        parts.append(log.format.headers(block))
    if log.damaged_bytes:
        _log.warning("%s: %d damaged bytes were skipped", log.path, log.damaged_bytes)
    return np.concatenate(parts)


def parse_mac(text: str) -> int:
    digits = re.sub(r"[:.-]", "", text.strip())
    if not re.fullmatch(r"[0-9a-fA-F]{12}", digits):
        raise InputError(f"{text!r} is not a MAC address such as 00:21:6a:3f:17:5a")
    return int(digits, 16)


def list_macs(senders: np.ndarray) -> str:
    macs = [int(mac).to_bytes(6, "big").hex(":") for mac in np.unique(senders[senders > 0])]
    return ", ".join(macs[:8]) + ", ..." * (len(macs) > 8) or "no addresses"
