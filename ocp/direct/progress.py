"""Judge whether refinement is getting anywhere."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ocp import tuning

MOST_MESHES = 32
MOST_ROUNDS = 400  # a round that only moves switches, or follows a valley, keeps its mesh
FUTILE_MESH = 500  # refinement gives up on a mesh of so many intervals
FUTILE_GROWTH = 20  # if that has grown by this factor without halving the error
CHATTERING_WORK = 25_000  # iterations times intervals; counting work, not seconds, keeps the answer repeatable
PAYING = 3  # refinement pays while two rounds cut the error by this factor, for up to so many times that work
CLEARLY_FINER = 1.2  # a mesh that has grown by this factor can be compared with the one before


@dataclass(frozen=True, eq=False)
class Round:
    """What came of one programme.

    Attributes
    ----------
    size : float
        What the next two are relative to.
    error : float
        The objective's estimated error.
    breach_gain : float
        What the objective gains by breaches between the times at which constraints are imposed.
    """

    intervals: int
    objective: float
    size: float
    error: float
    breach_gain: float


RoundT = TypeVar("RoundT", bound=Round)


class Progress(Generic[RoundT]):
    """The history of one refinement.

    Attributes
    ----------
    best : Round
        The most accurate round so far, counting its `breach_gain` as an error.
    coarser_than_best : Round or None
        The last round before that on a mesh that was clearly coarser.
    """

    best: RoundT
    coarser_than_best: RoundT | None

    def __init__(self) -> None:
        self._intervals: list[int] = []
        self._objectives: list[float] = []
        self._errors: list[float] = []
        self._last: RoundT | None = None
        self._coarser: RoundT | None = None

    def add(self, latest: RoundT) -> None:
        """Note a round."""
        if self._last and latest.intervals > CLEARLY_FINER * self._last.intervals:
            self._coarser = self._last
        error = latest.error + latest.breach_gain
        if not error > min(self._errors, default=np.inf):
            self.best, self.coarser_than_best = latest, self._coarser
        self._intervals.append(latest.intervals)
        self._objectives.append(latest.objective)
        self._errors.append(error)
        self._last = latest

    def _change_since(self, index: int) -> float:
        assert self._last is not None
        return abs(self._last.objective - self._objectives[index]) / self._last.size

    def has_converged(self, tol: float) -> bool:
        """Tell whether the latest round had a finer mesh than the one before, and yet the same J."""
        finer = len(self._intervals) > 1 and self._intervals[-1] > self._intervals[-2]
        return finer and self._change_since(-2) < tuning.AIM * tol

    def is_repeating(self, tol: float) -> bool:
        """Tell whether the latest round has only found again, and no better, what an earlier one on its mesh had."""
        return any(
            intervals == self._intervals[-1]
            and self._change_since(index) < tuning.NEGLIGIBLE_ERROR * tol
            and self._errors[-1] > self._errors[index] - tuning.NEGLIGIBLE_ERROR * tol
            for index, intervals in enumerate(self._intervals[:-1])
        )

    def has_stopped_paying(self, work: int) -> bool:
        """Tell whether much `work` has gone in, for little gain of late, and the best round is nearly good enough."""
        recent, before = min(self._errors[-2:]), min(self._errors[:-2], default=np.inf)
        paying = tuning.DEFAULT_TOL < recent < before / PAYING
        allowed = PAYING * CHATTERING_WORK if paying else CHATTERING_WORK
        return work > allowed and min(recent, before) < tuning.AIM * tuning.CHATTERING_TOL

    def reason_to_give_up(self, tol: float) -> str:
        """Return why to go no further, or nothing."""
        if len(set(self._intervals)) > MOST_MESHES or len(self._intervals) > MOST_ROUNDS:
            return f"{len(self._intervals)} refinements did not get there"
        as_accurate = [
            intervals
            for intervals, error in zip(self._intervals, self._errors, strict=True)
            if self._errors[-1] > max(error / 2, tol)
        ]
        if as_accurate and self._intervals[-1] > max(FUTILE_GROWTH * as_accurate[0], FUTILE_MESH):
            return "finer meshes do not reduce the error"
        return ""
