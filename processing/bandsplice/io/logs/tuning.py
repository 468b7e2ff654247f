"""Which band each record of a log measured: from the record, an option or the file's name."""

from __future__ import annotations

import logging
import re
from pathlib import Path

import numpy as np

from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError

_log = logging.getLogger(__name__)
# A sign followed by more of the name, as in ch36-run2, is a separator.
_SIDE = r"(?:[_ -]?(?:ht)?40)?(?P<side>\+|-(?![a-z0-9])|[_-]?plus|[_-]?minus)?"
_NAMED = (
    re.compile(r"(?<![a-z])ch(?:an(?:nel)?)?[_ -]?(?P<number>\d{1,4})(?!\d)" + _SIDE),
    re.compile(r"(?<!\d)(?P<number>24[1-8]\d|(?:49|5\d)\d[05])(?!\d)" + _SIDE),
    re.compile(r"^(?P<number>\d{1,3})" + _SIDE + "$"),
)
# The primary channels whose HT40 partner can lie on one side only.
_UPWARD_MHZ = {
    *range(2412, 2428, 5),
    *range(5180, 5301, 40),
    *range(5500, 5701, 40),
    *range(5745, 5866, 40),
}
_DOWNWARD_MHZ = {*range(2457, 2473, 5), *(mhz + 20 for mhz in _UPWARD_MHZ if mhz > 5000)}


def channel_in_name(path: Path) -> Channel | None:
    """The channel in a name such as ``ch36.dat``, ``csi_5180+.log`` or ``44.dat``, if just one."""
    stem = (path.stem if path.suffix[1:].isalpha() else path.name).lower()
    for pattern in _NAMED:
        channels = set()
        for match in pattern.finditer(stem):
            side = (match["side"] or "").replace("plus", "+").replace("minus", "-")[-1:]
            try:
                channels.add(Channel.parse(match["number"] + side))
            except InputError:
                continue
        if channels:
            return channels.pop() if len(channels) == 1 else None
    return None


def tune(path: Path, headers: np.ndarray, channel: Channel | None, from_name: bool) -> None:
    """Fill in the channels and centres that ``headers`` lack. The card outranks ``channel``."""
    primary_mhz, center_hz = headers["primary_mhz"], headers["center_hz"]
    lacking = np.isnan(center_hz)
    if channel:
        primary_mhz[primary_mhz == 0] = channel.primary_mhz
    elif (lacking & (primary_mhz == 0)).any():
        _log.warning("%s does not name its channel, so center_hz is NaN; give --channel", path)
    if channel and (others := primary_mhz != channel.primary_mhz).any():
        found = ", ".join(map(str, np.unique(primary_mhz[others])[:8]))
        if others.all() and not from_name:
            raise InputError(f"{path} was recorded on {found} MHz, not {channel.primary_mhz}")
        _log.warning(
            "%s: %d of %d packets were recorded on %s MHz, not %d; the card's word is kept",
            *(path, others.sum(), len(others), found, channel.primary_mhz),
        )
    lacking &= primary_mhz > 0
    center_hz[lacking] = primary_mhz[lacking] * 1e6
    wide = lacking & (headers["width_mhz"] == 40)
    for mhz in np.unique(primary_mhz[wide]).tolist():
        rows = wide & (primary_mhz == mhz)
        if channel and channel.primary_mhz == mhz and channel.width_mhz == 40:
            center_hz[rows] = channel.center_hz
        elif mhz in _UPWARD_MHZ or mhz in _DOWNWARD_MHZ:
            center_hz[rows] += 10e6 if mhz in _UPWARD_MHZ else -10e6
        else:
            center_hz[rows] = np.nan
            _log.warning(
                "%s: HT40 on the primary channel %d MHz can lie on either side, so its centre is "
                "unknown; give --channel %d+ or %d-",
                *(path, mhz, mhz, mhz),
            )
