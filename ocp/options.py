"""The checked options of a solve."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ocp import tuning

RESIMULATION_SHARE = 2e-2  # of the tolerance
TIGHTEST_FEASIBILITY = 1e-9  # a re-simulation cannot confirm a constraint more closely


@dataclass(frozen=True)
class Options:
    """See `ocp.solve`. `strict` says that the user gave `tol`.

    A cross-check sets the last two: another `seed` gives other starts, and the sweep gives up after `most_sweeps`.
    """

    method: str = "auto"
    tol: float = tuning.DEFAULT_TOL
    strict: bool = True
    intervals: int | None = None
    hold: float | None = None
    starts: int | None = None
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    most_sweeps: float = math.inf

    @property
    def feasibility(self) -> float:
        """The violation allowed of a constraint, relative to its size."""
        return max(self.tol if self.strict else tuning.DEFAULT_TOL, TIGHTEST_FEASIBILITY)

    @property
    def rtol(self) -> float:
        """The tolerance of the re-simulation."""
        return RESIMULATION_SHARE * min(max(self.tol, tuning.TIGHTEST_RTOL / RESIMULATION_SHARE), tuning.DEFAULT_TOL)
