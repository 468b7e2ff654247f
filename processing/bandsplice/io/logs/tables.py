"""Raw logs as packet tables, in parts that ``write_tables`` or ``concatenate`` joins."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np

from bandsplice.io.logs.index import Index, Paths, index_logs, list_macs, parse_mac
from bandsplice.io.logs.pairing import pair_by_counter, pair_by_visit
from bandsplice.io.logs.visits import Tags, tag_visits
from bandsplice.model.table import PacketTable, on_link_axes
from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from bandsplice_capture.nics.base import ANTENNAS

_log = logging.getLogger(__name__)


def one_way_tables(
    paths: Paths,
    channels: Sequence[Channel] = (),
    *,
    peer: str | None = None,
    per_sweep: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[PacketTable]:
    """One receiver's log, logs or folder, in file order. I is the stream and R the antenna.

    Args:
        channels: one for all logs, or one each.
        peer: keep only the packets of this MAC address.
        per_sweep: put this many packets of each channel in a sweep, instead of all.
        progress: called with the fraction of packets done.
    """
    index = index_logs(paths, channels)
    tags = tag_visits(index, _from_peer(index, peer), per_sweep)
    _warn_of_mixed_senders(index, tags)
    parts = _tables(index, tags, reverse=False, first_antenna=None)
    return reporting(parts, len(tags.rows), progress)


def two_way_tables(
    initiator: Paths,
    responder: Paths,
    channels: Sequence[Channel] = (),
    *,
    peer: str | None = None,
    per_sweep: int | None = None,
    transmit_antennas: tuple[int, int] = (0, 0),
    progress: Callable[[float], None] | None = None,
) -> Iterator[PacketTable]:
    """What the two ends of a link logged. Arguments are as for ``one_way_tables``.

    Args:
        peer: the responder's MAC address, if the initiator heard several.
        transmit_antennas: the first antenna on which the initiator and the responder sent.
    """
    reverse, forward = index_logs(initiator, channels), index_logs(responder, channels)
    if reverse.nic != forward.nic:
        raise InputError(
            f"the initiator's card is {reverse.nic} and the responder's {forward.nic}; "
            "they cannot measure each other's frames"
        )
    if shared := {a.path.resolve() for a in forward.logs} & {
        b.path.resolve() for b in reverse.logs
    }:
        raise InputError(f"{min(shared)} was given for both ends")
    if not set(transmit_antennas) <= set(range(ANTENNAS)):
        raise InputError(f"transmit antennas count from 0 to 2, not {transmit_antennas}")
    for index in (forward, reverse):
        if len(index.logs) > 1 and not index.primary_mhz.all():
            path = index.logs[index.log[np.argmin(index.primary_mhz)]].path
            raise InputError(
                f"{path} cannot be matched with the other end without its channel; "
                "put it in the name (ch36.dat) or give one --channel per log"
            )
    heard = _from_peer(reverse, peer)
    if min(forward.counter.min(), reverse.counter.min()) >= 0:
        probes, replies = pair_by_counter(forward, reverse, heard, per_sweep)
    elif per_sweep is not None:
        raise InputError("--per-sweep on two ends needs logs with frame counters (the WSR driver)")
    else:
        probes, replies = pair_by_visit(forward, reverse, heard)
        _warn_of_mixed_senders(reverse, replies)
    parts = chain(
        _tables(forward, probes, reverse=False, first_antenna=transmit_antennas[0]),
        _tables(reverse, replies, reverse=True, first_antenna=transmit_antennas[1]),
    )
    return reporting(parts, len(probes.rows) + len(replies.rows), progress)


def _from_peer(index: Index, peer: str | None) -> np.ndarray:
    if peer is None:
        return np.arange(len(index))
    rows = np.flatnonzero(index.sender == parse_mac(peer))
    if not len(rows):
        raise InputError(f"no packet comes from {peer}; the log holds {list_macs(index.sender)}")
    return rows


def _warn_of_mixed_senders(index: Index, tags: Tags) -> None:
    senders = index.sender[tags.rows]
    if len(np.unique(senders[senders > 0])) > 1:
        _log.warning("the packets come from %s; --peer keeps one sender", list_macs(senders))


def reporting(
    parts: Iterator[PacketTable], total: int, progress: Callable[[float], None] | None
) -> Iterator[PacketTable]:
    done = 0
    for part in parts:
        done += len(part)
        if progress:
            progress(done / total)
        yield part


def _tables(
    index: Index, tags: Tags, reverse: bool, first_antenna: int | None
) -> Iterator[PacketTable]:
    """The second pass. Without ``first_antenna`` the sender is unknown and streams stay as sent."""
    timed = bool(np.isfinite(index.host_time_s).any())
    start = 0
    for number, log in enumerate(index.logs):
        for block in log.blocks():
            taken = slice(*np.searchsorted(tags.rows, [start, start + len(block.raws)]))
            rows = tags.rows[taken]
            chosen = (rows - start).tolist()
            start += len(block.raws)
            if not chosen:
                continue
            raws, layouts = [block.raws[n] for n in chosen], [block.layouts[n] for n in chosen]
            csi, subcarrier = log.format.unpack(raws, layouts, first_antenna is not None)
            yield PacketTable(
                csi=on_link_axes(csi, range(first_antenna or 0, ANTENNAS), reverse),
                subcarrier=subcarrier,
                spacing_hz=float(index.spacing_hz[rows[0]]),
                center_hz=index.center_hz[rows],
                reverse=np.full(len(rows), reverse),
                sweep=tags.sweep[taken],
                hop=tags.hop[taken],
                exchange=None if tags.exchange is None else tags.exchange[taken],
                time_s=index.time_s[rows],
                host_time_s=index.host_time_s[rows] if timed else None,
                nic=log.nic,
            )
        if start != np.searchsorted(index.log, number, side="right"):
            raise InputError(f"{log.path} changed while it was being read")
