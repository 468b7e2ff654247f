"""What a caller may tell an estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass

from bandsplice_capture.errors import InputError

DEFAULT_MAX_RANGE_M = 30.0
LARGEST_MAX_RANGE_M = 450.0
MOST_PATHS = 20
SOLVERS = ("exchange", "scs")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Attributes:
    max_range_m: the target is no farther than this.
    noise_std: noise amplitude per tone, in the units of the CSI; None = estimate it.
    path_count: the number of paths; None = estimate it.
    solver: how ``paper`` solves its semidefinite program.
    last_range_m: the link's previous answer. No built-in method needs it.
    speed_m_s: a known range rate to compensate; None = take it from the sweep.
    """

    max_range_m: float = DEFAULT_MAX_RANGE_M
    noise_std: float | None = None
    path_count: int | None = None
    solver: str = "exchange"
    last_range_m: float | None = None
    speed_m_s: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.max_range_m <= LARGEST_MAX_RANGE_M:
            raise InputError(
                f"the maximum range must be above 0 and at most {LARGEST_MAX_RANGE_M:g} m, "
                f"not {self.max_range_m}"
            )
        if self.noise_std is not None and not 0 < self.noise_std < math.inf:
            raise InputError(f"the noise level must be positive, not {self.noise_std}")
        if self.path_count is not None and not 1 <= self.path_count <= MOST_PATHS:
            raise InputError(f"the path count must be 1 to {MOST_PATHS}, not {self.path_count}")
        if self.solver not in SOLVERS:
            raise InputError(f"unknown solver {self.solver!r}; choose from {', '.join(SOLVERS)}")
        for name in ("last_range_m", "speed_m_s"):
            value = getattr(self, name)
            if value is not None and not math.isfinite(value):
                raise InputError(f"{name} must be finite, not {value}")
