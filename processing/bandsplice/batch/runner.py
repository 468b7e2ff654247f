"""Run a stream of tasks with a bounded number in flight."""

from __future__ import annotations

from collections.abc import Callable, Container, Generator, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from bandsplice.batch.journal import Journal
from bandsplice.batch.workers import Workers, open_workers

# Tasks in flight per worker: enough that one slow task does not idle the rest.
_BACKLOG = 8


class Task(NamedTuple):
    """``function`` must be importable by a worker. ``key`` is unique within a journal."""

    key: str
    function: Callable[..., Any]
    args: tuple[Any, ...] = ()


class Outcome(NamedTuple):
    """``error`` is None on success. ``resumed`` says that the value came from the journal."""

    key: str
    value: Any = None
    error: str | None = None
    resumed: bool = False


def run_tasks(
    tasks: Iterable[Task],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    journal: Path | None = None,
    settings: Mapping[str, Any] | None = None,
    ordered: bool = True,
    isolate: bool = False,
    redo: Container[str] = (),
) -> Generator[Outcome, None, None]:
    """Yield one outcome per task. A task that raises, or kills its worker, fails alone.

    Args:
        jobs: local processes; 1 = this one, 0 = one per core.
        scheduler: the address of a Dask scheduler, to use in place of local processes.
        journal: keeps each success, which must then be plain JSON, so that a later run skips it.
            Failed tasks are tried again.
        settings: whatever else the values depend on. A journal with other settings is refused.
        ordered: yield in the tasks' order, not as they finish.
        isolate: keep even a single job out of this process.
        redo: keys to run although the journal has them.
    """
    with ExitStack() as stack:
        workers = stack.enter_context(open_workers(jobs, scheduler, isolate))
        book = stack.enter_context(closing(Journal(journal, settings or {}))) if journal else None
        flight = _Flight(workers, book, ordered)
        source = iter(tasks)
        while True:
            try:
                task = next(source, None)
            except Exception:
                # What was read before the source failed is still owed to the caller.
                yield from flight.drain(keep=0)
                raise
            if task is None:
                break
            if book is not None and task.key in book and task.key not in redo:
                flight.add(Outcome(task.key, book.value(task.key), resumed=True))
            else:
                flight.add((task.key, workers.submit(task.function, task.args)))
            yield from flight.drain(keep=_BACKLOG * workers.size)
        yield from flight.drain(keep=0)


class _Flight:
    """Tasks submitted and not yet yielded. Each is journalled as soon as it is seen to finish."""

    def __init__(self, workers: Workers, journal: Journal | None, ordered: bool) -> None:
        self._workers, self._journal, self._ordered = workers, journal, ordered
        self._running: dict[Future[Any], tuple[int, str]] = {}
        self._finished: dict[int, Outcome] = {}
        self._added = self._yielded = 0

    def add(self, entry: Outcome | tuple[str, Future[Any]]) -> None:
        if isinstance(entry, Outcome):
            self._finished[self._added] = entry
        else:
            self._running[entry[1]] = (self._added, entry[0])
        self._added += 1

    def drain(self, keep: int) -> Generator[Outcome, None, None]:
        """Yield what is ready, and wait until at most ``keep`` tasks remain."""
        while True:
            for future in [future for future in self._running if future.done()]:
                place, key = self._running.pop(future)
                value, error = self._workers.result(future)
                if error is None and self._journal is not None:
                    self._journal.add(key, value)
                self._finished[place] = Outcome(key, value, error)
            while self._finished and (not self._ordered or self._yielded in self._finished):
                place = self._yielded if self._ordered else next(iter(self._finished))
                self._yielded += 1
                yield self._finished.pop(place)
            if self._added - self._yielded <= keep:
                return
            # With a timeout, since a future that Dask cancels wakes nobody.
            wait(self._running, timeout=1, return_when=FIRST_COMPLETED)
