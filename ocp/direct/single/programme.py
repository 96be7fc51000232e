"""The single-shooting programme on one mesh, for the search and for large models alike.

With the states eliminated by integration, it is::

    minimise J(z)    subject to    lower <= c(z) <= upper,    and bounds on z

The constraints c are the integral rows, then the terminal rows, then the path rows at some places in each step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.canonical.evaluation import hamiltonian, integral_bounds, jumped, multiplier_symbols, rates_at
from ocp.canonical.form import Canonical, limits
from ocp.direct.single.integration import Integration, Kind, Shot
from ocp.direct.single.variables import ENDS, Variables
from ocp.numerics.arrays import Array, finite, inside, paired, subdivide
from ocp.numerics.batch import gradient
from ocp.numerics.curves import Curve
from ocp.simulation.candidate import Candidate
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales


@dataclass(frozen=True, eq=False)
class Point:
    """Some variables and their shot, with the constraints' multipliers and the Lagrangian's derivatives.

    The `gradient` is relative to the programme's `size`.
    """

    variables: Array
    shot: Shot
    weights: Array
    gradient: Array
    costates: Array


class Programme:
    """The programme with controls on the intervals between `nodes`, integrated by steps of a `kind` on `grid`.

    The path `rows` are imposed where the steps sample them, or at so many `places` on a polynomial through those.

    Attributes
    ----------
    ends : int
        The number of integral and terminal rows.
    fractions : array
        Where in each step the path rows are imposed.
    size, row_sizes : float and array
        What the objective and the constraints are measured by.
    offsets : array
        What is added to each constraint's upper and lower excess, so that those match a re-simulation's.
    """

    def __init__(
        self, form: Canonical, nodes: Array, grid: Array, rows: tuple[int, ...], kind: Kind, places: int | None = None
    ) -> None:
        self.form, self.grid, self.rows = form, grid, rows
        self._integration = Integration(form, grid, rows, kind)
        self.variables = Variables(form, nodes, grid, linear=kind == "linear")
        self.ends = len(form.integral) + len(form.terminal.rows)
        samples = self._integration.samples
        self.fractions, self._interpolates = np.linspace(0, 1, places) if places else samples, bool(places)
        self.interpolation = np.vander(self.fractions, len(samples)) @ np.linalg.inv(np.vander(samples))
        lower, upper = zip(integral_bounds(form), limits(form.terminal.rows), limits(form.path), strict=True)
        self.limits = self.spread(*lower), self.spread(*upper)
        self.inequalities = self.limits[0] < self.limits[1]
        self.size, self.row_sizes = 1.0, np.ones(len(self.inequalities))
        self.offsets = np.zeros(len(self.inequalities))

    def spread(self, integral: Array, terminal: Array, path: Array) -> Array:
        """Lay out a value for each of the form's rows in the order of the constraints."""
        places = len(self.fractions) * (len(self.grid) - 1)
        return np.concatenate([integral, terminal, np.tile(path[list(self.rows)], places)])

    def sizes_of_rows(self, scales: Scales) -> Array:
        """Return the size of each constraint."""
        return self.spread(scales.integral, scales.terminal, scales.path)

    def by_step(self, values: Array) -> Array:
        """Return the part of a value for each constraint that belongs to the path rows: (steps, places, rows)."""
        places = -1 if self.rows else len(self._integration.samples)
        return values[self.ends :].reshape(len(self.grid) - 1, places, len(self.rows))

    def interpolated(self, values: Array) -> Array:
        """Take the path rows from each step's samples to its `fractions`."""
        if not self._interpolates:
            return values
        return np.append(values[: self.ends], self.interpolation @ self.by_step(values))

    def on_samples(self, weights: Array) -> Array:
        """Return the weights on the samples that have the effect of these on the constraints."""
        if not self._interpolates:
            return weights
        return np.append(weights[: self.ends], self.interpolation.T @ self.by_step(weights))

    def shoot(self, variables: Array, clipped: bool = True) -> Shot:
        """Integrate under what `variables` stand for, which is `clipped` to its bounds."""
        shot = self._integration.shoot(*self.variables.on_steps(variables, clipped))
        return replace(shot, constraints=self.interpolated(shot.constraints)) if self._interpolates else shot

    def differentiate(self, variables: Array, shot: Shot, weights: Array) -> Point:
        """Differentiate the objective plus the weighted constraints."""
        costates, by_step = self._integration.gradient(shot, self.on_samples(weights))
        slopes = self.variables.gradient(variables, costates[0], by_step)
        return Point(variables.copy(), shot, weights, finite(slopes) / self.size, costates)

    def excess(self, shot: Shot) -> Array:
        """Return how far each constraint is past its nearer bound, without the `offsets`."""
        return np.maximum(self.limits[0] - shot.constraints, shot.constraints - self.limits[1])

    def point_near(self, start: Candidate) -> Point:
        """Return the point that comes nearest to a candidate, with its multipliers if it has any."""
        variables = self.variables.nearest(start.states.coefficients[0, 0], start.controls)
        weights = np.zeros(len(self.row_sizes))
        if known := start.multipliers:
            between = np.append(0, (self.fractions[1:] + self.fractions[:-1]) / 2)
            edges = np.append(inside(self.grid, between).ravel(), self.grid[-1])
            masses = np.array([known.mass_between(row, edges) for row in self.rows]).T
            weights = np.concatenate([known.integral, known.terminal, masses.ravel()])
        return self.differentiate(variables, self.shoot(variables), weights)

    def multipliers(self, point: Point, costates: Curve) -> Multipliers:
        """Return a point's multipliers, with these curves for its `costates`."""
        form, steps, weights = self.form, len(self.grid) - 1, self.by_step(point.weights)
        integral, terminal = np.split(point.weights[: self.ends], [len(form.integral)])
        parts = len(self.fractions) - 1  # where a step's last place is the next one's first, their masses are added
        times = subdivide(self.grid, parts) if parts else self.grid[1:]
        stride, masses = max(parts, 1), np.zeros((len(times), len(form.path)))
        for place in range(parts + 1):
            masses[place : place + stride * steps : stride, list(self.rows)] += weights[:, place]
        return Multipliers(costates, integral, terminal, times, masses)

    def candidate(self, name: str, point: Point) -> Candidate:
        """Return a point as curves, with its states and costates to the order of the steps."""
        form, grid, shot, acting = self.form, self.grid, point.shot, self._integration.acting
        controls, times = self.variables.controls(point.variables), inside(grid, ENDS)
        points, costates = form.points(times, paired(shot.states), controls(times)), paired(point.costates)
        if pulsed := np.flatnonzero(acting.any(axis=1)).tolist():
            points[pulsed, 0, : form.nx] = jumped(form, points[pulsed, 0], acting[pulsed])
        states = Curve.hermite(grid, points[..., : form.nx], finite(rates_at(form, points)))

        found = self.multipliers(point, states)
        weights = multiplier_symbols(form), found.weights(costates)
        (slopes,) = form.evaluate("adjoint", lambda: [-gradient(hamiltonian(form), form.x)], points, weights)
        # The reverse pass gives the costates just before a pulse. Those just after it are one step back from the next.
        slopes[pulsed, 0] = slopes[pulsed, 1]
        costates[pulsed, 0] = costates[pulsed, 1] - np.diff(grid)[pulsed, None] * slopes[pulsed, 1]
        found = replace(found, costates=Curve.hermite(grid, costates, finite(slopes)))
        breach = float(((self.excess(shot) + self.offsets) / self.row_sizes).max(initial=0))
        return Candidate(name, states, controls, shot.objective, breach, self.size, multipliers=found)
