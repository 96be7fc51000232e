"""Solve a single-shooting programme by a primal-dual interior-point method (Nocedal and Wright 2006, chapter 19).

With inequalities ``c + s = 0``, slacks s, duals y and a barrier mu, each step solves::

    (H + A' diag(y / s) A) dz = -gradient of J - A' (mu + y (c + s)) / s

where A is the Jacobian of c. IPOPT would need A itself, which is dense: every sample of a cap depends on every earlier
control. A Riccati recursion does not.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.single.integration import Shot
from ocp.direct.single.programme import Point, Programme
from ocp.direct.single.riccati import Riccati
from ocp.numerics.arrays import Array
from ocp.numerics.threads import one_blas_thread
from ocp.record import Recorder

MOST_ITERATIONS = 150
MOST_HALVINGS = 20  # of one step
GAP_FALL = 0.2  # the factor by which the duality gap falls
CENTRED = 3  # it falls once what is left to gain is within so many gaps
TO_BOUNDARY = 0.995  # the share of the way to a bound that a step may go
DUAL_SPREAD = 100  # the most that a first dual may be over its central value; later ones may be off by its square
RESIDUAL_PRICE = 1.5  # the weight of a residual in the line search, over its dual
EQUALITY_ROOM = 0.1  # of the tolerance, on each side of an equality
# What is added to the Hessian's diagonal where that is not convex.
LEAST_REGULARISATION, FIRST_REGULARISATION, MOST_REGULARISATION = 1e-8, 1e-5, 1e12
REGULARISATION_GROWTH = 4
_PINNED = 1e24  # on the diagonal, it fixes a variable


def _longest(values: Array, moves: Array) -> float:
    """Return the longest share of `moves` that keeps `values` well above zero."""
    return float(1 / max((-moves / values).max(initial=0) / TO_BOUNDARY, 1))


class InteriorPoint:
    """Moves a `point`, starting from a duality `gap` that is relative to the objective's size.

    Each finite bound of a variable or a constraint is one inequality ``sign * (value - limit) / unit + slack = 0``.
    """

    name = "interior-point"

    def __init__(self, programme: Programme, point: Point, gap: float, feasibility: float) -> None:
        self._programme, (low, high) = programme, programme.variables.bounds
        self._count, self._fixed = len(low), low == high
        room = EQUALITY_ROOM * feasibility * programme.row_sizes * ~programme.inequalities
        lower = np.append(np.where(self._fixed, -np.inf, low), programme.limits[0] - room)
        upper = np.append(np.where(self._fixed, np.inf, high), programme.limits[1] + room)
        limits = np.append(lower, upper)
        kept = np.flatnonzero(np.isfinite(limits))
        self._index, self._limits = kept % len(lower), limits[kept]
        ranges = programme.variables.ranges
        ranges = np.where(self._fixed, ranges, np.minimum(high - low, ranges))
        self._scale = np.where(kept < len(lower), -1, 1) / np.append(ranges, programme.row_sizes)[self._index]
        self._gap, self._regularisation, push = gap, 0.0, gap * ranges * ~self._fixed
        variables = np.clip(point.variables, low + push, high - push)
        shot = programme.shoot(variables)
        self._slacks = np.maximum(np.abs(self._excess(variables, shot)), gap * (self._index >= self._count))
        known = np.append(-point.gradient, point.weights / programme.size)[self._index] / self._scale
        centred = gap / len(kept) / self._slacks
        self._duals = np.clip(known, centred, DUAL_SPREAD * centred)
        self.point = programme.differentiate(variables, shot, self._gathered(self._duals)[1] * programme.size)

    def _excess(self, variables: Array, shot: Shot) -> Array:
        offsets = np.append(np.zeros(self._count), self._programme.offsets)[self._index]
        values = np.append(variables, shot.constraints)[self._index]
        return self._scale * (values - self._limits) + np.abs(self._scale) * offsets

    def _gathered(self, values: Array, power: int = 1) -> list[Array]:
        """Add up a value of each inequality, in their own units, for the variables and for the constraints."""
        total = np.bincount(self._index, values * self._scale**power, self._count + len(self._programme.offsets))
        return np.split(total, [self._count])

    def solve(self, accuracy: float, feasibility: float, recorder: Recorder) -> bool:
        """Iterate with one BLAS thread: on blocks this small, NumPy's and SciPy's pools only hinder each other."""
        with one_blas_thread():
            return self._iterate(accuracy, feasibility, recorder)

    def _iterate(self, accuracy: float, feasibility: float, recorder: Recorder) -> bool:
        """Close the gap to `accuracy` and meet the constraints to `feasibility`. Return whether both were reached."""
        programme, self._gap = self._programme, max(self._gap, accuracy)
        for _ in range(MOST_ITERATIONS):
            recorder.iterations += 1
            point, slacks, duals, barrier = self.point, self._slacks, self._duals, self._gap / len(self._slacks)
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
            self.point = programme.differentiate(variables, shot, self._gathered(self._duals)[1] * programme.size)
            excess = self._excess(variables, shot)
            left_to_gain = max(decrement, self._duals @ (excess + self._slacks), self._duals @ self._slacks / 2)
            if left_to_gain <= self._gap <= accuracy and excess.max() <= feasibility:
                return True
            if left_to_gain <= CENTRED * self._gap:
                self._gap = max(self._gap * GAP_FALL, accuracy)
        return False

    def _direction(self, point: Point, pulls: Array) -> tuple[Array, Array, float] | None:
        """Return Newton's step, its effect on the constraints, and the gain that it promises."""
        programme = self._programme
        on_variables, on_rows = self._gathered(pulls)
        diagonal, stiffness = self._gathered(self._duals / self._slacks, 2)
        slopes = programme.differentiate(point.variables, point.shot, on_rows * programme.size).gradient + on_variables
        slopes[self._fixed], diagonal[self._fixed] = 0, _PINNED
        model, added = Riccati(programme, point, stiffness), self._regularisation / REGULARISATION_GROWTH
        if added <= LEAST_REGULARISATION:
            added = 0.0
        while (found := model.solve(slopes, diagonal + added)) is None:
            if (added := max(added * REGULARISATION_GROWTH, FIRST_REGULARISATION)) > MOST_REGULARISATION:
                return None
        self._regularisation = added
        return found[0] * ~self._fixed, found[1], float(-slopes @ found[0] / 2)

    def _search(self, step: Array, slack_moves: Array, residual: Array, barrier: float) -> tuple[float, Array, Shot]:
        """Halve the step until it lowers the barrier objective plus the residuals, each weighted above its dual."""
        programme, point = self._programme, self.point
        prices = RESIDUAL_PRICE * (self._duals + barrier / self._slacks)

        def merit(shot: Shot, slacks: Array, left: Array) -> float:
            return float(shot.objective / programme.size - barrier * np.log(slacks).sum() + prices @ np.abs(left))

        share, before = _longest(self._slacks, slack_moves), merit(point.shot, self._slacks, residual)
        for _ in range(MOST_HALVINGS):
            variables = point.variables + share * step
            excess = self._excess(variables, shot := programme.shoot(variables))
            slacks = np.maximum(self._slacks + share * slack_moves, -excess)
            # A rise within the gap is let through: the constraints' curvature would otherwise keep steps short.
            if merit(shot, slacks, excess + slacks) <= before + self._gap:
                return share, variables, shot
            share /= 2
        return 0.0, point.variables, point.shot
