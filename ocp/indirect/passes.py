"""The forward and backward passes of the sweep, by the classical Runge-Kutta method (RK4).

The controls are given at the start, middle and end of each step, where RK4 asks for them. The backward pass needs the
states in the middle too, and the law needs the costates there. Both come from Hermite's cubic::

    y(t + h/2) = (y(t) + y(t + h))/2 + h/8 (y'(t) - y'(t + h))

which keeps the order at four; the mean alone would lower it to two (Hairer, Nørsett and Wanner, *Solving Ordinary
Differential Equations I*, 1993, sections II.1 and II.6).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.canonical.evaluation import control_curvatures, hamiltonian, multiplier_symbols, terminal_cost_at
from ocp.canonical.form import Canonical
from ocp.derivation.laws import Minimiser, has_closed_form, project
from ocp.numerics.arrays import Array, inside
from ocp.numerics.batch import gradient
from ocp.numerics.curves import Curve
from ocp.numerics.recurrence import Recurrence

SIMPSON = np.array([1, 4, 1]) / 6  # the weights of a step's start, middle and end


def _rk4(rate: Callable[[ca.SX, int], ca.SX], start: ca.SX, step: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Take one step; return its end, and both end slopes with the integrals of further outputs.

    `rate` takes a value and a place: 0, 1 or 2 for the start, middle or end of the step.
    """
    size, half = start.numel(), step / 2
    k1 = rate(start, 0)
    k2 = rate(start + half * k1[:size], 1)
    k3 = rate(start + half * k2[:size], 1)
    k4 = rate(start + step * k3[:size], 2)
    change = step / 6 * (k1 + 2 * (k2 + k3) + k4)
    end = start + change[:size]
    return end, ca.vertcat(k1[:size], rate(end, 2)[:size], change[size:, 0])


def _build(form: Canonical) -> tuple[Recurrence, Recurrence]:
    nx = form.nx
    step = ca.SX.sym("h")
    state = ca.SX.sym("state", form.nx)
    points = ca.SX.sym("points", form.point.numel(), 3)
    multipliers = multiplier_symbols(form)[nx:, 0]
    data = ca.vertcat(ca.vec(points), step)
    shared = ca.vertcat(form.p, multipliers)
    rates = ca.Function("rates", [form.x, form.point[nx:], form.p], [ca.vertcat(form.rates, form.integrands)])
    adjoint = ca.Function(
        "adjoint", [multiplier_symbols(form)[:nx], form.point, shared], [-gradient(hamiltonian(form), form.x)]
    )
    forward = _rk4(lambda x, place: rates(x, points[nx:, place], form.p), state, step)
    backward = _rk4(lambda costate, place: adjoint(costate, points[:, 2 - place], shared), state, -step)
    return Recurrence(state, data, form.p, *forward), Recurrence(state, data, shared, *backward)


@dataclass(frozen=True, eq=False)
class Pass:
    """Values at the nodes, at the start, middle and end of each step, and slopes at both ends of each step."""

    nodes: Array
    samples: Array
    slopes: Array

    def curve(self, times: Array) -> Curve:
        """Return the Hermite interpolant."""
        return Curve.hermite(times, self.samples[:, ::2], self.slopes)


@dataclass(frozen=True, eq=False)
class Forward:
    """The outcome of controls given at the start, middle and end of each step."""

    controls: Array
    states: Pass
    points: Array
    totals: Array
    objective: float
    final_costate: Array


class Grid:
    """The passes on one mesh."""

    def __init__(self, form: Canonical, nodes: Array) -> None:
        self.form, self.nodes = form, nodes
        self._forward, self._backward = form.built("sweep", lambda: _build(form))
        self._closed_form = form.built("closed form", lambda: has_closed_form(form))
        self._widths = np.diff(nodes)[:, None]
        self.times = inside(nodes, np.array([0, 0.5, 1]))
        self.bounds = form.control_bounds(self.times)
        self.weights = (np.diff(nodes)[:, None] * SIMPSON)[..., None]
        self._points = form.points(self.times, form.initial, form.baseline)

    def _data(self, points: Array) -> Array:
        return np.concatenate([points.reshape(len(points), -1), self._widths], axis=1)

    def _pass(self, nodes: Array, outputs: Array, reverse: bool) -> Pass:
        slopes = outputs[:, : 2 * self.form.nx].reshape(len(outputs), 2, -1)
        if reverse:
            slopes = slopes[:, ::-1]
        samples = np.empty((len(outputs), 3, self.form.nx))
        samples[:, 0], samples[:, 2] = nodes[:-1], nodes[1:]
        samples[:, 1] = (nodes[:-1] + nodes[1:]) / 2 + self._widths / 8 * (slopes[:, 0] - slopes[:, 1])  # Hermite's
        return Pass(nodes, samples, slopes)

    def forward(self, controls: Array) -> Forward:
        """Integrate the states and the costs."""
        form = self.form
        points = self._points.copy()
        points[..., form.layout.controls] = controls
        nodes, outputs = self._forward(form.initial, self._data(points), form.values)
        states = self._pass(nodes, outputs, False)
        totals = outputs[:, 2 * form.nx :]
        points[..., : form.nx] = states.samples
        cost, costate = terminal_cost_at(form, points[-1, 2:])
        return Forward(controls, states, points, totals, float(totals[:, 0].sum() + cost[0, 0]), costate[0])

    def backward(self, forward: Forward, multipliers: Array) -> Pass:
        """Integrate the costates, with the budgets at their `multipliers`."""
        shared = np.append(self.form.values, multipliers)
        nodes, outputs = self._backward(forward.final_costate, self._data(forward.points)[::-1], shared)
        return self._pass(nodes[::-1], outputs[::-1], True)

    def gradients(self, forward: Forward, costates: Pass, multipliers: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return dH/du, and the function from a damping to the controls that minimise the Hamiltonian under it."""
        form = self.form
        weights = self._weights(costates, multipliers)
        gradients, curvatures = control_curvatures(form, forward.points, weights)
        if not self._closed_form:
            minimiser = form.built("minimiser", lambda: Minimiser(form, hamiltonian(form), multiplier_symbols(form)))
            return gradients, lambda damping: minimiser(form, forward.points, weights, self.bounds, damping)
        return gradients, lambda damping: project(forward.controls, gradients, curvatures + damping, *self.bounds)

    def _weights(self, costates: Pass, multipliers: Array) -> Array:
        if not multipliers.size:
            return costates.samples
        return np.concatenate(
            [costates.samples, np.broadcast_to(multipliers, (*self.times.shape, len(multipliers)))], axis=-1
        )
