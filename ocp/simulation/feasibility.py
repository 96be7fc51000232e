"""Measure how far a trajectory is from meeting each constraint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical import nonsmooth
from ocp.canonical.evaluation import integral_bounds, path_values, terminal_values
from ocp.canonical.form import Canonical, Row, limits, residuals
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import linear_controls
from ocp.numerics.arrays import Array, finite, inside, peak_between, sizes
from ocp.numerics.batch import column, dense
from ocp.simulation.trajectory import Trajectory

SLIVER_SHARE = 1e-3  # of its range: a control that uses less may not be in use at all
UNUSED_SHARE = 1e-2  # of its size: the least by which a control that is a state is measured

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
    def along(
        cls, form: Canonical, points: Array, fallback: Scales | None = None, noise: Array | float = 0.0
    ) -> Scales:
        """Measure at `points`, which run from the first time to the last.

        A state keeps its `fallback` if it stays within rounding, or within a share `noise`, of that.
        """
        nx, nu = form.nx, form.nu
        span = form.controls.upper - form.controls.lower
        states = sizes(points[:, :nx], np.nan if fallback is None else fallback.states)
        if fallback is not None:  # a state that stays at zero is only rounding noise in an optimiser's answer
            is_felt = states > np.maximum(tuning.ROUNDING_SHARE, noise) * fallback.states
            states = np.where(is_felt, states, fallback.states)
        states[np.isnan(states)] = 1.0 if np.isnan(states).all() else np.nanmin(states)
        if fallback is None:  # a breach is no measure of itself, as that of an empty group would be
            allowed = np.abs(np.clip(points[:, :nx], form.states.lower, form.states.upper)).max(axis=0)
            is_breach = (allowed < tuning.CANCELLED_SHARE * states) & points[:, :nx].any(axis=0)
            states[is_breach] = np.maximum(states[is_breach], tuning.CANCELLED_SHARE * states.mean())
        for index, size in form.control_states.items():  # one that rests at zero may be the optimiser's noise alone
            states[index] = max(np.abs(points[:, index]).max(), UNUSED_SHARE * size)
        used = sizes(points[:, form.layout.controls], 1.0 if fallback is None else fallback.controls)
        if fallback is not None:  # and so is a control
            used = np.where(used > tuning.ROUNDING_SHARE * fallback.controls, used, fallback.controls)
        if form.slacks:  # a slack variable may stay at zero, but its corner's distance shows how large it can be
            both = np.append(states, used)
            both[[form.position(name) for name in form.slacks]] = sizes(
                nonsmooth.distances(form, list(form.slacks.values()), points)
            )
            states, used = both[:nx], both[nx:]
        # A control is measured by what it uses, as if it had no bounds, unless that may be the optimiser's noise. A
        # linear one may switch to a bound at any time, so its range counts unless it uses a mere sliver of that.
        bounded = np.isfinite(span) & (span > 0)
        if (bounded & (used < span)).any():
            least = np.where(linear_controls(form), 1, SLIVER_SHARE) * control_sizes(form)
            used = np.where(bounded, np.maximum(used, np.minimum(used / SLIVER_SHARE, least)), used)
        controls = np.where(bounded, np.minimum(span, used), used)

        user_path = form.stated_path
        rows = [*user_path, *form.terminal.rows, *form.integral]
        reach = np.empty(0)
        if rows:
            symbols = form.built("scale symbols", lambda: ca.SX.sym("scale", nx + nu))
            scale = np.broadcast_to(np.append(states, controls), (len(points), nx + nu))
            (values,) = form.evaluate("reach", lambda: [row_reach(form, rows, symbols)], points, (symbols, scale))
            reach = sizes(np.nan_to_num(values, posinf=0))
        path, terminal, integral = np.split(reach, np.cumsum([len(user_path), len(form.terminal.rows)]))
        stated = iter(path)
        path = np.array([next(stated) if row.state is None else states[row.state] for row in form.path])
        return cls(
            states,
            controls,
            row_sizes(path, *limits(form.path)),
            row_sizes(terminal, *limits(form.terminal.rows)),
            row_sizes(integral * points[-1, form.layout.time], *integral_bounds(form)),
        )

    def of(self, form: Canonical) -> Scales:
        """Leave out what a transform of `form` has added."""
        counts = form.nx, form.nu, len(form.path), len(form.terminal.rows), len(form.integral)
        return Scales(*(values[:count] for values, count in zip(vars(self).values(), counts, strict=True)))

    def at_least(self, share: float, other: Scales) -> Scales:
        """Return these scales, raised to `share` of the `other` ones where they are below that."""
        return Scales(*map(np.maximum, vars(self).values(), (share * value for value in vars(other).values())))


def row_reach(form: Canonical, rows: Sequence[Row], scale: ca.SX) -> ca.SX:
    """Return how large each row can be: the size of a symbolic bound, or else that of the row's terms."""
    values = column([row.expression for row in rows])
    terms = ca.fabs(ca.jacobian(values, ca.vertcat(form.x, form.u))) @ scale
    reach = ca.fmax(ca.fabs(values), dense(terms))
    offsets = column([0 if row in form.integral else ca.fabs(row.offset) for row in rows])
    return ca.if_else(offsets > 0, ca.fmax(offsets, tuning.SMALLEST_BOUND_SHARE * reach), reach)


def row_sizes(reach: Array, lower: Array, upper: Array) -> Array:
    """Measure a constraint by its bound where that is not zero, and never by a bound that is far out of reach."""
    bound = np.abs(finite(np.array([lower, upper]))).max(axis=0)
    return np.where(bound > 0, np.clip(bound, tuning.SMALLEST_BOUND_SHARE * reach, reach), reach)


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


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """Return how far values lie beyond their bounds: negative inside them, and infinite for NaN."""
    return np.where(np.isnan(values), np.inf, np.maximum(lower - values, values - upper))


def path_excess(form: Canonical, rows: tuple[int, ...], trajectory: Trajectory, times: Array) -> Array:
    """Return the `excess` of some path rows at `times` (steps, places), a few steps at a time."""
    chosen, parts = [form.path[row] for row in rows], 1 + times.size * form.nx // tuning.CHUNK_NUMBERS
    values = [
        form.evaluate(("rows", rows), lambda: [residuals(chosen)], trajectory.points(form, part))[0]
        for part in (np.array_split(times, parts) if rows else ())
    ]
    return excess(np.concatenate(values), *limits(chosen)) if rows else np.empty((*times.shape, 0))


def end_excess(form: Canonical, trajectory: Trajectory) -> tuple[Array, Array]:
    """Return the `excess` of the integral rows and of the terminal rows."""
    final = terminal_values(form, trajectory.final_point(form))[0]
    return excess(trajectory.integrals, *integral_bounds(form)), excess(final, *limits(form.terminal.rows))


class Feasibility:
    """A trajectory's constraints, evaluated at four times in each step of its grid, and where they peak between those.

    Attributes
    ----------
    times : array
        Where the path rows were evaluated.
    path, terminal, integral : array
        The signed `excess` of each row; for `path`, at each of `times`.
    violations : list of Violation
        The breached rows, worst first.
    """

    def __init__(self, form: Canonical, trajectory: Trajectory, scales: Scales | None = None) -> None:
        self.times = inside(trajectory.states.nodes, _FRACTIONS).ravel()
        states = trajectory.states.at(_FRACTIONS).reshape(-1, form.nx)
        points = form.points(self.times, states, trajectory.controls(self.times))
        self.scales = scales or Scales.along(form, points)
        values = path_values(form, points)
        if (peaks := self._peak_times(form, values)).size:
            order = np.argsort(times := np.append(self.times, peaks), kind="stable")
            self.times = times[order]
            values = np.vstack([values, path_values(form, trajectory.points(form, peaks))])[order]
        final = terminal_values(form, trajectory.final_point(form))
        self.violations: list[Violation] = []
        self._start = form.start
        self.path = self._judge(form.path, values, limits(form.path), self.scales.path, self.times)
        self.terminal = self._judge(
            form.terminal.rows, final, limits(form.terminal.rows), self.scales.terminal, self.times[-1:]
        )[0]
        self.integral = self._judge(
            form.integral, trajectory.integrals[None], integral_bounds(form), self.scales.integral, None
        )[0]
        self.violations.sort(key=lambda violation: -violation.relative)

    def _peak_times(self, form: Canonical, values: Array) -> Array:
        """Return the times at which a stated row may be in breach, and further than at any sample of that step."""
        stated = np.array([row.state is None for row in form.path], dtype=bool)
        times = self.times.reshape(-1, len(_FRACTIONS))
        beyond = excess(values, *limits(form.path))[:, stated].reshape(*times.shape, stated.sum())
        place, height = peak_between(beyond)
        step, row = np.nonzero((height > 0) & (height > beyond.max(axis=1)))
        return np.unique(times[step, 0] + place[step, row] * (times[step, -1] - times[step, 0]))

    def beyond(self, tolerance: float) -> list[Violation]:
        """Return the violations that are over `tolerance`, relative to their constraint's size."""
        return [violation for violation in self.violations if violation.relative > tolerance]

    def _judge(
        self, rows: Sequence[Row], values: Array, bounds: tuple[Array, Array], scale: Array, times: Array | None
    ) -> Array:
        beyond = excess(values, *bounds)
        for index in np.flatnonzero(beyond.max(axis=0) > 0).tolist():
            at = beyond[:, index].argmax()
            amount, above = float(beyond[at, index]), bool(values[at, index] > bounds[1][index])
            time = None if times is None else float(times[at] + self._start)
            self.violations.append(Violation(rows[index], amount, amount / float(scale[index]), time, above))
        return beyond
