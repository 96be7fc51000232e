"""Gather independent evidence that a solution is optimal."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ocp.canonical.lowering import require_objective, to_canonical
from ocp.errors import ModelError
from ocp.modeling import checks, groups
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Expression
from ocp.results.solution import Solution
from ocp.solving.lifting import needs_lifting
from ocp.solving.solver import optimum
from ocp.verify.findings import CrossCheck
from ocp.verify.optimality import Check
from ocp.verify.policies import PolicyCheck

_LEAST_SECONDS = 10.0  # of the default time limit
_TIMES_THE_SOLVE = 5  # the default time limit grows by this multiple of the solve's own seconds


def crosscheck(
    problem: Problem,
    solution: Solution | None = None,
    *,
    laws: Mapping[str, Expression] | None = None,
    time_limit: float | None = None,
) -> CrossCheck:
    """Check a solution against a re-simulation, Pontryagin's conditions and an independent sweep.

    Passing shows that necessary conditions hold. It does not prove a global optimum.

    Parameters
    ----------
    problem : Problem
        What the solution should be optimal for.
    solution : Solution, optional
        From `solve`, `simulate` or `load`; by default the problem is solved. Tolerances follow its `tol`.
    laws : dict, optional
        Your own control laws, as for `audit`, to compare with the controls of both methods.
    time_limit : float, optional
        Seconds after which the other method is given up. By default 10, plus 5 times what the solve took.

    Returns
    -------
    CrossCheck
    """
    form = to_canonical(problem)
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
    seconds = time_limit or _LEAST_SECONDS + _TIMES_THE_SOLVE * solution.stats.get("seconds", 0)
    with np.errstate(all="ignore"):
        form = to_canonical(problem, solution.hold) if solution.hold else form
        if solution.plans:
            raise ModelError("A closed loop is no optimum of one problem. Check one of its plans instead.")
        if needs_lifting(form):
            return PolicyCheck(form, solution, seconds).run(bool(laws))
        return Check(form, solution, seconds).run(groups.by_element(problem.model.spec, laws or {}))
