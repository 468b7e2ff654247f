"""Estimates for a stream of sweeps, in order, on any number of cores."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import TYPE_CHECKING

from bandsplice.batch.runner import Task, run_tasks
from bandsplice.estimators.options import Options
from bandsplice.model.result import Estimate
from bandsplice.model.table import PacketTable
from bandsplice.pipeline import estimate_sweep

if TYPE_CHECKING:
    from bandsplice.calibration import Calibration

Picker = Callable[[PacketTable], "Calibration | None"]


def estimate_sweeps(
    sweeps: Iterable[PacketTable], method: str, options: Options, pick: Picker, jobs: int = 1
) -> Generator[Estimate, None, None]:
    """A sweep whose estimation fails gets no range, with the failure as its reason.

    No sweep starts from another's answer, so the results do not depend on ``jobs``.
    """
    labels: deque[tuple[int, str, str]] = deque()

    def tasks() -> Iterator[Task]:
        for packets in sweeps:
            task = Task("", estimate_sweep, (packets, method, options, pick(packets)))
            labels.append((int(packets.sweep[0]), packets.initiator, packets.responder))
            yield task

    with closing(run_tasks(tasks(), jobs=jobs)) as outcomes:
        for outcome in outcomes:
            sweep, initiator, responder = labels.popleft()
            yield outcome.value or Estimate(
                range_m=None,
                reason=f"estimation failed: {outcome.error}",
                method=method,
                sweep=sweep,
                initiator=initiator,
                responder=responder,
            )
