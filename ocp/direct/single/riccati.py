"""Newton steps for single shooting by a Riccati recursion, which never forms the Hessian (Dunn and Bertsekas 1989).

On interval k, let v be its variables and s the state at its start, so that the next state is ``M (s, v)`` and the
quadratic model costs ``(s, v)' C (s, v) / 2``. Going backwards from the terminal term, with P the cost to go::

    Q = C + M' P[k+1] M        v = -Q_vv^-1 (Q_vs s + slope)        P[k] = Q_ss - Q_sv Q_vv^-1 Q_vs

The constraints' derivatives are those of the RK4 steps themselves. The Lagrangian's Hessian is Simpson's rule on that
of the Hamiltonian, which is near enough for fast convergence and far cheaper than differentiating a step twice.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.canonical.evaluation import hamiltonian, multiplier_symbols, rates_at, terminal_term
from ocp.canonical.form import Canonical, built_once, residuals
from ocp.direct import rk4
from ocp.direct.single.integration import SAMPLES
from ocp.direct.single.programme import Point, Programme
from ocp.numerics.arrays import Array, finite, inside
from ocp.numerics.batch import Batch, Pattern, gradient
from ocp.numerics.deadline import check_deadline

RICCATI_SIZE = 400  # states and twice the controls, up to which constraints are met by the interior-point method

_SIMPSON = np.array([1, 4, 1]) / 6
_STAGE_SAMPLES = [SAMPLES.index(place) for place in rk4.PLACES]


class _Matrices:
    """Sparse matrices of a form's point and of further symbols, which are made dense only a step at a time."""

    def __init__(self, form: Canonical, symbols: list[ca.SX], matrices: list[ca.SX]) -> None:
        self.batch = Batch([form.point, *symbols], form.p, matrices)
        self.patterns = [Pattern(matrix) for matrix in matrices]

    def __call__(self, *arguments: Array) -> list[Array]:
        return [finite(values) for values in self.batch(*arguments)]


@built_once
def _derivatives(form: Canonical, rows: tuple[int, ...]) -> tuple[_Matrices, _Matrices, _Matrices]:
    """Return the derivatives of the rates; of the path rows and the Lagrangian; and of the terminal term."""
    both, path, ends = ca.vertcat(form.x, form.u), residuals([form.path[row] for row in rows]), terminal_term(form)
    span, masses, final = ca.SX.sym("span"), ca.SX.sym("masses", len(rows)), ca.SX.sym("final", ends.numel())
    curvature = ca.jacobian(gradient(span * hamiltonian(form) + ca.dot(masses, path), both), both)
    at_end = [ca.jacobian(ends, form.x), ca.jacobian(gradient(ca.dot(final, ends), form.x), form.x)]
    return (
        _Matrices(form, [], [ca.jacobian(ca.vertcat(form.rates, form.integrands[1:, 0]), both)]),
        _Matrices(form, [multiplier_symbols(form), span, masses], [ca.jacobian(path, both), curvature]),
        _Matrices(form, [final], at_end),
    )


class Riccati:
    """The quadratic model at a `point`, with a `stiffness` on each constraint, relative to the objective's size.

    Within an interval the state is the model's states, the budgets' totals so far, and that interval's variables.
    """

    def __init__(self, programme: Programme, point: Point, stiffness: Array) -> None:
        self._programme, form = programme, programme.form
        budgets, ends = len(form.integral), len(form.integral) + len(form.terminal.rows)
        self._carried = form.nx + budgets
        self._variables = variables = programme.variables
        slots = variables.slots
        self._own = slots[:, 0] if form.holds.all() else slots.reshape(len(slots), -1)
        of_rates, of_samples, of_end = _derivatives(form, programme.rows)
        stages, samples = self._points(point)
        steps, costates = len(stages), point.costates
        costates = np.stack([costates[:-1], (costates[:-1] + costates[1:]) / 2, costates[1:]], axis=1)
        multipliers = np.concatenate([costates, np.tile(point.weights[:budgets], (steps, len(SAMPLES), 1))], axis=-1)
        spans, masses = np.diff(programme.grid)[:, None, None] * _SIMPSON[:, None], programme.on_samples(point.weights)
        (slopes,) = of_rates(stages, form.values)
        rows, curvature = of_samples(samples, multipliers, spans, programme.by_step(masses), form.values)
        path_stiffness = np.einsum("fa,fb,sfr->sabr", *[programme.interpolation] * 2, programme.by_step(stiffness))
        self._moves, self._rows, self._costs = [], [], []
        for interval in range(len(self._own)):
            check_deadline()
            width = self._carried + self._own.shape[1]
            state, cost = np.eye(self._carried, width), np.zeros((width, width))
            for step in np.flatnonzero(variables.intervals == interval).tolist():
                state, at_samples = self._step(step, state, of_rates.patterns[0].dense(slopes[step]))
                normals = of_samples.patterns[0].dense(rows[step]) @ at_samples
                bent = of_samples.patterns[1].dense(curvature[step] / programme.size) @ at_samples
                cost += at_samples.reshape(-1, width).T @ bent.reshape(-1, width)
                pulled = (path_stiffness[step, ..., None] * normals).sum(axis=1)
                self._rows.append(normals.reshape(-1, width))
                cost += self._rows[-1].T @ pulled.reshape(-1, width)
            self._moves.append(state)
            self._costs.append(cost)

        final = of_end(samples[-1, -1:], np.append(1, point.weights[budgets:ends])[None], form.values)
        normals, bent = (pattern.dense(values[0]) for pattern, values in zip(of_end.patterns, final, strict=True))
        self._end_rows = np.vstack(
            [np.eye(budgets, self._carried, form.nx), np.pad(normals[1:], ((0, 0), (0, budgets)))]
        )
        self._end_cost = np.pad(bent / programme.size, (0, budgets)) + self._end_rows.T @ (
            stiffness[:ends, None] * self._end_rows
        )

    def _points(self, point: Point) -> tuple[Array, Array]:
        """Return the form's points at each step's four stages, and at its `SAMPLES`."""
        form, shot, grid = self._programme.form, point.shot, self._programme.grid
        first, last, widths = shot.data[:, : form.nu], shot.data[:, form.nu : 2 * form.nu], np.diff(grid)[:, None]
        controls = np.stack([first, (first + last) / 2, last], axis=1)
        samples = form.points(inside(grid, np.array(SAMPLES)), shot.states[:-1, None], controls)
        stages = samples[:, _STAGE_SAMPLES]

        def increment(stage: int, state: Array) -> Array:
            stages[:, stage, : form.nx] = state
            return widths * rates_at(form, stages[:, stage])

        samples[:, 1, : form.nx] += rk4.half_step(rk4.stages(increment, shot.states[:-1])[1])
        samples[:, 2, : form.nx] = shot.states[1:]
        return stages, samples

    def _step(self, step: int, state: Array, slopes: Array) -> tuple[Array, Array]:
        """Carry the state's derivative over one step. Also return those of the states and controls at its `SAMPLES`."""
        programme, nx, nu = self._programme, self._programme.form.nx, self._programme.form.nu
        width, own = programme.grid[step + 1] - programme.grid[step], self._own[self._variables.intervals[step]]
        first, last = self._variables.mixing[step] if len(own) > nu else np.ones((2, 1))
        at_samples, each = np.zeros((len(SAMPLES), nx + nu, state.shape[1])), np.arange(len(own))
        shares = np.repeat([first, (first + last) / 2, last], nu, axis=1)
        at_samples[:, nx + each % nu, self._carried + each] = shares * self._variables.units[own]

        def increment(stage: int, ahead: Array) -> Array:
            at_samples[_STAGE_SAMPLES[stage], :nx] = ahead[:nx]
            return width * slopes[stage] @ at_samples[_STAGE_SAMPLES[stage]]

        increments = rk4.stages(increment, state)[1]
        following = state + rk4.whole_step(increments)
        at_samples[1, :nx] = (state + rk4.half_step(increments))[:nx]
        at_samples[2, :nx] = following[:nx]
        return following, at_samples

    def solve(self, slopes: Array, diagonal: Array) -> tuple[Array, Array] | None:
        """Minimise the model with these linear and diagonal terms. Return the moves in the variables and constraints.

        ``None`` if the model is not convex.
        """
        from scipy.linalg import LinAlgError, cho_factor, cho_solve

        count, curvature, slope, laws = self._carried, self._end_cost, np.zeros(self._carried), []
        for own, move, cost in zip(self._own[::-1], self._moves[::-1], self._costs[::-1], strict=True):
            whole, linear = cost + move.T @ (curvature @ move), move.T @ slope
            try:
                factor = cho_factor(whole[count:, count:] + np.diag(diagonal[own]), check_finite=False)
            except LinAlgError:
                return None
            right = np.column_stack([whole[count:, :count], linear[count:] + slopes[own]])
            laws.append(law := -cho_solve(factor, right, check_finite=False))
            change = whole[:count, count:] @ law
            curvature, slope = whole[:count, :count] + change[:, :-1], linear[:count] + change[:, -1]
            curvature = (curvature + curvature.T) / 2
        step, carried, states = np.zeros(len(slopes)), np.zeros(count), []
        if (own := self._variables.free).size:  # the free initial values minimise the cost to go from the start
            free, units = np.flatnonzero(self._programme.form.free_initial), self._variables.units[own]
            try:
                factor = cho_factor(curvature[np.ix_(free, free)] * np.outer(units, units) + np.diag(diagonal[own]))
            except ValueError:
                return None
            step[own] = -cho_solve(factor, slope[free] * units + slopes[own])
            carried[free] = step[own] * units
        for own, move, law in zip(self._own, self._moves, laws[::-1], strict=True):
            step[own] = law @ np.append(carried, 1)
            states.append(np.append(carried, step[own]))
            carried = move @ states[-1]
        path = [rows @ states[interval] for rows, interval in zip(self._rows, self._variables.intervals, strict=True)]
        moves = self._programme.interpolated(np.concatenate([self._end_rows @ carried, *path]))
        return (step, moves) if np.isfinite(step).all() else None


def is_affordable(form: Canonical) -> bool:
    """Tell whether the recursion serves a form: small enough for dense matrices, with one hold at most and no pulse."""
    return form.nx + 2 * form.nu <= RICCATI_SIZE and not (form.jumps or np.ptp(form.holds))
