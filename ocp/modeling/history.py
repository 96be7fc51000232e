"""What has happened by some time, as far as a plan from then on depends on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.errors import ModelError, unknown_name
from ocp.modeling.policies import uncertain_constraints
from ocp.modeling.spec import ModelSpec, ProblemSpec
from ocp.modeling.values import set_values
from ocp.numerics.arrays import Array, inside
from ocp.numerics.batch import Batch, column, dense
from ocp.numerics.curves import Curve, quadrature

_GAUSS_POINTS = 5  # on each piece of the curves, to add up what is spent
_PEAK_POINTS = 65  # on each piece, at which the peak is sought

MEAN_POLICY = "controls_are_means"  # among the stats of a solution whose scenarios follow different controls


@dataclass(frozen=True, eq=False)
class History:
    """The past up to `time`.

    Attributes
    ----------
    state : mapping
        The states as they were last measured: where `enacted` begins, or else at `time`. If it is empty, the problem's
        own initial values hold there.
    spent : mapping
        Of each budget.
    controls, since, switches : mapping
        The value of each control just before `time`, when it took that value, and how often it has switched.
    peak : float or None
        The objective's peak so far.
    cost : float
        Its running part so far, in a closed loop. It counts in each plan's J, so that tolerances stay relative to the
        whole.
    enacted : Curve or None
        The controls from then until `time`, in the model's order.
    start : float or None
        On a plan: the start of the problem that it was made from, since when all this has been counted.
    """

    time: float
    state: Mapping[str, float] = field(default_factory=dict)
    spent: Mapping[str, float] = field(default_factory=dict)
    controls: Mapping[str, float] = field(default_factory=dict)
    since: Mapping[str, float] = field(default_factory=dict)
    switches: Mapping[str, int] = field(default_factory=dict)
    peak: float | None = None
    cost: float = 0.0
    enacted: Curve | None = None
    start: float | None = None


def enacted_controls(model: ModelSpec, plan: Any, baselines: Mapping[str, float] | None = None) -> Curve:
    """Return a solution's controls in the order of some `baselines`, by default a model's. Others are at those."""
    if plan.start_date and model.calendar.start not in (None, plan.start_date):
        theirs, ours = plan.calendar.text(0), model.calendar.text(0)
        raise ModelError(f"Time 0 is {theirs} in the solution, but {ours} in this model, so their times do not match.")
    if plan.stats.get(MEAN_POLICY):
        raise ModelError(
            "The controls differ between this solution's scenarios, as under a rule, and their mean is no policy. Pass "
            "the rule itself, or one of solution.scenarios."
        )
    if baselines is None:
        baselines = {name: item.baseline for name, item in model.controls.items()}
    places, source = {name: place for place, name in enumerate(baselines)}, plan.control_series.curve
    if unknown := [name for name in plan.control_names if name not in places]:
        raise unknown_name(unknown[0], places, "control")
    coefficients = np.zeros((*source.coefficients.shape[:2], len(places)))
    coefficients[:, 0] = list(baselines.values())
    coefficients[..., [places[name] for name in plan.control_names]] = source.coefficients
    return Curve(source.nodes, coefficients)


def history_along(model: ModelSpec, spec: ProblemSpec, plan: Any, time: float) -> History | None:
    """Return the history at `time` if a solution was followed; ``None`` if it does not tell all since the start."""
    margin = tuning.NEGLIGIBLE_TIME * (spec.horizon[1] - spec.start)
    first = History(spec.start) if plan.t[0] <= spec.start + margin else None
    if plan.history and plan.history.start == spec.start:
        first = plan.history
    if first is None or not first.time - margin <= time <= plan.t[-1] + margin:
        return None
    if time <= first.time + margin:
        return first
    if missing := [name for name in model.states if name not in plan.state_names]:
        raise ModelError(f"The solution has no state {missing[0]!r}, so it is not of this model.")
    controls = enacted_controls(model, plan).between(first.time, time)

    def along(run: Any, values: Mapping[str, float]) -> History:
        states, own = (
            run.state_series.curve.select([run.state_names.index(name) for name in model.states]),
            model.copy(),
        )
        set_values(own, values)
        return extended(first, own, spec, controls, states)

    found = along(plan, {})
    if not plan.scenarios or found.spent.keys().isdisjoint(uncertain_constraints(model, spec)):
        return found
    # One budget is left for all scenarios, so it is what the one that has spent most has left.
    sampled = [name for name in (spec.scenarios.names if spec.scenarios else ()) if name in model.parameters]
    each = [along(run, {name: run.values[name] for name in sampled if name in run.values}) for run in plan.scenarios]
    return replace(found, spent={name: max(item.spent[name] for item in each) for name in found.spent})


def extended(history: History, model: ModelSpec, spec: ProblemSpec, controls: Curve, states: Curve | None) -> History:
    """Add a stretch of `controls` and `states`. Budgets and the peak are measured at the model's values."""
    end = float(controls.nodes[-1])
    nodes = controls.nodes if states is None else np.union1d(controls.nodes, states.nodes.clip(history.time, end))
    budgets = {name: item.expression for name, item in spec.constraints.items() if item.kind == "integral"}
    spent, peak = {}, history.peak
    if budgets:
        times, widths = (part.ravel() for part in quadrature(nodes, _GAUSS_POINTS))
        totals = widths @ _along(model, column(list(budgets.values())), times, states, controls)
        spent = {name: history.spent.get(name, 0) + total for name, total in zip(budgets, totals.tolist(), strict=True)}
    if spec.peak.numel() and states is not None:
        times = inside(nodes, np.linspace(0, 1, _PEAK_POINTS)).ravel()
        peak = float(_along(model, spec.peak, times, states, controls).max(initial=-math.inf if peak is None else peak))
    since, switches = dict(history.since), dict(history.switches)
    for name, levels in zip(model.controls, controls.coefficients[:, 0].T, strict=True):
        changed = controls.nodes[:-1][np.diff(levels, prepend=history.controls.get(name, levels[0])) != 0]
        if changed.size or name not in history.controls:
            since[name] = float(changed.max(initial=history.time))
        switches[name] = switches.get(name, 0) + len(changed)
    ends = zip(model.controls.items(), controls(controls.nodes[-1:])[0], strict=True)
    last = {name: float(np.clip(value, item.lower, item.upper)) for (name, item), value in ends}
    if history.enacted and history.enacted.width != controls.width:
        raise ModelError("The earlier plans had other controls than this model has.")
    enacted = Curve.joined([history.enacted, controls]) if history.enacted else controls
    return History(end, history.state, spent, last, since, switches, peak, history.cost, enacted)


def _along(model: ModelSpec, expressions: ca.SX, times: Array, states: Curve | None, controls: Curve) -> Array:
    x, u, inputs, p = (
        column([item.symbol for item in items.values()])
        for items in (model.states, model.controls, model.inputs, model.parameters)
    )
    expressions = model.expand(expressions)
    if states is None and ca.depends_on(expressions, x):
        raise ModelError(
            "What the past has spent of a budget depends on the states. Give past= as a solution, such as "
            "ocp.simulate(problem, controls)."
        )
    known = [np.interp(times, item.times, item.values) for item in model.inputs.values()]
    own = np.zeros((len(times), x.numel())) if states is None else states(times)
    batch = Batch([ca.vertcat(x, u, model.t, inputs)], p, [dense(expressions)])
    values = np.array([item.value for item in model.parameters.values()])
    return batch(np.column_stack([own, controls(times), times, *known]), values)[0]
