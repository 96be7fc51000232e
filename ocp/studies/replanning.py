"""Revise a policy as the outbreak unfolds: one step, or the whole closed loop (model predictive control)."""

from __future__ import annotations

import logging
import math
import time as clock
import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.lowering import to_canonical
from ocp.errors import ModelError, ModelWarning, SolveError
from ocp.io.calendar import as_date
from ocp.modeling import checks, groups, slips
from ocp.modeling.decided_times import decided_events
from ocp.modeling.problem import Problem, as_problem
from ocp.numerics.arrays import merge_times
from ocp.numerics.curves import Curve
from ocp.results.assembly import simulated
from ocp.results.simulation import outcome, simulate
from ocp.results.solution import Series, Solution
from ocp.simulation.trajectory import largest, unverified
from ocp.solving.failures import InfeasibleError
from ocp.solving.solver import Solver, optimum
from ocp.studies.remaining import History, remaining, softened
from ocp.studies.robustness import without_scenarios
from ocp.studies.winding_down import WindingDown

SOFT_TOL = 1e-4  # the tightest tolerance of a plan whose constraints have become penalties
MOST_PLANS = 10_000  # in one closed loop

_log = logging.getLogger("ocp")


def replan(
    problem: Problem,
    time: float | date | str,
    state: Mapping[str, Any],
    *,
    start: date | str | None = None,
    spent: Mapping[str, float] | None = None,
    current: Mapping[str, Any] | None = None,
    previous: Solution | None = None,
    lookahead: float | None = None,
    **options: Any,
) -> Solution:
    """Plan from today, given the estimated state and what has been spent.

    If a cap can no longer be met, it warns and returns the policy that comes closest, with its `violations`.

    Parameters
    ----------
    problem : Problem
        As it was first stated: its inputs, windows and pulses keep their times.
    time : float, date or str
        Today, in the model's time or as a date.
    state : dict
        The value of every state today.
    start : date or str, optional
        The date of time 0; needed if `time` is a date and the model has no ``start_date``.
    spent : dict, optional
        How much of each budget has been used. Needed for each that `previous` does not tell.
    current : dict, optional
        The value in force of each control that has a largest rate, levels or a hold under way.
    previous : Solution, optional
        What has been done, and is planned from here on. The solve starts from it, and keeps its decided values. If it
        covers the whole past, `spent` and `current` default to what it says.
    lookahead : float, optional
        How far ahead to plan; by default to the problem's final time.
    **options
        For `solve`.
    """
    model, spec = as_problem(problem).model.spec, problem.spec
    if isinstance(time, str | date | np.datetime64):
        if not (calendar := model.calendar.starting(start)).start:
            raise ModelError(f"To plan from the date {time}, give the model a start_date, or that date as start=.")
        time = calendar.time(as_date(time, "Today"), "Today")
    if not spec.start <= (now := checks.number(time, "The time")) < spec.horizon[1]:
        raise ModelError(f"The time {now:g} is outside the horizon [{spec.start:g}, {spec.horizon[1]:g}).")
    given = _numbers(problem, state, model.states, "state")
    history = History(spec.start, {})
    if previous is not None and previous.t[0] <= spec.start < now <= previous.t[-1]:
        history = _extended(history, problem, _cut(previous, spec.start, now))
        given = {name: history.state[name] for name in model.counters} | given
    budgets = [name for name, item in spec.constraints.items() if item.kind == "integral"]
    history = replace(
        history,
        time=now,
        state=given,
        spent=dict(history.spent) | _numbers(problem, spent or {}, budgets, "budget"),
        controls=dict(history.controls) | _numbers(problem, current or {}, model.controls, "control"),
    )
    stateful = [name for name, item in spec.restrictions.items() if item.max_rate or item.min_duration]
    has_past = now > spec.start
    for argument, needed, known in (
        ("state", model.states, history.state),
        ("spent", budgets if has_past else [], history.spent),
        ("current", stateful if has_past else [], history.controls),
    ):
        if missing := [name for name in needed if name not in known]:
            raise ModelError(
                f"To plan from t = {now:g}, {argument}= needs a value for {', '.join(map(repr, missing[:8]))}."
            )
    for name, value in history.controls.items() if current else ():
        limits = model.controls[name]
        checks.within(value, limits.lower, limits.upper, f"The current value of {name!r}")
    kept, stated = [], problem
    if has_past and spec.periodic:
        raise ModelError("A periodic problem has no given initial state to plan from.")
    if has_past and spec.decided:
        listed = ", ".join(list(spec.decided)[:8])
        if previous is None or not set(spec.decided) <= set(previous.values):
            raise ModelError(f"Values are decided once ({listed}). Pass the plan that decided them as previous=.")
        problem = _with_decisions(problem, previous)
        kept.append(f"The decided values are kept from the previous plan: {listed}.")
    plan = _plan(problem, history, _checked_lookahead(lookahead), previous, options)
    plan = replace(plan, notes=(*kept, *plan.notes), events=_events(stated, plan))
    if plan.method == "closest":
        slips.warn(plan.notes[-1])
    return plan


def mpc(
    problem: Problem,
    every: float,
    lookahead: float | None = None,
    *,
    plant: Problem | Mapping[str, Any] | None = None,
    **options: Any,
) -> Solution:
    """Plan, apply the plan for a while, observe the true state, and plan again, to the end.

    Inputs, windows, limits on the controls, the peak so far and the budget already spent carry over. Decided values are
    chosen once, over the whole horizon. If a cap can no longer be met, the closest policy is taken and noted.

    Parameters
    ----------
    problem : Problem
        What the planner believes. It may have scenarios.
    every : float
        The time between plans.
    lookahead : float, optional
        How far ahead each plan looks; by default to the end.
    plant : dict or Problem, optional
        The true values, or the true problem, with the same states and controls. By default the planner is right.
    **options
        For `solve`.

    Returns
    -------
    Solution
        What really happened, with the plant's objective and `violations`. Its `plans` are those that were made;
        the objective of each includes the cost so far.
    """
    began, spec, every = clock.perf_counter(), as_problem(problem).spec, checks.positive(every, "every")
    ahead, truth = _checked_lookahead(lookahead), _true_problem(problem, plant)
    if ahead < every:
        raise ModelError(f"The lookahead, {ahead:g}, is shorter than the time between plans, {every:g}.")
    if spec.periodic:
        raise ModelError("A periodic problem has no given initial state to plan from.")
    if (count := math.ceil((spec.horizon[1] - spec.start) / every - tuning.NEGLIGIBLE_TIME)) > MOST_PLANS:
        raise ModelError(f"{count:,} plans are too many: the limit is {MOST_PLANS:,}. Plan less often.")
    plan, stated, planned = None, truth, problem
    if spec.decided:
        plan = optimum(problem, **options)
        problem, truth = _with_decisions(problem, plan), _with_decisions(truth, plan)
    history = History(spec.start, {name: truth.model.values[name] for name in problem.model.state_names})
    plans, applied, decided = [], [], plan.decided if plan else ()
    for number in range(1, count + 1):
        _log.debug("Plan %d of %d, at t = %g", number, count, history.time)
        plans.append(plan := _plan(problem, history, ahead, plan, options))
        end = plan.t[-1] if number == count else min(spec.start + number * every, plan.t[-1])
        part = remaining(truth, History(history.time, history.state), end).with_horizon(end)
        part.spec.terminal = part.spec.final_effort = ca.SX(0)
        applied.append(outcome(to_canonical(part), _cut(plan, history.time, end)))
        cost = history.cost + applied[-1].objective - (applied[-1].peak or 0)
        history = replace(_extended(history, problem, applied[-1]), cost=cost)
        if end < spec.start + number * every:  # the plan chose its final time
            break
    curves = [item.control_series.curve for item in applied]
    nodes = np.concatenate([*(curve.nodes[:-1] for curve in curves), [history.time]]) - spec.start
    policy = Curve(nodes, np.concatenate([curve.coefficients for curve in curves]))
    forms = (to_canonical(item.with_horizon(history.time)) for item in (truth, stated))
    result = simulated(next(forms), policy, next(forms))
    notes = [item.notes[-1] for item in plans if item.method == "closest"]
    optimisers = {item.optimiser for item in plans if item.optimiser}
    return replace(
        result,
        method="mpc",
        optimiser=optimisers.pop() if len(optimisers) == 1 else None,
        plans=tuple(plans),
        decided=decided,
        events=_events(planned, result),
        notes=(*result.notes, *notes),
        stats=dict(result.stats)
        | {"seconds": clock.perf_counter() - began, "plans": len(plans), "closest_plans": len(notes)},
    )


def _events(problem: Problem, plan: Solution) -> tuple[tuple[float, str], ...]:
    """Return the times that a problem leaves to decide, for a plan that took them as given."""
    return decided_events(problem.model.spec, problem.spec, plan.values, (plan.t[0], plan.t[-1]))


def _checked_lookahead(lookahead: float | None) -> float:
    return math.inf if lookahead is None else checks.positive(lookahead, "The lookahead")


def _numbers(problem: Problem, given: Mapping[str, Any], names: Any, kind: str) -> dict[str, float]:
    model = problem.model.spec
    if not isinstance(given, Mapping):
        raise ModelError(f"Give each {kind} by name, in a dict, not in a {type(given).__name__}.")
    values = given if kind == "budget" else groups.by_element(model, given)
    return {
        checks.name_of(name, model, names, kind): checks.number(x, f"The {kind} {name!r}") for name, x in values.items()
    }


def _true_problem(problem: Problem, plant: Problem | Mapping[str, Any] | None) -> Problem:
    if plant is None or isinstance(plant, Mapping):
        return without_scenarios(problem).with_values(**(plant or {}))
    if not isinstance(plant, Problem):
        raise ModelError(f"The plant must be a dict of true values or an ocp.Problem, not a {type(plant).__name__}.")
    for kind in ("state", "control"):
        ours, theirs = (getattr(item.model, f"{kind}_names") for item in (problem, plant))
        for name in sorted(set(ours) ^ set(theirs)):
            has, lacks = ("plant", "planner") if name in theirs else ("planner", "plant")
            raise ModelError(
                f"The {has} has the {kind} {name!r}, but the {lacks} does not. They need the same {kind}s."
            )
    truth = without_scenarios(plant)
    truth.spec.start, truth.spec.horizon = problem.spec.start, problem.spec.horizon
    return truth


def _with_decisions(problem: Problem, plan: Solution) -> Problem:
    names = dict.fromkeys([*plan.decided, *(name for name in problem.spec.decided if name in plan.values)])
    twin = problem.with_values(**{name: plan.values[name] for name in names if name in problem.model.values})
    twin.spec.decided = {}
    return twin


def _cut(solution: Solution, start: float, end: float) -> Solution:
    """Return a solution's policy and states between two times. Beyond its end, they keep their last values."""

    def part(series: Series) -> Series:
        own = series.curve.nodes
        nodes = merge_times(
            np.array([start, end]), own[(own > start) & (own < end)], tuning.NEGLIGIBLE_TIME * (end - start)
        )
        return replace(series, curve=Curve.fit(nodes, series.curve))

    controls, states = part(solution.control_series), part(solution.state_series)
    return replace(
        solution, t=controls.curve.nodes, control_series=controls, state_series=states, decided=(), totals={}, peak=None
    )


def _extended(history: History, problem: Problem, part: Solution) -> History:
    """Add what happened in one `part`. Budgets and a peak that it does not know are measured as the planner would."""
    spec, model, end = problem.spec, problem.model, float(part.t[-1])
    totals, peak = dict(part.totals), part.peak
    if any(item.kind == "integral" and name not in totals for name, item in spec.constraints.items()) or (
        spec.peak.numel() and peak is None
    ):
        form = to_canonical(remaining(problem, History(history.time, {}), spec.horizon[1]))
        order = [part.state_names.index(name) for name in model.state_names]
        states = part.state_series.curve.select(order).shifted(-history.time)
        controls = part.control_series.curve.select([part.control_names.index(n) for n in model.control_names]).shifted(
            -history.time
        )
        integrals = unverified(form, states, controls).integrals.tolist()
        totals = dict(zip([row.name for row in form.integral], integrals, strict=True)) | totals
        peak = largest(form, "peak", form.peak, states, controls) if peak is None and form.peak.numel() else peak
    since, switches, curve = dict(history.since), dict(history.switches), part.control_series.curve
    for index, name in enumerate(part.control_names):
        levels = curve.coefficients[:, 0, index]
        changed = curve.nodes[:-1][np.diff(levels, prepend=history.controls.get(name, levels[0])) != 0]
        since[name] = float(changed[-1]) if changed.size else since.get(name, history.time)
        switches[name] = switches.get(name, 0) + len(changed)
    return History(
        end,
        {name: float(part.sample(name, end)) for name in part.state_names},
        {name: history.spent.get(name, 0) + total for name, total in totals.items()},
        {name: float(part.sample(name, end)) for name in part.control_names},
        since,
        switches,
        max((value for value in (history.peak, peak) if value is not None), default=None),
    )


def _plan(
    problem: Problem, history: History, ahead: float, previous: Solution | None, options: Mapping[str, Any]
) -> Solution:
    """Solve what remains, from the `previous` plan shifted to today."""
    bounds = problem.model.spec.states
    state = {
        name: float(np.clip(x, bounds[name].lower, bounds[name].upper)) if history.controls else x
        for name, x in history.state.items()
    }
    end = problem.spec.horizon[1]
    end = end if history.time + ahead > end * (1 - tuning.NEGLIGIBLE_TIME) else history.time + ahead
    rest, options = remaining(problem, replace(history, state=state), end, options.get("hold")), dict(options)
    if not rest.model.control_names and not rest.spec.decided and previous is not None:
        return simulate(rest)  # all was decided by the first plan
    if previous is not None:
        free = rest.spec.horizon[0] < end and previous.t[-1] > history.time
        options["guess"] = _cut(previous, history.time, previous.t[-1] if free else end)
    forced = WindingDown(rest, history)
    return forced.completed(_best_or_closest(forced.problem, options))


def _best_or_closest(rest: Problem, options: dict[str, Any]) -> Solution:
    now = rest.start
    try:
        return _solved(rest, options)
    except SolveError as error:
        if (soft := softened(rest)) is not None:
            closest = _solved(soft, options | {"tol": max(options.get("tol") or 0, SOFT_TOL), "guess": None})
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


def _solved(problem: Problem, options: Mapping[str, Any]) -> Solution:
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return Solver(problem, **options).run({})
