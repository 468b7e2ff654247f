"""The functions that the package exports and that ``bandsplice estimate`` runs."""

from __future__ import annotations

import logging
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bandsplice.batch.sweeps import estimate_sweeps
from bandsplice.calibration import Calibration, load_calibration, pick_calibration
from bandsplice.estimators import DEFAULT_METHOD, estimator
from bandsplice.estimators.options import DEFAULT_MAX_RANGE_M, SOLVERS, Options
from bandsplice.io.sources import read_header, read_sweeps
from bandsplice.io.tablefile import schema
from bandsplice.io.tablefile.npz import ArrayInfo
from bandsplice.io.trace import TraceHeader
from bandsplice.model.profiles import load_profile
from bandsplice.model.result import Estimate
from bandsplice.model.table import PacketTable
from bandsplice.planning import alias_warning
from bandsplice_capture.errors import InputError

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
    if isinstance(calibration, Calibration | str | os.PathLike):
        calibration = [calibration]
    recipe = Recipe.of(method, options, calibration or ())
    if isinstance(source, str | os.PathLike):
        return recipe.estimate(load(source), read_header(source), jobs)
    tables = [_checked(source)] if isinstance(source, PacketTable) else map(_checked, source)
    return recipe.estimate((sweep for table in tables for sweep in table.sweeps()), jobs=jobs)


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
        """Logs, once each, the warnings that a link's first sweep and the header give cause for."""
        links: set[tuple[str, str]] = set()
        said: set[str] = set()

        def pick(packets: PacketTable) -> Calibration | None:
            calibration = pick_calibration(self.calibrations, packets)
            if (packets.initiator, packets.responder) not in links:
                links.add((packets.initiator, packets.responder))
                for text in self._warnings(packets, calibration, header or TraceHeader()):
                    if text and text not in said:
                        said.add(text)
                        _log.warning("%s", text)
            return calibration

        return estimate_sweeps(sweeps, self.method, self.options, pick, jobs)

    def _warnings(
        self, packets: PacketTable, calibration: Calibration | None, header: TraceHeader
    ) -> Iterator[str | None]:
        if header.channels or (packets.reverse.any() and not packets.reverse.all()):
            center_hz = [channel.center_hz for channel in header.channels] or packets.center_hz
            profile = packets.profile or load_profile(packets.nic)
            yield alias_warning(center_hz, profile, self.options.max_range_m)
        if calibration is not None:
            yield calibration.other_cards({name: r.mac for name, r in header.radios.items()})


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
