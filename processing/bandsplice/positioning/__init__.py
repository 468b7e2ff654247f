"""Positions from ranges to anchors, and tracks of both over time."""

from bandsplice.positioning.anchors import read_anchors
from bandsplice.positioning.layout import Layout
from bandsplice.positioning.results import Position, Tracked, TrackedRange
from bandsplice.positioning.snapshot import locate
from bandsplice.positioning.tracker import Tracker

__all__ = ["Layout", "Position", "Tracked", "TrackedRange", "Tracker", "locate", "read_anchors"]
