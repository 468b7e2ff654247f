"""The channels that hosts may transmit on, from a typed list or from what ``iw`` prints."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import product
from pathlib import Path

from bandsplice.io.textfiles import read_text
from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError

WITHOUT_RADAR = "1-11,36-48,149-165"
# Channel 14 carries no 802.11n, so it gives no CSI.
_NUMBERS = (*range(1, 14), *range(36, 65, 4), *range(100, 145, 4), *range(149, 178, 4))
_SIX_MHZ = range(5955, 7116, 20)
_STANDARD_MHZ = (*(Channel.parse(number).primary_mhz for number in _NUMBERS), *_SIX_MHZ)
# At 5 GHz the standard fixes which channels pair up; at 2.4 GHz any two 20 MHz apart may.
_LOWER_OF_PAIR_MHZ = (
    *_STANDARD_MHZ[:9],
    *(5000 + 5 * number for number in (36, 44, 52, 60, *range(100, 141, 8), 149, 157, 165, 173)),
    *_SIX_MHZ[:-1:2],
)
_IW_LIMIT_BYTES = 1 << 20
_IW_CHANNEL = re.compile(r"([ \t]*)\* ([0-9]{3,5})(?:\.[0-9])? MHz \[ *[0-9]+\]", re.IGNORECASE)
_IW_BARRED = re.compile(r"disabled|no.ir\b|passive|radar", re.IGNORECASE)


def parse_channels(text: str) -> set[Channel]:
    """HT20 channels from numbers, MHz and ranges of either: ``1,6,11,36-48``."""
    channels: set[Channel] = set()
    for item in re.split(r"[\s,;]+", re.sub(r" ?[-\u2013] ?", "-", " ".join(text.split()))):
        if not item:
            continue
        if not re.fullmatch(r"[0-9]{1,4}(-[0-9]{1,4})?", item):
            raise InputError(f"{item!r} is not a channel or a range; write 1,6,11,36-48")
        ends = [Channel.parse(end).primary_mhz for end in item.split("-")]
        inside = [mhz for mhz in _STANDARD_MHZ if ends[0] <= mhz <= ends[-1]]
        if len(ends) == 2 and not inside:
            raise InputError(f"the range {item} holds no channel")
        channels.update(Channel(mhz) for mhz in (inside if len(ends) == 2 else ends))
    if not channels:
        raise InputError("the list of channels is empty")
    return channels


def with_ht40(channels: Iterable[Channel]) -> set[Channel]:
    """Add every standard HT40 pair of which both halves are there."""
    found = set(channels)
    pairs = [mhz for mhz in _LOWER_OF_PAIR_MHZ if {Channel(mhz), Channel(mhz + 20)} <= found]
    return found | {Channel(mhz, "HT40+") for mhz in pairs}


def with_wide(channels: Iterable[Channel]) -> set[Channel]:
    """Add every standard channel of 80 MHz or more of which all the 20 MHz parts are there."""
    found = set(channels)
    for mhz, width_mhz in product(_STANDARD_MHZ, (80, 160, 320)):
        with suppress(InputError):
            wide = Channel(mhz, f"/{width_mhz}")
            lowest = wide.center_hz == 1e6 * (mhz - 10 + width_mhz / 2)
            if lowest and found >= set(map(Channel, range(mhz, mhz + width_mhz, 20))):
                found.add(wide)
    return found


def read_iw(path: Path) -> set[Channel]:
    """Channels fit for injection, from ``iw phy PHY info`` or ``iw phy PHY channels``."""
    lines = read_text(path, _IW_LIMIT_BYTES).expandtabs().splitlines()
    flags: dict[int, list[str]] = {}
    current: list[str] = []
    depth = 0
    for line in filter(str.strip, lines):
        if match := _IW_CHANNEL.match(line):
            if int(match[2]) in flags:
                raise InputError(
                    f"{path} lists {match[2]} MHz twice; save `iw phy PHY info` for one card"
                )
            depth, current = len(match[1]), [line]
            flags[int(match[2])] = current
        elif len(line) - len(line.lstrip()) > depth:
            current.append(line)
        else:
            current = []
    if not flags:
        raise InputError(f"{path} lists no channels; save the output of `iw phy PHY info` in it")
    said = {mhz: "\n".join(flags[mhz]).upper() for mhz in _STANDARD_MHZ if mhz in flags}
    usable = with_ht40(Channel(mhz) for mhz, text in said.items() if not _IW_BARRED.search(text))
    narrow = {mhz for mhz, text in said.items() if "WIDTHS:" in text and "HT40+" not in text}
    return {c for c in usable if c.width == "HT20" or c.primary_mhz not in narrow}


def within(channels: Iterable[Channel], allowed: set[Channel]) -> list[Channel]:
    """Those of ``channels`` that occupy the same band as an allowed one."""
    bands = {(channel.center_hz, channel.width_mhz) for channel in allowed}
    return [channel for channel in channels if (channel.center_hz, channel.width_mhz) in bands]
