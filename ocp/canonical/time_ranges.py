"""The part of a decided time's range in which it can make a difference: near the horizon."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical, residuals
from ocp.canonical.moving_times import events
from ocp.modeling.decided_times import decided_times
from ocp.modeling.values import evaluated
from ocp.numerics.batch import column

ROOM = 0.25  # of the horizon: a time this far outside it is as good as any further one


def time_ranges(form: Canonical) -> dict[int, tuple[float, float]]:
    """Return the bounds of the decided values that move a time linearly, cut to where that may be near the horizon."""
    model, spec = form.problem.model.spec, form.problem.spec
    times = [*decided_times(model, spec).values(), *(pulse.time for pulse in model.pulses)]
    room = ROOM * form.horizon[1]
    near = np.array([spec.start - room, spec.horizon[1] + room])
    ranges = {}
    for name in spec.decided.keys() & form.parameters.index.keys():
        position, symbol = form.parameters.index[name], model.symbols[name]
        moved = [time for time in times if ca.depends_on(time, symbol)]
        slopes = [ca.jacobian(time, symbol) for time in moved]
        if (
            position not in form.statics
            or not moved
            or not all(slope.is_constant() and float(slope) for slope in slopes)
        ):
            continue
        reaching = [
            (near - evaluated(model, time, others | {name: 0.0})) / float(slope)
            for time, slope in zip(moved, slopes, strict=True)
            for others in _extremes(form)
        ]
        lower, upper = np.clip([np.min(reaching), np.max(reaching)], *form.statics[position]).tolist()
        if lower < upper:
            ranges[position] = lower, upper
    return ranges


def _extremes(form: Canonical) -> list[dict[str, float]]:
    """Return the decided values at their lower bounds, and at their upper ones; as stated, where they have none."""
    spec = form.problem.spec
    return [{name: ends[side] for name, ends in spec.decided.items() if np.isfinite(ends[side])} for side in (0, 1)]


def with_time_ranges(form: Canonical) -> Canonical:
    """Give the `time_ranges` as bounds to the values that do nothing but set the time of a jump.

    Further out they change nothing, so an optimiser would let them drift, and their range would set a useless scale.
    """
    ranges = {key: ends for key, ends in time_ranges(form).items() if ends != form.statics[key]}
    scenarios = form.problem.spec.scenarios
    if not ranges or (scenarios and _in_times(form).intersection(scenarios.names)):
        return form
    rest = events(form).form
    used = [rest.timed, rest.terminal.cost, residuals(rest.terminal.rows), *(row.offset for row in rest.integral)]
    used += [*(jump.changes for jump in rest.jumps), *rest.initial_from.values()]
    idle = {key: ends for key, ends in ranges.items() if not ca.depends_on(column(used), form.p[key])}
    return replace(form, statics=form.statics | idle)


def _in_times(form: Canonical) -> set[str]:
    """Return the parameters in the times that depend on decided values."""
    return {symbol.name() for time in events(form).times for symbol in ca.symvar(time)}
