"""Sort a sweep's packets by hop, direction and antenna pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bandsplice.cleaning.robust import starts
from bandsplice.model.constants import width_of
from bandsplice.model.table import PacketTable

# Magnitudes beyond this, either way, are no measurement and would overflow in products.
_LARGEST = 1e60


@dataclass(frozen=True, eq=False, kw_only=True)
class Hops:
    """The usable CSI of a sweep. A *series* is one antenna pair, hop and direction.

    Attributes:
        center_hz, width_mhz: (hop,), by ascending centre.
        packet_hop, packet_reverse: (packet,) per row of the table; hop -1 if it has no CSI.
        pairs: how many antenna pairs the table has room for.
        csi, measured: (row, tone), one row per packet and antenna pair, series after series.
            ``csi`` is 0 where ``measured`` is false.
        packet, series: (row,) each row's place in the table, and its series.
        first: (series,) each series' first row.
        pair, hop, reverse: (series,). ``pair`` counts initiator antenna * R + responder antenna.
    """

    center_hz: np.ndarray
    width_mhz: np.ndarray
    packet_hop: np.ndarray
    packet_reverse: np.ndarray
    pairs: int
    csi: np.ndarray
    measured: np.ndarray
    packet: np.ndarray
    series: np.ndarray
    first: np.ndarray
    pair: np.ndarray
    hop: np.ndarray
    reverse: np.ndarray


def sort_into_hops(packets: PacketTable) -> Hops | None:
    """None if no packet holds CSI on a known channel."""
    csi = packets.csi.reshape(
        len(packets), int(np.prod(packets.csi.shape[1:3])), packets.csi.shape[3]
    )
    size = np.maximum(np.abs(csi.real), np.abs(csi.imag), dtype=float)
    measured = size < _LARGEST
    usable = (measured & (size > 1 / _LARGEST)).any(axis=2) & np.isfinite(packets.center_hz)[
        :, None
    ]
    packet, pair = np.nonzero(usable)
    if not len(packet):
        return None

    kept = np.flatnonzero(usable.any(axis=1))
    heard = (measured & usable[:, :, None]).any(axis=1)[kept]
    edges = packets.subcarrier[[heard.argmax(axis=1), -1 - heard[:, ::-1].argmax(axis=1)]]
    reach, place = np.unique(np.abs(edges).max(axis=0), return_inverse=True)
    width_mhz = np.array([width_of(tones * packets.spacing_hz) for tones in reach.tolist()])[place]
    reverse = packets.reverse.astype(bool)
    visit = np.zeros(len(kept)) if packets.hop is None else packets.hop[kept]
    hop = _split_widths(_label(packets.center_hz[kept], visit), width_mhz, reverse[kept])
    packet_hop = np.full(len(packets), -1)
    packet_hop[kept] = hop
    center_hz = np.empty(hop.max() + 1)
    center_hz[hop] = packets.center_hz[kept]
    widest_mhz = np.zeros(len(center_hz), int)
    np.maximum.at(widest_mhz, hop, width_mhz)

    key = (pair * len(center_hz) + packet_hop[packet]) * 2 + reverse[packet]
    order = np.argsort(key, kind="stable")
    packet, pair, key = packet[order], pair[order], key[order]
    begins = starts(key)
    first = np.flatnonzero(begins)
    measured = measured[packet, pair]
    return Hops(
        center_hz=center_hz,
        width_mhz=widest_mhz,
        packet_hop=packet_hop,
        packet_reverse=reverse,
        pairs=csi.shape[1],
        csi=np.where(measured, csi[packet, pair], 0).astype(complex),
        measured=measured,
        packet=packet,
        series=np.cumsum(begins) - 1,
        first=first,
        pair=pair[first],
        hop=packet_hop[packet[first]],
        reverse=reverse[packet[first]],
    )


def _label(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """Number the distinct (major, minor) in ascending order."""
    return np.unique(major + 1j * minor, return_inverse=True)[1]


def _split_widths(hop: np.ndarray, width_mhz: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    """Part hops of several widths on one centre, but not a probe and its shorter reply."""
    if not np.ptp(width_mhz):
        return hop
    one_mhz = np.zeros((hop.max() + 1, 2), int)
    one_mhz[hop, reverse.astype(int)] = width_mhz
    mixed = np.bincount(hop, width_mhz != one_mhz[hop, reverse.astype(int)]) > 0
    return _label(hop, width_mhz * mixed[hop])
