"""The Pareto frontier of two outcomes.

Its ends minimise each outcome alone. A point between two others minimises one outcome under a bound on the other
(Haimes, Lasdon and Wismer, IEEE Trans. Syst. Man Cybern. 1, 1971), which also reaches where the frontier is not convex.
The bounds are chosen to spread the points evenly along it. A constraint cannot bound a mean over scenarios, so there a
point minimises the weighted sum that is equal at its two neighbours (Aneja and Nair, Manage. Sci. 25, 1979).
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import pandas as pd

from ocp import tuning
from ocp.errors import AccuracyWarning, ModelError, SolveError, warn
from ocp.modeling import checks
from ocp.modeling.outcomes import bounding, chosen_outcome, outcomes_of
from ocp.modeling.problem import Problem, as_problem
from ocp.modeling.spec import Outcome
from ocp.numerics.arrays import Array
from ocp.results.solution import Solution
from ocp.solving.solver import optimum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TIE_WEIGHT = 1e-3  # on the other outcome at an end, with both scaled by the frontier's extent
SAME_POINT = 4  # times the tolerance: a smaller relative difference is the solver's error
SLACK = 1e-3  # of the distance between two neighbours: a bound with so much room does not bind
ATTEMPTS = 2  # solves for each point, at most


def minimising(problem: Problem, weights: Sequence[tuple[float, Outcome]]) -> Problem:
    """Return a problem whose objective is a weighted sum of outcomes, with no effort. One of them may be a peak."""
    twin = copy.copy(problem)
    spec, sums = twin.spec, {"total": ca.SX(0), "final": ca.SX(0)}
    spec.outcomes, spec.peak = dict(outcomes_of(problem.model.spec, problem.spec)), ca.SX(0, 1)
    for weight, item in weights:
        if item.kind == "peak":
            spec.peak = weight * item.expression
        else:
            sums[item.kind] += weight * ca.sum1(item.expression)
    spec.sign, spec.running, spec.terminal, spec.has_objective = 1.0, sums["total"], sums["final"], True
    spec.effort = spec.final_effort = ca.SX(0)
    spec.scenarios = spec.scenarios and replace(spec.scenarios, level=0.0)  # an outcome is a mean
    return twin


class _Frontier:
    """The solutions so far that no other dominates, in rising order of the first outcome."""

    def __init__(self, problem: Problem, names: tuple[str, str], options: Mapping[str, Any]) -> None:
        outcomes = outcomes_of(problem.model.spec, problem.spec)
        self._problem, self._names, self._options = problem, names, options
        self._outcomes = [chosen_outcome(outcomes, name) for name in names]
        self._can_weigh = any(item.kind != "peak" for item in self._outcomes)
        if problem.spec.scenarios and not self._can_weigh:
            raise ModelError("Over scenarios, only one of the two outcomes may be a peak.")
        self._tol = SAME_POINT * (options.get("tol") or tuning.DEFAULT_TOL)
        self._empty: set[tuple[Solution, Solution]] = set()  # neighbours between which nothing was found
        self.solutions: list[Solution] = []
        self.failures: list[str] = []

    def values(self, solutions: Sequence[Solution]) -> Array:
        return np.array([[item.outcomes[name] for name in self._names] for item in solutions])

    def _solved(self, problem: Problem, guess: Solution | None = None) -> Solution:
        return optimum(problem, **{**self._options, **({"guess": guess} if guess else {})})

    def find_ends(self) -> None:
        """Minimise each outcome, and then the other as far as that costs nothing."""
        ends = [self._solved(minimising(self._problem, [(1.0, item)])) for item in self._outcomes]
        values = self.values(ends)
        self._noise, extents = self._tol * np.abs(values).max(axis=0), np.ptp(values, axis=0)
        for own, other in ((0, 1), (1, 0)) if self._can_weigh and (extents > self._noise).all() else ():
            weights = [(1.0, self._outcomes[own]), (TIE_WEIGHT * extents[own] / extents[other], self._outcomes[other])]
            try:
                found = self._solved(minimising(self._problem, weights), ends[own])
            except SolveError as error:
                self.failures.append(f"At the least {self._names[own]}, {self._names[other]} may be too large. {error}")
                continue
            change = self.values([found])[0] - values[own]
            if change[own] <= self._noise[own] and change[other] < -TIE_WEIGHT * extents[other]:
                ends[own] = found
        for end in ends:
            self._add(end)

    def _add(self, solution: Solution) -> bool:
        """Keep a solution unless another is as good in both outcomes, and drop any that it is as good as."""
        gains = self.values(self.solutions).reshape(-1, 2) - self.values([solution])
        if (gains <= self._noise).all(axis=1).any():
            return False
        is_kept = (gains < -self._noise).any(axis=1) & (gains < 0).any(axis=1)
        kept = [item for item, keeps in zip(self.solutions, is_kept, strict=True) if keeps]
        self.solutions = sorted([*kept, solution], key=lambda item: item.outcomes[self._names[0]])
        return True

    def add_point(self, points: int) -> bool:
        """Solve where a point is most lacking. Tell whether there was any such place."""
        values, pairs = self.values(self.solutions), list(pairwise(self.solutions))
        steps = np.abs(np.diff(values, axis=0)) / np.ptp(values, axis=0).clip(tuning.SMALLEST_VALUE)
        lengths = np.linalg.norm(steps, axis=1) * [pair not in self._empty for pair in pairs]
        if not lengths.any():
            return False
        parts = np.ones(len(pairs), dtype=int)
        for _ in range(points - len(self.solutions)):
            parts[(lengths / parts).argmax()] += 1
        place = int(parts.argmax())
        pair, bounded = pairs[place], int(steps[place].argmax())
        shares = [parts[place] // 2 / parts[place]]
        if not self._problem.spec.scenarios:  # a frontier with gaps may have its next point just short of the far end
            gap = np.ptp(self.values(pair)[:, bounded])
            margin = min(max(SLACK, 2 * self._noise[bounded] / gap), 0.5)
            shares.append(margin if bounded else 1 - margin)
        try:
            is_added = any(self._add(self._between(pair, share, bounded)) for share in shares)
        except SolveError as error:
            self.failures.append(str(error))
            is_added = False
        if not is_added:
            self._empty.add(pair)
        return True

    def _between(self, pair: tuple[Solution, Solution], share: float, bounded: int) -> Solution:
        """Solve for a point a `share` of the way between two, as measured by the outcome that is to be `bounded`."""
        ends = self.values(pair)
        if self._problem.spec.scenarios:
            weights = [1.0, (ends[1, 0] - ends[0, 0]) / (ends[0, 1] - ends[1, 1])]
            return self._solved(minimising(self._problem, list(zip(weights, self._outcomes, strict=True))))
        upper = float(ends[0, bounded] + share * (ends[1, bounded] - ends[0, bounded]))
        found = self._least(1 - bounded, upper)
        if found.objective >= ends[bounded, 1 - bounded]:  # the neighbour within the bound is a policy to beat
            found = self._least(1 - bounded, upper, pair[bounded])
        reached = self.values([found])[0]
        if reached[bounded] > upper - SLACK * np.ptp(ends[:, bounded]):
            return found
        # The bound does not bind, as on levels. So other policies may be as good, and further within it.
        other = self._least(bounded, reached[1 - bounded] + self._noise[1 - bounded] / 2, found)
        return other if other.objective < reached[bounded] else found

    def _least(self, own: int, upper: float, guess: Solution | None = None) -> Solution:
        """Minimise one outcome while the other is at most `upper`."""
        problem = minimising(self._problem, [(1.0, self._outcomes[own])])
        problem.spec.constraints[f"bound on {self._names[1 - own]}"] = bounding(self._outcomes[1 - own], float(upper))
        return self._solved(problem, guess)


def trade_off(problem: Problem, first: str, second: str, points: int = 7, **options: Any) -> pd.DataFrame:
    """Find policies for which neither of two outcomes can fall unless the other rises.

    Parameters
    ----------
    problem : Problem
        Its constraints and restrictions hold. Its objective and its effort are set aside.
    first, second : str
        Outcomes, both to be small. Over scenarios they are means, and only the convex part of the frontier is found.
    points : int
        How many to spread along the frontier, with its two ends. If it has fewer, a warning says so.
    **options
        For `solve`.

    Returns
    -------
    pandas.DataFrame
        The two outcomes and each ``solution``, in rising order of the first. `plot_trade_off` draws it.
    """
    if checks.count(points, "points") < 2:
        raise ModelError("A frontier needs at least 2 points: its ends.")
    if first == second:
        raise ModelError(f"A trade-off is between two outcomes, but both are {first!r}.")
    frontier = _Frontier(as_problem(problem), (first, second), options)
    frontier.find_ends()
    for _ in range(ATTEMPTS * points):
        if len(frontier.solutions) >= points or not frontier.add_point(points):
            break
    for failure in frontier.failures[: tuning.MOST_LISTED]:
        warn(f"A solve for the frontier failed. {failure}", AccuracyWarning)
    if (count := len(frontier.solutions)) == 1:
        warn(f"One policy gives the least {first} and the least {second}, so there is no trade-off.")
    elif count < points:
        warn(f"Only {count} distinct points were found on the frontier of {first} and {second}.")
    table = pd.DataFrame(frontier.values(frontier.solutions), columns=[first, second])
    table["solution"] = pd.Series(frontier.solutions, dtype=object)
    return table


def plot_trade_off(table: pd.DataFrame, *, axes: Axes | None = None) -> Figure:
    """Plot the result of `trade_off`, with each point numbered by its row."""
    from ocp.io import figures

    if "solution" not in getattr(table, "columns", ()) or not len(table):
        raise ModelError("Expected the table that ocp.trade_off returns.")
    first, second = table.columns[:2]
    figure, (panel,) = figures.panels(1, axes)
    panel.plot(table[first], table[second], "o-", color=figures.BLUE, markersize=4)
    for row, point in zip(table.index, table[[first, second]].to_numpy(), strict=True):
        panel.annotate(str(row), point, (4, 4), textcoords="offset points", fontsize=figures.FONT - 1)
    labels = table["solution"].iloc[0].outcome_labels
    panel.margins(0.08)
    figures.finish(panel, labels.get(first, first), labels.get(second, second))
    return figure
