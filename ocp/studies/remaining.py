"""What is left of a problem at a later time, given what has happened by then."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.lowering import to_canonical
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Constraint, Restriction
from ocp.modeling.values import evaluated, set_values
from ocp.numerics.batch import column
from ocp.results.simulation import simulate
from ocp.simulation.feasibility import Scales

SOFT_WEIGHT = 1e3  # the cost, over J, of a breach by a cap's own size throughout
BUDGET_TOLERANCE = 1e-4  # relative: the most by which an accepted plan may miss a budget
SHORTEST_REST = 1e-6  # of the time that is left: the earliest free final time, since a horizon of 0 has no mesh


@dataclass(frozen=True)
class History:
    """The past, as far as a plan depends on it.

    Attributes
    ----------
    state : mapping
        The states at `time`.
    spent : mapping
        Of each budget.
    controls, since, switches : mapping
        The value of each control just before `time`, when it took that value, and how often it has switched.
    peak : float or None
        The objective's peak so far.
    cost : float
        Its running part so far. It counts in each plan's J, so that tolerances stay relative to the whole.
    """

    time: float
    state: Mapping[str, float]
    spent: Mapping[str, float] = field(default_factory=dict)
    controls: Mapping[str, float] = field(default_factory=dict)
    since: Mapping[str, float] = field(default_factory=dict)
    switches: Mapping[str, int] = field(default_factory=dict)
    peak: float | None = None
    cost: float = 0.0


def remaining(problem: Problem, history: History, end: float, hold: float | None = None) -> Problem:
    """Return the problem from the time of a `history` to `end`.

    Before the true end, only the terminal cost stays, and those limits that are broken for good once they are broken.
    """
    twin = copy.copy(problem)
    model, spec, now = twin.model.spec, twin.spec, history.time
    set_values(model, history.state)
    is_last, rounding = end >= spec.horizon[1], tuning.ROUNDED_TIME * abs(end)
    earliest = min(max(spec.horizon[0], now + SHORTEST_REST * (end - now)), end) if is_last else end
    spec.start, spec.horizon, spec.terminal = now, (earliest, end), spec.terminal + history.cost
    model.pulses = [
        pulse if abs(time - now) > rounding else replace(pulse, time=ca.SX(now))
        for pulse in model.pulses
        if now - rounding <= (time := evaluated(model, pulse.time)) and (is_last or time < end - rounding)
    ]
    if spec.scenarios:
        samples = tuple(
            {key: x for key, x in row.items() if key not in history.state} for row in spec.scenarios.samples
        )
        spec.scenarios = replace(spec.scenarios, samples=samples)
    if spec.peak.numel() and history.peak is not None:
        spec.peak = ca.vertcat(spec.peak, history.peak)
    for name, item in list(spec.constraints.items()):
        if item.kind == "integral":
            item = _less(twin, item, history.spent.get(name, 0.0))
        if item.kind != "path" and not is_last:
            used = {symbol.name() for symbol in ca.symvar(model.expand(item.expression))}
            accumulates = item.kind == "integral" or used <= {*model.counters, *model.parameters}
            item = replace(item, lower=-math.inf, upper=item.upper if accumulates else math.inf)
        spec.constraints[name] = item
        if all(isinstance(bound, float) and math.isinf(bound) for bound in (item.lower, item.upper)):
            del spec.constraints[name]
    for name in history.controls:
        spec.restrictions[name] = _continued(twin, name, history, hold)
    return twin


def _less(problem: Problem, budget: Constraint, spent: float) -> Constraint:
    """Take what has been spent off a budget. Overspending within the solver's tolerance leaves exactly nothing."""
    most = evaluated(problem.model.spec, budget.upper)
    spent = most if 0 < spent - most < BUDGET_TOLERANCE * abs(spent) else spent
    return replace(budget, lower=budget.lower - spent, upper=budget.upper - spent)


def _continued(problem: Problem, name: str, history: History, hold: float | None) -> Restriction:
    item, control = problem.spec.restrictions.get(name, Restriction()), problem.model.spec.controls[name]
    period = item.hold or hold
    within_hold = period and abs(math.remainder(history.time, period)) > tuning.NEGLIGIBLE_TIME * period
    if not (item.levels or item.max_rate or within_hold):
        return replace(item, initial=None)
    opens, closes = (evaluated(problem.model.spec, end) for end in control.window or (-math.inf, math.inf))
    value = history.controls[name] if opens < history.time < closes else control.baseline
    left = None if item.max_switches is None else max(item.max_switches - history.switches.get(name, 0), 0)
    return replace(item, initial=value, since=history.since.get(name, -math.inf), max_switches=left)


def softened(problem: Problem) -> Problem | None:
    """Return the problem with its caps and targets as heavy penalties, or ``None`` if it has none.

    Minimising the worst breach would not do: where that is the present one, it gives no reason to get back under a cap.
    Budgets, and constraints on the controls alone, stay as they are.
    """
    twin = copy.copy(problem)
    model, spec = twin.model.spec, twin.spec
    states = column([item.symbol for name, item in model.states.items() if name not in model.counters])
    soft = {
        name: item
        for name, item in spec.constraints.items()
        if item.kind != "integral" and ca.depends_on(model.expand(item.expression), states)
    }
    if not soft:
        return None
    spec.constraints = {name: item for name, item in spec.constraints.items() if name not in soft}
    strongest = {name: item.upper for name, item in model.controls.items() if math.isfinite(item.upper)}
    runs = [simulate(problem, policy) for policy in ({}, strongest)]
    weight = spec.sign * SOFT_WEIGHT * (max(abs(run.objective) for run in runs) or 1.0)
    form = to_canonical(problem)
    times = runs[0].t - spec.start
    scales = Scales.along(form, form.points(times, runs[0].state_series.curve(runs[0].t), form.baseline))
    sizes = dict(
        zip(
            [row.name for row in (*form.path, *form.terminal.rows)][::-1],
            np.append(scales.path, scales.terminal)[::-1],
            strict=True,
        )
    )
    for name, item in soft.items():
        sides = [(item.lower, -1), (item.upper, 1)]
        breach = sum(
            ca.fmax(0, side * (item.expression - bound) / float(sizes[name]))
            for bound, side in sides
            if isinstance(bound, ca.SX) or math.isfinite(bound)
        )
        if item.kind == "path":
            spec.running = spec.running + weight / form.horizon[1] * breach
        else:
            spec.terminal = spec.terminal + weight * breach
    spec.has_objective = True
    return twin
