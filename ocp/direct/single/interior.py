"""Solve a reduced programme by a primal-dual interior-point method (Nocedal and Wright 2006, chapter 19).

IPOPT would need the dense Jacobian of every sample of a cap in every earlier control. A Riccati recursion does not.
"""

from __future__ import annotations

import numpy as np
from threadpoolctl import threadpool_limits

from ocp import tuning
from ocp.direct.single.integration import Shot
from ocp.direct.single.programme import Point, ReducedProblem
from ocp.direct.single.riccati import Riccati
from ocp.numerics.arrays import Array
from ocp.record import Recorder

INTERIOR_ITERATIONS, HALVINGS = 150, 20
GAP_FALL = 0.2  # its first duality gap; on a later mesh, times the last error; each fall
CENTRED = 3  # the gap falls once what is left to gain is within so many gaps
TO_BOUNDARY, DUAL_SPREAD, RESIDUAL_PRICE = (
    0.995,
    100,
    1.5,
)  # the longest step; a dual over its central value; a price over it
EQUALITY_ROOM = 0.1  # of the tolerance, on each side of an equality
LEAST_REGULARISATION, FIRST_REGULARISATION, REGULARISATION_GROWTH = 1e-8, 1e-5, 4


def _longest(values: Array, moves: Array) -> float:
    """Return the longest share of `moves` that keeps `values` well above zero."""
    return float(1 / max((-moves / values).max(initial=0) / TO_BOUNDARY, 1))


class InteriorPoint:
    """Moves a problem's `point`, starting from a duality `gap` that is relative to the objective's size.

    Each finite bound of a variable or a constraint is one inequality ``sign * (value - limit) / unit + slack = 0``.
    """

    def __init__(self, problem: ReducedProblem, gap: float, feasibility: float) -> None:
        self._problem, point, (low, high) = problem, problem.point, problem.bounds
        self._count, self._fixed = len(low), low == high
        room = EQUALITY_ROOM * feasibility * problem.row_sizes * ~problem.inequalities
        lower = np.append(np.where(self._fixed, -np.inf, low), problem.limits[0] - room)
        upper = np.append(np.where(self._fixed, np.inf, high), problem.limits[1] + room)
        limits = np.append(lower, upper)
        kept = np.flatnonzero(np.isfinite(limits))
        self._index, self._limits = kept % len(lower), limits[kept]
        ranges = np.where(np.isfinite(high - low) & ~self._fixed, high - low, problem.ranges)
        self._scale = np.where(kept < len(lower), -1, 1) / np.append(ranges, problem.row_sizes)[self._index]
        self._gap, self._regularisation, push = gap, 0.0, gap * ranges * ~self._fixed
        variables = np.clip(point.variables, low + push, high - push)
        shot = problem.shoot(variables)
        self._slacks = np.maximum(np.abs(self._excess(variables, shot)), gap * (self._index >= self._count))
        known = np.append(-point.gradient, point.weights / problem.size)[self._index] / self._scale
        centred = gap / len(kept) / self._slacks
        self._duals = np.clip(known, centred, DUAL_SPREAD * centred)
        problem.point = problem.differentiate(variables, shot, self._gathered(self._duals)[1] * problem.size)

    def _excess(self, variables: Array, shot: Shot) -> Array:
        offsets = np.append(np.zeros(self._count), self._problem.offsets)[self._index]
        values = np.append(variables, shot.constraints)[self._index]
        return self._scale * (values - self._limits) + np.abs(self._scale) * offsets

    def _gathered(self, values: Array, power: int = 1) -> list[Array]:
        """Add up a value of each inequality, in their own units, for the variables and for the constraints."""
        total = np.bincount(self._index, values * self._scale**power, self._count + len(self._problem.offsets))
        return np.split(total, [self._count])

    def solve(self, accuracy: float, feasibility: float, recorder: Recorder) -> bool:
        """Iterate with one BLAS thread: on blocks this small, NumPy's and SciPy's pools only hinder each other."""
        with threadpool_limits(1, "blas"):
            return self._iterate(accuracy, feasibility, recorder)

    def _iterate(self, accuracy: float, feasibility: float, recorder: Recorder) -> bool:
        """Close the gap to `accuracy` and meet the constraints to `feasibility`. Return whether both were reached."""
        problem, self._gap = self._problem, max(self._gap, accuracy)
        for _ in range(INTERIOR_ITERATIONS):
            recorder.iterations += 1
            point, slacks, duals, barrier = problem.point, self._slacks, self._duals, self._gap / len(self._slacks)
            residual = self._excess(point.variables, point.shot) + slacks
            if (found := self._direction(point, (barrier + duals * residual) / slacks)) is None:
                return False
            step, moves, decrement = found
            slack_moves = -residual - self._scale * np.append(step, moves)[self._index]
            dual_moves = (barrier - duals * slack_moves) / slacks - duals
            share, variables, shot = self._search(step, slack_moves, residual, barrier)
            self._slacks = np.maximum(slacks + share * slack_moves, -self._excess(variables, shot))
            centred = barrier / self._slacks
            duals = duals + _longest(duals, dual_moves) * dual_moves
            self._duals = np.clip(duals, centred / DUAL_SPREAD**2, centred * DUAL_SPREAD**2)
            problem.point = problem.differentiate(variables, shot, self._gathered(self._duals)[1] * problem.size)
            excess = self._excess(variables, shot)
            unsettled = max(decrement, self._duals @ (excess + self._slacks), self._duals @ self._slacks / 2)
            if unsettled <= self._gap <= accuracy and excess.max() <= feasibility:
                return True
            if unsettled <= CENTRED * self._gap:
                self._gap = max(self._gap * GAP_FALL, accuracy)
        return False

    def _direction(self, point: Point, pulls: Array) -> tuple[Array, Array, float] | None:
        """Return Newton's step, its effect on the constraints, and the gain that it promises."""
        problem = self._problem
        (on_variables, on_rows), (diagonal, stiffness) = (
            self._gathered(pulls),
            self._gathered(self._duals / self._slacks, 2),
        )
        slopes = problem.differentiate(point.variables, point.shot, on_rows * problem.size).gradient + on_variables
        slopes[self._fixed], diagonal[self._fixed] = 0, tuning.DIVERGED**2
        model, added = Riccati(problem, point, stiffness), self._regularisation / REGULARISATION_GROWTH
        added *= added > LEAST_REGULARISATION
        while (found := model.solve(slopes, diagonal + added)) is None:
            if (added := max(added * REGULARISATION_GROWTH, FIRST_REGULARISATION)) > tuning.DIVERGED:
                return None
        self._regularisation = added
        return found[0] * ~self._fixed, found[1], float(-slopes @ found[0] / 2)

    def _search(self, step: Array, slack_moves: Array, residual: Array, barrier: float) -> tuple[float, Array, Shot]:
        """Halve the step until it lowers the barrier objective plus the residuals, each weighted above its dual."""
        problem, point = self._problem, self._problem.point
        prices = RESIDUAL_PRICE * (self._duals + barrier / self._slacks)

        def merit(shot: Shot, slacks: Array, left: Array) -> float:
            return float(shot.objective / problem.size - barrier * np.log(slacks).sum() + prices @ np.abs(left))

        share, before = _longest(self._slacks, slack_moves), merit(point.shot, self._slacks, residual)
        for _ in range(HALVINGS):
            variables = point.variables + share * step
            excess = self._excess(variables, shot := problem.shoot(variables))
            slacks = np.maximum(self._slacks + share * slack_moves, -excess)
            # A rise within the gap is let through: the constraints' curvature would otherwise keep steps short.
            if merit(shot, slacks, excess + slacks) <= before + self._gap:
                return share, variables, shot
            share /= 2
        return 0.0, point.variables, point.shot
