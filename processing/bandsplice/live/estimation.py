"""Ranges and positions from a recording while it is being made."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from bandsplice.estimators.options import Options
from bandsplice.live.backlog import Backlog
from bandsplice.live.fleet import Say
from bandsplice.live.recording import Recording
from bandsplice.live.testbed import Testbed
from bandsplice.live.worker import Worker
from bandsplice.model.table import PacketTable
from bandsplice.positioning import Layout, Tracked, Tracker
from bandsplice_capture.errors import InputError

if TYPE_CHECKING:
    from bandsplice.calibration import Calibration

_TICK_S = 0.02
_SAY_SKIPS_EVERY_S = 10.0
_SLOW_START_S = 8.0


class Step(NamedTuple):
    """One estimated sweep. ``skipped`` sweeps of its link went unestimated just before it."""

    tracked: Tracked
    packets: PacketTable
    skipped: int

    def as_dict(self) -> dict[str, Any]:
        """The line of ``estimate --json``, with what the tracker adds."""
        tracked, position = self.tracked, self.tracked.position
        return {
            **tracked.estimate.as_dict(),
            "skipped": self.skipped,
            "tracked": vars(tracked.range),
            "position": position.as_dict() if position else None,
        }


def layout_of(testbed: Testbed, say: Say) -> Layout | None:
    """None where the anchors cannot fix a position; ranges are still worth having."""
    if len(testbed.anchors) < 3:
        return None
    try:
        return Layout(testbed.anchors, height_m=testbed.height_m, three_d=testbed.three_d)
    except InputError as error:
        say(f"no positions: {error}")
        return None


class Estimation:
    """Give ``backlog.put`` to a ``Recording`` as its ``on_sweep``, then iterate over ``steps``.

    Attributes:
        calibrations: by responder, for the caller to fill.
        estimated, skipped: counts of sweeps so far.
    """

    def __init__(
        self,
        method: str,
        options: Options,
        layout: Layout | None,
        say: Say,
    ) -> None:
        self.backlog = Backlog()
        self.calibrations: dict[str, Calibration] = {}
        self.estimated = self.skipped = 0
        self._options, self._say = options, say
        self._tracker = Tracker(layout)
        self._last_range_m: dict[str, float | None] = {}
        self._say_skips_s = 0.0
        self._say_slow_s: float | None = time.monotonic() + _SLOW_START_S
        self._hurry = False
        self._worker = Worker(method)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._worker.close()

    def hurry(self) -> None:
        """End with the recording, even if sweeps are still waiting."""
        self._hurry = True

    def warm_up(self) -> None:
        """Wait for the estimator to load."""
        while not self._worker.ready:
            self._worker.poll(_TICK_S)
            self._explain_slow_start()

    def steps(self, recording: Recording) -> Iterator[Step | None]:
        """Each estimate as it is ready, and None many times a second in between."""
        current: tuple[PacketTable, int] | None = None
        while True:
            live = recording.wait(0)
            if not live and self._hurry:
                return
            if self._worker.ready:
                current = self.backlog.take(live)
                if current:
                    self._submit(*current)
                elif not live:
                    return
            self._explain_slow_start()
            estimate = self._worker.poll(_TICK_S)
            if estimate is None or current is None:
                yield None
                continue
            self._last_range_m[estimate.responder] = estimate.range_m if estimate.reliable else None
            self._count(current[1])
            yield Step(self._tracker.update(estimate), *current)

    def _submit(self, packets: PacketTable, skipped: int) -> None:
        # While there is time, a sweep stands alone, so that a replay gives the very same answer.
        last_range_m = self._last_range_m.get(packets.responder) if skipped else None
        options = replace(self._options, last_range_m=last_range_m)
        self._worker.submit(packets, options, self.calibrations.get(packets.responder))

    def _count(self, skipped: int) -> None:
        self.estimated += 1
        self.skipped += skipped
        if skipped and time.monotonic() > self._say_skips_s:
            self._say_skips_s = time.monotonic() + _SAY_SKIPS_EVERY_S
            self._say(
                f"the estimator is behind and skips to the newest sweep ({self.skipped} skipped "
                "so far); the trace holds them all"
            )

    def _explain_slow_start(self) -> None:
        if self._worker.ready:
            self._say_slow_s = None
        elif self._say_slow_s and time.monotonic() > self._say_slow_s:
            self._say_slow_s = None
            self._say("the estimator is still loading; on first use it compiles its kernels")
