"""A trace's contents in numbers."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from bandsplice.io.trace.assembler import SweepAssembler
from bandsplice.io.trace.messages import Event
from bandsplice.io.trace.reader import TraceReader
from bandsplice.model.table import PacketTable

_MOST_EVENT_KINDS = 256


def survey(path: Path, progress: Callable[[float], None]) -> dict[str, Any]:
    """JSON values. Sweeps and packets are counted as a replay would assemble them."""
    reader = TraceReader(path)
    assembler = SweepAssembler(reader.header)
    links: dict[tuple[str, str], dict[str, Any]] = {}
    events: Counter[str] = Counter()
    spans_s: dict[tuple[str, str, bool], list[float]] = {}
    records = 0

    def count(tables: Iterable[PacketTable]) -> None:
        for table in tables:
            progress(reader.position / reader.size)
            names = {"initiator": table.initiator, "responder": table.responder, "nic": table.nic}
            link = links.setdefault(
                (table.initiator, table.responder),
                {**names, "sweeps": 0, "forward_packets": 0, "reverse_packets": 0},
            )
            link["sweeps"] += 1
            link["forward_packets"] += int((~table.reverse).sum())
            link["reverse_packets"] += int(table.reverse.sum())

    for item in reader:
        if isinstance(item, Event):
            listed = item.kind in events or len(events) < _MOST_EVENT_KINDS
            events[item.kind if listed else "other"] += 1
            continue
        records += 1
        count(assembler.add(item))
        span_s = spans_s.setdefault(item[:3], [item.host_time_s] * 2)
        span_s[1] = max(span_s[1], item.host_time_s)
    count(assembler.finish())

    nics = {link["nic"] for link in links.values()}
    return {
        "version": reader.header.version,
        "nic": nics.pop() if len(nics) == 1 else None,
        "records": records,
        "csi_packets": records - assembler.dropped.total(),
        "truncated_bytes": reader.truncated_bytes,
        "damaged_bytes": reader.damaged_bytes,
        "closed": reader.closed,
        "duration_s": round(max((last - first for first, last in spans_s.values()), default=0), 6),
        "links": list(links.values()),
        "left_out": dict(assembler.dropped),
        "events": dict(events),
        # Through pydantic's own JSON, which writes null for NaN in the free metadata.
        **json.loads(reader.header.model_dump_json(exclude={"profiles"})),
    }
