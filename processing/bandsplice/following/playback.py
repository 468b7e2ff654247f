"""A recording's sweeps and dwells through the follower, one at a time."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from itertools import groupby

import numpy as np

from bandsplice.calibration import Calibration
from bandsplice.following.follower import Follower, Output
from bandsplice.following.link import Followed
from bandsplice.model.table import PacketTable
from bandsplice.positioning.playback import EstimateAll, estimated, in_time_order
from bandsplice_capture.errors import InputError


def played(
    tables: Iterable[PacketTable],
    estimate_all: EstimateAll,
    follower: Follower,
    dwells: Callable[[PacketTable], bool],
) -> Generator[Output, None, None]:
    """Each run of sweeps is estimated apart, so that no dwells pile up behind the next sweep."""
    for dwelling, run in groupby(tables, dwells):
        if dwelling:
            yield from map(follower.add, run)
            continue
        with closing(estimated(run, estimate_all)) as steps:
            for step in in_time_order(steps):
                yield follower.update(step.tracked.estimate, step.packets)
    yield follower.finish()


def followed_rows(
    tables: Iterable[PacketTable],
    estimate_all: EstimateAll,
    calibrations: Sequence[Calibration],
    source: str,
    note: Callable[[str], None] = lambda text: None,
) -> Generator[Followed, None, None]:
    """Every link's rows. Here a table on one channel is a dwell however short it is.

    Raises:
        InputError: at the end, if there was nothing to follow.
    """
    ways: set[bool] = set()
    count = 0

    def on_one_channel(packets: PacketTable) -> bool:
        if one := not np.ptp(packets.center_hz):
            ways.update(packets.reverse.tolist())
        return one

    follower = Follower(calibrations=calibrations)
    with closing(played(tables, estimate_all, follower, on_one_channel)) as outputs:
        for output in outputs:
            for text in (text for step in output.steps for text in step.tracked.estimate.notes):
                note(text)
            count += len(output.rows)
            yield from output.rows
    if not count:
        cause = (
            "it holds only sweeps; following takes many exchanges on one channel",
            "its packets go one way only; following takes both the probes and their replies",
            "no probe and its reply both hold CSI and a time",
        )[len(ways)]
        raise InputError(f"{source} cannot be followed: {cause}")
