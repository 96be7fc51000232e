"""Evaluate a trajectory against what the user stated. Only a past goes through the canonical form."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.canonical.lowering import first_state
from ocp.modeling.problem import Problem
from ocp.modeling.values import evaluated
from ocp.numerics.arrays import Array, finite, inside, sizes
from ocp.numerics.batch import Batch, column, dense
from ocp.numerics.curves import Curve, quadrature

_POINTS = 5  # Gauss points on each piece of the states
_PEAK_POINTS = 65  # on each piece of the states, at which the peak is sought


class Statement:
    """The user's expressions along given states and controls, which are in the user's time.

    Attributes
    ----------
    objective, effort : float
        As the user stated them, by quadrature.
    """

    def __init__(self, problem: Problem, states: Curve, controls: Curve) -> None:
        self._model, self._spec, self._states = problem.model.spec, problem.spec, states
        model, spec, self._initial = self._model, self._spec, first_state(problem)
        times, widths = quadrature(states.nodes, _POINTS)
        times, self._widths = np.append(times, states.nodes[-1]), np.append(widths, 0)
        self._x = column([item.symbol for item in model.states.values()])
        self._variables = ca.vertcat(self._x, *(item.symbol for item in model.controls.values()))
        self._symbols = ca.vertcat(self._variables, model.t, *(item.symbol for item in model.inputs.values()))
        self._controls = controls
        self._points = self._at(times)
        stated = column([spec.running, spec.effort, spec.terminal, spec.final_effort])
        running, effort, terminal, final_effort = self._along(stated).T
        self.effort = float(self._widths[:-1] @ effort[:-1] + final_effort[-1])
        self.objective = float(self._widths[:-1] @ running[:-1] + spec.sign * self.effort + terminal[-1])
        if spec.peak.numel():
            times = inside(states.nodes, np.linspace(0, 1, _PEAK_POINTS)).ravel()
            self.objective += float(self._along(spec.peak, self._at(times)).max())

    def _at(self, times: Array) -> Array:
        inputs = [np.interp(times, item.times, item.values) for item in self._model.inputs.values()]
        return np.column_stack([self._states(times), self._controls(times), times, *inputs])

    def _along(self, expressions: ca.SX, points: Array | None = None) -> Array:
        """Evaluate at `points`; by default at the Gauss points, and last at the final time."""
        parameters = self._model.parameters.values()
        batch = Batch(
            [self._symbols], column([item.symbol for item in parameters]), [dense(self._model.expand(expressions))]
        )
        return batch(self._points if points is None else points, np.array([item.value for item in parameters]))[0]

    def _term_sizes(self, expressions: ca.SX, variables: ca.SX) -> Array:
        """Return how large the terms are that make up each expression, which may itself be all but 0."""
        shares = np.random.default_rng(0).uniform(-1, 1, variables.numel())  # random, so that the terms do not cancel
        return np.abs(finite(self._along(ca.jtimes(self._model.expand(expressions), variables, variables * shares))))

    def _pulses(self, before: Array) -> Array:
        """Return what pulses add at the start of each piece, given the states just `before` that."""
        model, nodes, after = self._model, self._states.nodes, before.copy()
        for pulse in model.pulses:
            if nodes[0] <= (time := evaluated(model, pulse.time)) <= nodes[-1]:
                piece = np.abs(nodes[:-1] - time).argmin()
                point, places = self._at(nodes[piece : piece + 1]), [list(model.states).index(n) for n in pulse.changes]
                point[0, : len(model.states)] = after[piece]
                after[piece, places] += self._along(column(list(pulse.changes.values())), point)[0]
        return after - before

    def equation_gaps(self) -> Array:
        """Return how far each state gets from its initial value plus the integral of its derivative, relatively."""
        rates, states = column(list(self._model.rates().values())), self._states
        initial = self._initial
        steps = (self._widths[:, None] * self._along(rates))[:-1].reshape(-1, _POINTS, len(initial)).sum(axis=1)
        values = states.at(np.ones(1))[:, 0]
        steps += self._pulses(np.vstack([initial, values[:-1]]))
        turnover = self._widths @ self._term_sizes(rates, self._x)
        return np.abs(initial + steps.cumsum(axis=0) - values).max(axis=0) / np.maximum(sizes(values), turnover)

    def breach(self) -> float:
        """Return the largest breach of a constraint, against the size of its terms."""
        items = list(self._spec.constraints.values())
        expressions, kinds = column([item.expression for item in items]), np.array([item.kind for item in items])
        values = self._along(expressions)
        lower, upper = (self._along(column([getattr(item, side) for item in items])) for side in ("lower", "upper"))
        terms = np.maximum(np.abs(finite(values)), self._term_sizes(expressions, self._variables))
        for along in (values, terms):
            along[:, kinds == "integral"] = self._widths @ finite(along[:, kinds == "integral"])
        beyond = np.maximum(lower - values, values - upper)
        worst = np.where(kinds == "path", beyond.max(axis=0), beyond[-1])
        bounds = [np.where(np.isfinite(bound), bound, 0) for bound in (lower, upper)]
        return float((worst / sizes(np.vstack([terms, *bounds]))).max(initial=0))
