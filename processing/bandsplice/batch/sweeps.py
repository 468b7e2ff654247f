"""Estimates for a stream of sweeps, in order, on any number of cores."""

from __future__ import annotations

import logging
import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass

from bandsplice.batch.runner import Task, run_tasks
from bandsplice.calibration import Calibration, load_calibration, pick_calibration
from bandsplice.estimators import estimator
from bandsplice.estimators.options import Options
from bandsplice.io.profiles import load_profile
from bandsplice.io.trace import TraceHeader
from bandsplice.model.result import Estimate
from bandsplice.model.table import PacketTable
from bandsplice.pipeline import estimate_sweep
from bandsplice.planning import alias_warning

FilePath = str | os.PathLike[str]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recipe:
    """All that an estimate depends on besides the packets."""

    method: str
    options: Options
    calibrations: tuple[Calibration, ...]

    @classmethod
    def of(
        cls, method: str, options: Options, calibrations: Iterable[Calibration | FilePath]
    ) -> Recipe:
        # An unknown method is the caller's mistake, not a failure of each sweep.
        estimator(method)
        loaded = (c if isinstance(c, Calibration) else load_calibration(c) for c in calibrations)
        return cls(method, options, tuple(loaded))

    def estimate(
        self, sweeps: Iterable[PacketTable], header: TraceHeader | None = None, jobs: int = 1
    ) -> Generator[Estimate, None, None]:
        """No sweep starts from another's answer, so the results do not depend on ``jobs``.

        Logs, once each, the warnings that a link's first sweep and the header give cause for.
        """
        in_flight: deque[PacketTable] = deque()
        links: set[tuple[str, str]] = set()
        said: set[str] = set()

        def task(packets: PacketTable) -> Task:
            calibration = pick_calibration(self.calibrations, packets)
            if (packets.initiator, packets.responder) not in links:
                links.add((packets.initiator, packets.responder))
                for text in self._warnings(packets, calibration, header or TraceHeader()):
                    if text and text not in said:
                        said.add(text)
                        _log.warning("%s", text)
            in_flight.append(packets)
            return Task("", estimate_sweep, (packets, self.method, self.options, calibration))

        with closing(run_tasks(map(task, sweeps), jobs=jobs)) as outcomes:
            for outcome in outcomes:
                packets = in_flight.popleft()
                yield outcome.value or failed_estimate(packets, self.method, outcome.error)

    def _warnings(
        self, packets: PacketTable, calibration: Calibration | None, header: TraceHeader
    ) -> Iterator[str | None]:
        if header.channels or (packets.reverse.any() and not packets.reverse.all()):
            center_hz = [channel.center_hz for channel in header.channels] or packets.center_hz
            profile = packets.profile or load_profile(packets.nic)
            yield alias_warning(center_hz, profile, self.options.max_range_m)
        if calibration is not None:
            yield calibration.other_cards({name: r.mac for name, r in header.radios.items()})


def failed_estimate(packets: PacketTable, method: str, error: str | None) -> Estimate:
    """What a sweep gets if its estimation raised, or killed its worker."""
    return Estimate(
        range_m=None,
        reason=f"estimation failed: {error}",
        method=method,
        sweep=int(packets.sweep[0]),
        initiator=packets.initiator,
        responder=packets.responder,
    )
