"""Single shooting: integrate once under given controls, and get the gradient from one reverse pass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from ocp.canonical.evaluation import final_costate, jump_map, terminal_term
from ocp.canonical.form import Canonical, built_once, residuals
from ocp.numerics.arrays import Array, inside
from ocp.numerics.batch import gradient
from ocp.numerics.recurrence import Recurrence

Kind = Literal["explicit", "implicit", "linear"]
SAMPLES = (0.0, 0.5, 1.0)


def _rk4_step(rates: ca.Function, y: ca.SX, t: ca.SX, h: ca.SX) -> ca.SX:
    first = rates(y, t)
    second = rates(y + h / 2 * first, t + h / 2)
    third = rates(y + h / 2 * second, t + h / 2)
    return y + h / 6 * (first + 2 * (second + third) + rates(y + h * third, t + h))


def _rosenbrock_step(rates: ca.Function, y: ca.SX, t: ca.SX, h: ca.SX) -> ca.SX:
    """Take an L-stable step of Rodas3 (Sandu et al. 1997), with time held at the middle."""
    middle = t + h / 2
    start = rates(y, middle)
    matrix = 2 * ca.SX.eye(y.numel()) - h * ca.jacobian(start, y)
    first = ca.solve(matrix, h * start)
    second = ca.solve(matrix, h * start + 4 * first)
    third = ca.solve(matrix, h * rates(y + 2 * first, middle) + first - second)
    fourth = ca.solve(matrix, h * rates(y + 2 * first + third, middle) + first - second - 8 / 3 * third)
    return y + 2 * first + third + fourth


def _step(form: Canonical, rows: tuple[int, ...], implicit: bool) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return a step's data, the next state, and as outputs the integrands' totals and the path rows at its end."""
    nx, t, h = form.nx, form.t, ca.SX.sym("h")
    totals = ca.SX.sym("totals", form.integrands.numel())
    y = ca.vertcat(form.x, totals)
    rates = ca.Function("rates", [y, t], [ca.vertcat(form.rates, form.integrands)], {"allow_free": True})
    moved = (_rosenbrock_step if implicit else _rk4_step)(rates, y, t, h)
    moved = ca.substitute(moved, totals, ca.SX.zeros(totals.numel()))
    path = residuals([form.path[row] for row in rows])
    outputs = ca.vertcat(moved[nx:], *ca.substitute([path], [form.x, t], [moved[:nx], t + h]))
    return ca.vertcat(form.u, t, h, form.w), moved[:nx], outputs


def _linear_step(form: Canonical, rows: tuple[int, ...]) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return the same for an RK4 step whose controls go linearly to a second value, with the rows at `SAMPLES`."""
    nx, t, h, last = form.nx, form.t, ca.SX.sym("h"), ca.SX.sym("last", form.nu)
    arguments = [form.x, form.u, t, form.w, form.p]
    rates = ca.Function("rates", arguments, [ca.vertcat(form.rates, form.integrands)])
    path = ca.Function("path", arguments, [residuals([form.path[row] for row in rows])])
    start, middle, end = ([(1 - share) * form.u + share * last, t + share * h, form.w, form.p] for share in SAMPLES)
    first = rates(form.x, *start)
    second = rates(form.x + h / 2 * first[:nx], *middle)
    third = rates(form.x + h / 2 * second[:nx], *middle)
    fourth = rates(form.x + h * third[:nx], *end)
    change = h / 6 * (first + 2 * (second + third) + fourth)
    following = form.x + change[:nx]
    halfway = form.x + h / 24 * (5 * first + 4 * (second + third) - fourth)[:nx]  # RK4's continuous extension
    outputs = ca.vertcat(change[nx:], path(form.x, *start), path(halfway, *middle), path(following, *end))
    return ca.vertcat(form.u, last, t, h, form.w), following, outputs


@built_once
def any_step(form: Canonical, rows: tuple[int, ...], kind: Kind) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return a step's data, next state and outputs. The data end with the jumps that act at its start."""
    data, following, outputs = _linear_step(form, rows) if kind == "linear" else _step(form, rows, kind == "implicit")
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


class SingleShooting:
    """The objective and constraints as functions of the controls on each step of a grid, and of the initial state.

    The constraints are the integral rows, then the terminal rows, then the path `rows` at the end of each step.
    Controls are constant on a step unless its `kind` is linear. Then each step has their first and last values, and
    the path rows at each of `SAMPLES`.
    """

    def __init__(self, form: Canonical, grid: Array, rows: tuple[int, ...], kind: Kind) -> None:
        self.form, self.grid, self.rows = form, grid, rows
        self._kind = form, rows, kind
        self._width, self._samples = (2 * form.nu, len(SAMPLES)) if kind == "linear" else (form.nu, 1)
        self.acting = form.phases.acting(grid, len(form.jumps))
        self._data = np.hstack([np.zeros((len(grid) - 1, self._width)), step_timing(form, grid)])
        self._end = form.points(grid[-1:], form.initial, form.baseline)
        self._has_end = bool(form.terminal.rows) or not form.terminal.cost.is_zero()

    def spread(self, integral: Array, terminal: Array, path: Array, places: int = 1) -> Array:
        """Lay out a value for each of the form's rows in the order of the constraints, with `places` in each step."""
        return np.concatenate([integral, terminal, np.tile(path[list(self.rows)], places * len(self._data))])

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
        seeds = np.empty((steps, 1 + budgets + self._samples * len(self.rows)))
        seeds[:, 0], seeds[:, 1 : 1 + budgets] = 1, weights[:budgets]
        seeds[:, 1 + budgets :] = weights[ends:].reshape(steps, self._samples * len(self.rows))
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
