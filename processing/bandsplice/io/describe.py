"""What ``bandsplice inspect`` says about a file, as JSON values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bandsplice.io.filekinds import file_kind
from bandsplice.io.logs import LogReader
from bandsplice.io.tablefile import TableReader
from bandsplice_capture.records import unwrap_clock_s

Progress = Callable[[float], None]

_MOST_LISTED = 64


def describe(path: Path, progress: Progress = lambda fraction: None) -> dict[str, Any]:
    """``progress`` is called with the fraction of the file read."""
    kind = file_kind(path)
    describer = {"other": _describe_log, "table": _describe_table, "trace": _describe_trace}[kind]
    return {
        "file": str(path),
        "kind": "log" if kind == "other" else kind,
        **describer(path, progress),
    }


def _describe_log(path: Path, progress: Progress) -> dict[str, Any]:
    log = LogReader(path)
    shapes: Counter[tuple[int, int, int]] = Counter()
    channels: Counter[int] = Counter()
    senders: Counter[int] = Counter()
    last_s, duration_s, jumps = None, 0.0, 0
    for block in log.blocks():
        progress(log.position / log.size)
        headers = log.format.headers(block)
        shapes.update(headers[["antennas", "streams", "width_mhz"]].tolist())
        channels.update(headers["primary_mhz"].tolist())
        senders.update(headers["sender"].tolist())
        if len(senders) > 64 * _MOST_LISTED:
            senders = Counter(dict(senders.most_common(_MOST_LISTED)))
        time_s = unwrap_clock_s(headers["time_us"], last_s)
        steps_s = np.diff(time_s, prepend=time_s[0] if last_s is None else last_s)
        duration_s += float(steps_s[steps_s > 0].sum())
        jumps += int((steps_s < 0).sum())
        last_s = float(time_s[-1])
    return {
        "nic": log.nic,
        **log.format.facts,
        "csi_packets": shapes.total(),
        "other_records": log.other_records,
        "truncated_bytes": log.truncated_bytes,
        "damaged_bytes": log.damaged_bytes,
        "duration_s": round(duration_s, 6),
        "clock_jumps": jumps,
        "shapes": [
            {"antennas": _bits(antennas), "streams": streams, "width_mhz": width, "packets": count}
            for (antennas, streams, width), count in shapes.most_common()
        ],
        "channels": [
            {"primary_mhz": mhz, "packets": count} for mhz, count in sorted(channels.items()) if mhz
        ],
        "senders": [
            {"mac": mac.to_bytes(6, "big").hex(":"), "packets": count}
            for mac, count in senders.most_common(_MOST_LISTED)
            if mac
        ],
    }


def _bits(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


def _describe_table(path: Path, progress: Progress) -> dict[str, Any]:
    reader = TableReader(path)
    reader.check_csi(progress)
    table = reader.columns
    known = np.isfinite(table.center_hz)
    return {
        "nic": table.nic,
        "csi_packets": len(table),
        "reverse_packets": int(table.reverse.sum()),
        "sweeps": len(np.unique(table.sweep)),
        "initiator": table.initiator,
        "responder": table.responder,
        "initiator_antennas": reader.shape[1],
        "responder_antennas": reader.shape[2],
        "tones": reader.shape[3],
        "spacing_hz": table.spacing_hz,
        "centers_mhz": (np.unique(table.center_hz[known]) / 1e6).tolist(),
        "packets_without_center": int((~known).sum()),
        "has_times": table.time_s is not None,
    }


def _describe_trace(path: Path, progress: Progress) -> dict[str, Any]:
    # Imported here because pydantic alone would double the start-up time for a raw log.
    from bandsplice.io.trace.survey import survey

    return survey(path, progress)
