"""Simulate the baseline or any given policy."""

from __future__ import annotations

import numpy as np

from ocp.canonical import memory
from ocp.canonical.lowering import to_canonical
from ocp.canonical.scenarios import scenario_forms
from ocp.errors import AccuracyWarning
from ocp.modeling import policies, slips
from ocp.modeling.estimated import warn_of_misplaced_estimates
from ocp.modeling.problem import Problem, as_problem, as_solved
from ocp.modeling.rationing import rationed
from ocp.results.assembly import combined
from ocp.results.many import ManyScenarios, are_many
from ocp.results.policies import AnyPolicy, Followed, outcome
from ocp.results.solution import Solution


def simulate(problem: Problem, controls: AnyPolicy = None) -> Solution:
    """Run the model under a policy, without optimising.

    Parameters
    ----------
    problem : Problem
        It needs neither controls nor an objective. A free horizon runs to its upper bound.
    controls : dict, Rule or Solution, optional
        A number or a function of time for each control; the others stay at their baseline. Functions may jump, but
        a pulse shorter than 1/3000 of the horizon can be missed. A solution stands for its own controls and
        decided values.

    Returns
    -------
    Solution
        Constraints are not enforced: breached ones are listed in its `violations`. Compartments keep their
        relative accuracy down to 1e-300. If infections fall under one individual and come back, its `notes` say so.
    """
    form = to_canonical(problem := rationed(as_solved(as_problem(problem), controls)))
    memory.require_room_for(form, "simulate")
    slips.warn_of_states_without_equation(problem.model.spec)
    warn_of_misplaced_estimates(problem.model.spec, problem.spec)
    policies.require_possible_pulses(problem.model.spec, problem.spec)
    if are_many(problem.spec):
        solution = ManyScenarios(form, Followed.of(form, controls)).solution()
    else:
        solution = combined(form, [outcome(item, controls, number) for number, item in enumerate(scenario_forms(form))])
    if np.isinf(solution.error_estimate):
        slips.warn(solution.notes[-1], AccuracyWarning)
    return solution
