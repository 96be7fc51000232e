"""Measure how far a trajectory is from meeting each constraint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.modeling.system import Row, System, limits, residuals
from ocp.numerics.arrays import Array, finite, inside, sizes
from ocp.numerics.batch import column, dense
from ocp.results.trajectory import Trajectory

_FRACTIONS = np.linspace(0, 1, 4)


@dataclass(frozen=True, eq=False)
class Scales:
    """Typical magnitudes along a trajectory. Those of the constraints are what their tolerances are relative to."""

    states: Array
    controls: Array
    path: Array
    terminal: Array
    integral: Array

    @classmethod
    def along(cls, system: System, points: Array, fallback: Scales | None = None) -> Scales:
        """Measure at `points`, which run from the first time to the last."""
        nx, nu = system.nx, system.nu
        span = system.u_upper - system.u_lower
        states = sizes(points[:, :nx], np.nan if fallback is None else fallback.states)
        if fallback is not None:  # a state that stays at zero is only rounding noise in an optimiser's answer
            states = np.where(states > 1e-10 * fallback.states, states, fallback.states)
        states[np.isnan(states)] = 1.0 if np.isnan(states).all() else np.nanmin(states)
        used = sizes(points[:, nx : nx + nu], 1.0 if fallback is None else fallback.controls)
        # A control that uses a sliver of very wide bounds is measured by what it uses.
        controls = np.where(np.isfinite(span) & (span > 0), np.minimum(span, 1e3 * used), used)

        user_path = [row for row in system.path if row.state is None]
        rows = [*user_path, *system.terminal, *system.integral]
        reach = np.empty(0)
        if rows:
            symbols = system.built("scale symbols", lambda: ca.SX.sym("scale", nx + nu))
            scale = np.broadcast_to(np.append(states, controls), (len(points), nx + nu))
            (values,) = system.evaluate("reach", lambda: [_reach(system, rows, symbols)], points, (symbols, scale))
            reach = sizes(np.nan_to_num(values, posinf=0))
        path, terminal, integral = np.split(reach, np.cumsum([len(user_path), len(system.terminal)]))
        path = np.append(path, states[[row.state for row in system.path if row.state is not None]])
        return cls(
            states,
            controls,
            _row_sizes(path, *limits(system.path)),
            _row_sizes(terminal, *limits(system.terminal)),
            _row_sizes(integral * points[-1, nx + nu], *system.integral_bounds()),
        )

    def at_least(self, share: float, other: Scales) -> Scales:
        """Return these scales, raised to `share` of the `other` ones where they are below that."""
        return Scales(*map(np.maximum, vars(self).values(), (share * value for value in vars(other).values())))


def _reach(system: System, rows: Sequence[Row], scale: ca.SX) -> ca.SX:
    """Return how large each row can be: the size of a symbolic bound, or else that of the row's terms."""
    values = column([row.expression for row in rows])
    terms = ca.fabs(ca.jacobian(values, ca.vertcat(system.x, system.u))) @ scale
    reach = ca.fmax(ca.fabs(values), dense(terms))
    offsets = column([0 if row in system.integral else ca.fabs(row.offset) for row in rows])
    return ca.if_else(offsets > 0, ca.fmax(offsets, 1e-4 * reach), reach)


def _row_sizes(reach: Array, lower: Array, upper: Array) -> Array:
    """Measure a constraint by its bound where that is not zero, and never by a bound that is far out of reach."""
    bound = np.abs(finite(np.array([lower, upper]))).max(axis=0)
    return np.where(bound > 0, np.clip(bound, 1e-4 * reach, reach), reach)


@dataclass(frozen=True)
class Violation:
    """The worst breach of one constraint; `relative` is `amount` over the constraint's size."""

    row: Row
    amount: float
    relative: float
    time: float | None
    above: bool

    def __str__(self) -> str:
        what = f"the {'constraint' if self.row.state is None else 'state'} {self.row.name!r}"
        side = "above its upper" if self.above else "below its lower"
        when = "over the whole horizon" if self.time is None else f"at t = {self.time:.6g}"
        return f"{what} is {side} bound by {self.amount:.4g} {when}"


def path_values(system: System, points: Array) -> Array:
    """Return the quantities that the path rows bound."""
    stated = [row for row in system.path if row.state is None]
    bounded = points[..., [row.state for row in system.path if row.state is not None]]
    if not stated:
        return bounded
    return np.concatenate([system.evaluate("path", lambda: [residuals(stated)], points)[0], bounded], axis=-1)


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """Return how far values lie beyond their bounds: negative inside them, and infinite for NaN."""
    return np.where(np.isnan(values), np.inf, np.maximum(lower - values, values - upper))


class Feasibility:
    """A trajectory's constraints, evaluated at four times in each step of its grid.

    Attributes
    ----------
    times : array
        Where the path rows were evaluated.
    path, terminal, integral : array
        The signed `excess` of each row; for `path`, at each of `times`.
    violations : list of Violation
        The breached rows, worst first.
    """

    def __init__(self, system: System, trajectory: Trajectory, scales: Scales | None = None) -> None:
        self.times = inside(trajectory.states.nodes, _FRACTIONS).ravel()
        states = trajectory.states.at(_FRACTIONS).reshape(-1, system.nx)
        points = system.points(self.times, states, trajectory.controls(self.times))
        self.scales = scales or Scales.along(system, points)
        final = np.empty((1, 0))
        if system.terminal:
            (final,) = system.evaluate("terminal", lambda: [residuals(system.terminal)], trajectory.final_point(system))
        self.violations: list[Violation] = []
        self.path = self._judge(
            system.path, path_values(system, points), limits(system.path), self.scales.path, self.times
        )
        self.terminal = self._judge(
            system.terminal, final, limits(system.terminal), self.scales.terminal, self.times[-1:]
        )[0]
        self.integral = self._judge(
            system.integral, trajectory.integrals[None], system.integral_bounds(), self.scales.integral, None
        )[0]
        self.violations.sort(key=lambda violation: -violation.relative)

    def _judge(
        self, rows: Sequence[Row], values: Array, bounds: tuple[Array, Array], scale: Array, times: Array | None
    ) -> Array:
        beyond = excess(values, *bounds)
        for index in np.flatnonzero(beyond.max(axis=0) > 0).tolist():
            at = beyond[:, index].argmax()
            amount, above = float(beyond[at, index]), bool(values[at, index] > bounds[1][index])
            time = None if times is None else float(times[at])
            self.violations.append(Violation(rows[index], amount, amount / float(scale[index]), time, above))
        return beyond
