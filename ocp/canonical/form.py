"""The canonical form: a minimisation over controls and static variables, in phases, with a term at its end."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.modeling.problem import Problem
from ocp.modeling.spec import Input
from ocp.numerics.arrays import Array, nearest
from ocp.numerics.batch import Batch, column, dense

_Built = TypeVar("_Built")
_Options = ParamSpec("_Options")


@dataclass(frozen=True, eq=False)
class Variables:
    """A column of symbols, with a name and bounds for each."""

    names: list[str]
    symbols: ca.SX
    lower: Array
    upper: Array

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def index(self) -> dict[str, int]:
        """The position of each name."""
        return {name: position for position, name in enumerate(self.names)}

    @property
    def bounded(self) -> Array:
        """Which have both bounds."""
        return np.isfinite(self.upper - self.lower)

    def extended(
        self, names: Sequence[str], symbols: ca.SX, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
    ) -> Variables:
        """Return these variables with others after them."""
        return Variables(
            [*self.names, *names],
            ca.vertcat(self.symbols, symbols),
            np.append(self.lower, np.broadcast_to(lower, len(names))),
            np.append(self.upper, np.broadcast_to(upper, len(names))),
        )


class Layout(NamedTuple):
    """Where each kind of value sits in a point."""

    states: slice
    controls: slice
    time: int
    inputs: slice


@dataclass(frozen=True, eq=False)
class Row:
    """One scalar constraint, ``lower <= expression - offset <= upper``, with numeric bounds.

    `offset` is a bound that the user gave as an expression. `state` is set if the row is that state's own bounds,
    and `defines_slack` if it only ties a slack variable to the term that it stands for.
    """

    name: str
    expression: ca.SX
    offset: ca.SX
    lower: float
    upper: float
    state: int | None = None
    defines_slack: bool = False


@dataclass(frozen=True, eq=False)
class PointTerm:
    """A cost and constraints on the states at one time."""

    cost: ca.SX
    rows: list[Row]


@dataclass(frozen=True, eq=False)
class Jump:
    """Changes that are added to some `states` at a `time`, which is an expression of parameters.

    If there is a `share`, the changes are proportional to it.
    """

    time: ca.SX
    states: list[int]
    changes: ca.SX
    share: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class Maximum:
    """What a static variable stands for: the largest of some `values`, over all times or else at the final one.

    With `weights`, it is their quantile that leaves the weight `tail` above it.
    """

    values: ca.SX
    over_time: bool
    weights: tuple[float, ...] = ()
    tail: float = 0.0


@dataclass(frozen=True, eq=False)
class Phases:
    """The sorted times, inside the longest horizon, that divide it into phases in which the equations are smooth.

    Attributes
    ----------
    breakpoints : array
        All of them. Every mesh has a point at each.
    jumps : array
        Those at which an optimal control may jump: not the corners of inputs, nor the points around narrow features.
    switches : array
        Those that come from conditions on time in the equations, such as ``if_else(t > 30, ...)``.
    pulses, pulsed : array
        The times, from 0 on, at which the states jump; and for each of those, which of the form's jumps act.
    """

    breakpoints: Array = field(default_factory=lambda: np.empty(0))
    jumps: Array = field(default_factory=lambda: np.empty(0))
    switches: Array = field(default_factory=lambda: np.empty(0))
    pulses: Array = field(default_factory=lambda: np.empty(0))
    pulsed: Array = field(default_factory=lambda: np.empty((0, 0)))

    def acting(self, nodes: Array, count: int) -> Array:
        """Tell which of `count` jumps act at the start of each interval between `nodes`, which include the pulses."""
        acting = np.zeros((len(nodes), count))
        if count:
            np.maximum.at(acting, nearest(nodes, self.pulses), self.pulsed)
        return acting[:-1]


class Cache:
    """What has been built from a form's expressions, and the seconds that it took."""

    def __init__(self) -> None:
        self._items: dict[Hashable, Any] = {}
        self.seconds = 0.0

    def __call__(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """Build something once. It must not depend on the form's numbers."""
        if key not in self._items:
            start, before = time.perf_counter(), self.seconds
            self._items[key] = build()
            self.seconds = before + time.perf_counter() - start
        return self._items[key]


@dataclass(frozen=True, eq=False, kw_only=True)
class Canonical:
    """A problem as expressions of ``point = (x, u, t, w)`` and of the parameters `p`, always to be minimised.

    Each input is ``a + b*t`` on each of its pieces, and `w` holds those pairs, so an input of any length costs the
    same to evaluate. A transform only appends variables and rows, so its answer is read back by leaving those out.

    Attributes
    ----------
    problem : Problem
        A snapshot of the statement, for names and messages.
    sign : float
        -1 if the user maximises.
    statics : dict
        The bounds of the static variables, by position among the parameters: constants that the solver chooses.
    free_initial : array of bool
        The states whose initial value the solver chooses, within their bounds.
    initial_from, windows_from : dict
        The initial values, by state, and the ends of windows, by control and side, that are expressions of parameters.
    start : float
        The user's time at ``t = 0``.
    peak : casadi.SX
        Expressions whose largest value over time is part of the objective. A transform removes them before a solve.
    maxima : dict
        The static variables that stand for a largest value, by position among the parameters.
    windows, holds : array
        For each control, the times between which it can act; and the period for which it is held, or 0.
    end : float or casadi.SX
        The final time: a number or a static variable.
    clock : casadi.SX
        The user's time, which is `t` unless a transform has stretched it.
    fixed_matrices : tuple of str
        The matrix parameters that are in the expressions as numbers, and so not among the `parameters`.
    control_states : dict
        The states that stand for a control whose rate is limited, each with that control's size.
    slacks : dict
        The nonsmooth term that each slack variable stands for, by name.
    smoothed : list
        The argument and the width of each nonsmooth term that has been smoothed.
    concave : array of bool
        The controls that H has been seen to be concave in along a candidate. Like linear ones, they jump.
    """

    problem: Problem
    sign: float
    states: Variables
    controls: Variables
    parameters: Variables
    values: Array
    statics: dict[int, tuple[float, float]]
    initial: Array
    free_initial: Array
    baseline: Array
    windows: Array
    holds: Array
    t: ca.SX
    clock: ca.SX
    w: ca.SX
    inputs: list[Input]
    end: float | ca.SX
    phases: Phases = field(default_factory=Phases)
    fixed_matrices: tuple[str, ...] = ()
    rates: ca.SX
    running_cost: ca.SX
    effort: ca.SX
    final_effort: ca.SX
    start: float = 0.0
    initial_from: dict[int, ca.SX] = field(default_factory=dict)
    windows_from: dict[tuple[int, int], ca.SX] = field(default_factory=dict)
    jumps: list[Jump] = field(default_factory=list)
    peak: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    maxima: dict[int, Maximum] = field(default_factory=dict)
    path: list[Row]
    integral: list[Row]
    terminal: PointTerm
    control_states: dict[int, float] = field(default_factory=dict)
    slacks: dict[str, ca.SX] = field(default_factory=dict)
    smoothed: list[tuple[ca.SX, ca.SX]] = field(default_factory=list)
    concave: Array | bool = False
    built: Cache = field(default_factory=Cache, init=False)

    def with_numbers(self, **numbers: Any) -> Canonical:
        """Return this form with other data but the same expressions, so that it shares all that has been built."""
        twin = copy.copy(self)
        vars(twin).update(numbers)
        return twin

    @property
    def x(self) -> ca.SX:
        """The states' symbols."""
        return self.states.symbols

    @property
    def u(self) -> ca.SX:
        """The controls' symbols."""
        return self.controls.symbols

    @property
    def p(self) -> ca.SX:
        """The parameters' symbols."""
        return self.parameters.symbols

    @cached_property
    def nx(self) -> int:
        """The number of states."""
        return len(self.states)

    @cached_property
    def nu(self) -> int:
        """The number of controls."""
        return len(self.controls)

    @cached_property
    def point(self) -> ca.SX:
        """The symbols that change along a trajectory."""
        return ca.vertcat(self.x, self.u, self.t, self.w)

    @cached_property
    def layout(self) -> Layout:
        """The layout of `point`."""
        clock = self.nx + self.nu
        return Layout(slice(self.nx), slice(self.nx, clock), clock, slice(clock + 1, clock + 1 + self.w.numel()))

    @property
    def is_free(self) -> bool:
        """Whether the solver chooses the final time."""
        return isinstance(self.end, ca.SX)

    @property
    def horizon(self) -> tuple[float, float]:
        """The earliest and the latest final time."""
        if isinstance(self.end, ca.SX):
            return self.statics[self.parameters.index[self.end.name()]]
        return self.end, self.end

    @property
    def decided(self) -> list[int]:
        """The positions among the parameters of the static variables, but for the final time."""
        final = self.parameters.index[self.end.name()] if isinstance(self.end, ca.SX) else None
        return [position for position in self.statics if position != final]

    def numbers(self, expressions: ca.SX) -> Array:
        """Evaluate a column of expressions of the parameters."""
        return ca.Function("numbers", [self.p], [dense(expressions)])(self.values).full().ravel()

    def hold_numbers(self, times: Array) -> Array:
        """Return which of its holds each control is in at `times`. They begin at multiples of the user's time."""
        periods = np.where(self.holds > 0, self.holds, np.inf)
        return ((times[..., None] + self.start) / periods // 1 - self.start / periods // 1).astype(int)

    @cached_property
    def stated_path(self) -> list[Row]:
        """The path rows other than the states' own bounds."""
        return [row for row in self.path if row.state is None]

    @cached_property
    def integrands(self) -> ca.SX:
        """The running cost, followed by the integrand of each `integral` row."""
        return column([self.running_cost, *(row.expression for row in self.integral)])

    @property
    def timed(self) -> ca.SX:
        """Every expression that is evaluated while the model runs."""
        return self.built(
            "timed", lambda: ca.vertcat(self.rates, self.integrands, residuals(self.stated_path), self.peak)
        )

    def position(self, name: str) -> int:
        """Return the place of a state or control in `point`."""
        return self.states.index[name] if name in self.states.index else self.nx + self.controls.index[name]

    def points(self, times: Array, states: Array, controls: Array) -> Array:
        """Assemble values of `point`, one for each of `times`."""
        layout = self.layout
        points = np.empty((*times.shape, layout.inputs.stop))
        points[..., layout.states], points[..., layout.controls] = states, controls
        points[..., layout.time], points[..., layout.inputs] = times, self.input_pieces(times)
        return points

    def input_pieces(self, times: Array) -> Array:
        """Return `w` at `times`."""
        pieces = np.empty((*times.shape, 2 * len(self.inputs)))
        for index, item in enumerate(self.inputs):
            slopes = np.concatenate([[0], np.diff(item.values) / np.diff(item.times), [0]])
            piece = np.searchsorted(item.times, times, side="right")
            start = np.maximum(piece - 1, 0)
            pieces[..., 2 * index] = item.values[start] - slopes[piece] * item.times[start]
            pieces[..., 2 * index + 1] = slopes[piece]
        return pieces

    def control_bounds(self, times: Array) -> tuple[Array, Array]:
        """Return the controls' bounds at `times`. Outside its window a control is held at its baseline."""
        closed = (times[..., None] < self.windows[:, 0]) | (times[..., None] > self.windows[:, 1])
        return np.where(closed, self.baseline, self.controls.lower), np.where(
            closed, self.baseline, self.controls.upper
        )

    def evaluate(
        self, key: Hashable, outputs: Callable[[], Sequence[ca.SX]], points: Array, *extra: tuple[ca.SX, Array]
    ) -> list[Array]:
        """Evaluate dense columns at `points`. Each of `extra` pairs further symbols with their values there."""
        symbols = [self.point, *(symbol for symbol, _ in extra)]
        batch = self.built(key, lambda: Batch(symbols, self.p, [dense(output) for output in outputs()]))
        return batch(points, *(values for _, values in extra), self.values)


def built_once(
    build: Callable[Concatenate[Canonical, _Options], _Built],
) -> Callable[Concatenate[Canonical, _Options], _Built]:
    """Cache a function of a form's expressions, and of any further positional arguments, with the form."""

    @wraps(build)
    def cached(form: Canonical, /, *options: _Options.args, **keywords: _Options.kwargs) -> _Built:
        return form.built((build, *options), lambda: build(form, *options, **keywords))

    return cached


def residuals(rows: Sequence[Row]) -> ca.SX:
    """Return the quantities that path or terminal rows bound."""
    return column([row.expression if row.offset.is_zero() else row.expression - row.offset for row in rows])


def limits(rows: Sequence[Row]) -> tuple[Array, Array]:
    """Return the rows' lower and upper bounds."""
    return np.array([row.lower for row in rows]), np.array([row.upper for row in rows])
