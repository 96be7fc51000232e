"""Make one plan after another for what remains of a problem."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical.lowering import to_canonical
from ocp.errors import ModelWarning, SolveError
from ocp.modeling import checks
from ocp.modeling.history import History
from ocp.modeling.problem import Problem
from ocp.modeling.remaining import restate
from ocp.modeling.spec import Scenarios
from ocp.results.judging import Judge, at_confidence, relative_breaches
from ocp.results.policies import BREACH_ROOM, Followed
from ocp.results.simulation import simulate
from ocp.results.solution import Solution
from ocp.simulation.trajectory import BreakdownError
from ocp.solving.failures import InfeasibleError, TimeLimitError
from ocp.solving.receding import LastPlan, RecedingSolver, with_constant
from ocp.solving.solver import DEFAULT_TIME_LIMIT
from ocp.studies.softening import softened
from ocp.studies.winding_down import WindingDown
from ocp.verify.policies import kept_restrictions

SOFT_TOL = 1e-4  # the tightest tolerance of a plan whose constraints have become penalties
LEAST_SECONDS, TIMES_THE_LAST = 5.0, 3  # of a first try: so many, and so many times what the previous plan took

UNSOLVED = ("closest", "kept")  # the methods of plans that are no optimum; their last note says why


def remaining(problem: Problem, history: History, end: float, hold: float | None = None) -> Problem:
    """Return the problem from the time of a `history` to `end`."""
    twin = copy.copy(problem)
    restate(twin.model.spec, twin.spec, history, end, hold)
    return twin


def _cut(solution: Solution, start: float, end: float) -> Solution:
    """Return a solution's policy and states between two times. Beyond its end, they keep their last values."""
    controls, states = (
        replace(series, curve=series.curve.between(start, end))
        for series in (solution.control_series, solution.state_series)
    )
    return replace(
        solution, t=controls.curve.nodes, control_series=controls, state_series=states, decided=(), totals={}, peak=None
    )


def _kept(rest: Problem, previous: Solution, hold: float | None) -> Solution | None:
    """Return the rest of a plan, if it meets the constraints to its tolerance and has no room under one of them."""
    form = to_canonical(rest, hold)
    policy = Followed.of(form, previous)
    try:
        judge = Judge(form, [policy])
        runs = judge.judgement().runs
    except BreakdownError:
        return None
    stated = [row.state is None for row in judge.simulator.rows]
    is_tight = (runs.excess > -BREACH_ROOM * policy.tol * runs.sizes)[stated].any()
    scenarios = rest.spec.scenarios or Scenarios(({},), (1.0,), 0.0)
    (breach,) = at_confidence(scenarios, relative_breaches(runs, policy.tol)[None])
    limits = kept_restrictions(form, previous, policy.tol)
    if not is_tight or breach or (limits and not limits.passed):
        return None
    plan = simulate(rest, previous)
    note = f"At t = {rest.start:g} the previous plan is kept: no other was found that meets the constraints."
    stats = dict(plan.stats) | {"tol": policy.tol, "seconds": previous.stats.get("seconds", 0.0)}
    return replace(plan, method="kept", hold=hold, violations={}, stats=stats, notes=(*plan.notes, note))


class Planner:
    """Makes the plans for one problem, which each look so far `ahead`."""

    def __init__(self, problem: Problem, ahead: float, options: Mapping[str, Any]) -> None:
        self._problem, self._ahead, self._options = problem, ahead, options
        self._last: LastPlan | None = None

    def plan(self, history: History, previous: Solution | None) -> Solution:
        """Solve what remains, from the `previous` plan shifted to today. Its J includes the cost so far."""
        problem, options, bounds = self._problem, dict(self._options), self._problem.model.spec.states
        state = {
            name: float(np.clip(x, bounds[name].lower, bounds[name].upper)) if history.controls else x
            for name, x in history.state.items()
        }
        end, reach = problem.spec.horizon[1], history.time + self._ahead
        end = end if reach > end * (1 - tuning.NEGLIGIBLE_TIME) else reach
        rest = remaining(problem, replace(history, state=state), end, options.get("hold"))
        carried = replace(history, start=problem.start)
        if not rest.model.control_names and not rest.spec.decided and previous is not None:
            return replace(simulate(with_constant(rest, history.cost)), history=carried)  # all was decided at first
        if previous is not None:
            free = rest.spec.horizon[0] < end and previous.t[-1] > history.time
            options["guess"] = _cut(previous, history.time, previous.t[-1] if free else end)
        forced = WindingDown(rest, history, options.get("hold"))
        return replace(forced.completed(self._best_or_closest(forced.problem, history.cost, options)), history=carried)

    def _best(self, rest: Problem, cost: float, options: dict[str, Any]) -> Solution:
        """Solve, unless the previous plan has used up the tolerance of constraints that leave no other policy.

        What remains is then infeasible by a hair, and an optimiser would spend all its time on that. So the first try
        is short.
        """
        previous = options.get("guess")
        limit = checks.positive(options.get("time_limit", DEFAULT_TIME_LIMIT), "time_limit")
        if isinstance(previous, Solution) and previous.method != "simulation" and rest.spec.constraints:
            first_try = LEAST_SECONDS + TIMES_THE_LAST * previous.stats.get("seconds", 0.0)
            try:
                return self._solved(rest, cost, options | {"time_limit": min(first_try, limit)})
            except SolveError as error:
                if kept := _kept(with_constant(rest, cost), previous, options.get("hold")):
                    return kept
                if not isinstance(error, TimeLimitError) or limit <= first_try:
                    raise
        return self._solved(rest, cost, options)

    def _best_or_closest(self, rest: Problem, cost: float, options: dict[str, Any]) -> Solution:
        now = rest.start
        try:
            return self._best(rest, cost, options)
        except SolveError as error:
            rest = with_constant(rest, cost)
            if (soft := softened(rest)) is not None:
                loose = {"tol": max(options.get("tol") or 0, SOFT_TOL), "guess": None}
                closest = self._solved(soft, 0.0, options | loose)
            elif isinstance(error, InfeasibleError) and error.solution is not None:
                closest = error.solution
            else:
                raise SolveError(f"The plan at t = {now:g} failed. {error}", error.solution) from None
            reason = error
        plan = simulate(rest, closest)
        breaches = ", ".join(f"{name!r} by {amount:.4g}" for name, amount in plan.violations.items())
        if breaches:
            note = f"At t = {now:g} no policy was found that meets the constraints. The closest breaches {breaches}."
        else:
            note = f"The plan at t = {now:g} meets the constraints, but is only near an optimum. {reason}"
        notes = (*plan.notes, note)
        return replace(plan, method="closest", optimiser=closest.optimiser, notes=notes, record=closest.record)

    def _solved(self, problem: Problem, cost: float, options: Mapping[str, Any]) -> Solution:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            solver = RecedingSolver(problem, cost, self._last, **options)
            solution = solver.run({})
        self._last = solver.plan
        return solution
