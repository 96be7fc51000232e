"""Divide the horizon into phases at the times where the equations kink or jump."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical import narrow_features
from ocp.canonical.form import Canonical, Phases, built_once
from ocp.errors import ModelError
from ocp.numerics.arrays import Array, changes, merge_times, nearest
from ocp.numerics.batch import column
from ocp.numerics.graphs import walk
from ocp.numerics.operations import KINDS, Kind, branch

LAST_PULSE = 1e-8  # how long before the end a pulse at the final time acts
TIME_SEARCH_STEPS = 4096  # of the grid on which switches and narrow features in time are sought


def find_phases(form: Canonical) -> Phases:
    """Collect the corners of inputs, the edges of windows and holds, and what the equations say about time."""
    end = form.horizon[1]
    if not (form.inputs or form.jumps or form.holds.any() or np.isfinite(form.windows).any() or is_timed(form)):
        return Phases()
    centres = switches = np.empty(0)
    if is_timed(form):
        grid = np.linspace(0, end, TIME_SEARCH_STEPS + 1)
        centres = narrow_features.landmarks(form, grid)
        switches = _switch_times(form, grid, centres)
    corners = np.concatenate([narrow_features.mesh_points(form, centres), *(item.times for item in form.inputs)])

    def added(kept: Array, others: Array) -> Array:
        if not (others := others[(others > 0) & (others < end)]).size:
            return kept
        others = np.unique(others)
        distinct = np.diff(others, prepend=-np.inf) > tuning.SAME_TIME * end
        return merge_times(kept, others[distinct], tuning.SAME_TIME * end)

    jumps, pulses = np.array([0, end]), pulse_times(form)
    for times in (pulses, _hold_times(form), switches, form.windows.ravel()):
        jumps = added(jumps, times)
    return with_pulses(Phases(added(jumps, corners)[1:-1], jumps[1:-1], switches), list(pulses[:, None]), end)


def pulse_times(form: Canonical) -> Array:
    """Return the time at which each jump acts."""
    times = form.numbers(column([jump.time for jump in form.jumps])) if form.jumps else np.empty(0)
    return acting_times(times, form.horizon[1])


def acting_times(times: Array, end: float) -> Array:
    """Move a pulse at the very `end` to just before it, so that a curve can show its effect."""
    last = (1 - LAST_PULSE) * end
    return np.where((last < times) & (times <= (1 + tuning.ROUNDED_TIME) * end), last, times)


def with_pulses(phases: Phases, times: list[Array], end: float) -> Phases:
    """Record the `times` at which each jump acts. Those within the horizon are at 0 or at breakpoints."""
    nodes = np.append(0, phases.breakpoints)
    pulsed = np.zeros((len(nodes), len(times)))
    for index, own in enumerate(times):
        pulsed[nearest(nodes, own[(own >= 0) & (own < end)]), index] = 1
    return replace(phases, pulses=nodes[pulsed.any(axis=1)], pulsed=pulsed[pulsed.any(axis=1)])


@built_once
def is_timed(form: Canonical) -> bool:
    """Tell whether time appears in the equations, the running cost or the constraints that hold on the way."""
    return bool(ca.depends_on(form.timed, form.t))


def _hold_times(form: Canonical) -> Array:
    end, periods = form.horizon[1], np.unique(form.holds[form.holds > 0])
    if (needed := (end / periods).sum()) > tuning.MOST_INTERVALS:
        raise ModelError(
            f"The problem is too large: it needs {needed:,.0f} intervals, and the limit is "
            f"{tuning.MOST_INTERVALS:,}. Ask for a longer hold."
        )
    counts = (np.arange(np.ceil(form.start / period), np.ceil((form.start + end) / period)) for period in periods)
    return np.concatenate([[], *(period * count - form.start for period, count in zip(periods, counts, strict=True))])


@built_once
def time_modes(form: Canonical) -> ca.SX:
    """Return step functions of time alone that change wherever an operation changes branch."""
    variables = ca.vertcat(form.x, form.u)
    modes = [branch(node) for node in walk(form.timed) if KINDS[node.op()] in (Kind.STEP, Kind.CORNER)]
    return column([mode for mode in modes if ca.depends_on(mode, form.t) and not ca.depends_on(mode, variables)])


def _switch_times(form: Canonical, grid: Array, centres: Array) -> Array:
    modes = time_modes(form)
    if not modes.numel():
        return np.empty(0)

    def mode_at(times: Array) -> Array:
        points = form.points(times, form.initial, form.baseline)
        return np.nan_to_num(form.evaluate("mode values", lambda: [modes], points)[0])

    return changes(mode_at, np.union1d(grid, centres))
