"""The programme in the controls alone, on one mesh.

Controls are linear on each interval and may jump between intervals. Each variable is scaled by the root of the
Hamiltonian's curvature in it, so that the iterations needed depend little on the mesh or on the sizes of the groups.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import (
    control_curvatures,
    hamiltonian,
    integral_bounds,
    jumped,
    multiplier_symbols,
    rates_at,
)
from ocp.canonical.form import Canonical, limits, residuals
from ocp.canonical.structure import control_sizes
from ocp.direct.mesh import numbered_controls
from ocp.direct.single.integration import SAMPLES, Shot, SingleShooting
from ocp.numerics.arrays import Array, finite, inside, paired, sizes, subdivide
from ocp.numerics.batch import gradient
from ocp.numerics.curves import Curve
from ocp.simulation.candidate import Candidate
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales

CAP_SAMPLES = 17  # where a cap is imposed in each step; where a re-simulation is looked at between those

_ENDS = np.array([0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Point:
    """Some variables and their shot, with the constraints' multipliers and the Lagrangian's derivatives.

    The `gradient` is relative to the objective's size.
    """

    variables: Array
    shot: Shot
    weights: Array
    gradient: Array
    costates: Array


class ReducedProblem:
    """The programme on the intervals between `nodes`, integrated on `grid`, and scaled along a `start`.

    Caps are imposed at the start, middle and end of each step or, if `finely`, at many places in between too.

    Attributes
    ----------
    point : Point
        The latest iterate.
    slots, pieces, mixing : array
        The variables of each interval (intervals, 2, controls); the interval of each step; and the weights of that
        interval's two ends at the step's two ends.
    free : array
        The variables that are free initial values.
    offsets : array
        What is added to each constraint's upper and lower excess, so that those match a re-simulation's.
    """

    def __init__(
        self,
        form: Canonical,
        nodes: Array,
        grid: Array,
        rows: tuple[int, ...],
        start: Candidate,
        scales: Scales,
        finely: bool,
    ) -> None:
        self.form, self.nodes, self.grid, self.rows, self.size = form, nodes, grid, rows, start.size
        self._shooting = SingleShooting(form, grid, rows, "linear")
        lower, upper = zip(integral_bounds(form), limits(form.terminal.rows), limits(form.path), strict=True)
        on_states = ca.depends_on(residuals([form.path[row] for row in rows]), form.x)
        self.fractions = np.linspace(0, 1, CAP_SAMPLES if on_states and finely else len(SAMPLES))
        self.interpolation = np.vander(self.fractions, 3) @ np.linalg.inv(np.vander(SAMPLES))
        self._ends = len(form.integral) + len(form.terminal.rows)
        spread = partial(self._shooting.spread, places=len(self.fractions))
        self.limits = spread(*lower), spread(*upper)
        self.row_sizes = spread(scales.integral, scales.terminal, scales.path)
        self.offsets, self.inequalities = np.zeros(len(self.row_sizes)), self.limits[0] < self.limits[1]
        variables = self._lay_variables(start)
        self.bounds = self._low / self.units, self._high / self.units
        self.point = self.differentiate(variables, self.shoot(variables), self._known_multipliers(start.multipliers))

    def by_step(self, values: Array) -> Array:
        """Return the part of a value for each constraint that belongs to the path rows: (steps, places, rows)."""
        steps = len(self.grid) - 1
        return values[self._ends :].reshape(steps, -1 if self.rows else len(SAMPLES), len(self.rows))

    def interpolated(self, values: Array) -> Array:
        """Take the path rows from each step's `SAMPLES` to its `fractions`, along a parabola."""
        return np.append(values[: self._ends], self.interpolation @ self.by_step(values))

    def on_samples(self, weights: Array) -> Array:
        """Return the weights on the `SAMPLES` that have the effect of these on the constraints."""
        return np.append(weights[: self._ends], self.interpolation.T @ self.by_step(weights))

    def _lay_variables(self, start: Candidate) -> Array:
        """Index, bound and scale the values at both ends of each interval; return those of the `start`."""
        form, nodes, times = self.form, self.nodes, inside(self.nodes, _ENDS)
        middles, ends = np.repeat(times.mean(axis=1), 2), np.tile(np.arange(times.size)[:, None], form.nu)
        self.slots = slots = numbered_controls(form, ends, middles).reshape(-1, 2, form.nu)
        self.pieces = np.searchsorted(nodes, (self.grid[1:] + self.grid[:-1]) / 2) - 1
        shares = (np.column_stack([self.grid[:-1], self.grid[1:]]) - nodes[self.pieces, None]) / np.diff(nodes)[
            self.pieces, None
        ]
        self.mixing = np.stack([1 - shares, shares], axis=-1)
        controls = start.controls(times)
        known = start.multipliers
        weights = (
            known.weights(known.costates(times)) if known else np.zeros((*times.shape, form.nx + len(form.integral)))
        )
        curvature = np.abs(
            finite(control_curvatures(form, form.points(times, start.states(times), controls), weights)[1])
        )
        # A linear control has only the curvature that comes through the states, which is of this order.
        through_states = self.size / nodes[-1] / form.nu / control_sizes(form) ** 2
        typical = curvature.mean(axis=(0, 1))
        curvature = np.where(typical > 0, np.maximum(curvature, tuning.SLIVER_SHARE * typical), through_states)
        widths = np.diff(nodes)[:, None, None] / 2
        self.units = np.sqrt(self.size / np.bincount(slots.ravel(), (curvature * widths).ravel()))
        self._low, self._high = np.tile([[-np.inf], [np.inf]], len(self.units))
        bounds = form.control_bounds(middles.reshape(-1, 2))
        np.maximum.at(self._low, slots, bounds[0])
        np.minimum.at(self._high, slots, bounds[1])
        self.ranges = np.zeros(len(self.units))
        self.ranges[slots] = control_sizes(form) / self.units[slots]
        means = np.bincount(slots.ravel(), controls.ravel()) / np.bincount(slots.ravel())
        return np.clip(np.append(means, self._lay_free_initial(start)), self._low, self._high) / self.units

    def _lay_free_initial(self, start: Candidate) -> Array:
        """Add the free initial values after the controls, each in units of its size. Return those of the `start`."""
        form, free = self.form, self.form.free_initial
        values, span = start.states.coefficients[0, 0, free], (form.states.upper - form.states.lower)[free]
        self.units = np.append(self.units, sizes(span[None], sizes(values[None], self.size)))
        self._low = np.append(self._low, form.states.lower[free])
        self._high = np.append(self._high, form.states.upper[free])
        self.free, self.ranges = len(self.ranges) + np.arange(len(values)), np.append(self.ranges, np.ones(len(values)))
        return values

    def _known_multipliers(self, known: Multipliers | None) -> Array:
        if known is None:
            return np.zeros(len(self.row_sizes))
        edges = np.append(
            inside(self.grid, np.append(0, (self.fractions[1:] + self.fractions[:-1]) / 2)).ravel(), self.grid[-1]
        )
        masses = np.array([known.mass_between(row, edges) for row in self.rows]).T
        return np.concatenate([known.integral, known.terminal, masses.ravel()])

    def _values(self, variables: Array) -> Array:
        return (variables * self.units)[self.slots]

    def shoot(self, variables: Array) -> Shot:
        """Integrate under the controls that `variables` stand for."""
        on_steps = self.mixing @ self._values(variables)[self.pieces]
        initial = self.form.initial.copy()
        initial[self.form.free_initial] = (variables * self.units)[self.free]
        shot = self._shooting.shoot(initial, on_steps.reshape(len(on_steps), -1))
        return replace(shot, constraints=self.interpolated(shot.constraints))

    def differentiate(self, variables: Array, shot: Shot, weights: Array) -> Point:
        """Differentiate the objective plus the weighted constraints."""
        costates, by_step = self._shooting.gradient(shot, self.on_samples(weights))
        by_end = self.mixing.transpose(0, 2, 1) @ by_step.reshape(len(by_step), 2, -1)
        by_control = np.bincount(self.slots[self.pieces].ravel(), by_end.ravel())
        slopes = np.append(by_control, costates[0, self.form.free_initial]) * self.units
        return Point(variables.copy(), shot, weights, finite(slopes) / self.size, costates)

    def excess(self) -> Array:
        """Return how far each constraint is past its nearer bound at the latest iterate, without the `offsets`."""
        values = self.point.shot.constraints
        return np.maximum(self.limits[0] - values, values - self.limits[1])

    def candidate(self, name: str) -> Candidate:
        """Return the latest iterate as curves, with its costates and multipliers."""
        form, grid, point, shot = self.form, self.grid, self.point, self.point.shot
        values = np.clip(self._values(point.variables), self._low[self.slots], self._high[self.slots])
        controls = Curve(self.nodes, np.zeros((len(values), 4, form.nu)))
        controls.coefficients[:, 0], controls.coefficients[:, 1] = values[:, 0], values[:, 1] - values[:, 0]
        times = inside(grid, _ENDS)
        points, costates = form.points(times, paired(shot.states), controls(times)), paired(point.costates)
        if pulsed := np.flatnonzero(self._shooting.acting.any(axis=1)).tolist():
            points[pulsed, 0, : form.nx] = jumped(form, points[pulsed, 0], self._shooting.acting[pulsed])
        states = Curve.hermite(grid, points[..., : form.nx], finite(rates_at(form, points)))

        integral, terminal = np.split(point.weights[: self._ends], [len(form.integral)])
        parts = len(self.fractions) - 1
        masses = np.zeros((parts * len(times) + 1, len(form.path)))
        for place in range(parts + 1):
            masses[place : place + parts * len(times) : parts, list(self.rows)] += self.by_step(point.weights)[:, place]
        found = Multipliers(states, integral, terminal, subdivide(grid, parts), masses)
        weights = multiplier_symbols(form), found.weights(costates)
        (slopes,) = form.evaluate("adjoint", lambda: [-gradient(hamiltonian(form), form.x)], points, weights)
        # The reverse pass gives the costates just before a pulse. Those just after it are one step back from the next.
        slopes[pulsed, 0] = slopes[pulsed, 1]
        costates[pulsed, 0] = costates[pulsed, 1] - np.diff(grid)[pulsed, None] * slopes[pulsed, 1]
        found = replace(found, costates=Curve.hermite(grid, costates, finite(slopes)))
        breach = float(((self.excess() + self.offsets) / self.row_sizes).max(initial=0))
        return Candidate(name, states, controls, shot.objective, breach, self.size, multipliers=found)
