"""The one path from estimates to tracked ranges and positions, live or replayed."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace

from bandsplice.positioning.layout import Layout
from bandsplice.positioning.position_track import PositionTrack
from bandsplice.positioning.range_track import RangeTrack, untracked
from bandsplice.positioning.reading import Reading
from bandsplice.positioning.results import Position, Tracked
from bandsplice.result import Estimate


class Tracker:
    """Feed it estimates in the order of their sweeps, from any links. Gaps do no harm.

    Args:
        layout: the anchors; None = track ranges only.
    """

    def __init__(self, layout: Layout | None = None) -> None:
        self.layout = layout
        self._ranges: dict[tuple[str, str], RangeTrack] = defaultdict(RangeTrack)
        self._devices: dict[str, PositionTrack] = {}

    def update(self, estimate: Estimate) -> Tracked:
        reading, time_s = Reading.of(estimate), estimate.time_s
        if reading is None or time_s is None or not math.isfinite(time_s):
            why = (
                "the sweep has no time" if reading else estimate.reason or "the sweep has no range"
            )
            why_no_position = why if self.layout else None
            return Tracked(
                estimate=estimate, range=untracked(estimate), why_no_position=why_no_position
            )
        link = self._ranges[estimate.initiator, estimate.responder]
        tracked = Tracked(estimate=estimate, range=link.update(reading, time_s))
        if self.layout is None:
            return tracked
        outcome: Position | str = f"responder {estimate.responder!r} is not among the anchors"
        if estimate.responder in self.layout.anchors:
            if estimate.initiator not in self._devices:
                self._devices[estimate.initiator] = PositionTrack(self.layout)
            outcome = self._devices[estimate.initiator].update(reading, time_s)
        if isinstance(outcome, str):
            return replace(tracked, why_no_position=outcome)
        return replace(tracked, position=outcome)
