"""The variables of a single-shooting programme: the controls on each interval, then the free initial values.

A variable z stands for ``origin + unit * z``; or, where there is no range to measure it by, ``origin + unit * sinh z``,
so that it can be sought at any size.
"""

from __future__ import annotations

import numpy as np

from ocp.canonical.evaluation import control_curvatures
from ocp.canonical.form import Canonical
from ocp.canonical.sizes import control_sizes
from ocp.direct.mesh import numbered_controls
from ocp.numerics.arrays import Array, finite, inside, sizes
from ocp.numerics.curves import Curve
from ocp.simulation.candidate import Candidate

LARGEST_SINH = 30  # the bound on a variable that goes through sinh
LOGARITHMIC_FROM = 1e-3  # of its first distance from a lower bound, down to which an initial value is on a log scale
LEAST_CURVATURE = 1e-3  # of a control's mean curvature, at any time

ENDS = np.array([0.0, 1.0])


class Variables:
    """Controls that are constant on each interval between `nodes` or, if `linear`, go from one value to another.

    Attributes
    ----------
    slots : array (intervals, 1 or 2, controls)
        The variables of each interval.
    intervals : array
        The interval of each step of the `grid`.
    mixing : array (steps, 1 or 2, 1 or 2)
        The weights of that interval's values at the step's ends.
    free : array
        The variables that are free initial values.
    units, ranges : array
        The unit of each variable, and the size of what it stands for in that unit.
    bounds : (array, array)
    """

    def __init__(self, form: Canonical, nodes: Array, grid: Array, linear: bool) -> None:
        self._form, self.nodes, self._middles = form, nodes, (grid[1:] + grid[:-1]) / 2
        self._linear, values = linear, 2 if linear else 1
        own = np.tile(np.arange(values * (len(nodes) - 1))[:, None], form.nu)
        middles = np.repeat((nodes[1:] + nodes[:-1]) / 2, values)
        self.slots = numbered_controls(form, own, middles).reshape(-1, values, form.nu)
        self.intervals = np.searchsorted(nodes, self._middles) - 1
        self._step_slots = self.slots[self.intervals]
        shares = np.column_stack([grid[:-1], grid[1:]]) - nodes[self.intervals, None]
        shares /= np.diff(nodes)[self.intervals, None]
        self.mixing = np.stack([1 - shares, shares], axis=-1) if linear else np.ones((len(shares), 1, 1))

        count, free = self.slots.max() + 1, form.free_initial
        self.free = count + np.arange(free.sum())
        self._low = np.append(np.full(count, -np.inf), form.states.lower[free])
        self._high = np.append(np.full(count, np.inf), form.states.upper[free])
        lower, upper = form.control_bounds(self._middles[:, None])
        np.maximum.at(self._low, self._step_slots, lower)
        np.minimum.at(self._high, self._step_slots, upper)
        self._origin, self.units = np.zeros(len(self._low)), np.ones(len(self._low))
        self._through_sinh = np.zeros(len(self._low), dtype=bool)

    def scale_by_range(self) -> None:
        """Measure each variable by its range, which suits a search through all of it."""
        form, free, span = self._form, self.free, self._high - self._low
        self._origin[self.slots], self.units[self.slots] = form.baseline, control_sizes(form)
        self._through_sinh = ~np.isfinite(span)
        self._through_sinh[self.slots] |= control_sizes(form) < form.controls.upper - form.controls.lower
        first, least = form.initial[form.free_initial], self._low[free]
        logarithmic = self._through_sinh[free] & np.isfinite(least)
        self._origin[free] = np.where(logarithmic, least, first)
        own = sizes(np.where(logarithmic, LOGARITHMIC_FROM * (first - least), first)[None])
        self.units[free] = sizes(span[None, free], own)
        self._set_bounds()

    def scale_by_curvature(self, start: Candidate) -> None:
        """Make the objective's curvature about 1 in each control, by that of the Hamiltonian along a `start`.

        The iterations needed then depend little on the mesh, or on the sizes of the groups.
        """
        form, known, times = self._form, start.multipliers, inside(self.nodes, ENDS)
        weights = np.zeros((*times.shape, form.nx + len(form.integral)))
        if known:
            weights = known.weights(known.costates(times))
        points = form.points(times, start.states(times), start.controls(times))
        curvature = np.abs(finite(control_curvatures(form, points, weights)[1]))
        # A linear control has only the curvature that comes through the states, which is of this order.
        through_states = start.size / self.nodes[-1] / form.nu / control_sizes(form) ** 2
        mean = curvature.mean(axis=(0, 1))
        curvature = np.where(mean > 0, np.maximum(curvature, LEAST_CURVATURE * mean), through_states)
        integrals = np.bincount(self.slots.ravel(), (curvature * np.diff(self.nodes)[:, None, None] / 2).ravel())
        first = start.states.coefficients[0, 0, form.free_initial]
        span = (self._high - self._low)[self.free]
        self.units = np.append(np.sqrt(start.size / integrals), sizes(span[None], sizes(first[None], start.size)))
        self._set_bounds()

    def _set_bounds(self) -> None:
        self.bounds = self._scaled(self._low), self._scaled(self._high)
        self.ranges = np.ones(len(self.units))
        self.ranges[self.slots] = control_sizes(self._form) / self.units[self.slots]

    def _scaled(self, values: Array) -> Array:
        shares = (values - self._origin) / self.units
        return np.where(self._through_sinh, np.arcsinh(shares).clip(-LARGEST_SINH, LARGEST_SINH), shares)

    def _unscaled(self, variables: Array, clipped: bool = True) -> Array:
        values = self._origin + self.units * np.where(self._through_sinh, np.sinh(variables), variables)
        return np.clip(values, self._low, self._high) if clipped else values

    def nearest(self, initial: Array, controls: Curve) -> Array:
        """Return the variables that come nearest to an initial state and a policy."""
        slots, times = (self.slots, inside(self.nodes, ENDS)) if self._linear else (self._step_slots, self._middles)
        means = np.bincount(slots.ravel(), controls(times).ravel()) / np.bincount(slots.ravel())
        return self._scaled(np.clip(np.append(means, initial[self._form.free_initial]), self._low, self._high))

    def on_steps(self, variables: Array, clipped: bool) -> tuple[Array, Array]:
        """Return the initial state, and a row of the controls' values for each step."""
        values, initial = self._unscaled(variables, clipped), self._form.initial.copy()
        initial[self._form.free_initial] = values[self.free]
        controls = self.mixing @ values[self._step_slots] if self._linear else values[self._step_slots]
        return initial, controls.reshape(len(controls), -1)

    def gradient(self, variables: Array, costate: Array, by_step: Array) -> Array:
        """Chain a gradient in what `on_steps` returns back to the variables."""
        if self._linear:
            by_step = self.mixing.transpose(0, 2, 1) @ by_step.reshape(self._step_slots.shape)
        by_value = np.append(np.bincount(self._step_slots.ravel(), by_step.ravel()), costate[self._form.free_initial])
        return by_value * self.units * np.where(self._through_sinh, np.cosh(variables), 1)

    def controls(self, variables: Array) -> Curve:
        """Return the policy that variables stand for."""
        values = self._unscaled(variables)[self.slots]
        if not self._linear:
            return Curve.steps(self.nodes, values[:, 0])
        cubic = np.zeros((len(values), 4, self._form.nu))  # as every method's answer is
        cubic[:, 0], cubic[:, 1] = values[:, 0], values[:, 1] - values[:, 0]
        return Curve(self.nodes, cubic)
