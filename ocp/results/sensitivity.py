"""The derivative of the optimal objective in every parameter, by the envelope theorem.

At an optimum, the policy's own response has no first-order effect. So dJ/dp is the partial derivative of the
Lagrangian::

    integral of dH/dp dt + d(terminal cost)/dp + lambda(0) . dx(0)/dp + multipliers . d(constraints)/dp

A parameter that moves a phase or changes a pulse gets finite differences of the Lagrangian instead.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.decisions import with_parameters
from ocp.canonical.form import Canonical, residuals
from ocp.canonical.lowering import past_form, past_names, to_canonical
from ocp.canonical.phases import time_modes
from ocp.ensembles.simulator import first_states
from ocp.io.names import split_name
from ocp.modeling.problem import changed
from ocp.modeling.values import evaluated
from ocp.numerics.arrays import Array, finite, merge_times, sizes
from ocp.numerics.batch import Batch, column, gradient
from ocp.numerics.curves import Curve, quadrature
from ocp.simulation.estimates import Multipliers, lagrangian
from ocp.simulation.trajectory import BreakdownError, Trajectory, integrate

LAGRANGIAN_STEP = 1e-5  # relative, for central differences of simulations
PAST_STEP = 1e-4  # the same, for the less accurate runs that lead to a late start


def parameter_derivatives(
    form: Canonical, trajectory: Trajectory, multipliers: Multipliers, *, lifted: bool = False
) -> dict[str, float]:
    """Differentiate the Lagrangian in the parameters, in the user's sign. A `lifted` form keeps its fixed matrices."""
    if form.fixed_matrices and not lifted:
        form = to_canonical(form.problem, all_parameters=True)
    scenarios = form.problem.spec.scenarios
    sampled = scenarios.names if scenarios else ()
    names = [
        name for name in form.problem.model.parameter_names if name in form.parameters.index and name not in sampled
    ]
    if not names:
        return {}
    positions = [form.parameters.index[name] for name in names]
    sides = lagrangian_derivatives(form, trajectory, multipliers, positions, sizes(form.values[None, positions]))
    means = _mean_of_sides(sides)
    if form.problem.spec.past:
        means += _through_the_past(form, multipliers.costates(np.zeros(1))[0], names)
    return dict(zip(names, (form.sign * means + 0.0).tolist(), strict=True))


def _through_the_past(form: Canonical, costates: Array, names: list[str]) -> Array:
    """Return ``lambda(0) . dx(0)/dp`` where a past leads to x(0), from central differences of its runs."""
    model, spec = form.problem.model.spec, form.problem.spec
    assert spec.past is not None
    own, taken = form.problem.model.values, set(past_names(form.problem))
    fixed = past_form(spec.past).fixed_matrices
    found = np.array([math.nan if split_name(name)[0] in fixed else 0.0 for name in names])
    places = [place for place, name in enumerate(names) if name in taken and not math.isnan(found[place])]
    steps = PAST_STEP * sizes(np.array([[own[names[place]] for place in places]]))
    for number, sample in enumerate(spec.scenarios.samples if spec.scenarios else [{}]) if places else ():
        problem = changed(form.problem, sample)
        shifts = np.hstack([np.diag(steps), -np.diag(steps), np.zeros((len(steps), 1))])
        given = {names[place]: own[names[place]] + row for place, row in zip(places, shifts, strict=True)}
        for name, item in problem.model.spec.states.items():
            if isinstance(item.initial, ca.SX) and (used := given.keys() & map(str, ca.symvar(item.initial))):
                columns = (dict(zip(used, row, strict=True)) for row in zip(*(given[key] for key in used), strict=True))
                given[name] = np.array([evaluated(problem.model.spec, item.initial, own) for own in columns])
        states = first_states(problem, given)
        prices = costates[[number * len(model.states) + form.states.index[name] for name in spec.past.model.states]]
        above, below, middle = np.split(prices @ states, [len(steps), 2 * len(steps)])
        found[places] += _mean_of_sides(np.array([middle - below, above - middle]) / steps)
    return found


def _mean_of_sides(sides: Array) -> Array:
    known = np.isfinite(sides)
    return np.asarray(finite(sides).sum(axis=0) / np.where(known.any(axis=0), known.sum(axis=0), math.nan))


def lagrangian_derivatives(
    form: Canonical, trajectory: Trajectory, multipliers: Multipliers, positions: list[int], units: Array
) -> Array:
    """Return the Lagrangian's derivatives from below and from above in some parameters, whose sizes are `units`."""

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

    initial = column([form.initial_from.get(index, 0) for index in range(form.nx)])
    budgets = column([row.offset for row in form.integral])
    ends = ca.vertcat(form.terminal.cost, residuals(form.terminal.rows), budgets, initial)
    at_ends = np.concatenate([[1], multipliers.terminal, -multipliers.integral, multipliers.costates(np.zeros(1))[0]])
    total += derivative(ends, trajectory.final_point(form), at_ends[None])
    # That formula misses what moves a phase or changes a pulse, and the costates before a pulse at the very start.
    initial_too = {symbol.name() for symbol in ca.symvar(initial)} if 0 in form.phases.pulses else set()
    missed = {*_timing_parameters(form), *(form.parameters.index[name] for name in initial_too)}
    sides = np.tile(total[positions], (2, 1))
    for place, (position, unit) in enumerate(zip(positions, units, strict=True)):
        if position in missed:
            sides[:, place] = _differences(form, trajectory, multipliers, position, LAGRANGIAN_STEP * unit)
    return sides


def _timing_parameters(form: Canonical) -> list[int]:
    """Return the positions of the parameters in jumps, in windows and in conditions on time."""
    parts = [time_modes(form), *form.windows_from.values()]
    parts += [part for jump in form.jumps for part in (jump.time, jump.changes)]
    names = {symbol.name() for symbol in ca.symvar(ca.vertcat(*parts))}
    return [position for position, name in enumerate(form.parameters.names) if name in names]


def _differences(
    form: Canonical, trajectory: Trajectory, multipliers: Multipliers, position: int, step: float
) -> Array:
    """Return the Lagrangian's derivative in one parameter from below and from above, by simulating again.

    The controls and the path multipliers move with the phases. A side on which phases appear or vanish is NaN.
    """
    end = trajectory.end

    def edges(item: Canonical) -> Array:
        return np.concatenate([[0], item.phases.breakpoints[item.phases.breakpoints < end], [end]])

    def shifted(change: float) -> float:
        moved = with_parameters(form, form.values + change * (np.arange(len(form.values)) == position))
        new, old = edges(moved), edges(form)
        if len(new) != len(old):
            return math.nan
        controls = trajectory.controls
        controls = Curve.fit(merge_times(old, controls.nodes, tuning.NEGLIGIBLE_TIME * end), controls)
        controls = controls.moved(np.interp(controls.nodes, old, new), 0.0)
        try:
            run = integrate(moved, controls, tuning.SIMULATION_RTOL)
        except BreakdownError:
            return math.nan
        return lagrangian(moved, run, replace(multipliers, times=np.interp(multipliers.times, old, new)))

    return np.diff([shifted(change) for change in (-step, 0.0, step)]) / step
