"""Simulate the baseline or any given policy."""

from __future__ import annotations

import numpy as np

from ocp.canonical import memory
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import to_canonical, with_values
from ocp.canonical.scenarios import scenario_forms
from ocp.errors import AccuracyWarning, ModelError
from ocp.modeling import policies, slips
from ocp.modeling.estimated import warn_of_estimates_for_another_time
from ocp.modeling.given_policy import Policy, policy_curve
from ocp.modeling.history import enacted_controls
from ocp.modeling.problem import Problem
from ocp.numerics.curves import Curve
from ocp.results.assembly import combined, simulated
from ocp.results.solution import Solution
from ocp.simulation.trajectory import split_at_breakpoints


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
    warn_of_estimates_for_another_time(problem.model.spec, problem.spec)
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
    nodes = split_at_breakpoints(form, np.array([0, form.horizon[1]]))
    return policy_curve(form.problem.model.spec, controls, form.start, nodes, form.control_bounds)


def policy_of(form: Canonical, solution: Solution) -> Curve:
    """Return a solution's controls as a policy for `form`, which may be another problem."""
    source = enacted_controls(form.problem.model.spec, solution).shifted(-form.start)
    shortest, longest = form.horizon
    if abs(source.nodes[0]) > 1e-9 * longest:
        raise ModelError(f"The solution starts at t = {solution.t[0]:g}, but this problem at {form.start:g}.")
    source.nodes[0] = 0
    end = float(np.clip(source.nodes[-1], shortest, longest))
    if abs(end - source.nodes[-1]) > 1e-9 * end:
        raise ModelError(f"The solution ends at t = {solution.t[-1]:g}, which is not this problem's horizon.")
    return source
