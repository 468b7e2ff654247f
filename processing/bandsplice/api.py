"""The functions that the package exports and that ``bandsplice estimate`` runs."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bandsplice.batch.sweeps import estimate_sweeps
from bandsplice.estimators import DEFAULT_METHOD, estimator
from bandsplice.estimators.options import DEFAULT_MAX_RANGE_M, SOLVERS, Options
from bandsplice.planning import alias_warning
from bandsplice.profiles import load_profile
from bandsplice.result import Estimate
from bandsplice.sources import read_header, read_sweeps
from bandsplice.table import PacketTable
from bandsplice.tablefile import schema
from bandsplice.tablefile.npz import ArrayInfo
from bandsplice_capture.errors import InputError

if TYPE_CHECKING:
    from bandsplice.calibration import Calibration

FilePath = str | os.PathLike[str]

_log = logging.getLogger(__name__)


def load(path: FilePath, *, pace: float | None = None) -> Iterator[PacketTable]:
    """The sweeps of a trace or packet table, each of one link, read as they are asked for.

    ``pace`` = 1 gives them out in real time.
    """
    return read_sweeps(path, pace=pace)


def estimate(
    source: FilePath | PacketTable | Iterable[PacketTable],
    *,
    method: str = DEFAULT_METHOD,
    calibration: Calibration | FilePath | Sequence[Calibration | FilePath] | None = None,
    max_range_m: float = DEFAULT_MAX_RANGE_M,
    noise_std: float | None = None,
    path_count: int | None = None,
    solver: str = SOLVERS[0],
    jobs: int = 1,
) -> Iterator[Estimate]:
    """One ``Estimate`` per sweep and link, in order, computed as they are asked for.

    A sweep that cannot be estimated has ``range_m`` None and a ``reason``.

    Args:
        source: a trace or packet table on disk, or tables in memory.
        calibration: one for each pair of radios, loaded or as a file.
        noise_std, path_count: None = estimate them.
        jobs: processes; 0 = one per core. Several need an ``if __name__ == "__main__":`` guard.

    Raises:
        InputError: a file, array or argument cannot be used.
    """
    options = Options(
        max_range_m=max_range_m, noise_std=noise_std, path_count=path_count, solver=solver
    )
    several = isinstance(calibration, Sequence) and not isinstance(calibration, str)
    given = () if calibration is None else calibration if several else [calibration]
    recipe = Recipe.of(method, options, given)  # type: ignore[arg-type]
    if isinstance(source, str | os.PathLike):
        return recipe.estimate(load(source), jobs, planned_hz(source))
    tables = [_checked(source)] if isinstance(source, PacketTable) else map(_checked, source)
    return recipe.estimate((sweep for table in tables for sweep in table.sweeps()), jobs)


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
        return cls(method, options, tuple(map(_loaded, calibrations)))

    def estimate(
        self,
        sweeps: Iterable[PacketTable],
        jobs: int = 1,
        planned_hz: Sequence[float] = (),
        warn: Callable[[str], None] = _log.warning,
    ) -> Generator[Estimate, None, None]:
        """``planned_hz`` are the plan's centres; without them, a link's first sweep stands in."""
        links: set[tuple[str, str]] = set()
        warnings: set[str | None] = {None}

        def pick(packets: PacketTable) -> Calibration | None:
            link = packets.initiator, packets.responder
            if link not in links and packets.reverse.any() and not packets.reverse.all():
                links.add(link)
                profile = packets.profile or load_profile(packets.nic)
                center_hz = planned_hz or packets.center_hz
                warning = alias_warning(center_hz, profile, self.options.max_range_m)
                if warning not in warnings:
                    warnings.add(warning)
                    warn(str(warning))
            return self._calibration_for(packets)

        return estimate_sweeps(sweeps, self.method, self.options, pick, jobs)

    def _calibration_for(self, packets: PacketTable) -> Calibration | None:
        if not self.calibrations:
            return None
        from bandsplice.calibration import pick_calibration

        return pick_calibration(self.calibrations, packets)


def planned_hz(path: FilePath) -> list[float]:
    """The band centres of a trace's plan. A packet table has none."""
    return [channel.center_hz for channel in read_header(path).channels]


def _loaded(calibration: Calibration | FilePath) -> Calibration:
    if not isinstance(calibration, str | os.PathLike):
        return calibration
    from bandsplice.calibration import load_calibration

    return load_calibration(Path(calibration))


def _checked(table: PacketTable) -> PacketTable:
    """Hold a table built in memory to the rules of one read from a file."""
    if not isinstance(table, PacketTable):
        raise InputError(f"expected a PacketTable or a file name, not {type(table).__name__}")
    given = {name: getattr(table, name, None) for name in schema.KNOWN}
    arrays = {name: np.asarray(value) for name, value in given.items() if value is not None}
    schema.check_shapes({name: ArrayInfo(a.shape, False, a.dtype) for name, a in arrays.items()})
    table = replace(table, csi=schema.check_csi(arrays.pop("csi")), **schema.check_columns(arrays))
    if np.isnan(table.center_hz).any():
        raise InputError("center_hz holds NaN; every packet needs its band's centre")
    if table.profile is None:
        load_profile(table.nic)
    return table
