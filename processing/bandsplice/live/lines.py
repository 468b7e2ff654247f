"""A live run's results as lines of text."""

from __future__ import annotations

from bandsplice.positioning import Position, Tracked


def range_line(tracked: Tracked) -> str:
    """The tracked range, since a moving target shifts a single sweep's."""
    estimate, found = tracked.estimate, tracked.range
    head = f"sweep {estimate.sweep:<5} {estimate.initiator}-{estimate.responder}"
    if found.range_m is None:
        return f"{head}  no range: {found.reason or estimate.reason}"
    line = f"{head}  {found.range_m:7.3f} m"
    if found.range_std_m is not None:
        line += f" +/- {found.range_std_m:.3f}"
    if estimate.includes_hardware_delay:
        line += "  (uncalibrated)"
    return line if found.reliable else f"{line}  DOUBTFUL: {found.reason or estimate.reason}"


def position_words(position: Position) -> str:
    x_m, y_m, z_m = position.xyz_m
    height = f", {z_m:z.2f}" if position.covariance_m2[2, 2] else ""
    words = f"at ({x_m:z.2f}, {y_m:z.2f}{height}) m +/- {position.std_m:.2f}"
    return words if position.reliable else f"{words}  DOUBTFUL: {position.reason}"


def step_line(tracked: Tracked) -> str:
    line = range_line(tracked)
    return f"{line}  |  {position_words(tracked.position)}" if tracked.position else line
