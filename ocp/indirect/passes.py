"""The forward and backward RK4 passes of the sweep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.indirect.laws import Minimiser
from ocp.modeling.system import System
from ocp.numerics.arrays import Array, inside
from ocp.numerics.batch import Call, gradient
from ocp.numerics.curves import Curve

SIMPSON = np.array([1, 4, 1]) / 6
_CHUNK = 32


class _Recurrence:
    """Runs ``(state, data, shared) -> (next state, outputs)`` along any number of rows, a fixed chunk at a time."""

    def __init__(self, state: ca.SX, data: ca.SX, shared: ca.SX, following: ca.SX, outputs: ca.SX) -> None:
        step = ca.Function("step", [state, data, shared], [ca.densify(following), ca.densify(outputs)])
        self._call = Call(step.mapaccum("pass", _CHUNK, {"base": -1}))
        self._width = outputs.numel()

    def __call__(self, first: Array, data: Array, shared: Array) -> tuple[Array, Array]:
        count = len(data)
        padded = np.zeros((-(-count // _CHUNK) * _CHUNK, data.shape[1]))
        padded[:count], shared = data, np.tile(shared, _CHUNK)
        states, outputs = np.empty((len(padded) + 1, len(first))), np.empty((len(padded), self._width))
        states[0] = first
        for start in range(0, count, _CHUNK):
            rows = slice(start, start + _CHUNK)
            self._call([states[start], padded[rows], shared], [states[1:][rows], outputs[rows]])
        return states[: count + 1], outputs[:count]


def _rk4(rate: Callable[[ca.SX, int], ca.SX], start: ca.SX, step: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Take one step; return its end, and Hermite's midpoint, both end slopes and the integrals of further outputs.

    `rate` takes a value and a place: 0, 1 or 2 for the start, middle or end of the step.
    """
    size = start.numel()
    k1 = rate(start, 0)
    k2 = rate(start + step / 2 * k1[:size], 1)
    k3 = rate(start + step / 2 * k2[:size], 1)
    k4 = rate(start + step * k3[:size], 2)
    change = step / 6 * (k1 + 2 * (k2 + k3) + k4)
    end = start + change[:size]
    last = rate(end, 2)[:size]
    return end, ca.vertcat((start + end) / 2 + step / 8 * (k1[:size] - last), k1[:size], last, change[size:, 0])


def _build(system: System) -> tuple[_Recurrence, _Recurrence, Minimiser]:
    nx, step = system.nx, ca.SX.sym("h")
    points, state = ca.SX.sym("points", system.point.numel(), 3), ca.SX.sym("state", nx)
    data, prices = ca.vertcat(ca.vec(points), step), system.weights[nx:, 0]
    rates = ca.Function("rates", [system.point, system.p], [ca.vertcat(system.rates, system.integrands)], {"cse": True})
    adjoint = ca.Function(
        "adjoint", [system.point, system.weights, system.p], [-gradient(system.hamiltonian, system.x)], {"cse": True}
    )
    forward = _rk4(lambda x, place: rates(ca.vertcat(x, points[nx:, place]), system.p), state, step)
    backward = _rk4(
        lambda costate, place: adjoint(points[:, 2 - place], ca.vertcat(costate, prices), system.p), state, -step
    )
    return (
        _Recurrence(state, data, system.p, *forward),
        _Recurrence(state, data, ca.vertcat(system.p, prices), *backward),
        Minimiser(system, system.hamiltonian, system.weights),
    )


@dataclass(frozen=True, eq=False)
class Pass:
    """Values at the nodes, at the start, middle and end of each step, and slopes at both ends of each step."""

    nodes: Array
    samples: Array
    slopes: Array

    def curve(self, times: Array) -> Curve:
        """Return the Hermite interpolant."""
        return Curve.hermite(times, self.nodes, self.slopes)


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

    def __init__(self, system: System, nodes: Array) -> None:
        self.system, self.nodes = system, nodes
        self._forward, self._backward, self._minimiser = system.built("sweep", lambda: _build(system))
        self.times = inside(nodes, np.array([0, 0.5, 1]))
        self.bounds = system.control_bounds(self.times)
        self.weights = (np.diff(nodes)[:, None] * SIMPSON)[..., None]
        self._points = system.points(self.times, system.initial, system.baseline)

    def _data(self, points: Array) -> Array:
        return np.concatenate([points.reshape(len(points), -1), np.diff(self.nodes)[:, None]], axis=1)

    def _pass(self, nodes: Array, outputs: Array, reverse: bool) -> Pass:
        nx = self.system.nx
        slopes = outputs[:, nx : 3 * nx].reshape(-1, 2, nx)
        return Pass(
            nodes, np.stack([nodes[:-1], outputs[:, :nx], nodes[1:]], axis=1), slopes[:, ::-1] if reverse else slopes
        )

    def forward(self, controls: Array) -> Forward:
        """Integrate the states and the costs."""
        system, points = self.system, self._points.copy()
        points[..., system.nx : system.nx + system.nu] = controls
        nodes, outputs = self._forward(system.initial, self._data(points), system.values)
        states, totals = self._pass(nodes, outputs, False), outputs[:, 3 * system.nx :]
        points[..., : system.nx] = states.samples
        cost, costate = system.evaluate(
            "transversality", lambda: [system.terminal_cost, gradient(system.terminal_cost, system.x)], points[-1, 2:]
        )
        return Forward(controls, states, points, totals, float(totals[:, 0].sum() + cost[0, 0]), costate[0])

    def backward(self, forward: Forward, prices: Array) -> Pass:
        """Integrate the costates, with the budgets at their `prices`."""
        shared = np.append(self.system.values, prices)
        nodes, outputs = self._backward(forward.final_costate, self._data(forward.points)[::-1], shared)
        return self._pass(nodes[::-1], outputs[::-1], True)

    def law(self, forward: Forward, costates: Pass, prices: Array, drag: Array) -> Array:
        """Return the controls that minimise the Hamiltonian, held back by `drag`."""
        return self._minimiser(self.system, forward.points, self._weights(costates, prices), self.bounds, drag)

    def slopes(self, forward: Forward, costates: Pass, prices: Array) -> Array:
        """Return dH/du."""
        system, weights = self.system, (self.system.weights, self._weights(costates, prices))
        return system.evaluate("H_u", lambda: [gradient(system.hamiltonian, system.u)], forward.points, weights)[0]

    def _weights(self, costates: Pass, prices: Array) -> Array:
        if not prices.size:
            return costates.samples
        return np.concatenate([costates.samples, np.broadcast_to(prices, (*self.times.shape, len(prices)))], axis=-1)
