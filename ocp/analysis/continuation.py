"""Follow a strain's endemic states as one parameter changes, by pseudo-arclength continuation (Keller 1977).

Each step goes a way along the branch's tangent t, and Newton's method returns to ``G(z) = 0`` within the plane that is
normal to t, which passes round a fold. The infected states enter z as logarithms and G per head, so the disease-free
state is no solution, and the branch can start at a vanishing amount of infection.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ocp.analysis import disease_free
from ocp.analysis.centre_manifold import Onset
from ocp.analysis.field import Field, implied_equations
from ocp.errors import ModelError
from ocp.numerics.arrays import Array

FIRST_AMOUNT = 1e-9  # relative: the most that the first point moves a state or the parameter
LONGEST_STEP, SHORTEST_STEP = 1.0, 1e-6  # in the logarithm of an infected state
STATE_UNIT = 0.1  # the share of its population by which another state moves in the longest step
PARAMETER_UNIT = 0.3  # likewise for the parameter's logarithm, or its share of a control's range
MOST_POINTS, MOST_CORRECTIONS = 600, 8
CONVERGED = 1e-9
LEAST_COSINE = 0.95  # between one tangent and the next
DIFFERENCE = 1e-6  # in the parameter's coordinate


class BranchLostError(Exception):
    """No step along the branch converges."""


@dataclass(frozen=True, eq=False)
class Point:
    """An endemic state at one `value` of the parameter, with its coordinates and the tangent in those."""

    value: float
    state: Array
    coordinates: Array
    tangent: Array
    is_fold: bool = False


class Branch:
    """The endemic states that grow from an onset, as the parameters at the positions `varied` change together.

    The parameter's coordinate is its logarithm, unless it has a `span` to be measured by.
    """

    def __init__(self, onset: Onset, varied: list[int], span: float | None = None) -> None:
        self._onset, self._varied, field = onset, varied, onset.found.field
        self.critical = float(field.form.values[varied[0]])
        self._span = span or (None if self.critical else 1.0)
        self._members, self._logs = onset.members, np.isin(onset.members, field.infected)
        resting = np.abs(onset.found.state[onset.members])
        self._units = STATE_UNIT * np.where(resting > 0, resting, resting.max() or field.typical.max())
        self._implied = implied_equations(onset.totals)

    def _value(self, coordinate: float) -> float:
        shift = PARAMETER_UNIT * coordinate
        return self.critical + self._span * shift if self._span else self.critical * math.exp(shift)

    def _state(self, coordinates: Array) -> Array:
        state = self._onset.found.state.copy()
        state[self._members] = np.where(
            self._logs, np.exp(coordinates[:-1] * self._logs), coordinates[:-1] * self._units
        )
        return state

    def field_at(self, value: float) -> Field:
        """Return the field at one value of the parameter."""
        field = self._onset.found.field
        values = field.form.values.copy()
        values[self._varied] = value
        return field.with_numbers(values)

    def _residual(self, field: Field, state: Array, rates: Array) -> Array:
        members = self._members
        residual = rates[members] / np.where(self._logs, state[members], 1)
        if self._implied:
            start = disease_free.start_of(field, self._onset.found.free.given, self._onset.found.free.absent)
            residual[self._implied] = self._onset.totals @ (state - start)[members]
        return residual

    def _linearised(self, coordinates: Array) -> tuple[Array, Array]:
        """Return G and its Jacobian, each row scaled to a largest entry of 1."""
        members, state = self._members, self._state(coordinates)
        here, beside = (self.field_at(self._value(coordinates[-1] + shift)) for shift in (0, DIFFERENCE))
        rates, jacobian = here(state)
        residual = self._residual(here, state, rates)
        heads = np.where(self._logs, state[members], 1)
        slopes = (jacobian[np.ix_(members, members)] - np.diag(self._logs * rates[members] / heads)) / heads[:, None]
        slopes[self._implied] = self._onset.totals
        by_parameter = (self._residual(beside, state, beside.rates_at(state)) - residual) / DIFFERENCE
        matrix = np.column_stack([slopes * np.where(self._logs, state[members], self._units), by_parameter])
        heights = np.abs(matrix).max(axis=1)
        return residual / heights, matrix / heights[:, None]

    def _corrected(self, guess: Array, tangent: Array) -> Point | None:
        """Return the point of the branch in the plane through `guess` that is normal to `tangent`."""
        coordinates, forward = guess.copy(), np.eye(len(guess))[-1]
        for _ in range(MOST_CORRECTIONS):
            try:
                with np.errstate(all="ignore"):
                    residual, matrix = self._linearised(coordinates)
                    sides = np.column_stack([np.append(-residual, 0), forward])
                    step, turned = np.linalg.solve(np.vstack([matrix, tangent]), sides).T
            except (np.linalg.LinAlgError, OverflowError, ModelError):
                return None
            if not np.abs(step).max() < 2 * LONGEST_STEP:
                return None
            coordinates += step
            if np.abs(step).max() < CONVERGED:
                return Point(self._value(coordinates[-1]), self._state(coordinates), coordinates, turned)
        return None

    def _ahead(self, point: Point, length: float) -> Point | None:
        tangent = point.tangent / np.abs(point.tangent).max()
        found = self._corrected(point.coordinates + length * tangent, tangent)
        if found is None or 1 / np.linalg.norm(found.tangent) / np.linalg.norm(tangent) < LEAST_COSINE:
            return None
        return found

    def first(self) -> Point:
        """Return a point so near the onset that the centre manifold describes it."""
        onset, members, logs = self._onset, self._members, self._logs
        moves = np.abs(onset.direction[members] / self._units * STATE_UNIT).max()
        shift = abs(onset.a / (2 * onset.b * (self._span or self.critical))) if onset.b else 0.0
        state = onset.found.state + onset.direction * FIRST_AMOUNT / max(moves, shift if math.isfinite(shift) else 0)
        field = onset.found.field
        for _ in members:  # a class that only two infections together feed starts where its inflow and outflow balance
            if not (unfed := members[logs & (state[members] <= 0)]).size:
                break
            rates, jacobian = field(state)
            state[unfed] = -rates[unfed] / np.diag(jacobian)[unfed]
        with np.errstate(all="ignore"):
            coordinates = np.append(np.where(logs, np.log(state[members]), state[members] / self._units), 0)
        point = self._corrected(coordinates, np.append(logs & (onset.direction[members] > 0), 0.0))
        if point is None:
            raise BranchLostError
        return point

    def points(self) -> Iterator[Point]:
        """Yield points from the onset on, with each fold among them, until a compartment would be negative.

        Raises
        ------
        BranchLostError
        """
        point, length, field = self.first(), LONGEST_STEP, self._onset.found.field
        for _ in range(MOST_POINTS):
            yield point
            while (following := self._ahead(point, length)) is None:
                length /= 3
                if length < SHORTEST_STEP:
                    raise BranchLostError
            has_left = abs(point.coordinates[-1]) > FIRST_AMOUNT  # before that, a turn is rounding error
            if has_left and point.tangent[-1] * following.tangent[-1] < 0:
                yield self._fold(point, length)
            noise = CONVERGED * self._units.max()
            if field.negative(np.where(np.abs(following.state) > noise, following.state, 0)):
                return
            point, length = following, min(2 * length, LONGEST_STEP)
        raise BranchLostError

    def _fold(self, before: Point, length: float) -> Point:
        """Return the point, within `length` of another, at which the parameter turns back."""
        from scipy.optimize import brentq

        def at(distance: float) -> Point:
            if (point := self._ahead(before, distance)) is None:
                raise BranchLostError
            return point

        def turning(distance: float) -> float:
            return float((at(distance) if distance else before).tangent[-1])

        return replace(at(brentq(turning, 0, length, xtol=CONVERGED)), is_fold=True)

    def slope(self, point: Point) -> float:
        """Return the change in the parameter for a relative change in the sum of the infected states, at a point."""
        infected = point.state[self._members][self._logs]
        growth = infected @ point.tangent[:-1][self._logs] / infected.sum()
        return float(PARAMETER_UNIT * (self._span or point.value) * point.tangent[-1] / growth)
