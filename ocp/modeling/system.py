"""A problem frozen into CasADi expressions: the one form that every method reads."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.modeling import breaks
from ocp.modeling.problem import Problem, as_problem
from ocp.modeling.spec import Constraint, Expression
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, Pattern, column, dense, gradient

MAX_STATES = 1000

_Built = TypeVar("_Built")


@dataclass(frozen=True, eq=False)
class Row:
    """One scalar constraint, ``lower <= expression - offset <= upper``, with numeric bounds.

    `offset` is a bound that the user gave as an expression. `state` is set if the row is that state's own bounds.
    """

    name: str
    expression: ca.SX
    offset: ca.SX
    lower: float
    upper: float
    state: int | None = None


class System:
    """A snapshot of a problem, always as a minimisation.

    Expressions are functions of ``point = (x, u, t, w)`` and of `p`. Each input is ``a + b*t`` on each of its pieces,
    and `w` holds those pairs, so an input of any length costs the same to evaluate.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = copy.copy(as_problem(problem))
        model, spec = self.problem.model.spec, self.problem.spec
        if not 0 < len(model.states) <= MAX_STATES:
            raise ModelError(f"The model {model.name!r} has {len(model.states)} states; it needs 1 to {MAX_STATES}.")
        self.sign, self.horizon = spec.sign, spec.horizon
        self.state_names, self.control_names = list(model.states), list(model.controls)
        self.nx, self.nu = len(model.states), len(model.controls)
        self.x = column([item.symbol for item in model.states.values()])
        self.u = column([item.symbol for item in model.controls.values()])
        self.p = column([item.symbol for item in model.parameters.values()])
        self.t, self.w = model.t, ca.SX.sym("w", 2 * len(model.inputs))
        self.point = ca.vertcat(self.x, self.u, self.t, self.w)
        self.x_lower = np.array([item.lower for item in model.states.values()])
        self.x_upper = np.array([item.upper for item in model.states.values()])
        self.u_lower = np.array([item.lower for item in model.controls.values()])
        self.u_upper = np.array([item.upper for item in model.controls.values()])
        self.baseline = np.array([item.baseline for item in model.controls.values()])

        stated = self.lower(column([spec.running, spec.effort, spec.terminal, *model.rates().values()]))
        self.effort, self.terminal_cost, self.rates = stated[1], spec.sign * stated[2], stated[3:]
        self.running_cost = spec.sign * stated[0] + self.effort
        rows: dict[str, list[Row]] = {"path": [], "terminal": [], "integral": []}
        for name, constraint in spec.constraints.items():
            rows[constraint.kind] += self._rows(name, constraint)
        self.terminal, self.integral = rows["terminal"], rows["integral"]
        self.path = rows["path"] + [
            Row(name, item.symbol, ca.SX(0), item.lower, item.upper, index)
            for index, (name, item) in enumerate(model.states.items())
            if math.isfinite(item.lower) or math.isfinite(item.upper)
        ]
        final = [self.terminal_cost, *(row.expression for row in self.terminal)]
        if any(not item.is_constant() and ca.depends_on(item, self.u) for item in final):
            raise ModelError("A terminal cost or constraint depends on a control, through a named flow or quantity.")
        self.roundings: list[tuple[ca.SX, ca.SX]] = []  # the gap and width of each corner, once they are rounded
        self._built: dict[Hashable, Any] = {}
        self.build_seconds = 0.0
        self.read_values()

    def read_values(self) -> None:
        """Take the values from the problem."""
        values = self.problem.model.values
        self.values = np.array([values[name] for name in self.problem.model.parameter_names])
        self.initial = np.array([values[name] for name in self.state_names])

    def with_values(self, values: Mapping[str, Expression]) -> System:
        """Return this system with other values. The two share everything that has been built."""
        twin = copy.copy(self)
        if not values:
            twin.build_seconds = 0.0
            return twin
        twin.problem, twin.build_seconds = self.problem.with_values(**values), 0.0
        twin.read_values()
        twin.__dict__.pop("breaks", None)
        if (np.sign(twin.values) != np.sign(self.values)).any():  # a weight of 0 makes its control linear
            twin.__dict__.pop("linear_controls", None)
        return twin

    def require_objective(self) -> None:
        """Refuse a problem in which there is nothing to optimise."""
        spec = self.problem.spec
        if not spec.has_objective and (spec.effort.is_zero() or not spec.constraints):
            raise ModelError("The problem has no objective: call problem.minimize(...) or problem.maximize(...).")
        if not self.nu:
            raise ModelError("The model has no control: add one, or run it as it is with ocp.simulate(problem).")

    def lower(self, expression: ca.SX) -> ca.SX:
        """Rewrite an expression of the user's symbols as one of `point` and `p`."""
        model = self.problem.model.spec
        expression = model.expand(expression)
        if not model.inputs:
            return expression
        inputs = column([item.symbol for item in model.inputs.values()])
        return ca.substitute(expression, inputs, self.w[0::2] + self.w[1::2] * self.t)

    def _rows(self, name: str, constraint: Constraint) -> list[Row]:
        expression, lower, upper = self.lower(constraint.expression), constraint.lower, constraint.upper
        if isinstance(lower, float) and isinstance(upper, float):
            return [Row(name, expression, ca.SX(0), lower, upper)]
        if ca.is_equal(ca.SX(lower), ca.SX(upper), 8):
            return [Row(name, expression, self.lower(lower), 0.0, 0.0)]
        sides = [(lower, 0.0, math.inf), (upper, -math.inf, 0.0)]
        return [
            Row(name, expression, self.lower(ca.SX(bound)), low, high)
            for bound, low, high in sides
            if not (isinstance(bound, float) and math.isinf(bound))
        ]

    def built(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """Build something from the expressions once; it must not depend on the values."""
        if key not in self._built:
            start, before = time.perf_counter(), self.build_seconds
            self._built[key] = build()
            self.build_seconds = before + time.perf_counter() - start
        return self._built[key]

    def points(self, times: Array, states: Array, controls: Array) -> Array:
        """Assemble values of `point`, one for each of `times`."""
        points = np.empty((*times.shape, self.point.numel()))
        controls_end = self.nx + self.nu
        points[..., : self.nx], points[..., self.nx : controls_end] = states, controls
        points[..., controls_end], points[..., controls_end + 1 :] = times, self.input_pieces(times)
        return points

    def evaluate(
        self, key: Hashable, outputs: Callable[[], Sequence[ca.SX]], points: Array, *extra: tuple[ca.SX, Array]
    ) -> list[Array]:
        """Evaluate dense columns at `points`. Each of `extra` pairs further symbols with their values there."""
        symbols = [self.point, *(symbol for symbol, _ in extra)]
        batch = self.built(key, lambda: Batch(symbols, self.p, [dense(output) for output in outputs()]))
        return batch(points, *(values for _, values in extra), self.values)

    def input_pieces(self, times: Array) -> Array:
        """Return `w` at `times`."""
        pieces = np.empty((*times.shape, self.w.numel()))
        for index, item in enumerate(self.problem.model.spec.inputs.values()):
            slopes = np.concatenate([[0], np.diff(item.values) / np.diff(item.times), [0]])
            piece = np.searchsorted(item.times, times, side="right")
            start = np.maximum(piece - 1, 0)
            pieces[..., 2 * index] = item.values[start] - slopes[piece] * item.times[start]
            pieces[..., 2 * index + 1] = slopes[piece]
        return pieces

    def control_bounds(self, times: Array) -> tuple[Array, Array]:
        """Return the controls' bounds at `times`. Outside its window a control is held at its baseline."""
        lower, upper = np.empty((2, *times.shape, self.nu))
        lower[:], upper[:] = self.u_lower, self.u_upper
        for index, item in enumerate(self.problem.model.spec.controls.values()):
            if item.window is not None:
                closed = (times < item.window[0]) | (times > item.window[1])
                lower[closed, index] = upper[closed, index] = item.baseline
        return lower, upper

    def integral_bounds(self) -> tuple[Array, Array]:
        """Return the bounds on the integrals of the `integral` rows' expressions."""
        lower, upper = limits(self.integral)
        if not self.integral:
            return lower, upper
        start = self.points(np.zeros(1), self.initial, self.baseline)
        (offsets,) = self.evaluate("budgets", lambda: [column([row.offset for row in self.integral])], start)
        return lower + offsets[0], upper + offsets[0]

    @property
    def integrands(self) -> ca.SX:
        """The running cost, followed by the integrand of each `integral` row."""
        return self.built("integrands", lambda: column([self.running_cost, *(r.expression for r in self.integral)]))

    @property
    def weights(self) -> ca.SX:
        """Symbols for the costates, then for the multipliers of the `integral` rows."""
        return self.built("weights", lambda: ca.SX.sym("lambda", self.nx + len(self.integral)))

    @property
    def hamiltonian(self) -> ca.SX:
        """The running cost, plus `weights` times the rates and the budgets' integrands."""
        return self.built(
            "hamiltonian",
            lambda: self.running_cost + ca.dot(self.weights, ca.vertcat(self.rates, self.integrands[1:, 0])),
        )

    @property
    def control_expressions(self) -> tuple[ca.SX, ca.SX]:
        """The Hamiltonian's gradient and Hessian in the controls."""

        def build() -> tuple[ca.SX, ca.SX]:
            slopes = gradient(self.hamiltonian, self.u)
            return slopes, ca.jacobian(slopes, self.u)

        return self.built("control expressions", build)

    def control_derivatives(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Evaluate `control_expressions`; the Hessians are dense matrices."""
        batch, pattern = self.built(
            "control derivatives",
            lambda: (
                Batch([self.point, self.weights], self.p, self.control_expressions),
                Pattern(self.control_expressions[1]),
            ),
        )
        slopes, curvature = batch(points, weights, self.values)
        return slopes, pattern.dense(curvature)

    @property
    def all_rates(self) -> Batch:
        """The states' derivatives, followed by the `integrands` and the effort."""
        return self.built(
            "all rates", lambda: Batch([self.point], self.p, [column([self.rates, self.integrands, self.effort])])
        )

    def rates_at(self, points: Array) -> Array:
        """Return the states' derivatives."""
        return self.all_rates(points, self.values)[0][..., : self.nx]

    def terminal_at(self, points: Array) -> list[Array]:
        """Return the terminal cost and its gradient in the states."""
        if self.terminal_cost.is_zero():
            return [np.zeros((*points.shape[:-1], width)) for width in (1, self.nx)]
        return self.evaluate(
            "terminal cost", lambda: [self.terminal_cost, gradient(self.terminal_cost, self.x)], points
        )

    @property
    def is_free(self) -> bool:
        """Whether the solver chooses the final time."""
        return self.horizon[0] < self.horizon[1]

    @property
    def timed(self) -> ca.SX:
        """Every expression that is evaluated while the model runs."""
        user_rows = [row for row in self.path if row.state is None]
        return self.built("timed", lambda: ca.vertcat(self.rates, self.integrands, residuals(user_rows)))

    @cached_property
    def breaks(self) -> breaks.Breaks:
        """The times at which the equations kink or jump."""
        return breaks.find(self)

    @property
    def typical_states(self) -> Array:
        """The initial state, with the mean size of all in place of each zero."""
        return np.where(self.initial, self.initial, np.abs(self.initial).mean() or 1.0)

    @cached_property
    def linear_controls(self) -> Array:
        """Which controls the Hamiltonian is never convex in, judged at random points: bang-bang or singular ones."""
        random, draws = np.random.default_rng(0), 12
        states = self.typical_states * random.uniform(0.5, 1, (draws, self.nx))
        low = np.where(np.isfinite(self.u_lower), self.u_lower, self.baseline - 1)
        high = np.where(np.isfinite(self.u_upper), self.u_upper, self.baseline + 1)
        points = self.points(
            random.uniform(0, self.horizon[1], draws), states, random.uniform(low, high, (draws, self.nu))
        )
        weights = random.normal(size=(draws, self.weights.numel())) * 10.0 ** random.uniform(-12, 12, (draws, 1))
        curvature = self.control_derivatives(points, weights)[1]
        return ~(np.einsum("...ii->...i", curvature) > 0).any(axis=0) & (self.u_lower < self.u_upper)

    def names_in(self, expression: ca.SX) -> list[str]:
        """Return the states, controls and parameters that an expression uses."""
        used = {symbol.name() for symbol in ca.symvar(expression)}
        return [
            name
            for name in (*self.state_names, *self.control_names, *self.problem.model.parameter_names)
            if name in used
        ]


def residuals(rows: Sequence[Row]) -> ca.SX:
    """Return the quantities that path or terminal rows bound."""
    return column([row.expression if row.offset.is_zero() else row.expression - row.offset for row in rows])


def limits(rows: Sequence[Row]) -> tuple[Array, Array]:
    """Return the rows' lower and upper bounds."""
    return np.array([row.lower for row in rows]), np.array([row.upper for row in rows])
