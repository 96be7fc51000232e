"""Restate a problem as what is left of it at a later time. Each function changes its `model` and `spec` in place."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.errors import ModelError
from ocp.modeling.given_policy import policy_curve
from ocp.modeling.history import History, extended, history_along
from ocp.modeling.spec import Constraint, ModelSpec, Past, ProblemSpec, Pulse, Restriction
from ocp.modeling.values import evaluated, set_values

BUDGET_TOLERANCE = 1e-4  # relative: the most by which an accepted plan may miss a budget
SHORTEST_REST = 1e-6  # of the time that is left: the earliest free final time, since a horizon of 0 has no mesh


def require_within_horizon(spec: ProblemSpec, time: float) -> None:
    """Refuse a time from which nothing is left to plan."""
    if not spec.start <= time < spec.horizon[1]:
        raise ModelError(f"The time {time:g} is outside the horizon [{spec.start:g}, {spec.horizon[1]:g}).")
    if time > spec.start and spec.periodic:
        raise ModelError("A periodic problem has no given initial state to plan from.")


def start_late(model: ModelSpec, spec: ProblemSpec, time: float, past: Any) -> None:
    """See `Problem.starting_at`."""
    require_within_horizon(spec, time)
    if time == spec.start:
        return
    history: History | None
    if past is None or isinstance(past, Mapping):
        controls = policy_curve(model, past, spec.start, np.array([0, time - spec.start])).shifted(spec.start)
        history = extended(History(spec.start), model, spec, controls, None) if past else History(time)
        history = replace(history, time=time, enacted=controls)
    elif not hasattr(past, "control_series"):
        raise ModelError(f"past must be a solution or a dict of controls by name, not {type(past).__name__}.")
    elif history := history_along(model, spec, past, time):
        keep_decisions(model, spec, past, list(past.decided))
    else:
        raise ModelError(
            f"The past must tell what was done from t = {spec.start:g} to {time:g}, but it runs from {past.t[0]:g} to "
            f"{past.t[-1]:g}. If it was planned from a late start, call starting_at on the problem that it solved."
        )
    restate(model, spec, replace(history, time=time, peak=None), spec.horizon[1])
    _leave_past_pulses(model, spec)


def _leave_past_pulses(model: ModelSpec, spec: ProblemSpec) -> None:
    """Decide no pulse for a day that has gone, and nothing that only such a pulse had."""
    assert spec.past is not None
    gone = []
    for pulse in spec.past.model.pulses:
        name = pulse.time.name() if pulse.time.is_symbolic() else ""
        lower, upper = spec.decided.get(name, (evaluated(model, pulse.time),) * 2)
        if name in spec.decided and lower < spec.start <= upper:
            spec.decided[name] = spec.start, upper
        elif upper < spec.start and (name or _names(model, [pulse.time]).isdisjoint(spec.decided)):
            gone.append(pulse)
    if not gone:
        return
    left = [pulse for pulse in model.pulses if pulse not in gone]
    running = [spec.running, spec.peak, *(term.rate for term in model.terms)]
    running += [ca.SX(end) for item in model.controls.values() for end in item.window or ()]
    idle = _names(model, _parts(gone)) - _names(model, [*running, *_parts(left)])
    spec.decided = {name: bounds for name, bounds in spec.decided.items() if name not in idle or name in model.states}


def _parts(pulses: list[Pulse]) -> list[ca.SX]:
    return [part for pulse in pulses for part in (pulse.time, *pulse.changes.values())]


def _names(model: ModelSpec, expressions: list[ca.SX]) -> set[str]:
    return {symbol.name() for symbol in ca.symvar(model.expand(ca.vertcat(ca.SX(0), *expressions)))}


def keep_decisions(model: ModelSpec, spec: ProblemSpec, plan: Any, names: list[str]) -> None:
    """Give some names the values that they have in a solution, and leave them to decide no longer."""
    known = [name for name in names if name in model.parameters or name in model.states]
    set_values(model, {name: plan.values[name] for name in known})
    spec.past = _settled_past(spec)
    spec.decided = {name: bounds for name, bounds in spec.decided.items() if name not in known}


def _settled_past(spec: ProblemSpec) -> Past | None:
    """Return the past, which stays as it was whatever becomes of the values that are to be decided."""
    return replace(spec.past, kept=(*spec.past.kept, *spec.decided)) if spec.past and spec.decided else spec.past


def restate(model: ModelSpec, spec: ProblemSpec, history: History, end: float, hold: float | None = None) -> None:
    """Leave the problem from the time of a `history` to `end`.

    Before the true end, only the terminal cost stays, and those limits that are broken for good once they are broken.
    """
    now = history.time
    _move_start(model, spec, history)
    is_last, rounding = end >= spec.horizon[1], tuning.ROUNDED_TIME * abs(end)
    earliest = min(max(spec.horizon[0], now + SHORTEST_REST * (end - now)), end) if is_last else end
    spec.horizon = earliest, end
    pulses, model.pulses = model.pulses, []
    for pulse in pulses:
        time = evaluated(model, pulse.time)
        may_come_later = spec.past and not pulse.time.is_constant()  # with other values
        if (time >= now - rounding or may_come_later) and (is_last or time < end - rounding):
            model.pulses.append(replace(pulse, time=ca.SX(now)) if 0 < abs(time - now) <= rounding else pulse)
    if spec.peak.numel() and history.peak is not None:
        spec.peak = ca.vertcat(spec.peak, history.peak)
    for name, item in list(spec.constraints.items()):
        if item.kind == "integral":
            item = _less(model, item, history.spent.get(name, 0.0))
        if item.kind != "path" and not is_last:
            used = {symbol.name() for symbol in ca.symvar(model.expand(item.expression))}
            accumulates = item.kind == "integral" or used <= {*model.counters, *model.parameters}
            item = replace(item, lower=-math.inf, upper=item.upper if accumulates else math.inf)
        spec.constraints[name] = item
        if all(isinstance(bound, float) and math.isinf(bound) for bound in (item.lower, item.upper)):
            del spec.constraints[name]
    for name in history.controls:
        spec.restrictions[name] = _continued(model, spec, name, history, hold)


def _move_start(model: ModelSpec, spec: ProblemSpec, history: History) -> None:
    """Start from the states that were last measured, if any were, and from where the enacted policy has led since."""
    if history.state:
        set_values(model, history.state)
        spec.past = None
        if spec.scenarios:
            rows = spec.scenarios.samples
            samples = tuple({name: x for name, x in row.items() if name not in history.state} for row in rows)
            spec.scenarios = replace(spec.scenarios, samples=samples)
    if history.enacted:
        spec.past = Past(model.copy(), history.enacted, _settled_past(spec))
    spec.start = history.time


def _less(model: ModelSpec, budget: Constraint, spent: float) -> Constraint:
    """Take what has been spent off a budget. Overspending within the solver's tolerance leaves exactly nothing."""
    most = evaluated(model, budget.upper)
    spent = most if 0 < spent - most < BUDGET_TOLERANCE * abs(spent) else spent
    return replace(budget, lower=budget.lower - spent, upper=budget.upper - spent)


def _continued(model: ModelSpec, spec: ProblemSpec, name: str, history: History, hold: float | None) -> Restriction:
    item, control = spec.restrictions.get(name, Restriction()), model.controls[name]
    period = item.hold or hold
    within_hold = period and abs(math.remainder(history.time, period)) > tuning.NEGLIGIBLE_TIME * period
    if not (item.levels or item.max_rate or within_hold):
        return replace(item, initial=None)
    opens, closes = (evaluated(model, end) for end in control.window or (-math.inf, math.inf))
    value = history.controls[name] if opens < history.time < closes else control.baseline
    left = None if item.max_switches is None else max(item.max_switches - history.switches.get(name, 0), 0)
    return replace(item, initial=value, since=history.since.get(name, -math.inf), max_switches=left)
