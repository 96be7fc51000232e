"""The derivative of the optimal objective in every parameter, by the envelope theorem."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import hamiltonian_at
from ocp.canonical.form import Canonical, residuals
from ocp.canonical.lowering import to_canonical, with_values
from ocp.errors import ModelError
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, column, gradient
from ocp.numerics.curves import quadrature
from ocp.simulation.estimates import Multipliers
from ocp.simulation.trajectory import Trajectory


def parameter_derivatives(form: Canonical, trajectory: Trajectory, multipliers: Multipliers) -> dict[str, float]:
    """Differentiate the Lagrangian in the parameters, in the user's sign."""
    names = form.problem.model.parameter_names
    if not names:
        return {}
    if form.fixed_matrices:
        form = to_canonical(form.problem, all_parameters=True)

    def derivative(terms: ca.SX, points: Array, weights: Array) -> Array:
        symbols = ca.SX.sym("multiplier", terms.numel())
        batch = Batch([form.point, symbols], form.p, [gradient(ca.dot(symbols, terms), form.p)])
        chunks = np.array_split(np.arange(len(points)), 1 + len(points) * len(form.values) // tuning.CHUNK_NUMBERS)
        return np.sum([batch(points[rows], weights[rows], form.values)[0].sum(axis=0) for rows in chunks], axis=0)

    times, widths = (values.ravel() for values in quadrature(trajectory.states.nodes))
    weights = np.column_stack([np.ones(len(times)), multipliers.weights(multipliers.costates(times))]) * widths[:, None]
    running = ca.vertcat(form.running_cost, form.rates, form.integrands[1:, 0])
    total = derivative(running, trajectory.points(form, times), weights)
    total += derivative(residuals(form.path), trajectory.points(form, multipliers.times), multipliers.masses)

    initial = column([state.initial for state in form.problem.model.spec.states.values()])
    budgets = column([row.offset for row in form.integral])
    ends = ca.vertcat(form.terminal.cost, residuals(form.terminal.rows), budgets, initial)
    at_ends = np.concatenate([[1], multipliers.terminal, -multipliers.integral, multipliers.costates(np.zeros(1))[0]])
    total += derivative(ends, trajectory.final_point(form), at_ends[None])
    total += _through_switch_times(form, trajectory, multipliers)
    return dict(zip(names, (form.sign * total + 0.0).tolist(), strict=False))


def _through_switch_times(form: Canonical, trajectory: Trajectory, multipliers: Multipliers) -> Array:
    """Return the effect of parameters that move a switch such as ``t > start``: the jump in H times the move."""
    switches, total = form.phases.switches, np.zeros(len(form.values))
    if not switches.size:
        return total
    times = switches[:, None] + tuning.NEGLIGIBLE_TIME * trajectory.end * np.array([-1, 1])
    values = hamiltonian_at(form, trajectory.points(form, times), multipliers.weights(multipliers.costates(times)))
    drops = (values[:, 0] - values[:, 1]) * (switches < trajectory.end)
    for index, name in enumerate(form.problem.model.parameter_names):
        step = tuning.DIFFERENCE_STEP * (abs(form.values[index]) or 1.0)
        for change in (step, -step):  # one side may push an initial value out of bounds, or a switch off the horizon
            try:
                moved = with_values(form, {name: form.values[index] + change}).phases.switches
            except ModelError:
                continue
            if moved.shape == switches.shape:
                total[index] = drops @ (moved - switches) / change
                break
    return total
