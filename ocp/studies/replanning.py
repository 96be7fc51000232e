"""Revise a policy as the outbreak unfolds: one step, or the whole closed loop (model predictive control)."""

from __future__ import annotations

import copy
import logging
import math
import time as clock
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import cache, partial
from statistics import mode
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import first_state, to_canonical, without_rounding
from ocp.canonical.sharing import sharing
from ocp.errors import ModelError
from ocp.io.calendar import as_date
from ocp.modeling import checks, groups, slips
from ocp.modeling.decided_times import decided_events
from ocp.modeling.estimated import warn_of_misplaced_estimates
from ocp.modeling.history import History, enacted_controls, extended, history_along
from ocp.modeling.problem import Problem, as_problem, without_scenarios
from ocp.modeling.rationing import rationed
from ocp.modeling.remaining import keep_decisions, require_within_horizon
from ocp.numerics.curves import Curve
from ocp.results.aftermath import horizon_cautions
from ocp.results.assembly import simulated
from ocp.results.policies import outcome
from ocp.results.solution import Solution
from ocp.simulation.trajectory import integrate
from ocp.solving.solver import optimum
from ocp.studies.planner import UNSOLVED, Planner, remaining

MOST_PLANS = 10_000  # in one closed loop

_log = logging.getLogger("ocp")


def replan(
    problem: Problem,
    time: float | date | str,
    state: Mapping[str, Any] | None = None,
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
    state : dict, optional
        The value of every state today. Without it, each scenario starts where its own values have led, as under
        `Problem.starting_at`: by the plans so far, from the last state that was given; or else by the baseline.
    start : date or str, optional
        The date of time 0; needed if `time` is a date and the model has no ``start_date``.
    spent : dict, optional
        How much of each budget has been used. Needed for each that `previous` does not tell.
    current : dict, optional
        The value in force of each control that has a largest rate, levels or a hold under way.
    previous : Solution, optional
        What has been done, and is planned from here on. The solve starts from it, and keeps its decided values. It
        brings the past of the plans before it, so `spent` and `current` default to what they all say.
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
    require_within_horizon(spec, now := checks.number(time, "The time"))
    history = _history(problem, now, state, previous)
    if not history.state:
        rest = remaining(problem, history, spec.horizon[1])
        warn_of_misplaced_estimates(rest.model.spec, rest.spec)
    budgets = [name for name, item in spec.constraints.items() if item.kind == "integral"]
    history = replace(
        history,
        spent=dict(history.spent) | _numbers(problem, spent or {}, budgets, "budget"),
        controls=dict(history.controls) | _numbers(problem, current or {}, model.controls, "control"),
    )
    has_past = now > spec.start
    for argument, needed, known in (
        ("state", [] if state is None else model.states, history.state),
        ("spent", budgets if has_past else [], history.spent),
        ("current", _with_memory(problem) if has_past else [], history.controls),
    ):
        if missing := [name for name in needed if name not in known]:
            raise ModelError(
                f"To plan from t = {now:g}, {argument}= needs a value for {', '.join(map(repr, missing[:8]))}."
            )
    for name, value in history.controls.items() if current else ():
        limits = model.controls[name]
        checks.within(value, limits.lower, limits.upper, f"The current value of {name!r}")
    kept, stated = [], problem
    if has_past and spec.decided:
        listed = ", ".join(list(spec.decided)[:8])
        if previous is None or not set(spec.decided) <= set(previous.values):
            raise ModelError(f"Values are decided once ({listed}). Pass the plan that decided them as previous=.")
        problem = _with_decisions(problem, previous)
        kept.append(f"The decided values are kept from the previous plan: {listed}.")
    if previous is not None and previous.hold and "hold" not in options:
        kept.append(f"The previous plan had hold={previous.hold:g}, but this one was not given a hold.")
    plan = Planner(problem, _checked_lookahead(lookahead), options).plan(history, previous)
    plan = replace(plan, notes=(*kept, *plan.notes), events=_events(stated, plan))
    if plan.method in UNSOLVED:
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
    ahead, truth = _checked_lookahead(lookahead), rationed(_true_problem(problem, plant))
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
    history = History(spec.start, dict(zip(truth.model.state_names, first_state(truth).tolist(), strict=True)))
    plans, decided = [], plan.decided if plan else ()
    planner, followed = Planner(problem, ahead, options), _Plant(truth, problem)
    for number in range(1, count + 1):
        _log.debug("Plan %d of %d, at t = %g", number, count, history.time)
        plan = planner.plan(history, plan)
        plans.append(replace(plan, extras=replace(plan.extras, cautions=tuple)))  # the next plan is its aftermath
        end = plan.t[-1] if number == count else min(spec.start + number * every, plan.t[-1])
        history = followed.follow(plan, history, end)
        if end < spec.start + number * every:  # the plan chose its final time
            break
    policy = Curve.joined(followed.applied).shifted(-spec.start)
    form, idle = (to_canonical(item.with_horizon(history.time)) for item in (truth, stated))
    result = simulated(form, policy, idle)
    notes = [item.notes[-1] for item in plans if item.method in UNSOLVED]
    closest = sum(item.method == "closest" for item in plans)
    return replace(
        result,
        method="mpc",
        optimiser=mode([item.optimiser for item in plans if item.optimiser] or [None]),
        plans=tuple(plans),
        decided=decided,
        extras=replace(result.extras, cautions=cache(partial(horizon_cautions, form, result))),
        events=_events(planned, result),
        notes=(*result.notes, *notes),
        stats=dict(result.stats)
        | {"seconds": clock.perf_counter() - began, "plans": len(plans), "closest_plans": closest},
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
    if (problem.spec.past or plant.spec.past) and plant.start != problem.start:
        raise ModelError(
            f"The plant starts at t = {plant.start:g}, but the planner at {problem.start:g}. Call starting_at on both."
        )
    truth = without_scenarios(plant)
    truth.spec.start, truth.spec.horizon = problem.spec.start, problem.spec.horizon
    return truth


def _with_decisions(problem: Problem, plan: Solution) -> Problem:
    names = dict.fromkeys([*plan.decided, *(name for name in problem.spec.decided if name in plan.values)])
    twin = copy.copy(problem)
    keep_decisions(twin.model.spec, twin.spec, plan, list(names))
    twin.spec.decided = {}
    return twin


def _with_memory(problem: Problem) -> list[str]:
    """Return the controls whose limits depend on the value in force."""
    return [name for name, item in problem.spec.restrictions.items() if item.max_rate or item.min_duration]


def _history(problem: Problem, now: float, state: Mapping[str, Any] | None, previous: Solution | None) -> History:
    """Return what is known of the past: from the state that is given, and from the plans so far."""
    model, spec = problem.model.spec, problem.spec
    if previous is not None and not isinstance(previous, Solution):
        raise ModelError(f"previous must be a Solution, not a {type(previous).__name__}.")
    told = None if previous is None else history_along(model, spec, previous, now)
    told = told and replace(told, cost=0.0)
    if state is not None:
        counted = {name: float(previous.sample(name, now)) for name in model.counters} if previous and told else {}
        given = counted | _numbers(problem, state, model.states, "state")
        return replace(told or History(now), time=now, state=given, enacted=None)
    if told or now == spec.start:
        return told or History(now)
    if previous is not None:
        raise ModelError(
            f"The previous plan runs from t = {previous.t[0]:g} to {previous.t[-1]:g}, so it does not tell all that "
            f"was done from {spec.start:g} to {now:g}. Give today's state=, or the problem that it solved."
        )
    idle = outcome(to_canonical(remaining(without_scenarios(problem), History(spec.start), now)), None)
    in_force = {name: model.controls[name].baseline for name in _with_memory(problem)}
    return History(now, {}, idle.totals, in_force, enacted=idle.control_series.curve)


class _Plant:
    """The `truth` of a closed loop, which follows the plans for a `problem`.

    Attributes
    ----------
    applied : list of Curve
        Each part of the policy so far, with the controls in the truth's order.
    """

    def __init__(self, truth: Problem, problem: Problem) -> None:
        self._truth, self._problem = truth, problem
        self._form: Canonical | None = None
        self.applied: list[Curve] = []

    def follow(self, plan: Solution, history: History, end: float) -> History:
        """Return the history at `end`. Budgets and a peak that the plant lacks are measured as the planner would."""
        model, now = self._problem.model.spec, history.time
        part = remaining(self._truth, History(now, history.state), end)
        part.spec.horizon = end, end
        part.spec.terminal = part.spec.final_effort = ca.SX(0)
        form = self._form = sharing(to_canonical(part), self._form)
        controls = enacted_controls(model, plan).between(now, end)
        self.applied.append(controls.select([list(model.controls).index(name) for name in form.controls.names]))
        run = integrate(form, self.applied[-1].shifted(-now), tuning.SIMULATION_RTOL)
        states = run.states.select([form.states.index[name] for name in model.states]).shifted(now)
        found, values = extended(history, model, self._problem.spec, controls, states), run.states(run.states.nodes)
        final = without_rounding(form, values[-1], np.abs(values).max(axis=0), tuning.DEFAULT_TOL)
        totals = zip((row.name for row in form.integral), run.integrals.tolist(), strict=True)
        peaks = [value for value in (history.peak, run.peak) if value is not None]
        return replace(
            found,
            state=dict(zip(form.states.names, final.tolist(), strict=True)),
            spent=dict(found.spent) | {name: history.spent.get(name, 0) + total for name, total in totals},
            peak=found.peak if run.peak is None else max(peaks),
            cost=history.cost + form.sign * float(run.objective) - (run.peak or 0),
            enacted=None,
        )
