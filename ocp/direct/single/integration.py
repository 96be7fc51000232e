"""Integrate once under given controls, and get the gradient from one reverse pass.

With steps ``x[k+1] = F(x[k], u[k])`` whose outputs g add up to the objective and the constraints, the gradient of their
sum with weights w is that of the discrete adjoint (Hager 2000)::

    costate[k] = F_x' costate[k+1] + g_x' w        d/du[k] = F_u' costate[k+1] + g_u' w
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from ocp.canonical.evaluation import final_costate, jump_map, terminal_term
from ocp.canonical.form import Canonical, built_once, residuals
from ocp.direct import rk4
from ocp.numerics.arrays import Array, inside
from ocp.numerics.batch import gradient
from ocp.numerics.recurrence import Recurrence

# RK4 with constant controls; a Rosenbrock step with constant controls; RK4 with controls that go to a second value.
Kind = Literal["explicit", "implicit", "linear"]
SAMPLES = (0.0, 0.5, 1.0)  # where a linear step gives the path rows; the others give them at their end


def _rosenbrock_change(rates: Callable[[ca.SX], ca.SX], x: ca.SX, h: ca.SX) -> ca.SX:
    """Return the change across an L-stable step of Rodas3 (Sandu et al. 1997), in the states and then the integrals.

    Each stage solves ``(2 I - h J) k = h f(y) + earlier stages``, where J is the Jacobian at the start.
    """
    nx, start = x.numel(), rates(x)
    jacobian = ca.horzcat(ca.jacobian(start, x), ca.SX(start.numel(), start.numel() - nx))
    matrix = 2 * ca.SX.eye(start.numel()) - h * jacobian
    first = ca.solve(matrix, h * start)
    second = ca.solve(matrix, h * start + 4 * first)
    third = ca.solve(matrix, h * rates(x + 2 * first[:nx]) + first - second)
    fourth = ca.solve(matrix, h * rates(x + (2 * first + third)[:nx]) + first - second - 8 / 3 * third)
    return ca.cse(2 * first + third + fourth)  # so that the matrix is factorised once


@built_once
def any_step(form: Canonical, rows: tuple[int, ...], kind: Kind) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return a step's data, its next state, and as outputs the integrands' totals and the samples of the path `rows`.

    The data are the controls, then what `step_timing` gives.
    """
    nx, h = form.nx, ca.SX.sym("h")
    last = ca.SX.sym("last", form.nu if kind == "linear" else 0)
    arguments = [form.x, form.u, form.t, form.w, form.p]
    rates = ca.Function("rates", arguments, [ca.vertcat(form.rates, form.integrands)])
    at = {
        share: [(1 - share) * form.u + share * last if last.numel() else form.u, form.t + share * h, form.w, form.p]
        for share in SAMPLES
    }
    slopes: list[ca.SX] = []

    def increment(stage: int, state: ca.SX) -> ca.SX:
        slopes.append(rates(state, *at[rk4.PLACES[stage]]))
        return h * slopes[-1][:nx]

    if kind == "implicit":  # with time held at the middle
        change = _rosenbrock_change(lambda state: rates(state, *at[0.5]), form.x, h)
    else:
        rk4.stages(increment, form.x)
        change = h * rk4.whole_step(slopes)
    following = form.x + change[:nx]
    data, outputs = ca.vertcat(form.u, last, form.t, h, form.w), change[nx:]
    if rows:
        path = ca.Function("path", arguments, [residuals([form.path[row] for row in rows])])
        if kind == "linear":
            halfway = form.x + h * rk4.half_step(slopes)[:nx]
            outputs = ca.vertcat(outputs, path(form.x, *at[0]), path(halfway, *at[0.5]))
        outputs = ca.vertcat(outputs, path(following, *at[1]))
    if not form.jumps:
        return data, following, outputs
    acting, after = jump_map(form)
    return ca.vertcat(data, acting), *ca.substitute([following, outputs], [form.x], [after])


def step_timing(form: Canonical, grid: Array) -> Array:
    """Return the data of `any_step` that follow the controls, for each step of `grid`."""
    start, end = inside(grid, np.array([0.0, 1.0])).T
    return np.column_stack([start, end - start, form.input_pieces(start), form.phases.acting(grid, len(form.jumps))])


@built_once
def _forward(form: Canonical, rows: tuple[int, ...], kind: Kind) -> Recurrence:
    data, following, outputs = any_step(form, rows, kind)
    return Recurrence(form.x, data, form.p, following, outputs)


@built_once
def _backward(form: Canonical, rows: tuple[int, ...], kind: Kind) -> Recurrence:
    data, following, outputs = any_step(form, rows, kind)
    controls = data[: form.nu * (1 + (kind == "linear"))]
    costate, weights = ca.SX.sym("costate", form.nx), ca.SX.sym("weights", outputs.numel())
    pulled = gradient(ca.dot(costate, following) + ca.dot(weights, outputs), ca.vertcat(form.x, controls))
    return Recurrence(costate, ca.vertcat(form.x, data, weights), form.p, pulled[: form.nx], pulled[form.nx :])


@dataclass(frozen=True, eq=False)
class Shot:
    """One integration: the states on the grid, the objective, and the value of every constraint."""

    states: Array
    data: Array
    objective: float
    magnitude: float
    constraints: Array


class Integration:
    """The objective and constraints as functions of the controls on each step of a grid, and of the initial state.

    The constraints are the integral rows, then the terminal rows, then the path `rows` at the end of each step.
    Controls are constant on a step unless its `kind` is linear. Then each step has their first and last values, and
    the path rows at each of `SAMPLES`.
    """

    def __init__(self, form: Canonical, grid: Array, rows: tuple[int, ...], kind: Kind) -> None:
        self.form, self.grid, self.rows = form, grid, rows
        self._kind = form, rows, kind
        self._width = 2 * form.nu if kind == "linear" else form.nu
        self.samples = np.array(SAMPLES if kind == "linear" else SAMPLES[-1:])
        self.acting = form.phases.acting(grid, len(form.jumps))
        self._data = np.hstack([np.zeros((len(grid) - 1, self._width)), step_timing(form, grid)])
        self._end = form.points(grid[-1:], form.initial, form.baseline)
        self._has_end = bool(form.terminal.rows) or not form.terminal.cost.is_zero()

    def shoot(self, initial: Array, controls: Array) -> Shot:
        """Integrate from `initial` under `controls` (steps, controls)."""
        form, data = self.form, self._data.copy()
        data[:, : self._width] = controls
        states, outputs = _forward(*self._kind)(initial, data, form.values)
        count = 1 + len(form.integral)
        totals, ends = outputs[:, :count].sum(axis=0), self._ends(states[-1])
        constraints = np.concatenate([totals[1:], ends[1:], outputs[:, count:].ravel()])
        magnitude = np.abs(outputs[:, 0]).sum() + abs(ends[0])
        return Shot(states, data, float(totals[0] + ends[0]), float(magnitude), constraints)

    def gradient(self, shot: Shot, weights: Array) -> tuple[Array, Array]:
        """Differentiate the objective plus the weighted constraints, in the states on the grid and in the controls."""
        form, steps = self.form, len(shot.data)
        budgets, ends = len(form.integral), len(form.integral) + len(form.terminal.rows)
        seeds = np.empty((steps, 1 + budgets + len(self.samples) * len(self.rows)))
        seeds[:, 0], seeds[:, 1 : 1 + budgets] = 1, weights[:budgets]
        seeds[:, 1 + budgets :] = weights[ends:].reshape(steps, len(self.samples) * len(self.rows))
        costate = self._final_costate(shot.states[-1], np.append(1, weights[budgets:ends]))
        costates, gradients = _backward(*self._kind)(
            costate, np.hstack([shot.states[:-1], shot.data, seeds])[::-1], form.values
        )
        return costates[::-1], gradients[::-1]

    def _ends(self, state: Array) -> Array:
        if not self._has_end:
            return np.zeros(1)
        self._end[0, self.form.layout.states] = state
        return self.form.evaluate("terminal term", lambda: [terminal_term(self.form)], self._end)[0][0]

    def _final_costate(self, state: Array, weights: Array) -> Array:
        self._end[0, self.form.layout.states] = state
        return final_costate(self.form, self._end, weights) if self._has_end else np.zeros(len(state))
