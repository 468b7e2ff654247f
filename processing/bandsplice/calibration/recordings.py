"""Gather the bands of recordings made at known distances."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bandsplice.calibration.files import Calibration
from bandsplice.cleaning.hardware import calibrated_hardware
from bandsplice.cleaning.phases import Phases
from bandsplice.cleaning.reduce import Visits, reduce_sweep
from bandsplice.io.sources import read_header, read_sweeps
from bandsplice.io.trace.header import RadioEntry
from bandsplice.model.calibration import Standard, link_name
from bandsplice.model.table import PacketTable
from bandsplice_capture.errors import InputError

Source = str | os.PathLike[str] | PacketTable | Iterable[PacketTable]

FEWEST_SWEEPS = 3
MOST_SWEEPS = 200
_FASTEST_M_S = 0.03
# One public log is visibly distorted at -17 dBm, and one at -19 dBm is not.
_LOUDEST_DBM = -20.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Bands:
    """The two-way bands of one antenna pair and part of the spectrum.

    Attributes:
        csi: (band, direction, tone) on ``subcarrier``; NaN = not measured.
        standard, sweep: (band,) the recording, and the sweep counted over all recordings.
        group: (band,) bands of one group share their constant two-way phase.
        center_hz, width_mhz, phase_std_rad: (band,).
    """

    csi: np.ndarray
    subcarrier: np.ndarray
    center_hz: np.ndarray
    width_mhz: np.ndarray
    phase_std_rad: np.ndarray
    standard: np.ndarray
    sweep: np.ndarray
    group: np.ndarray
    turns: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """``first`` is a sweep that names the radios, and ``phases`` are those of every sweep used."""

    bands: dict[tuple[tuple[int, int], str], Bands]
    standards: tuple[Standard, ...]
    first: PacketTable
    macs: tuple[str, str]
    phases: list[Phases]
    warnings: list[str]


def survey(
    sources: Sequence[Source],
    standards: Sequence[Standard],
    responder: str | None,
    calibration: Calibration | None = None,
    progress: Callable[[float], None] | None = None,
) -> Survey:
    """Read and reduce the recordings, less the hardware in ``calibration`` if there is one."""
    first: PacketTable | None = None
    used: list[tuple[int, np.ndarray, Visits]] = []
    warnings: list[str] = []
    counted, macs = [], ("", "")
    for index, (source, standard) in enumerate(zip(sources, standards, strict=True)):
        name = f"recording {index + 1}" if len(sources) > 1 else "the recording"
        name = str(source) if isinstance(source, str | os.PathLike) else name
        mine, faults = [], Counter[str]()
        for packets in _sweeps(source, name, responder, progress, warnings):
            first = packets if first is None else first
            _check_same_radios(first, packets, name)
            visits = reduce_sweep(packets)
            if fault := _fault(visits):
                faults[fault] += 1
                continue
            assert visits is not None
            if calibration is not None:
                hardware = calibrated_hardware(visits, packets, calibration)
                with np.errstate(invalid="ignore"):
                    visits.csi[:] /= hardware.response
                warnings += [note for note in hardware.notes if note not in warnings]
            mine.append((index, packets.subcarrier, visits))
        _check_enough(name, len(mine), faults, warnings)
        _check_still(name, [visits.phases for _, _, visits in mine])
        assert first is not None
        if isinstance(source, str | os.PathLike):
            radios = read_header(source).radios
            macs = _same_macs(name, macs, radios, first)
            # Only a trace, which names its cards, is known to hold absolute levels.
            if radios and (level_dbm := _level_dbm(mine[0][2])) > _LOUDEST_DBM:
                warnings.append(
                    f"{name}: at {level_dbm:.0f} dBm the receivers may be overdriven, which bends "
                    "the filter shapes; add attenuation or lower the transmit power"
                )
        counted.append(standard.model_copy(update={"sweeps": len(mine)}))
        used += mine
    assert first is not None
    return Survey(
        bands=_by_chain(used),
        standards=tuple(counted),
        first=first,
        macs=macs,
        phases=[visits.phases for _, _, visits in used],
        warnings=warnings,
    )


def _sweeps(
    source: Source,
    name: str,
    responder: str | None,
    progress: Callable[[float], None] | None,
    warnings: list[str],
) -> Iterator[PacketTable]:
    if isinstance(source, str | os.PathLike):
        sweeps: Iterable[PacketTable] = read_sweeps(source, progress=progress)
    else:
        tables = [source] if isinstance(source, PacketTable) else source
        sweeps = (sweep for table in tables for sweep in table.sweeps())
    count, seen = 0, set[str]()
    for packets in sweeps:
        seen.add(packets.responder)
        if responder is None and len(seen) > 1:
            raise InputError(
                f"{name} holds several links, to {' and '.join(map(repr, sorted(seen)))} at least; "
                "choose one with --responder"
            )
        if responder not in (None, packets.responder):
            continue
        if count == MOST_SWEEPS:
            warnings.append(f"only the first {MOST_SWEEPS} sweeps of {name} were used")
            return
        count += 1
        yield packets
    if seen and not count:
        raise InputError(
            f"{name} has no responder {responder!r}; it has {', '.join(map(repr, sorted(seen)))}"
        )


def _check_same_radios(first: PacketTable, packets: PacketTable, name: str) -> None:
    one, other = ((p.initiator, p.responder, p.nic, p.spacing_hz) for p in (first, packets))
    if one != other:
        raise InputError(
            f"{name} holds the {other[2]} radios {link_name(*other[:2])}, after the {one[2]} "
            f"radios {link_name(*one[:2])}; calibrate one pair at a time"
        )


def _same_macs(
    name: str, known: tuple[str, str], radios: Mapping[str, RadioEntry], packets: PacketTable
) -> tuple[str, str]:
    ends = (packets.initiator, packets.responder)
    here, there = (radios[end].mac if end in radios else "" for end in ends)
    if any(old and new and old != new for old, new in zip(known, (here, there), strict=True)):
        raise InputError(f"{name} was recorded with other cards than the first recording")
    return here or known[0], there or known[1]


def _level_dbm(visits: Visits) -> float:
    """What the strongest tenth of the tones exceed."""
    return 20 * math.log10(np.nanpercentile(np.abs(visits.csi), 90))


def _fault(visits: Visits | None) -> str | None:
    """Why a sweep cannot be used, and what to change."""
    if visits is None:
        return "hold no CSI; check the link with `bandsplice doctor`"
    both = visits.both_ways
    if not both.any():
        return (
            "have no antenna pair that was heard in both directions; a delay takes both ends' "
            "records, each end sending and receiving on one antenna"
        )
    if not math.isfinite(visits.phases.clock_error):
        return (
            "do not show the carrier offset; record two or more exchanges a hop, "
            "with the cards' own timestamps"
        )
    if 2 * np.isfinite(visits.phase_std_rad).sum() < both.sum():
        return "lost the two-way phase on most hops; get a stronger signal or add exchanges"
    return None


def _check_enough(name: str, good: int, faults: Counter[str], warnings: list[str]) -> None:
    total = good + faults.total()
    fault, count = faults.most_common(1)[0] if faults else ("", 0)
    if count and (good < FEWEST_SWEEPS or 2 * good < total):
        raise InputError(f"{name}: {count} of {total} sweeps {fault}")
    if good < FEWEST_SWEEPS:
        raise InputError(
            f"{name} holds {good} sweep{'s' * (good != 1)}, and it takes {FEWEST_SWEEPS} to see "
            "whether they agree; record 20"
        )
    if count > total / 10:
        warnings.append(f"{name}: left out {count} of {total} sweeps, which {fault}")


def _check_still(name: str, phases: list[Phases]) -> None:
    seen = np.array([(p.speed_m_s, p.speed_std_m_s) for p in phases]).reshape(-1, 2)
    speed, std = seen[np.isfinite(seen).all(axis=1)].T
    if not len(speed):
        return
    weight = std**-2.0
    mean = float(weight @ speed / weight.sum())
    if abs(mean) > max(_FASTEST_M_S, 5 * weight.sum() ** -0.5):
        raise InputError(
            f"{name}: the distance changed by {mean:+.2f} m/s; put both radios down and try again"
        )


def _by_chain(
    used: list[tuple[int, np.ndarray, Visits]],
) -> dict[tuple[tuple[int, int], str], Bands]:
    subcarrier = np.unique(np.concatenate([tones for _, tones, _ in used]))
    pieces: dict[tuple[tuple[int, int], str], list[tuple[np.ndarray, ...]]] = {}
    for sweep, (standard, tones, visits) in enumerate(used):
        good = np.isfinite(visits.phase_std_rad) & visits.both_ways
        for (antennas, part, _), rows in visits.chains().items():
            rows = rows[good[rows]]
            if not len(rows):
                continue
            csi = np.full((len(rows), 2, len(subcarrier)), np.nan, np.complex128)
            csi[:, :, np.searchsorted(subcarrier, tones)] = visits.csi[rows]
            columns = (
                visits.center_hz,
                visits.width_mhz,
                visits.phase_std_rad,
                visits.epoch,
                visits.turns,
            )
            labels = (np.full(len(rows), standard), np.full(len(rows), sweep))
            pieces.setdefault((antennas, part), []).append(
                (csi, *(c[rows] for c in columns), *labels)
            )
    found = {}
    for key, chunks in sorted(pieces.items(), key=lambda item: (item[0][0], item[0][1] == "high")):
        csi, center_hz, width_mhz, std_rad, epoch, turns, standards, sweeps = map(
            np.concatenate, zip(*chunks, strict=True)
        )
        group = np.unique(np.c_[sweeps, epoch, width_mhz], axis=0, return_inverse=True)[1]
        found[key] = Bands(
            csi=csi,
            subcarrier=subcarrier,
            center_hz=center_hz,
            width_mhz=width_mhz,
            phase_std_rad=std_rad,
            standard=standards,
            sweep=sweeps,
            group=group.ravel(),
            turns=int(turns.max()),
        )
    return found
