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
from bandsplice.positioning.snapshot import locate
from bandsplice.result import Estimate
from bandsplice_capture.errors import InputError


class Tracker:
    """Feed it estimates in the order of their sweeps, from any links. Gaps do no harm.

    Args:
        layout: the anchors; None = track ranges only.
        continuity: if false, sweeps are unrelated: ranges pass unchanged, and each round of the
            anchors gives one position of its own.
    """

    def __init__(self, layout: Layout | None = None, *, continuity: bool = True) -> None:
        self.layout = layout
        self._continuity = continuity
        self._ranges: dict[tuple[str, str], RangeTrack] = defaultdict(RangeTrack)
        self._devices: dict[str, PositionTrack] = {}
        self._rounds: dict[str, dict[str, Estimate]] = defaultdict(dict)

    def update(self, estimate: Estimate) -> Tracked:
        link = (estimate.initiator, estimate.responder)
        timed = self._continuity and estimate.time_s is not None and math.isfinite(estimate.time_s)
        tracked = Tracked(
            estimate=estimate,
            range=self._ranges[link].update(estimate) if timed else untracked(estimate),
        )
        if self.layout is None:
            return tracked
        outcome: Position | str
        if estimate.responder not in self.layout.anchors:
            outcome = f"responder {estimate.responder!r} is not among the anchors"
        elif timed:
            outcome = self._follow(estimate, self.layout)
        else:
            outcome = self._close_round(estimate, self.layout)
        if isinstance(outcome, str):
            return replace(tracked, why_no_position=outcome)
        return replace(tracked, position=outcome)

    def _follow(self, estimate: Estimate, layout: Layout) -> Position | str:
        reading = Reading.of(estimate)
        if reading is None or estimate.time_s is None:
            return estimate.reason or "the sweep gave no range"
        if estimate.initiator not in self._devices:
            self._devices[estimate.initiator] = PositionTrack(layout)
        return self._devices[estimate.initiator].update(reading, estimate.time_s)

    def _close_round(self, estimate: Estimate, layout: Layout) -> Position | str:
        """A round ends when every anchor has had its turn, or when one has a second turn."""
        heard = self._rounds[estimate.initiator]
        if estimate.responder in heard:
            self._rounds[estimate.initiator] = {estimate.responder: estimate}
        else:
            heard[estimate.responder] = estimate
            if len(heard) < len(layout.anchors):
                return f"{len(heard)} of {len(layout.anchors)} anchors have answered in this round"
            del self._rounds[estimate.initiator]
        try:
            return locate(heard.values(), layout)
        except InputError as error:
            return str(error)
