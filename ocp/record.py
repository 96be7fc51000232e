"""What a solve did: every start, attempt and mesh."""

from __future__ import annotations

import logging
import math
import sys
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ocp.io.tables import Table, Tabular

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger("ocp")

OPTIMISERS = {
    "ipopt": "IPOPT",
    "newton": "Newton steps",
    "interior-point": "Riccati interior point",
    "l-bfgs-b": "L-BFGS-B",
    "search": "none confirmed it; this is the search's best policy",
    "sweep": "forward-backward sweep",
}


@dataclass(frozen=True)
class Step:
    """One row of a `Record`. What does not apply is NaN.

    Attributes
    ----------
    stage : {"search", "solve", "refine", "verify"}
    start : str
        The start that the policy came from.
    intervals, iterations : int
        The size of the mesh, and the optimiser's iterations on it.
    objective, error_estimate : float
        In the user's sign; and relative.
    outcome : str
    seconds : float
        Since the solve began.
    """

    stage: str
    start: str
    intervals: int
    iterations: int
    objective: float
    error_estimate: float
    outcome: str
    seconds: float

    def __str__(self) -> str:
        facts = [f"{self.intervals} intervals"] * bool(self.intervals)
        facts += [f"J = {self.objective:.9g}"] * math.isfinite(self.objective)
        facts += [f"error {self.error_estimate:.1e}"] * math.isfinite(self.error_estimate)
        return f"{self.seconds:6.2f} s  {self.stage:6}  from {self.start}: {', '.join([*facts, self.outcome])}"


@dataclass(frozen=True, repr=False)
class Record(Tabular):
    """Every start, attempt and mesh of a solve. It prints as a table.

    Attributes
    ----------
    steps : tuple of Step
    optima : list of float
        The objective of each distinct local optimum that was found, best first. The first is the answer's. The others
        were not refined, and are good to a few percent.
    """

    steps: tuple[Step, ...] = ()
    optima: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.steps)

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each step."""
        import pandas as pd

        return pd.DataFrame(map(vars, self.steps), columns=list(Step.__annotations__))

    def table(self) -> Table:
        """Return the summary that is printed."""
        header = ("stage", "start", "intervals", "iterations", "J", "error", "outcome", "seconds")
        rows = [
            (
                *(step.stage, step.start, step.intervals or "", step.iterations or ""),
                f"{step.objective:.9g}" if math.isfinite(step.objective) else "",
                f"{step.error_estimate:.1e}" if math.isfinite(step.error_estimate) else "",
                *(step.outcome, f"{step.seconds:.2f}"),
            )
            for step in self.steps
        ]
        return Table("Record of the solve", header, rows)


class Recorder:
    """Keeps the record of a solve that is under way, logs each step, and prints it if `verbose`.

    Attributes
    ----------
    iterations : int
        Of all optimisers so far.
    build_seconds : float
        The time spent on setting up.
    """

    def __init__(self, sign: float = 1.0, verbose: bool = False, seconds_so_far: float = 0.0) -> None:
        self._sign, self._verbose, self._started = sign, verbose, time.perf_counter() - seconds_so_far
        self.steps: list[Step] = []
        self.iterations = self._recorded_iterations = 0
        self.build_seconds = seconds_so_far

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.perf_counter() - self._started

    def add(
        self,
        stage: str,
        start: str,
        outcome: str,
        intervals: int = 0,
        objective: float = math.nan,
        error: float = math.nan,
    ) -> None:
        """Record a step, given its objective in the minimising sense."""
        iterations, self._recorded_iterations = self.iterations - self._recorded_iterations, self.iterations
        step = Step(
            stage, start, intervals, iterations, float(self._sign * objective), float(error), outcome, self.seconds
        )
        self.steps.append(step)
        _log.debug("%s", step)
        if self._verbose:
            print(step, file=sys.stderr, flush=True)
