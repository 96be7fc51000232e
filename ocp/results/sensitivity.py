"""The derivative of the optimal objective in every parameter, by the envelope theorem."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.modeling.system import System, residuals
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, column, gradient
from ocp.numerics.curves import quadrature
from ocp.results.accuracy import Duals
from ocp.results.trajectory import Trajectory


def parameter_derivatives(system: System, trajectory: Trajectory, duals: Duals) -> dict[str, float]:
    """Differentiate the Lagrangian in the parameters, in the user's sign."""
    names = system.problem.model.parameter_names
    if not names:
        return {}

    def derivative(terms: ca.SX, points: Array, multipliers: Array) -> Array:
        symbols = ca.SX.sym("multiplier", terms.numel())
        batch = Batch([system.point, symbols], system.p, [gradient(ca.dot(symbols, terms), system.p)])
        return batch(points, multipliers, system.values)[0].sum(axis=0)

    times, widths = (values.ravel() for values in quadrature(trajectory.states.nodes))
    weights = np.column_stack([np.ones(len(times)), duals.weights(duals.costates(times))]) * widths[:, None]
    running = ca.vertcat(system.running_cost, system.rates, system.integrands[1:, 0])
    total = derivative(running, trajectory.points(system, times), weights)
    total += derivative(residuals(system.path), trajectory.points(system, duals.times), duals.masses)

    initial = column([state.initial for state in system.problem.model.spec.states.values()])
    budgets = column([row.offset for row in system.integral])
    ends = ca.vertcat(system.terminal_cost, residuals(system.terminal), budgets, initial)
    multipliers = np.concatenate([[1], duals.terminal, -duals.integral, duals.costates(np.zeros(1))[0]])
    total += derivative(ends, trajectory.final_point(system), multipliers[None])
    total += _through_switch_times(system, trajectory, duals)
    return dict(zip(names, (system.sign * total + 0.0).tolist(), strict=True))


def _through_switch_times(system: System, trajectory: Trajectory, duals: Duals) -> Array:
    """Return the effect of parameters that move a switch such as ``t > start``: the jump in H times the move."""
    switches, total = system.breaks.switches, np.zeros(len(system.values))
    if not switches.size:
        return total
    times = switches[:, None] + 1e-9 * trajectory.end * np.array([-1, 1])
    weights = (system.weights, duals.weights(duals.costates(times)))
    (hamiltonian,) = system.evaluate("H", lambda: [system.hamiltonian], trajectory.points(system, times), weights)
    drops = (hamiltonian[:, 0, 0] - hamiltonian[:, 1, 0]) * (switches < trajectory.end)
    for index, name in enumerate(system.problem.model.parameter_names):
        step = 1e-7 * (abs(system.values[index]) or 1.0)
        for change in (step, -step):  # one side may push an initial value out of bounds, or a switch off the horizon
            try:
                moved = system.with_values({name: system.values[index] + change}).breaks.switches
            except ModelError:
                continue
            if moved.shape == switches.shape:
                total[index] = drops @ (moved - switches) / change
                break
    return total
