"""The problem that a report is about, given any fit and any answer that come with it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ocp.canonical.lowering import to_canonical
from ocp.errors import ModelError
from ocp.modeling.estimated import initial_names
from ocp.modeling.problem import Problem, as_problem, as_solved, changed
from ocp.modeling.spec import Scenarios
from ocp.results.many import ManyScenarios
from ocp.results.policies import policy_of
from ocp.results.solution import Solution

if TYPE_CHECKING:
    from ocp.fitting.result import Fit

SAME_VALUE = 1e-9  # relative


def subject(problem: Problem, fit: Fit | None, solution: Solution | None) -> Problem:
    """Return a problem with a fit's estimates, unless the `solution` is for it as it is. Refuse one for another."""
    problem = as_problem(problem)
    if fit is not None and not hasattr(fit, "log_likelihood"):
        raise ModelError(f"The report's fit must come from ocp.fit, not be a {type(fit).__name__}.")
    if solution is None:
        return with_estimates(problem, fit) if fit else problem
    _require_solution_of(own := as_solved(problem, solution), solution)
    if fit and (_other_values(own, solution) or fit.values.items() <= own.model.values.items()):
        own = as_solved(with_estimates(problem, fit), solution)
    for name in _other_values(own, solution)[:1]:
        raise ModelError(
            f"The solution is for {name} = {solution.values[name]:.6g}, but this problem has "
            f"{own.model.values[name]:.6g}. Pass the problem that it solved, or simulate it in this one."
        )
    return own


def _require_solution_of(problem: Problem, solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise ModelError(f"The report's solution must be a Solution, not a {type(solution).__name__}.")
    if solution.state_names != problem.model.state_names:
        raise ModelError(
            f"The solution has the states {', '.join(solution.state_names)}, which are not this problem's."
        )
    if (theirs := len(solution.scenarios)) != (ours := len(item.samples) if (item := problem.spec.scenarios) else 0):
        raise ModelError(
            f"The solution has {theirs} scenarios, but this problem {ours}. Pass the problem that it solved."
        )
    if item and not _has_scenarios(solution, item):
        raise ModelError(
            "The solution is for scenarios with other values or weights. Pass the problem that it solved, or simulate "
            "it in this one."
        )
    policy_of(to_canonical(problem), solution)


def _has_scenarios(solution: Solution, stated: Scenarios) -> bool:
    own = solution.scenarios
    rows = own.stated.samples if isinstance(own, ManyScenarios) else [item.values for item in own]
    return np.allclose(solution.weights, stated.weights, rtol=SAME_VALUE, atol=0) and all(
        math.isclose(row.get(name, math.nan), value, rel_tol=SAME_VALUE)
        for row, sample in zip(rows, stated.samples, strict=True)
        for name, value in sample.items()
        if name not in solution.decided
    )


def _other_values(problem: Problem, solution: Solution) -> list[str]:
    """Return the names whose values a solution has otherwise, though it did not decide them."""
    own = {
        name: x
        for name, x in solution.values.items()
        if name not in (*solution.decided, *problem.spec.decided, *problem.spec.periodic)
    }
    return [
        name
        for name, value in problem.model.values.items()
        if not math.isclose(own.get(name, value), value, rel_tol=SAME_VALUE)
    ]


def with_estimates(problem: Problem, fit: Fit) -> Problem:
    """Return a problem with a fit's estimates. If the fit starts at another time, its states stay as they are."""
    estimates, kept = dict(fit.values), {}
    sets_state = not initial_names(problem.model.spec).isdisjoint(estimates)
    if sets_state and problem.spec.origin != fit.likelihood.problem.start:
        kept = {name: problem.model.values[name] for name in problem.model.state_names}
        estimates = {name: value for name, value in estimates.items() if name not in kept}
    twin = changed(problem, estimates)
    twin = changed(twin, {name: value for name, value in kept.items() if twin.model.values[name] != value})
    for name in estimates:
        twin.model.describe(name, source="fitted")
    return twin
