"""Check what makes a policy fit to enact: decided values, restrictions on controls, and pulses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice, product
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.modeling import checks, groups
from ocp.modeling.spec import Control, Expression, ModelSpec, ProblemSpec, Restriction, Scenarios
from ocp.modeling.values import evaluated, set_values

_MOST_CORNERS = 64  # of the decided values' bounds, at which an expression's range is taken


def decision_bounds(model: ModelSpec, item: Any, lower: Any, upper: Any) -> dict[str, tuple[float, float]]:
    """Return the bounds of each element of a parameter or an initial value that is to be decided."""
    if str(item) in model.by_group(model.controls):
        raise ModelError(f"{str(item)!r} is a control, which the solver chooses anyway. Decide a parameter or a state.")
    names = checks.names_of(item, model, {**model.parameters, **model.states}, "parameter or state")
    if isinstance(item, ca.SX) and len(names) > 1:
        item = next((key for key, group in model.groups.items() if list(group.elements) == names), item)
    whole = isinstance(item, str) and item in model.groups
    sides = [groups.by_element(model, {item: side}) if whole else dict.fromkeys(names, side) for side in (lower, upper)]
    bounds = {}
    for name in names:
        low, high = (model.calendar.time(side[name], f"A bound of {name!r}") for side in sides)
        bounds[name] = checks.bounds(low, high, name)
    for name in model.states.keys() & bounds.keys():
        state, (low, high) = model.states[name], bounds[name]
        for bound in filter(math.isfinite, (low, high)):
            checks.within(bound, state.lower, state.upper, f"A bound on the initial value of {name!r}")
        bounds[name] = max(low, state.lower), min(high, state.upper)
    return bounds


def restrictions(
    model: ModelSpec, problem: ProblemSpec, control: Any, limits: Mapping[str, Any]
) -> dict[str, Restriction]:
    """Return the restriction on each element of a control, with these `limits` added."""
    found, names = {}, checks.names_of(control, model, model.controls, "control")
    stated = {key: value for key, value in limits.items() if value is not None}
    for name in names:
        if not stated:
            raise ModelError(f"Say how to restrict {name!r}: with {', '.join(limits)}.")
        earlier = problem.restrictions.get(name, Restriction())
        given = {key: _limit(key, x, name, model.controls[name]) for key, x in stated.items() if key != "max_rate"}
        if "max_rate" in stated:
            given["max_rate"] = _max_rate(stated["max_rate"], name, earlier, len(names))
        found[name] = item = replace(earlier, **given)
        if item.levels and item.initial is not None:
            nearest = min(item.levels, key=lambda level: abs(level - (item.initial or 0)))
            if not math.isclose(nearest, item.initial, rel_tol=1e-12):
                listed = ", ".join(f"{level:g}" for level in item.levels)
                raise ModelError(f"The initial value {item.initial:g} of {name!r} is none of its levels, {listed}.")
            found[name] = replace(item, initial=nearest)
    return found


def _max_rate(value: Any, name: str, earlier: Restriction, elements: int) -> float | tuple[float, float]:
    """Return a checked `max_rate`, for a control that is one of so many `elements`. Equal limits are one number."""
    what = f"The max_rate of {name!r}"
    if not isinstance(value, tuple | list | Mapping) and not getattr(value, "ndim", 0):
        if checks.number(value, what) == 0:
            raise ModelError(f"{what} must be positive, not 0. To keep the control constant, give (0, 0).")
        return checks.positive(value, what)
    may_be_by_group = isinstance(value, list) and elements == 2
    if not isinstance(value, tuple | list) or len(value) != 2 or may_be_by_group:
        hint = " For limits that differ by group, restrict each element by its name." if elements > 1 else ""
        raise ModelError(f"{what} must be a number or a tuple (fall, rise), not {value!r}.{hint}")
    fall = earlier.fall if value[0] is None else _one_way_rate(value[0], f"The fall in the max_rate of {name!r}")
    rise = earlier.rise if value[1] is None else _one_way_rate(value[1], f"The rise in the max_rate of {name!r}")
    if math.isinf(fall) and math.isinf(rise):
        raise ModelError(f"{what} limits neither direction. Give a number for one of them, or leave it out.")
    return fall if fall == rise > 0 else (fall, rise)


def _one_way_rate(value: Any, what: str) -> float:
    if isinstance(value, bool | np.bool_):
        raise ModelError(f"{what} must be a number, not {value}.")
    if isinstance(value, float | np.floating) and value == math.inf:
        return math.inf
    rate = checks.number(value, what)
    if rate < 0:
        raise ModelError(f"{what} is a magnitude, so it must be 0 or more, not {rate:g}.")
    return abs(rate)  # not -0.0


def _limit(key: str, value: Any, name: str, control: Control) -> Any:
    what = f"The {key} of {name!r}"
    if key == "levels":
        if np.ndim(value) != 1 or not len(value):
            raise ModelError(f"{what} must be a list of numbers, not {value!r}.")
        what = f"A level of {name!r}"
        return tuple(sorted({checks.within(checks.number(x, what), control.lower, control.upper, what) for x in value}))
    if key == "initial":
        what = f"The initial value of {name!r}"
        return checks.within(checks.number(value, what), control.lower, control.upper, what)
    if key == "max_switches":
        return 0 if checks.number(value, what) == 0 else checks.count(value, what)
    return checks.positive(value, what)


def scenarios(
    model: ModelSpec, rows: list[dict[str, Any]], weights: Any, risk: Any, confidence: Any = None
) -> Scenarios:
    """Return checked scenarios, with their values by element and weights that add up to 1."""
    if not rows:
        raise ModelError("There are no scenarios: give at least one set of values.")
    samples = []
    for number, row in enumerate(rows, 1):
        try:
            set_values(model.copy(), row)
            samples.append({name: checks.number(x, repr(name)) for name, x in groups.by_element(model, row).items()})
        except ModelError as error:
            raise ModelError(f"Scenario {number}: {error}") from None
    if weights is not None and (np.ndim(weights) != 1 or len(weights) != len(rows)):
        raise ModelError(
            f"There are {len(rows)} scenarios, so weights needs {len(rows)} numbers, not {np.size(weights)}."
        )
    given = [1.0] * len(rows) if weights is None else [checks.number(item, "Each of the weights") for item in weights]
    if min(given) < 0:
        raise ModelError(
            f"The weights cannot be negative, but that of scenario {np.argmin(given) + 1} is {min(given):g}."
        )
    if not sum(given):
        raise ModelError("The weights are all zero.")
    level = {"mean": 0.0, "worst": 1.0}.get(risk) if isinstance(risk, str) else checks.number(risk, "The risk")
    if level is None or isinstance(risk, bool) or not 0 <= level <= 1:
        raise ModelError(f"The risk must be 'mean', 'worst' or a level from 0 to 1 for CVaR, not {risk!r}.")
    if confidence is not None and not 0 < (confidence := checks.number(confidence, "The confidence")) <= 1:
        raise ModelError(f"The confidence is a share above 0 and up to 1, such as 0.95, not {confidence:g}.")
    return Scenarios(tuple(samples), tuple(np.divide(given, sum(given)).tolist()), level, confidence)


def uncertain_constraints(model: ModelSpec, problem: ProblemSpec) -> list[str]:
    """Return the names of the constraints that can differ between a problem's scenarios."""
    varied = {*model.states, *(problem.scenarios.names if problem.scenarios else ())}
    return [
        name
        for name, item in problem.constraints.items()
        if varied.intersection(map(str, ca.symvar(model.expand(ca.vertcat(item.expression, item.lower, item.upper)))))
    ]


def _extent(model: ModelSpec, problem: ProblemSpec, value: Expression) -> tuple[float, float]:
    """Return the least and the most of an expression of parameters, at the corners of the decided ones' bounds."""
    names = [symbol.name() for symbol in ca.symvar(ca.SX(value)) if symbol.name() in problem.decided]
    corners = islice(product(*(problem.decided[name] for name in names)), _MOST_CORNERS)
    values = [evaluated(model, value, dict(zip(names, corner, strict=True))) for corner in corners]
    return min(values), max(values)


def require_possible_pulses(model: ModelSpec, problem: ProblemSpec) -> None:
    """Refuse a pulse that can fall outside the horizon or move more than all, and a window that runs backwards."""
    first, last = min(problem.start, 0), problem.horizon[1]  # a later start leaves earlier pulses behind
    for pulse in model.pulses:
        if pulse.share is None:
            continue
        for time in _extent(model, problem, pulse.time):
            if not first <= time <= last:
                raise ModelError(
                    f"The pulse {pulse.label!r} can come at t = {time:g}, outside the horizon [{first:g}, {last:g}]."
                )
        for share in (*_extent(model, problem, pulse.share), evaluated(model, pulse.share)):
            checks.within(share, 0, 1, f"The share of the pulse {pulse.label!r}")
    for name, control in model.controls.items():
        if control.window and _extent(model, problem, ca.SX(control.window[1]) - control.window[0])[1] < 0:
            raise ModelError(f"The window of {name!r} ends before it starts.")


def require_possible_restrictions(model: ModelSpec, problem: ProblemSpec, hold: float | None) -> None:
    """Refuse limits on a control that contradict each other, or that have no meaning alone."""
    if problem.periodic and problem.scenarios and (problem.scenarios.confidence or 1) < 1:
        raise ModelError("A periodic problem takes no confidence: its constraints must hold in all its scenarios.")
    for name in problem.decided.keys() & set(problem.scenarios.names if problem.scenarios else ()):
        raise ModelError(f"{name!r} is decided once for all scenarios, so they cannot set it.")
    for name, item in problem.restrictions.items():
        control, period, span = model.controls[name], item.hold or hold, problem.horizon[1] - problem.start
        if item.levels is None and (item.min_duration or item.max_switches is not None):
            key = "min_duration" if item.min_duration else "max_switches"
            raise ModelError(f"The {key} of {name!r} is about its levels, but it has none. Give levels= too.")
        if item.levels and not period and any(0 < rate < math.inf for rate in (item.fall, item.rise)):
            raise ModelError(f"{name!r} jumps between levels, so its max_rate needs a hold to measure the jumps over.")
        if item.initial is not None and not (item.levels or item.max_rate or period):
            raise ModelError(
                f"The initial value of {name!r} has no effect, since the control can leave it at once. "
                "Give max_rate, hold or levels too."
            )
        if item.min_duration and item.since is None and item.min_duration > span:
            raise ModelError(f"The min_duration of {name!r}, {item.min_duration:g}, is longer than the horizon.")
        opens_later = control.window and _extent(model, problem, control.window[0])[0] > problem.start
        if opens_later and item.initial not in (None, control.baseline):
            raise ModelError(
                f"The initial value of {name!r} is {item.initial:g}, but before its window it stays at its baseline."
            )
        if item.max_rate and control.window:
            _require_rates_fit_window(model, problem, name, period)


def _require_rates_fit_window(model: ModelSpec, problem: ProblemSpec, name: str, hold: float | None) -> None:
    """Refuse limits on a rate under which a control cannot get back to its baseline, or can never leave it."""
    item, control = problem.restrictions[name], model.controls[name]
    assert control.window is not None
    opens, closes = _extent(model, problem, control.window[0])[0], _extent(model, problem, control.window[1])[1]
    opens_later, closes_early = opens > problem.start, problem.start < closes < problem.horizon[1]
    # A plan that continues another may be a rounding error short of time. The solver judges that.
    if closes_early and item.initial is not None and item.since is None:
        span = closes - problem.start
        fall, rise = item.largest_steps(hold * (math.ceil(span / hold) + 1) if hold else span)
        gap = item.initial - control.baseline
        verb, rate, reach = ("fall", item.fall, fall) if gap > 0 else ("rise", item.rise, rise)
        if abs(gap) > reach and not math.isclose(abs(gap), reach):
            limit = f"lets it {verb} by at most {reach:g} until then" if rate else f"forbids it to {verb}"
            raise ModelError(
                f"{name!r} starts at {item.initial:g} and must be back at its baseline, {control.baseline:g}, when its "
                f"window closes at t = {closes:g}, but its max_rate {limit}."
            )

    def can_visit(bound: float, away: float, back: float) -> bool:
        return bound != control.baseline and (away > 0 or not opens_later) and (back > 0 or not closes_early)

    movable = can_visit(control.upper, item.rise, item.fall) or can_visit(control.lower, item.fall, item.rise)
    if control.lower < control.upper and not movable:
        raise ModelError(
            f"{name!r} could never leave its baseline, {control.baseline:g}: it is there outside its window, and its "
            "max_rate, which holds at the window's ends too, forbids the way out or the way back. "
            "Allow that direction, or drop that end of the window."
        )
