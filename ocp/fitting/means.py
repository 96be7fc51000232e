"""A model's value for every datum, as a function of the estimated values, with its exact derivatives.

It takes fixed RK4 steps, as single shooting does, and carries the states' derivatives along. The adaptive integrator
then measures the error of those steps.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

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
from ocp.fitting.adjoint import Adjoint
from ocp.fitting.coordinates import Coordinates
from ocp.fitting.observed import Measurements
from ocp.fitting.timing import Timing
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array, inside, merge_times, subdivide
from ocp.numerics.batch import Batch, column, dense
from ocp.numerics.curves import Curve, quadrature
from ocp.numerics.deadline import check_deadline
from ocp.numerics.recurrence import Recurrence
from ocp.numerics.vectorised import Vectorised
from ocp.simulation.stiffness import eigenvalues
from ocp.simulation.trajectory import Trajectory, integrate

FIT_RTOL = 1e-10  # of the adaptive integrator, which measures the error of the fixed steps
TIMING_STEP = 1e-5  # in coordinates, of the central difference in an estimated time
ADJOINT_COST = 4  # the operations for means and a gradient, over those for the means
LEAST_AT_ONCE, MOST_AT_ONCE = 200, 4096  # points that repay NumPy's cost for each operation, and that fit in its cache
LARGEST_CORRECTION = 0.5  # of a mean: a larger error of the steps is no smooth factor, and is left as it is


class Means:
    """The means of some series, for a problem whose decided values are those to estimate."""

    def __init__(self, problem: Problem, series: Sequence[Measurements], coordinates: Coordinates) -> None:
        self.problem, self.series, self.names = problem, list(series), list(problem.spec.decided)
        self.coordinates = coordinates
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
        estimated = self.estimated = form.p[self._positions]
        times = ca.vertcat(time_modes(self.form), *(jump.time for jump in form.jumps))
        self._timing = [place for place in range(len(self.names)) if ca.depends_on(times, estimated[place])]
        initial = column([form.initial_from.get(index, value) for index, value in enumerate(form.initial.tolist())])
        self.initial_states = initial
        self._initial = Batch([form.t], form.p, [initial, dense(ca.jacobian(initial, estimated))])
        self.steps, self.implicit = 0, False
        self.correction = np.ones(sum(len(item.values) for item in series))

    @cached_property
    def _moving(self) -> Timing:
        return Timing(self.form)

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
        self._adjoints: dict[int, Adjoint] = {}

    def with_steps(self, steps: float) -> Self:
        """Return a copy that takes at least so many steps."""
        twin = copy.copy(self)
        twin.correction = np.ones_like(self.correction)
        twin.use_steps(steps, self.implicit)
        return twin

    def correct(self, point: Array, exact: Array) -> None:
        """Scale each mean so that it is `exact` at a point. Nearby, the steps then err only by that factor's change."""
        factors = exact / self.means(point)
        self.correction = self.correction * np.where(np.abs(factors - 1) < LARGEST_CORRECTION, factors, 1)
        self.use_steps(self.steps, self.implicit)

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
        factors = np.repeat(self.correction, np.diff(ends))
        return data, sparse.csr_array((factors, indices, ends), shape=(len(columns), len(data) * width))

    def _step(self) -> list[ca.SX]:
        """Return the symbols of a step's data, its next state, and what it counts and shows."""
        form = self.form
        data, following, outputs = any_step(form, (), "implicit" if self.implicit else "explicit")
        outputs = ca.vertcat(outputs[1:, 0], ca.substitute(self._shown, form.x, jump_map(form)[1]))
        return [data, *ca.cse([dense(following), dense(outputs)])]

    def _recurrence(self, with_derivatives: bool) -> Recurrence:
        def build() -> Recurrence:
            form = self.form
            data, following, outputs = self._step()
            if not with_derivatives:
                return Recurrence(form.x, data, form.p, following, outputs)
            count, both = len(self.names), ca.vertcat(following, outputs)
            tangents = ca.SX.sym("tangents", form.nx, count)
            moved = ca.jtimes(both, ca.vertcat(form.x, self.estimated), ca.vertcat(tangents, ca.SX.eye(count)))
            state, following = ca.vertcat(form.x, ca.vec(tangents)), ca.vertcat(following, ca.vec(moved[: form.nx, :]))
            return Recurrence(state, data, form.p, following, ca.vec(ca.horzcat(outputs, moved[form.nx :, :]).T))

        return self.form.built(("likelihood", with_derivatives, self.implicit), build)

    def _run(self, point: Array, with_derivatives: bool) -> Array:
        """Return a column of the means, and then those of their derivatives in the values."""
        values = self.parameters(point)
        data, gather = self._lay_out(self._moving.form_at(values)) if self._timing else self._laid_out
        initial = self._initial(np.zeros((1, 1)), values)
        state = np.concatenate(initial, axis=1)[0] if with_derivatives else initial[0][0]
        outputs = self._recurrence(with_derivatives)(state, data, values)[1]
        return gather @ outputs.reshape(gather.shape[1], -1)

    def means(self, point: Array) -> Array:
        """Return the model's value for every datum."""
        return self._run(point, False)[:, 0]

    def split(self, means: Array) -> list[Array]:
        """Divide a value for every datum, along the last axis, among the series."""
        return np.split(means, self._splits, axis=-1)

    def with_jacobian(self, point: Array) -> tuple[Array, Array]:
        """Return the means, and their derivatives in the coordinates."""
        both = self._run(point, True)
        jacobian = both[:, 1:] * self.coordinates.slopes(self.coordinates.values(point))
        for place in self._timing:  # an estimated time moves the steps themselves
            jacobian[:, place] = self._difference(point, place)
        return both[:, 0], jacobian

    def of_many(self, points: Array) -> Array:
        """Return a row of means for each row of `points`."""
        data, gather = self._laid_out
        count = min(len(points), MOST_AT_ONCE, tuning.CHUNK_NUMBERS // max(gather.shape[1], self.form.nx))
        if self._timing or count < LEAST_AT_ONCE:
            return np.array([self.means(point) for point in points])
        (first, step), found = self._side_by_side, []
        for part in np.array_split(points, -(-len(points) // count)):
            check_deadline()
            values = np.ascontiguousarray(self.coordinates.values(part).T)
            state, outputs = first(values), []
            for row in data:
                state, shown = np.split(step(state, values, shared=row), [self.form.nx])
                outputs.append(shown)
            found.append((gather @ np.vstack(outputs)).T)
        return np.vstack(found)

    @property
    def _side_by_side(self) -> tuple[Vectorised, Vectorised]:
        """The initial state, and a step's next state and outputs, for columns of estimated values."""

        def build() -> tuple[Vectorised, Vectorised]:
            data, initial, following, outputs = self._step_in_estimated()
            step = Vectorised([self.form.x, self.estimated], ca.vertcat(following, outputs), data)
            return Vectorised([self.estimated], initial), step

        return self.form.built(("means side by side", self.implicit), build)

    def _step_in_estimated(self) -> list[ca.SX]:
        """Return the symbols of a step's data; and the initial state, the next and the outputs, with numbers put in."""
        form, (data, following, outputs) = self.form, self._step()
        fixed = np.setdiff1d(np.arange(len(form.values)), self._positions).tolist()
        results = [dense(self.initial_states), following, outputs]
        return [data, *ca.substitute(results, [form.p[fixed, 0]], [ca.SX(ca.DM(form.values[fixed]))])]

    def with_gradients(self, points: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return `of_many`, and what takes a row of weights for each point to the gradient of its weighted means."""
        if self._timing:
            means, jacobians = (np.array(part) for part in zip(*map(self.with_jacobian, points), strict=True))
            return means, lambda weights: np.einsum("pd,pdc->pc", weights, jacobians)
        adjoint, values = self.adjoint(len(points)), self.coordinates.values(points)
        return adjoint.forward(values), lambda weights: adjoint.backward(weights) * self.coordinates.slopes(values)

    def adjoint(self, count: int) -> Adjoint:
        """Return the means as a function of so many sets of estimated values."""
        if count not in self._adjoints:
            data, *results = self._step_in_estimated()
            self._adjoints[count] = Adjoint((self.form.x, data, self.estimated), results, *self._laid_out, count)
        return self._adjoints[count]

    def operations(self, with_jacobian: bool) -> int:
        """Return roughly how many it takes for the means with their Jacobian, or for a row of `with_gradients`."""
        if with_jacobian or self._timing:
            layouts = self._moving.operations * (1 + 2 * len(self._timing)) if self._timing else 0
            return self.taken * self._recurrence(True).operations + layouts
        return self.taken * self._recurrence(False).operations * ADJOINT_COST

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
