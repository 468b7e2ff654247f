"""What ``bandsplice inspect`` says about a file, as JSON values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bandsplice.io.filekinds import file_kind
from bandsplice.io.logs import LogReader
from bandsplice.io.logs.format import bits
from bandsplice.io.logs.index import logs_in, mac_text
from bandsplice.io.progress import Progress
from bandsplice.io.tablefile import TableReader
from bandsplice_capture.records import unwrap_clock_s

_MOST_LISTED = 64


def describe(path: Path, progress: Progress = lambda fraction: None) -> dict[str, Any]:
    """``progress`` is called with the fraction of the file read."""
    kind = file_kind(path)
    if kind == "other":
        return _describe_log(LogReader(path), progress)
    describer = _describe_table if kind == "table" else _describe_trace
    return {"file": str(path), "kind": kind, **describer(path, progress)}


def describe_each(path: Path, progress: Progress) -> Iterator[dict[str, Any]]:
    """The file, or each log in an archive."""
    if file_kind(path) != "other":
        yield describe(path, progress)
    else:
        yield from (_describe_log(log, progress) for log in logs_in(path))


def _describe_log(log: LogReader, progress: Progress) -> dict[str, Any]:
    shapes: Counter[tuple[int, int, int, float]] = Counter()
    channels: Counter[tuple[int, float]] = Counter()
    senders: Counter[int] = Counter()
    last_s, duration_s, jumps, records, nested = None, 0.0, 0, 0, 0
    for block in log.blocks():
        progress(log.position / log.size)
        headers = log.format.headers(block)
        records += int(headers["records"].sum())
        nested += int(headers["nested"].sum())
        if not len(headers := headers[~headers["nested"]]):
            continue
        shapes.update(headers[["antennas", "streams", "width_mhz", "spacing_hz"]].tolist())
        center_mhz = np.nan_to_num(headers["center_hz"] / 1e6)
        channels.update(zip(headers["primary_mhz"].tolist(), center_mhz.tolist(), strict=True))
        senders.update(headers["sender"].tolist())
        if len(senders) > 64 * _MOST_LISTED:
            senders = Counter(dict(senders.most_common(_MOST_LISTED)))
        time_s = unwrap_clock_s(headers["time_us"], last_s)
        steps_s = np.diff(time_s, prepend=time_s[0] if last_s is None else last_s)
        duration_s += float(steps_s[steps_s > 0].sum())
        jumps += int((steps_s < 0).sum())
        last_s = float(time_s[-1])
    return {
        "file": str(log.path),
        "kind": "log",
        "format": log.format.name,
        "nic": log.nic,
        **log.format.facts,
        "csi_packets": records,
        **({"frames": shapes.total()} if shapes.total() != records else {}),
        **({"nested_probes": nested} if nested else {}),
        "other_records": log.other_records,
        "truncated_bytes": log.truncated_bytes,
        "damaged_bytes": log.damaged_bytes,
        "duration_s": round(duration_s, 6),
        "clock_jumps": jumps,
        "shapes": [
            {"antennas": bits(antennas), "streams": streams, "width_mhz": width_mhz}
            | {"spacing_hz": spacing_hz, "packets": count}
            for (antennas, streams, width_mhz, spacing_hz), count in shapes.most_common()
        ],
        "channels": [
            {"primary_mhz": mhz} | ({"center_mhz": center} if center else {}) | {"packets": count}
            for (mhz, center), count in sorted(channels.items())
            if mhz
        ],
        "senders": [
            {"mac": mac_text(mac), "packets": count}
            for mac, count in senders.most_common(_MOST_LISTED)
            if mac
        ],
        "notes": sorted(log.format.notes),
    }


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
