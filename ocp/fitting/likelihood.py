"""The log-likelihood as a function of the estimated values, with its exact gradient and Fisher information.

With the means' Jacobian J, and each datum's score s and information w in its mean, those are ``J' s`` and
``J' diag(w) J``.

It takes fixed RK4 steps, as single shooting does, and carries the states' derivatives along. The adaptive integrator
then measures the error of those steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np
from scipy import sparse

from ocp import tuning
from ocp.canonical.decisions import with_parameters
from ocp.canonical.evaluation import jump_map
from ocp.canonical.form import Canonical, Row
from ocp.canonical.lowering import INITIAL, lowered, to_canonical
from ocp.canonical.phases import find_phases, time_modes
from ocp.direct.single.integration import any_step, step_timing
from ocp.fitting.noise import NOISES, Scored
from ocp.fitting.observed import Measurements
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array, inside, merge_times, subdivide
from ocp.numerics.batch import Batch, column, dense
from ocp.numerics.curves import Curve, quadrature
from ocp.numerics.recurrence import Recurrence
from ocp.simulation.stiffness import eigenvalues
from ocp.simulation.trajectory import Trajectory, integrate

LINEAR_RANGE = 4  # the width in coordinates of the bounds of a value that may be negative
LINEAR_SHARE = 1e-3  # of its upper bound: below this, the coordinate of a value that may be 0 is no logarithm
FIT_RTOL = 1e-10  # of the adaptive integrator, which measures the error of the fixed steps
TIMING_STEP = 1e-5  # in coordinates, of the central difference in an estimated time
LARGEST_SANE = 1e96  # a mean or a derivative that can still be squared and weighted


class Coordinates:
    """The variables of the search: logarithms of positive values, and others in proportion to their range.

    A value whose lower bound is 0 goes through asinh, which is a logarithm until it gets near that.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        self._limits, self._logs, self._from_zero = (lower, upper), lower > 0, lower == 0
        self._unit = np.where(self._from_zero, LINEAR_SHARE * upper, (upper - lower) / LINEAR_RANGE)
        self.lower, self.upper = self.of(lower), self.of(upper)

    def of(self, values: Array) -> Array:
        """Return the coordinates of `values`."""
        scaled = values / self._unit
        return np.where(
            self._logs, np.log(np.where(self._logs, values, 1)), np.where(self._from_zero, np.arcsinh(scaled), scaled)
        )

    def values(self, point: Array) -> Array:
        """Return the values at a `point`."""
        others = self._unit * np.where(self._from_zero, np.sinh(point * self._from_zero), point)
        return np.clip(np.where(self._logs, np.exp(point * self._logs), others), *self._limits)

    def slopes(self, values: Array) -> Array:
        """Return the derivative of each of `values` in its coordinate."""
        return np.where(self._logs, values, np.where(self._from_zero, np.hypot(values, self._unit), self._unit))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood at a `point`, with the model's `means` and the noise's verdict on each series."""

    point: Array
    value: float
    gradient: Array
    information: Array
    means: Array
    scored: list[Scored]


class Likelihood:
    """The log-likelihood of some series, for a problem whose decided values are those to estimate."""

    def __init__(self, problem: Problem, series: Sequence[Measurements]) -> None:
        self.problem, self.series, self.names = problem, list(series), list(problem.spec.decided)
        self.coordinates = Coordinates(*np.transpose(list(problem.spec.decided.values())))
        self.noises = [NOISES[item.noise](item.values) for item in series]
        self._splits = np.cumsum([len(item.values) for item in series])[:-1]
        form = to_canonical(problem)
        known = form.parameters.index
        self._positions = [known[name if name in known else INITIAL + name] for name in self.names]
        self._measured = [lowered(form, item.expressions) for item in series]
        counted: list[ca.SX] = []
        shown: list[ca.SX] = []
        for item, own in zip(series, self._measured, strict=True):
            (shown if item.begins is None else counted).extend(own.nonzeros())
        self._shown = column(shown)
        rows = [[Row("", part, ca.SX(0), -math.inf, math.inf) for part in parts] for parts in (counted, shown)]
        form = replace(form, integral=rows[0], path=rows[1])
        self.form = form.with_numbers(phases=find_phases(form))
        estimated = form.p[self._positions]
        times = ca.vertcat(time_modes(self.form), *(jump.time for jump in form.jumps))
        self._timing = [place for place in range(len(self.names)) if ca.depends_on(times, estimated[place])]
        initial = column([form.initial_from.get(index, value) for index, value in enumerate(form.initial.tolist())])
        self.initial_states = initial
        self._initial = Batch([form.t], form.p, [initial, dense(ca.jacobian(initial, estimated))])
        self.steps, self.implicit = 0, False

    def values(self, point: Array) -> dict[str, float]:
        """Return the estimated values at a point, by name."""
        return dict(zip(self.names, self.coordinates.values(point).tolist(), strict=True))

    def parameters(self, point: Array) -> Array:
        """Return the values of all the form's parameters at a point."""
        values = self.form.values.copy()
        values[self._positions] = self.coordinates.values(point)
        return values

    def form_at(self, point: Array) -> Canonical:
        """Return the form at a point."""
        return with_parameters(self.form, self.parameters(point))

    def first_rates(self, points: Array) -> Array:
        """Return the spectral radius of the equations at the start, for each of `points`."""
        radii = []
        for point in points:
            form = self.form.with_numbers(values=self.parameters(point))
            initial = self._initial(np.zeros((1, 1)), form.values)[0]
            radii.append(np.abs(eigenvalues(form, form.points(np.zeros(1), initial, form.baseline))).max())
        return np.array(radii)

    def use_steps(self, steps: float, implicit: bool) -> None:
        """Take at least so many steps from now on."""
        self.steps, self.implicit = math.ceil(steps), bool(implicit)
        self._laid_out = self._lay_out(self.form)

    @property
    def taken(self) -> int:
        """The number of steps, with those that the data's times add."""
        return len(self._laid_out[0]) - 1

    def _nodes(self, form: Canonical) -> Array:
        end, nodes = form.horizon[1], np.concatenate([[0], form.phases.breakpoints, form.horizon[1:]])
        times = (
            np.unique(
                np.concatenate([own for item in self.series for own in (item.times, item.begins) if own is not None])
            )
            - form.start
        )
        return merge_times(
            nodes, times[np.diff(times, prepend=-np.inf) > tuning.SAME_TIME * end], tuning.SAME_TIME * end
        )

    def _lay_out(self, form: Canonical) -> tuple[Array, sparse.csr_array]:
        """Return each step's data, and the matrix that takes the steps' outputs to the means."""
        nodes = self._nodes(form)
        grid = subdivide(nodes, np.ceil(np.diff(nodes) * self.steps / nodes[-1] - tuning.SAME_TIME).clip(1).astype(int))
        # A last step of no length shows the final state.
        timing = step_timing(form, np.append(grid, grid[-1]))
        data = np.hstack([np.tile(form.baseline, (len(timing), 1)), timing])
        width, middles = len(form.integral) + len(form.path), (grid[1:] + grid[:-1]) / 2
        firsts, columns = [0, len(form.integral)], []
        for item in self.series:
            kind, last = int(item.begins is None), np.searchsorted(middles, item.times - form.start)
            first, last = (
                (last, last + 1) if item.begins is None else (np.searchsorted(middles, item.begins - form.start), last)
            )
            columns += [
                np.arange(a, b) * width + firsts[kind] + k for a, b, k in zip(first, last, item.elements, strict=True)
            ]
            firsts[kind] += item.expressions.numel()
        ends, indices = np.cumsum([0, *map(len, columns)]), np.concatenate(columns)
        return data, sparse.csr_array((np.ones(len(indices)), indices, ends), shape=(len(columns), len(data) * width))

    def _recurrence(self, with_derivatives: bool) -> Recurrence:
        def build() -> Recurrence:
            form = self.form
            data, following, outputs = any_step(form, (), "implicit" if self.implicit else "explicit")
            outputs = ca.vertcat(outputs[1:, 0], ca.substitute(self._shown, form.x, jump_map(form)[1]))
            if not with_derivatives:
                return Recurrence(form.x, data, form.p, following, outputs)
            count, both = len(self.names), ca.vertcat(following, outputs)
            tangents = ca.SX.sym("tangents", form.nx, count)
            moved = ca.jtimes(both, ca.vertcat(form.x, form.p[self._positions]), ca.vertcat(tangents, ca.SX.eye(count)))
            state, following = ca.vertcat(form.x, ca.vec(tangents)), ca.vertcat(following, ca.vec(moved[: form.nx, :]))
            return Recurrence(state, data, form.p, following, ca.vec(ca.horzcat(outputs, moved[form.nx :, :]).T))

        return self.form.built(("likelihood", with_derivatives, self.implicit), build)

    def _run(self, point: Array, with_derivatives: bool) -> Array:
        """Return a column of the means, and then those of their derivatives in the values."""
        values = self.parameters(point)
        data, gather = self._lay_out(self.form_at(point)) if self._timing else self._laid_out
        initial = self._initial(np.zeros((1, 1)), values)
        state = np.concatenate(initial, axis=1)[0] if with_derivatives else initial[0][0]
        outputs = self._recurrence(with_derivatives)(state, data, values)[1]
        return gather @ outputs.reshape(gather.shape[1], -1)

    def means(self, point: Array) -> Array:
        """Return the model's value for every datum."""
        return self._run(point, False)[:, 0]

    def split(self, means: Array) -> list[Array]:
        """Divide a value for every datum among the series."""
        return np.split(means, self._splits)

    def score(self, means: Array) -> list[Scored]:
        """Return the verdict of each series' noise on the `means`."""
        return [noise.scored(own) for noise, own in zip(self.noises, self.split(means), strict=True)]

    def value(self, point: Array) -> float:
        """Return the log-likelihood alone. Where the equations break down it is minus infinity."""
        means = self.means(point)
        return sum(item.log_likelihood for item in self.score(means)) if _is_sane(means) else -math.inf

    def __call__(self, point: Array) -> Evaluation | None:
        """Evaluate with derivatives in the coordinates; ``None`` where the equations break down."""
        both = self._run(point, True)
        if not _is_sane(both):
            return None
        means, jacobian = both[:, 0], both[:, 1:] * self.coordinates.slopes(self.coordinates.values(point))
        for place in self._timing:  # an estimated time moves the steps themselves
            jacobian[:, place] = self._difference(point, place)
        scored = self.score(means)
        score, information = (np.concatenate([item[field] for item in scored]) for field in (1, 2))
        gradient, information = score @ jacobian, (jacobian.T * information) @ jacobian
        if not np.isfinite(information).all():
            return None
        return Evaluation(point, sum(item.log_likelihood for item in scored), gradient, information, means, scored)

    def _difference(self, point: Array, place: int) -> Array:
        step = TIMING_STEP * (np.arange(len(point)) == place)
        low, high = np.clip([point - step, point + step], self.coordinates.lower, self.coordinates.upper)
        return (self.means(high) - self.means(low)) / (high - low)[place]

    def trajectory(self, point: Array) -> tuple[Canonical, Trajectory]:
        """Run the adaptive integrator, at a tight tolerance."""
        form = self.form_at(point)
        nodes = self._nodes(form)
        return form, integrate(form, Curve.steps(nodes, np.tile(form.baseline, (len(nodes) - 1, 1))), FIT_RTOL)

    def exact_means(self, form: Canonical, run: Trajectory) -> Array:
        """Return the means along a `trajectory`."""
        grid, found = run.states.nodes, []
        middles, (times, weights) = (grid[1:] + grid[:-1]) / 2, quadrature(grid)
        for number, (item, measured) in enumerate(zip(self.series, self._measured, strict=True)):
            last = np.searchsorted(middles, item.times - form.start)
            at = np.append(inside(grid, np.zeros(1)), grid[-1])[last] if item.begins is None else times
            (values,) = form.evaluate(("measured", number), partial(list, [measured]), run.points(form, at))
            if item.begins is None:
                found.append(values[np.arange(len(last)), item.elements])
            else:
                steps = np.einsum("sq,sqe->se", weights, values)
                periods = zip(np.searchsorted(middles, item.begins - form.start), last, item.elements, strict=True)
                found.append(np.array([steps[a:b, element].sum() for a, b, element in periods]))
        return np.concatenate(found)


def _is_sane(values: Array) -> bool:
    """Tell whether values are finite, and can be squared."""
    return bool(np.abs(values).max() < LARGEST_SANE)
