"""Find where bang-bang and singular controls switch, and give each switch a mesh point that the optimiser moves.

A coarse answer smears a switch from the value a to b over some intervals from t0 on. The switch is put where it keeps
the control's integral, ``t0 + integral of (u - b) / (a - b)``. Its time is then a variable, as in switching-time
optimisation (Maurer, Büskens, Kim and Kaya 2005).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.structure import linear_controls
from ocp.direct.mesh import SLIVER, Mesh, Node
from ocp.numerics.arrays import Array, merge_times, sizes
from ocp.numerics.curves import Curve

AT_BOUND = 5e-3  # of a control's size
SINGULAR_SHARE = 0.02  # of the horizon: a control that is between its bounds for longer has an arc there
SWITCH_RADIUS = 0.03  # the longest move of a switch in one solve, as a share of the horizon
RAMP_INTERVALS = 3  # a run between bounds that is no longer than this is a smeared switch, not a singular arc
JUMP_AT_END, JUMP_WITHIN = (0.05, 2), (0.1, 3)  # a jump on an arc: its least size, and ratio to the changes around
SMALLEST_SWITCH, SAME_SWITCH = 0.01, 0.02  # of a control's size; of the ramp that a switch was found in
VANISHED_PHASE = 2e-3  # of the horizon: a shorter phase between switches is on its way out


@dataclass(frozen=True)
class _Switch:
    """Within `start` to `end`, a control is to be `before` until `time` and `after` from then on."""

    control: int
    start: float
    time: float
    end: float
    before: float
    after: float


def switching_controls(form: Canonical) -> Array:
    """Tell which controls switch at times of the optimiser's choosing: the linear ones that are not held."""
    return linear_controls(form) & (form.holds == 0)


def may_chatter(form: Canonical, controls: Curve) -> bool:
    """Tell whether a linear control has an arc between its bounds. Chattering is how an optimum enters such an arc."""
    means, widths = controls.means(), np.diff(controls.nodes)
    between = np.minimum(means - form.controls.lower, form.controls.upper - means) > AT_BOUND * sizes(means)
    return bool((switching_controls(form) & (widths @ between > SINGULAR_SHARE * widths.sum())).any())


def _area_preserving(control: int, nodes: Array, means: Array, before: float, after: float) -> _Switch:
    share = np.clip((means - after) / (before - after), 0, 1) if before != after else np.zeros_like(means)
    return _Switch(control, nodes[0], nodes[0] + float(share @ np.diff(nodes)), nodes[-1], before, after)


def _find(control: int, mesh: Mesh, means: Array, lower: Array, upper: Array, size: float) -> list[_Switch]:
    at_lower, at_upper = means - lower < AT_BOUND * size, upper - means < AT_BOUND * size
    side, value = np.where(at_lower, -1, at_upper * 1), np.where(at_lower, lower, upper)
    nodes, can_jump = mesh.nodes, mesh.kinds >= Node.JUMP
    edges = [0, *(np.flatnonzero(np.diff(side)) + 1), mesh.size]
    found = []
    for start, end in pairwise(edges):
        if side[start]:
            if start and side[start - 1] and not can_jump[start]:
                found.append(_Switch(control, nodes[start], nodes[start], nodes[start], 0, 0))
            continue
        left, right = (side[index] if 0 <= index < mesh.size else 0 for index in (start - 1, end))
        if end - start <= RAMP_INTERVALS and left != right:
            before = value[start - 1] if left else (upper if right < 0 else lower)[start]
            after = value[end] if right else (upper if left < 0 else lower)[start]
            if np.isfinite([before, after]).all():
                switch = _area_preserving(control, nodes[start : end + 1], means[start:end], before, after)
                if np.abs(nodes[can_jump] - switch.time).min() > SAME_SWITCH * (switch.end - switch.start):
                    found.append(switch)
                continue
        # An arc between the bounds can jump at its ends, and where it meets an arc that a constraint dictates.
        levels = np.concatenate(
            [value[[start - 1] * 2] if left else [], means[start:end], value[[end] * 2] if right else []]
        )
        offset = start - 2 * abs(left)
        rises = np.abs(levels[2:] - levels[:-2])
        calm = np.append(0, np.abs(np.diff(levels)))
        for inner in np.argsort(-rises):
            index, around = inner + 1 + offset, calm[inner] + calm[min(inner + 3, len(calm) - 1)]
            at_end = (left and index == start) or (right and index == end - 1)
            least, contrast = JUMP_AT_END if at_end else JUMP_WITHIN
            steep = rises[inner] > max(least * size, contrast * around)
            if steep and start <= index < end and not can_jump[max(index - 1, 1) : min(index + 3, mesh.size)].any():
                found.append(
                    _area_preserving(
                        control, nodes[index : index + 2], means[index : index + 1], *levels[[inner, inner + 2]]
                    )
                )
                can_jump[index] = True
    return found


def restructure(form: Canonical, mesh: Mesh, controls: Curve, sizes: Array) -> tuple[Mesh, Curve] | None:
    """Return a mesh with a free node at each switch that lacks one, and controls that jump there; else ``None``."""
    middles, means = mesh.middles, controls.means()
    lower, upper = form.control_bounds(middles)
    switches = [
        switch
        for index in np.flatnonzero(switching_controls(form)).tolist()
        for switch in _find(index, mesh, means[:, index], lower[:, index], upper[:, index], sizes[index])
    ]
    end = mesh.nodes[-1]
    times = np.unique(
        [switch.time for switch in switches if tuning.NEGLIGIBLE_TIME < switch.time / end < 1 - tuning.NEGLIGIBLE_TIME]
    )
    if not times.size:
        return None
    idle = np.pad((np.abs(controls.jumps()) < SMALLEST_SWITCH * sizes).all(axis=1), 1) & (mesh.kinds == Node.FREE)
    mesh = replace(mesh, kinds=np.where(idle, Node.PLAIN, mesh.kinds))
    mesh = mesh.with_nodes(times[np.diff(times, prepend=-np.inf) > tuning.DISTINCT_TIME * end], Node.FREE)
    points, middles = controls.control_points(mesh.nodes), mesh.middles
    for switch in switches:
        points[(switch.start < mesh.nodes[1:]) & (middles < switch.time), :, switch.control] = switch.before
        points[(switch.time < middles) & (mesh.nodes[:-1] < switch.end), :, switch.control] = switch.after
    return mesh, Curve.bernstein(mesh.nodes, points)


def rest_beside_switches(
    form: Canonical, mesh: Mesh, controls: Curve, lower: Array, upper: Array, sizes: Array
) -> tuple[Array, Array]:
    """Tighten each interval's bounds so that a control which jumps from or to a bound at a free node stays on it.

    Otherwise a ramp can stand in for the jump while the node wanders off.
    """
    free = mesh.kinds[1:-1] == Node.FREE
    if not free.any():
        return lower, upper
    points = controls.control_points(mesh.nodes)
    jumps = free[:, None] & switching_controls(form) & (np.abs(points[1:, 0] - points[:-1, 2]) > JUMP_AT_END[0] * sizes)
    beside = np.pad(jumps, ((1, 0), (0, 0))) | np.pad(jumps, ((0, 1), (0, 0)))
    on_lower, on_upper = (
        beside & (np.abs(points - bound[:, None]).max(axis=1) < AT_BOUND * sizes) for bound in (lower, upper)
    )
    return np.where(on_upper, upper, lower), np.where(on_lower, lower, upper)


def drop_vanishing_phases(mesh: Mesh, gains: Array) -> Mesh:
    """Take the freedom from switches that press against a phase which has all but vanished."""
    breakpoints = np.flatnonzero(mesh.kinds != Node.PLAIN)
    widths, dropped = np.diff(mesh.nodes[breakpoints]), np.zeros(mesh.size + 1, dtype=bool)
    for phase in np.flatnonzero(widths < VANISHED_PHASE * mesh.nodes[-1]):
        first, last = breakpoints[phase : phase + 2]
        if gains[last] < 0 and last < mesh.size:
            dropped[first + 1 : last + 1] = True
        elif (gains[first] > 0 or gains[last] < 0) and mesh.kinds[first] == Node.FREE:
            dropped[first:last] = True
    return replace(mesh, nodes=mesh.nodes[~dropped], kinds=mesh.kinds[~dropped])


def coarsened(mesh: Mesh, plain: Array) -> Mesh:
    """Keep the breakpoints, with the nodes `plain` between them and at least two intervals in a phase that moves."""
    breakpoints, widths = mesh.phases()[0], np.diff(plain)
    mesh = mesh.on(merge_times(breakpoints, plain[1:-1], SLIVER * np.minimum(widths[1:], widths[:-1])))
    whole = (mesh.kinds[1:] != Node.PLAIN) & (mesh.kinds[:-1] != Node.PLAIN)
    return mesh.split(1 + (whole & (np.maximum(mesh.kinds[1:], mesh.kinds[:-1]) == Node.FREE)))
