"""How far a policy, with its costates and multipliers, is from meeting Pontryagin's conditions."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical import nonsmooth
from ocp.canonical.evaluation import control_curvatures, hamiltonian, integral_bounds, jump_map, multiplier_symbols
from ocp.canonical.form import Canonical, limits, residuals
from ocp.canonical.structure import linear_controls
from ocp.derivation.laws import Minimiser
from ocp.numerics.arrays import Array, finite, merge_times, nearest, sizes, subdivide
from ocp.numerics.batch import Batch, column, dense, gradient
from ocp.numerics.curves import Curve, quadrature
from ocp.numerics.integrator import Integrator
from ocp.simulation.estimates import Multipliers, objective_size
from ocp.simulation.feasibility import Scales, path_values
from ocp.simulation.trajectory import Trajectory

_WINDOW_INTERVALS = 6  # over which dH/du is averaged on a constrained arc
_KINK_WIDTH = 1e-6  # of the horizon: over which a mass at a kink is spread
_TOUCH_PARTS = 8  # into which an interval is split where a path constraint only touches its bound


class Residuals:
    """The conditions along one trajectory, sampled at Gauss points.

    Attributes
    ----------
    integrated : array
        The costates from integrating their equations backwards, whatever the method said they were.
    costates : array
        The costates under test: the method's `own` if it has any, else the integrated ones.
    free : array of bool
        The samples away from active path constraints. There the pointwise conditions are sharp.
    """

    def __init__(self, form: Canonical, trajectory: Trajectory, multipliers: Multipliers, own: Curve | None) -> None:
        self._form, self._trajectory, self._multipliers = form, trajectory, multipliers
        self.times, self.widths = (values.ravel() for values in quadrature(trajectory.states.nodes))
        self.points = trajectory.points(form, self.times)
        self.controls = self.points[:, form.layout.controls]
        self.scales = Scales.along(form, self.points)
        self.bounds = form.control_bounds(self.times)

        self._rows = np.flatnonzero(multipliers.masses.any(axis=0))
        densities = ca.SX.sym("density", len(self._rows))
        self._symbols = ca.vertcat(multiplier_symbols(form), densities)
        constraints = residuals([form.path[row] for row in self._rows])
        self._hamiltonian = hamiltonian(form) + ca.dot(densities, constraints)
        self._density = self._spread_masses()
        self._final = form.terminal.cost + ca.dot(column(multipliers.terminal.tolist()), residuals(form.terminal.rows))
        # Where J all but vanishes, as in perfect tracking, the cost of using the controls sets the costates' scale.
        own_cost = control_curvatures(form, self.points, np.zeros((len(self.times), multiplier_symbols(form).numel())))[
            1
        ]
        usage = self._full_use(own_cost)
        self._least_effect = 1e-3 * usage if abs(trajectory.objective) < 1e-12 * usage else 0.0
        self.integrated = self._integrate_costates()
        self.costates = self.integrated if own is None else own(self.times)
        if multipliers.masses[multipliers.times <= tuning.NEGLIGIBLE_TIME * trajectory.end].any():
            first = self.times < trajectory.controls.nodes[1]  # the method's own curve smears that jump over it
            self.costates[first] = self.integrated[first]
        self._weights = np.hstack([multipliers.weights(self.costates), self._density(self.times)])

        parts = ca.vertcat(
            form.running_cost, self._symbols * ca.vertcat(form.rates, form.integrands[1:, 0], constraints)
        )
        slopes, count = ca.jacobian(parts, form.u), 1 + multiplier_symbols(form).numel()
        outputs = [
            parts[:count],
            ca.sum1(slopes).T,
            ca.sum1(ca.fabs(slopes)).T,
            ca.diag(ca.hessian(self._hamiltonian, form.u)[0]),
        ]
        self._terms, self._slopes, self._slope_sizes, self.curvature = self._evaluate(
            outputs, self.points, self._weights
        )
        running = float(self.widths @ np.abs(self._terms[:, 0]))
        self.size = objective_size(trajectory.objective, running, self._full_use(self.curvature))
        mesh = trajectory.controls.nodes
        parts = self._density.nodes
        masses = np.abs(self._density(parts[:-1])) * np.diff(parts)[:, None]
        worth = np.add.reduceat(masses @ self.scales.path[self._rows], np.searchsorted(parts, mesh[:-1]))
        priced = worth > 1e-9 * self.size
        self._interval = np.searchsorted(mesh, self.times) - 1
        self.free = ~(np.convolve(priced, np.ones(3))[1:-1] > 0)[self._interval]
        self.laws, self._excess = self._minimise()

    def _full_use(self, curvature: Array) -> float:
        """Return the order of what using every control in full would cost, from a curvature in each."""
        return float(np.nan_to_num(self.widths @ np.abs(curvature) @ self.scales.controls**2, posinf=0))

    def _evaluate(self, outputs: list[ca.SX], points: Array, weights: Array) -> list[Array]:
        form = self._form
        return Batch([form.point, self._symbols], form.p, [dense(item) for item in outputs])(
            points, weights, form.values
        )

    def _spread_masses(self) -> Curve:
        """Spread the path multipliers evenly over each interval of the mesh, or its parts where a row only touches."""
        mesh, times = self._trajectory.controls.nodes, self._multipliers.times
        priced = np.histogram(times[self._multipliers.masses.any(axis=1)], mesh)[0] > 0
        on_arc = np.convolve(priced, np.ones(5))[2:-2] >= 3
        # A row on the states that peaks at a kink has all of its mass there, and none after it.
        form, edges = self._form, np.append(0, self._form.phases.breakpoints)
        at_edge = np.abs(times - edges[nearest(edges, times)]) < tuning.NEGLIGIBLE_TIME * mesh[-1]
        on_states = np.array([not ca.depends_on(residuals([row]), form.u) for row in form.path], dtype=bool)
        at_kink = (at_edge & ~np.isin(edges, form.phases.pulses)[nearest(edges, times)])[:, None] & on_states
        mesh = subdivide(mesh, np.where(priced & ~on_arc, _TOUCH_PARTS, 1))
        # A mass at the very start bears on the initial costates alone.
        masses = self._multipliers.masses * (times > tuning.NEGLIGIBLE_TIME * mesh[-1])[:, None]
        spread = replace(self._multipliers, masses=masses * ~at_kink)
        density = np.zeros((len(mesh) - 1, len(self._rows)))
        for index, row in enumerate(self._rows.tolist()):
            density[:, index] = spread.mass_between(row, mesh * (times[-1] / mesh[-1])) / np.diff(mesh)
        kinks, width = times[(kinked := (masses * at_kink).any(axis=1))], _KINK_WIDTH * mesh[-1]
        nodes = merge_times(mesh, kinks - width, 0.0)
        density = Curve.steps(mesh, density)((nodes[1:] + nodes[:-1]) / 2)
        before = nearest(nodes, kinks) - 1
        np.add.at(density, before, (masses * at_kink)[kinked][:, self._rows] / np.diff(nodes)[before, None])
        return Curve.steps(nodes, density)

    def _integrate_costates(self) -> Array:
        form, trajectory, end = self._form, self._trajectory, self._trajectory.end
        back, costates = ca.SX.sym("back"), self._symbols[: form.nx]
        signal = ca.vertcat(form.x, form.u, form.t, form.w, self._symbols[form.nx :, 0])
        integrator = Integrator(back, costates, signal, form.p, gradient(self._hamiltonian, form.x))

        def driving(before_end: Array) -> Array:
            times = end - before_end
            prices = np.broadcast_to(self._multipliers.integral, (*times.shape, len(self._multipliers.integral)))
            return np.concatenate([trajectory.points(form, times), prices, self._density(times)], axis=-1)

        nodes = merge_times(trajectory.states.nodes, self._density.nodes, tuning.NEGLIGIBLE_TIME * end)
        nodes = np.unique(end - nodes)
        # Gauss points, since the ends of a reversed piece round to the wrong side of a jump.
        fractions = np.array([0.05, 0.35, 0.65, 0.95])
        values = driving(nodes[:-1, None] + np.diff(nodes)[:, None] * fractions)
        curve = Curve(nodes, np.linalg.inv(np.vander(fractions, increasing=True)) @ values)
        final = Batch([form.point], form.p, [gradient(self._final, form.x)])(trajectory.final_point(form), form.values)[
            0
        ][0]
        grid = np.union1d(nodes, end - self.times)
        scale = (max(abs(trajectory.objective), self._least_effect) or 1.0) / self.scales.states
        pulses, values = form.phases.pulses, np.empty((len(grid), form.nx))
        inner = np.flatnonzero((pulses > 0) & (pulses < end))[::-1]
        cuts = nearest(grid, end - pulses[inner])
        for part, (first, last) in enumerate(pairwise([0, *cuts, len(grid) - 1])):
            values[first : last + 1] = integrator(final, curve, grid[first : last + 1], form.values, scale, 1e-8)
            if part < len(inner):
                final = self._before_pulse(inner[part], values[last])
        return values[np.searchsorted(grid, end - self.times)]

    def _before_pulse(self, pulse: int, costates: Array) -> Array:
        """Pull the costates back through one of the phases' pulses."""
        form, (acting, after) = self._form, jump_map(self._form)
        symbols = self._symbols[: form.nx]
        time = form.phases.pulses[pulse] - tuning.NEGLIGIBLE_TIME * self._trajectory.end
        batch = Batch([form.point, acting, symbols], form.p, [gradient(ca.dot(symbols, after), form.x)])
        point = self._trajectory.points(form, np.array([time]))
        return batch(point, form.phases.pulsed[None, pulse], costates[None], form.values)[0][0]

    def _minimise(self) -> tuple[Array, Array]:
        """Return the laws, and by how much H exceeds its minimum. Coupled controls are searched from three starts."""
        form, columns = self._form, slice(self._form.nx, self._form.nx + self._form.nu)
        minimiser = Minimiser(form, self._hamiltonian, self._symbols)
        unbounded = linear_controls(form) & ~form.controls.bounded
        lower = np.where(unbounded, np.maximum(self.bounds[0], self.controls - self.scales.controls), self.bounds[0])
        upper = np.where(unbounded, np.minimum(self.bounds[1], self.controls + self.scales.controls), self.bounds[1])
        trials = np.stack([self.points] * 4)
        for trial, start in zip(trials[1:], (self.controls, lower, upper), strict=True):
            trial[:, columns] = np.where(np.isfinite(start), start, self.controls)
            trial[:, columns] = minimiser(form, trial, self._weights, (lower, upper), np.zeros(form.nu))
        values = self._evaluate([self._hamiltonian], trials, np.stack([self._weights] * 4))[0][..., 0]
        values[1:] = np.nan_to_num(values[1:], nan=np.inf)
        best, each = values[1:].argmin(axis=0) + 1, np.arange(len(self.times))
        return trials[best, each, columns], np.abs(values[0] - values[best, each])

    def rms(self, values: Array, where: Array | None = None) -> Array:
        """Return the root mean square over time of each column."""
        weights = self.widths if where is None else self.widths * where
        return np.sqrt(weights @ np.where(weights[:, None] > 0, values, 0) ** 2 / self.widths.sum())

    def costate_gaps(self, others: Array) -> Array:
        """Return each costate's mean distance from `others`, over its size.

        A costate that is negligible beside the largest in effect, or beside objective/state, is measured by those.
        """
        effects = np.abs(self.costates).max(axis=0) * self.scales.states
        size = sizes(np.maximum(effects, 1e-2 * effects.max())[None]) / self.scales.states
        states = np.maximum(np.abs(self.points[:, : self._form.nx]), 1e-12 * self.scales.states)
        return (
            self.widths
            @ (np.abs(self.costates - others) / np.maximum(size, 1e-2 * max(self.size, self._least_effect) / states))
            / self.widths.sum()
        )

    @property
    def is_unconstrained(self) -> bool:
        """Whether no path or terminal constraint carries a multiplier that matters."""
        return bool(self.free.all() and not self._multipliers.terminal.any())

    def rides_a_corner(self) -> bool:
        """Tell whether the trajectory stays on a corner of the equations, where their derivative is not defined."""
        gaps = np.abs(nonsmooth.distances(self._form, nonsmooth.corners(self._form), self.points))
        return bool((self.widths @ (gaps < 1e-4 * sizes(gaps)) > 1e-2 * self.widths.sum()).any())

    def _between_bounds(self) -> Array:
        return np.minimum(self.controls - self.bounds[0], self.bounds[1] - self.controls) > 0.02 * self.scales.controls

    def singular_controls(self) -> list[str]:
        """Return the linear controls that spend a fair part of the time between their bounds."""
        between = linear_controls(self._form) & (self.widths @ self._between_bounds() > 0.1 * self.widths.sum())
        return [self._form.controls.names[index] for index in np.flatnonzero(between)]

    def excess(self) -> float:
        """Return the integral of ``H - min H`` away from path constraints, over the objective.

        On a singular arc the terms of dH/du cancel, and J feels only the square of what is left of them. So there the
        excess counts by the share that is left.
        """
        singular = self._between_bounds() & linear_controls(self._form)
        left = finite(np.abs(self._slopes) / self._slope_sizes)
        shares = np.where(singular.any(axis=1), (left * singular).max(axis=1), 1)
        return float((self.widths * self.free * shares) @ self._excess / self.size)

    def averaged_stationarity(self) -> float:
        """Return the mean of dH/du over each hold, or over windows of a constrained arc, against its terms."""
        form = self._form
        windows = np.where(form.holds > 0, form.hold_numbers(self.times), self._interval[:, None] // _WINDOW_INTERVALS)

        def summed(values: Array) -> Array:
            totals = np.zeros((windows.max() + 1, form.nu))
            np.add.at(totals, (windows, np.arange(form.nu)), self.widths[:, None] * values)
            return totals

        chosen = form.holds.any() | (summed(~self.free[:, None] * np.ones(form.nu)) > 0)
        slopes, near = summed(self._slopes) * chosen, 1e-3 * self.scales.controls
        blocked = (
            np.where(
                slopes > 0, summed(self.controls - self.bounds[0] < near), summed(self.bounds[1] - self.controls < near)
            )
            > 0
        )
        # Along a long arc that costs nothing, rounding adds up to a slope that no move could gain by.
        curvatures = finite(summed(self.curvature))
        blocked |= slopes**2 < 2 * curvatures * tuning.ROUNDING_SHARE * self.size
        whole = max(float((summed(self._slope_sizes) * chosen * self.scales.controls).sum()), 1e-3 * self.size)
        return float((np.abs(slopes) * ~blocked * self.scales.controls).sum() / whole)

    def _hamiltonian_size(self) -> float:
        return max(float(np.abs(self._terms).sum(axis=1).max()), self.size / self._trajectory.end * 1e-2)

    def drift(self) -> float:
        """Return the RMS variation of H against the size of its terms."""
        values = self._terms.sum(axis=1, keepdims=True)
        return float(self.rms(values - self.widths @ values / self.widths.sum())[0] / self._hamiltonian_size())

    def final_time(self, autonomous: bool) -> float:
        """Return d objective / d T against the size of H's terms, or 0 if a bound on T rightly stops it."""
        form, values, end = self._form, self._terms.sum(axis=1), self._trajectory.end
        (explicit,) = Batch([form.point], form.p, [gradient(self._final, form.t)])(
            self._trajectory.final_point(form), form.values
        )
        slope = (self.widths @ values / end if autonomous else values[-1]) + explicit[0, 0]
        if np.isclose(end, form.horizon[int(slope < 0)], rtol=1e-5, atol=0):
            return 0.0
        return abs(slope) / max(self._hamiltonian_size(), abs(explicit[0, 0]))

    def slackness(self) -> float:
        """Return the worth of the room left in constraints that carry a multiplier, over the objective."""
        form, trajectory, multipliers = self._form, self._trajectory, self._multipliers
        (final,) = Batch([form.point], form.p, [residuals(form.terminal.rows)])(
            trajectory.final_point(form), form.values
        )
        groups = [
            (multipliers.masses, path_values(form, trajectory.points(form, multipliers.times)), limits(form.path)),
            (multipliers.terminal, final[0], limits(form.terminal.rows)),
            (multipliers.integral, trajectory.integrals, integral_bounds(form)),
        ]
        worth = sum(
            np.abs(prices * np.where(prices > 0, upper - values, np.where(prices < 0, values - lower, 0))).sum()
            for prices, values, (lower, upper) in groups
        )
        return float(worth / self.size)
