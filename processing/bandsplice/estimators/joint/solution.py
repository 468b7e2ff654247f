"""What either model hands back for one antenna pair."""

from __future__ import annotations

from dataclasses import dataclass

from bandsplice.estimators.joint.doubts import Doubt
from bandsplice.model.result import Path, Response


@dataclass(frozen=True)
class Candidate:
    """A first-path delay. ``cost`` is its negative log likelihood, without the range prior."""

    delay_s: float
    std_s: float
    cost: float


@dataclass(frozen=True, eq=False)
class Solution:
    """Paths and response belong to the first candidate. With none, they start at delay 0."""

    candidates: list[Candidate]
    paths: tuple[Path, ...]
    response: Response
    resolution_s: float
    doubts: tuple[Doubt, ...] = ()
    notes: tuple[str, ...] = ()
