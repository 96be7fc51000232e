"""Simulate the baseline or any given policy."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ocp.canonical import memory
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical, with_values
from ocp.canonical.scenarios import scenario_forms
from ocp.errors import AccuracyWarning, ModelError, unknown_name
from ocp.modeling import checks, groups, policies, slips
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array, inside, merge_times, sizes, subdivide
from ocp.numerics.curves import CUBIC_FRACTIONS, Curve
from ocp.results.assembly import combined, simulated
from ocp.results.solution import Solution
from ocp.simulation.trajectory import constant_policy, split_at_breakpoints

Policy = Mapping[str, float | Callable[[float], float]]

_FIRST_PIECES = 500  # cubic ones that follow a control which is given as a function
_MOST_PIECES = 100_000  # that refinement may split them into
_TEST_FRACTIONS = np.array([0.15, 0.5, 0.85])  # of a piece: where its cubic is compared with the function


def simulate(problem: Problem, controls: Policy | Solution | None = None) -> Solution:
    """Run the model under a policy, without optimising.

    Parameters
    ----------
    problem : Problem
        It needs neither controls nor an objective. A free horizon runs to its upper bound.
    controls : dict or Solution, optional
        A number or a function of time for each control; the others stay at their baseline. Functions may jump, but
        a pulse shorter than 1/3000 of the horizon can be missed. A solution stands for its own controls and
        decided values.

    Returns
    -------
    Solution
        Constraints are not enforced: breached ones are listed in its `violations`. Compartments keep their
        relative accuracy down to 1e-300. If infections fall under one individual and come back, its `notes` say so.
    """
    form = to_canonical(problem)
    memory.require_room_for(form, "simulate")
    slips.warn_of_states_without_equation(problem.model.spec)
    policies.require_possible_pulses(problem.model.spec, problem.spec)
    solution = combined(form, [outcome(item, controls, number) for number, item in enumerate(scenario_forms(form))])
    if np.isinf(solution.error_estimate):
        slips.warn(solution.notes[-1], AccuracyWarning)
    return solution


def outcome(form: Canonical, controls: Policy | Solution | None, scenario: int = 0) -> Solution:
    """Simulate one `scenario`. A solution brings the values that it decided."""
    if not isinstance(controls, Solution):
        return simulated(form, given_policy(form, controls))
    decided = with_decisions_of(form, controls, scenario)
    return simulated(decided, policy_of(decided, controls), form)


def with_decisions_of(form: Canonical, solution: Solution, scenario: int = 0) -> Canonical:
    """Return the form with the values that a solution decided, as far as it has them."""
    own = solution.scenarios[scenario] if scenario < len(solution.scenarios) else solution
    known = form.problem.model.values
    return with_values(form, {name: own.values[name] for name in solution.decided if name in known})


def given_policy(form: Canonical, controls: Policy | None) -> Curve:
    """Return numbers or functions of time, by the names of controls, as a policy."""
    if controls is not None and not isinstance(controls, Mapping):
        raise ModelError(f"controls must be a dict of numbers or functions by name, not {type(controls).__name__}.")
    model = form.problem.model.spec
    functions: dict[str, Callable[[float], float]] = {}
    for name, value in (controls or {}).items():
        if callable(value):
            functions |= groups.functions_by_element(model, name, value)
    numbers = {name: value for name, value in (controls or {}).items() if not callable(value)}
    policy = constant_policy(form, constant_controls(form, numbers), form.horizon[1])
    return _follow(form, functions, policy) if functions else policy


def _control_index(form: Canonical, name: str) -> int:
    if name not in form.controls.index:
        raise unknown_name(name, form.controls.names, "control")
    return form.controls.index[name]


def constant_controls(form: Canonical, given: Mapping[str, object] | None) -> Array:
    """Return the baseline with the `given` values in place, checked against the bounds."""
    values = form.baseline.copy()
    for name, value in groups.by_element(form.problem.model.spec, given or {}).items():
        index, what = _control_index(form, name), f"The control {name!r}"
        values[index] = checks.within(
            checks.number(value, what), form.controls.lower[index], form.controls.upper[index], what
        )
    return values


def policy_of(form: Canonical, solution: Solution) -> Curve:
    """Return a solution's controls as a policy for `form`, which may be another problem."""
    if solution.start_date and form.problem.model.start_date not in (None, solution.start_date):
        theirs, ours = solution.calendar.text(0), form.problem.model.spec.calendar.text(0)
        raise ModelError(f"Time 0 is {theirs} in the solution, but {ours} in this model, so their times do not match.")
    source, (shortest, longest) = solution.control_series.curve.shifted(-form.start), form.horizon
    if abs(source.nodes[0]) > 1e-9 * longest:
        raise ModelError(f"The solution starts at t = {solution.t[0]:g}, but this problem at {form.start:g}.")
    source.nodes[0] = 0
    end = float(np.clip(source.nodes[-1], shortest, longest))
    if abs(end - source.nodes[-1]) > 1e-9 * end:
        raise ModelError(f"The solution ends at t = {solution.t[-1]:g}, which is not this problem's horizon.")
    coefficients = np.zeros((*source.coefficients.shape[:2], form.nu))
    coefficients[:, 0] = form.baseline
    coefficients[..., [_control_index(form, name) for name in solution.control_names]] = source.coefficients
    return Curve(source.nodes, coefficients)


def _follow(form: Canonical, functions: Mapping[str, Callable[[float], float]], rest: Curve) -> Curve:
    """Fit cubics to the user's functions, bisecting until they follow them and pin down their jumps."""
    indices = [_control_index(form, name) for name in functions]

    def policy(times: Array) -> Array:
        values = rest(times)
        for index, (name, function) in zip(indices, functions.items(), strict=True):
            given = np.array(
                [
                    checks.number(function(t), f"The control {name!r} at t = {t:g}")
                    for t in (form.start + times).ravel().tolist()
                ]
            )
            allowed = np.clip(given, form.controls.lower[index], form.controls.upper[index])
            worst = np.abs(given - allowed).argmax()
            if abs(given[worst] - allowed[worst]) > 1e-9 * np.abs(given).max():
                what = f"The control {name!r} at t = {form.start + times.flat[worst]:g}"
                checks.within(given[worst], form.controls.lower[index], form.controls.upper[index], what)
            values[..., index] = allowed.reshape(times.shape)
        return np.clip(values, *form.control_bounds(times))

    end = rest.nodes[-1]
    nodes = split_at_breakpoints(form, merge_times(rest.nodes, np.linspace(0, end, _FIRST_PIECES + 1), 1e-9 * end))
    fractions = np.append(CUBIC_FRACTIONS, _TEST_FRACTIONS)
    values = policy(inside(nodes, fractions))
    scale = sizes(values.reshape(-1, form.nu))
    while True:
        curve = Curve.through(nodes, CUBIC_FRACTIONS, values[:, :4])
        misfit = (np.abs(curve.at(_TEST_FRACTIONS) - values[:, 4:]) / scale).max(axis=(1, 2))
        rough = (misfit * np.diff(nodes) > 1e-12 * end) & (np.diff(nodes) > 1e-11 * end)
        if not rough.any():
            # A cubic across a jump or a corner overshoots. Such a piece is by now too short for its shape to matter.
            sampled = curve.at(np.linspace(0, 1, 13))
            beyond = np.maximum(form.controls.lower - sampled, sampled - form.controls.upper).max(axis=1) > 1e-9 * scale
            curve.coefficients[:, 1:] *= ~beyond[:, None]
            return curve
        if len(nodes) > _MOST_PIECES:
            raise ModelError(f"The functions given for {', '.join(functions)} are too rough, or random, to follow.")
        nodes, fresh = subdivide(nodes, 1 + rough), np.repeat(rough, 1 + rough)
        values = np.repeat(values, 1 + rough, axis=0)
        values[fresh] = policy(inside(nodes, fractions)[fresh])
