"""Gather independent evidence that a solution is optimal."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import require_objective, to_canonical
from ocp.canonical.scenarios import scenario_forms
from ocp.errors import ModelError
from ocp.modeling import checks, groups
from ocp.modeling.problem import Problem, as_problem, as_solved
from ocp.modeling.rationing import rationed
from ocp.modeling.spec import Expression
from ocp.numerics.arrays import Array
from ocp.results.aftermath import cautions_of
from ocp.results.solution import Solution
from ocp.simulation.caveats import RETURNING
from ocp.simulation.trajectory import BreakdownError, constant_policy, integrate
from ocp.solving.lifting import needs_lifting
from ocp.solving.sampled import is_sampled
from ocp.solving.solver import optimum
from ocp.solving.starts import middle_policy
from ocp.verify.findings import CrossCheck
from ocp.verify.ledger import Ledger
from ocp.verify.optimality import Check, tolerance_of
from ocp.verify.policies import PolicyCheck
from ocp.verify.sampled import SampledCheck
from ocp.verify.second_opinion import SecondOpinion

_STAKE_RTOL = 1e-3  # of the simulation that shows what is at stake


def crosscheck(
    problem: Problem,
    solution: Solution | None = None,
    *,
    laws: Mapping[str, Expression] | None = None,
    time_limit: float | None = None,
) -> CrossCheck:
    """Check a solution against a re-simulation, Pontryagin's conditions and a second, independent method.

    A solution fails only if it does not simulate as reported, breaches a constraint, has wrong costates or laws, or is
    beaten by the policy in ``other``. It passes if a second method reaches the same objective.

    Parameters
    ----------
    problem : Problem
        What the solution should be optimal for.
    solution : Solution, optional
        From `solve`, `simulate` or `load`; by default the problem is solved. Tolerances follow its `tol`.
    laws : dict, optional
        Your own control laws, as for `audit`, to compare with the controls of both methods.
    time_limit : float, optional
        Seconds after which the other methods are given up. By default the whole check takes at most 3, plus 3 times
        what the solve took. A policy that was only simulated is first set against a solve.

    Returns
    -------
    CrossCheck
    """
    form = to_canonical(problem := as_solved(as_problem(problem), solution))
    require_objective(form)
    time_limit = None if time_limit is None else checks.positive(time_limit, "time_limit")
    if solution is None:
        solution = optimum(problem)
    if not isinstance(solution, Solution):
        raise ModelError(f"Expected a Solution to check, not a {type(solution).__name__}.")
    if list(solution.state_names) != form.states.names:
        raise ModelError(
            f"The solution has the states {', '.join(solution.state_names)}, which are not this problem's."
        )
    if solution.plans:
        raise ModelError("A closed loop is no optimum of one problem. Check one of its plans instead.")
    with np.errstate(all="ignore"):
        form = to_canonical(problem, solution.hold) if solution.hold else form
        solution = _deciding(form, solution)
        check = partial(_checked, laws=groups.by_element(problem.model.spec, laws or {}), limit=time_limit)
        found = (
            SampledCheck(form, solution, time_limit, check).result() if is_sampled(problem) else check(form, solution)
        )
        artefacts = [note for note in solution.notes if note.startswith(RETURNING)]
        return replace(found, notes=[*found.notes, *artefacts, *cautions_of(form, solution)])


def _deciding(form: Canonical, solution: Solution) -> Solution:
    """Return a solution that owns the values which it was simulated with, where the problem leaves those to decide."""
    spec = form.problem.spec
    names = [
        name for name in (*spec.decided, *spec.periodic) if name in solution.values and name not in solution.decided
    ]
    return replace(solution, decided=(*solution.decided, *dict.fromkeys(names))) if names else solution


def _at_stake(form: Canonical) -> float:
    """Return the size of J with nothing done or, if that is nothing too, under a middling policy."""
    member = scenario_forms(form)[0]
    for policy in (constant_policy(member, member.baseline, member.horizon[1]), middle_policy(member)):
        with suppress(BreakdownError):  # the next may run, and else the solution's own J is the measure
            if cost := abs(integrate(member, policy, _STAKE_RTOL, dense=False).objective):
                return cost
    return 0.0


def _checked(form: Canonical, solution: Solution, laws: Mapping[str, Expression], limit: float | None) -> CrossCheck:
    ledger = Ledger()
    opinion = SecondOpinion(form, solution, tolerance_of(solution), ledger, limit)
    if solution.method == "simulation" and form.problem.model.spec.rationed:  # it may order more than is given
        form = to_canonical(rationed(form.problem))
    check = (
        PolicyCheck(form, solution, ledger) if needs_lifting(form) else Check(form, solution, ledger, opinion.own_solve)
    )
    # A J that vanishes is rounding noise, and so are its costates. Differences are then judged by what is at stake.
    least = tuning.VANISHED_SHARE * _at_stake(form)
    vanishes, check.size = max(abs(check.objective), abs(solution.effort)) < least, max(check.size, least)
    check.as_stated()
    if vanishes:
        ledger.skipped["optimality conditions"] = "J vanishes, so its costates are rounding noise"
    law_gap = None if vanishes else check.conditions()
    opinion.objective, opinion.size = check.objective, check.size
    opinion.gather(check.singular_controls)

    other = opinion.other
    curves: tuple[Array, dict[str, Array]] = solution.t, {}
    gaps: tuple[float | None, float | None, float | None] = None, None, None
    if isinstance(check, Check):
        curves = check.law_curves()
        if other:
            label = "direct method" if solution.method == "sweep" else opinion.method
            gaps = check.compare(other, label if opinion.method else None)
        for item in (solution, other) if laws else ():
            check.given_laws(laws, item)
    elif laws:
        ledger.skipped["given laws"] = "they leave out the conditions that this problem adds"
    gap = abs(check.objective - form.sign * other.objective) / check.size if other else None
    confirmed = opinion.method if all(finding.passed for finding in ledger.findings.values()) else None
    return CrossCheck(
        ledger.findings, ledger.skipped, ledger.notes, solution, other, gap, *gaps, law_gap, curves, confirmed
    )
