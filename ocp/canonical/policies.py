"""Transforms for policies that can be enacted: a peak, limits on a control's rate, and given levels.

Those that replace a control also return what the stated controls are in terms of the new form.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical, Maximum, PointTerm, Row
from ocp.canonical.lowering import INITIAL
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import random_points, typical_states
from ocp.canonical.transforms import with_static, with_substitution
from ocp.modeling.spec import Restriction
from ocp.numerics.arrays import Array

PEAK, RATE = " peak", " rate of "
# A state cannot jump. In a direction without a limit, a control crosses its range in this share of the horizon.
JUMP_SHARE = 1e-3
AS_GOOD_AS_FREE = 100  # a limit that is so many times faster still is treated as none, since no mesh could follow it
PEAK_CORNER = 1e-250**0.25  # rounds the corner of a peak's magnitude at 0; its fourth power is still a float
DURATION_MARGIN = 1e-7  # relative: keeps the optimiser's error from cutting a min_duration short


@dataclass(frozen=True, eq=False)
class Steps:
    """The `levels` that a control takes between `times`, of which the inner ones may be free to move."""

    times: Array
    levels: Array
    moving: bool = False


def restricted(form: Canonical) -> dict[int, Restriction]:
    """Return the restrictions by the position of their control."""
    return {form.controls.index[name]: item for name, item in form.problem.spec.restrictions.items()}


def with_peak_variable(form: Canonical, tie_break: float) -> Canonical:
    """Replace the peak by a static variable that path rows keep above it.

    Many policies may reach one peak. So a control that the cost does not feel is charged, for its full use throughout,
    the share `tie_break` of the peak.
    """
    if not (values := form.peak).numel():
        return form
    size = control_sizes(form)
    probed = form.evaluate("peak", lambda: [values], random_points(form, typical_states(form), size))[0]
    # A ratio has no unit, which suits a peak that may lie anywhere over several orders of magnitude.
    positive, position = bool((probed > 0).all()), len(form.parameters)
    form, peak = with_static(form, PEAK, 0.0 if positive else -math.inf, math.inf, 1.0)
    rows = [
        Row(PEAK, value / peak, ca.SX(0), -math.inf, 1.0) if positive else Row(PEAK, value, peak, -math.inf, 0.0)
        for value in values.nonzeros()
    ]
    use = ca.SX(0)
    for index, (control, rest) in enumerate(zip(form.u.nonzeros(), form.baseline, strict=True)):
        lower, upper = form.controls.lower[index], form.controls.upper[index]
        if lower < upper and not ca.depends_on(form.running_cost, control):
            share = (control - rest) / size[index]
            use += share if rest <= lower else -share if rest >= upper else share**2
    magnitude = peak if positive else ca.hypot(peak, PEAK_CORNER)
    return replace(
        form,
        peak=ca.SX(0, 1),
        maxima=form.maxima | {position: Maximum(values, over_time=True)},
        running_cost=form.running_cost + tie_break / form.horizon[1] / max(form.nu, 1) * magnitude * use,
        path=rows + form.path,
        terminal=PointTerm(form.terminal.cost + peak, form.terminal.rows),
    )


def _with_bounds(form: Canonical, index: int, low: float, high: float) -> Canonical:
    lower, upper = form.controls.lower.copy(), form.controls.upper.copy()
    lower[index], upper[index] = low, high
    return replace(form, controls=replace(form.controls, lower=lower, upper=upper))


def with_relaxed_levels(form: Canonical) -> Canonical:
    """Let each control that has levels take any value from its lowest to its highest."""
    for index, item in restricted(form).items():
        form = _with_bounds(form, index, item.levels[0], item.levels[-1]) if item.levels else form
    return form


def first_change(start: float, hold: float, item: Restriction) -> float:
    """Return how long after the `start` a held control may first differ from its initial value."""
    left = hold - (start + tuning.SAME_TIME * hold) % hold + tuning.SAME_TIME * hold
    return 0.0 if item.since is not None and math.isclose(left, hold) else float(left)


def with_steps(form: Canonical, steps: Mapping[int, Steps]) -> tuple[Canonical, ca.SX]:
    """Replace some controls by step functions. Switches that move are static variables, kept `min_duration` apart."""
    controls, rows, restrictions = ca.SX(form.u), [], restricted(form)
    for index, item in steps.items():
        times: list[ca.SX | float] = item.times.tolist()
        # Outside its window the control is at its baseline, wherever the window's ends are decided to be.
        opens, closes = (form.windows_from.get((index, side), form.windows[index, side]) for side in (0, 1))
        for place in range(1, len(times) - 1) if item.moving else ():
            name = f" switch {place} of {form.controls.names[index]}"
            form, times[place] = with_static(form, name, 0.0, form.horizon[1], item.times[place])
        if item.moving and (least := restrictions[index].min_duration):
            since = restrictions[index].since
            continued = since is not None and item.levels[0] == restrictions[index].initial
            times[0] = since - form.start if since is not None and continued else times[0]
            times[-1] = form.end if times[-1] == form.horizon[1] else times[-1]
            name, least = f"min_duration of {form.controls.names[index]}", least * (1 + DURATION_MARGIN)
            rows += [Row(name, ca.SX(end - start), ca.SX(0), least, math.inf) for start, end in pairwise(times)]
        value = ca.SX(item.levels[-1])
        for time, level in zip(times[-2:0:-1], item.levels[-2::-1].tolist(), strict=True):
            value = ca.if_else(form.t < time, level, value)
        for edge, inside, outside in ((opens, 1, 0), (closes, 0, 1)):
            if isinstance(edge, ca.SX) or math.isfinite(edge):
                sides = {inside: value, outside: ca.SX(form.baseline[index])}
                value = ca.if_else(form.t < edge, sides[0], sides[1])
        controls[index] = value
        form = _with_bounds(form, index, form.baseline[index], form.baseline[index])
    form, free = with_substitution(form, form.u, controls), ~np.isin(np.arange(form.nu), list(steps))
    return replace(
        form,
        terminal=PointTerm(form.terminal.cost, form.terminal.rows + rows),
        holds=form.holds * free,
        windows=np.where(free[:, None], form.windows, [-math.inf, math.inf]),
        windows_from={key: time for key, time in form.windows_from.items() if free[key[0]]},
    ), controls


def with_limited_rates(form: Canonical, restrictions: Mapping[int, Restriction]) -> tuple[Canonical, ca.SX]:
    """Make each control that has a largest rate a state, with its rate as the control. Impose the initial values.

    A held control is the value that its state reaches at the end of each hold.
    """
    controls = ca.SX(form.u)
    for index, item in restrictions.items():
        hold, control = form.holds[index], form.u[index]
        if item.max_rate:
            form, controls[index] = _with_rate_control(form, index, item)
        elif hold and item.initial is not None:
            controls[index] = ca.if_else(form.t < first_change(form.start, hold, item), item.initial, control)
        else:
            continue
        form = with_substitution(form, control, controls[index])
        if hold and (item.initial is None or first_change(form.start, hold, item)):
            windows = form.windows.copy()
            windows[index, 0] = max(windows[index, 0], first_change(form.start, hold, item))
            form = replace(form, windows=windows)
    return form, controls


def ramps_for_jumps(form: Canonical, index: int, item: Restriction) -> bool:
    """Tell whether a control may all but jump at any time, in one direction or both, and takes short ramps instead."""
    return bool(item.max_rate) and not form.holds[index] and _rate_bounds(form, index, item) != (-item.fall, item.rise)


def _rate_bounds(form: Canonical, index: int, item: Restriction) -> tuple[float, float]:
    """Return the bounds on a control's rate. Where it has no limit, they let it cross its range in one short step."""
    fall, rise, hold = item.fall, item.rise, form.holds[index]
    span = form.controls.upper[index] - form.controls.lower[index]
    if hold:  # a step across the whole range is as good as any larger one
        return -min(fall, span / hold), min(rise, span / hold)
    fast = control_sizes(form)[index] / (JUMP_SHARE * form.horizon[1])
    widest = AS_GOOD_AS_FREE * fast if math.isfinite(span) else math.inf
    fast = max([fast, *(limit for limit in (fall, rise) if limit < widest)])
    return -(fall if fall < widest else fast), (rise if rise < widest else fast)


def _within_hold(form: Canonical, hold: float) -> tuple[ca.SX, ca.SX]:
    """Return the pace at which a held control's state follows its rate, and the time left in the present hold.

    The pace is 1, except in a last hold that a fixed horizon cuts short. There the state moves faster, so that it still
    makes a whole step and its bounds are those of the held value.
    """
    t, end = form.t, form.horizon[1]
    left, last = hold * (ca.floor((t + form.start) / hold) + 1) - form.start - t, _hold_start(form, hold, end)
    if form.is_free or not 0 <= last < (1 - tuning.SAME_TIME) * end:
        return ca.SX(1), left
    return ca.if_else(t < last, 1, hold / (end - last)), ca.if_else(t < last, left, end - t)


def _hold_start(form: Canonical, hold: float, time: float) -> float:
    """Return when the hold that is in force at `time` began. Before the form's first whole hold, that is negative."""
    same = tuning.SAME_TIME * form.horizon[1]
    began = hold * math.floor((time + form.start + same) / hold) - form.start
    return 0.0 if abs(began) <= same else float(began)


def _way_back(name: str, gap: ca.SX, room: tuple[float, float], step: tuple[float, float]) -> list[Row]:
    """Return the row, if one is needed, that leaves a control within a `step` (down, up) of its baseline.

    `gap` is its last value less the baseline, and `room` the bounds that this has anyway.
    """
    lower, upper = 0.0 - step[1], step[0]
    if max(lower, room[0]) == min(upper, room[1]):
        lower = upper = max(lower, room[0])
    else:  # a side that only repeats a bound would make the constraints degenerate
        lower, upper = lower if lower > room[0] else -math.inf, upper if upper < room[1] else math.inf
    if math.isinf(lower) and math.isinf(upper):
        return []
    return [Row(f"{name} is back at its baseline when its window closes", gap, ca.SX(0), lower, upper)]


def _with_rate_control(form: Canonical, index: int, item: Restriction) -> tuple[Canonical, ca.SX]:
    """Put a state and its rate in the place of one control. Also return the control in terms of those.

    In a direction without a limit, the control jumps at the start and at its window's ends: the state's first value is
    then decided, and its last need not be the baseline.
    """
    name, low, high = form.controls.names[index], float(form.controls.lower[index]), float(form.controls.upper[index])
    state, rate = ca.SX.sym(name), ca.SX.sym(RATE + name)
    rest, hold, size = form.baseline[index], form.holds[index], float(control_sizes(form)[index])
    opens, closes = (form.windows_from.get((index, side), form.windows[index, side]) for side in (0, 1))
    opens_later = isinstance(opens, ca.SX) or opens > 0
    if opens_later:
        low, high = min(low, rest), max(high, rest)
    pace, left = _within_hold(form, hold) if hold else (1, 0)
    value = state + rate * pace * left

    first, initial_from = rest if opens_later else item.initial, dict(form.initial_from)
    if first is None:
        form, initial_from[form.nx] = with_static(form, INITIAL + name, low, high, rest)
    elif not hold or isinstance(opens, ca.SX):  # otherwise its first step is the jump
        fall, rise = item.largest_steps(0)
        least, most = max(first - fall, low), min(first + rise, high)
        if least < most:
            form, initial_from[form.nx] = with_static(form, INITIAL + name, least, most, first)
            value = ca.if_else(form.t < opens, rest, value) if opens_later else value

    path, rows = list(form.path), list(form.terminal.rows)
    if math.isfinite(low) or math.isfinite(high):
        path.append(Row(name, state, ca.SX(0), low, high, form.nx))
        if hold and form.is_free:  # the state may stop short of the last held value
            path.append(Row(f"the bounds of {name}", value, ca.SX(0), low, high))
    if isinstance(closes, ca.SX) or closes < form.horizon[1]:
        step = item.largest_steps(0)
        if hold and not isinstance(closes, ca.SX):  # it steps back when the window's last whole hold ends
            step, last = item.largest_steps(hold), _hold_start(form, hold, closes)
            closes = last if last > 0 else closes
        rows += _way_back(name, state - rest, (low - rest, high - rest), step)
        value = ca.if_else(form.t < closes, value, rest) if any(step) else value

    form = _with_bounds(form, index, *_rate_bounds(form, index, item))
    names, symbols, baseline = list(form.controls.names), ca.SX(form.u), form.baseline.copy()
    names[index], symbols[index], baseline[index] = rate.name(), rate, 0
    return replace(
        form,
        states=form.states.extended([name], state, low, high),
        controls=replace(form.controls, names=names, symbols=symbols),
        control_states=form.control_states | {form.nx: size},
        initial=np.append(form.initial, rest if first is None else first),
        initial_from=initial_from,
        free_initial=np.append(form.free_initial, False),
        baseline=baseline,
        rates=ca.vertcat(form.rates, rate * pace),
        path=path,
        terminal=PointTerm(form.terminal.cost, rows),
    ), value
