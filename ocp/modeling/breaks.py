"""Find the times at which a problem's equations kink or jump, so that meshes can put a point there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocp.modeling import pulses
from ocp.numerics.arrays import Array, changes, merge_times
from ocp.numerics.batch import column
from ocp.numerics.graphs import STEPPING, walk

if TYPE_CHECKING:
    from ocp.modeling.system import System

_SEARCH_POINTS = 4097


@dataclass(frozen=True, eq=False)
class Breaks:
    """Sorted times strictly inside the longest horizon.

    Attributes
    ----------
    times : array
        All of them.
    jumps : array
        Those at which an optimal control may jump: all but the corners of inputs and the points around pulses.
    switches : array
        Those that come from conditions on time in the equations, such as ``if_else(t > 30, ...)``.
    """

    times: Array
    jumps: Array
    switches: Array


def find(system: System) -> Breaks:
    """Collect the corners of inputs, the edges of windows, and the switches and pulses written into the equations."""
    model, end = system.problem.model.spec, system.horizon[1]
    grid = np.linspace(0, end, _SEARCH_POINTS)
    centres = pulses.landmarks(system, grid)
    switches, narrow = _switch_times(system, grid, centres), pulses.mesh_points(system, centres)
    edges = [edge for item in model.controls.values() for edge in item.window or ()]
    if not (switches.size or narrow.size or edges or model.inputs):
        return Breaks(switches, switches, switches)
    corners = np.concatenate([narrow, *(item.times for item in model.inputs.values())])

    def added(kept: Array, others: Array) -> Array:
        others = np.unique(others[(others > 0) & (others < end)])
        distinct = np.diff(others, prepend=-np.inf) > 1e-10 * end
        return merge_times(kept, others[distinct], 1e-10 * end)

    jumps = added(added(np.array([0, end]), switches), np.array(edges))
    return Breaks(added(jumps, corners)[1:-1], jumps[1:-1], switches)


def _modes(system: System) -> ca.SX:
    """Return step functions of time alone that change wherever an operation changes branch."""
    if not ca.depends_on(system.timed, system.t):
        return column([])
    modes, variables = [], ca.vertcat(system.x, system.u)
    for node in walk(system.timed):
        operation = node.op()
        if operation in STEPPING:
            modes.append(node)
        elif operation in (ca.OP_FMIN, ca.OP_FMAX):
            modes.append(node.dep(0) < node.dep(1))
        elif operation == ca.OP_FABS:
            modes.append(node.dep(0) < 0)
        elif operation == ca.OP_FMOD:
            modes.append(ca.floor(node.dep(0) / node.dep(1)))
    return column([mode for mode in modes if ca.depends_on(mode, system.t) and not ca.depends_on(mode, variables)])


def _switch_times(system: System, grid: Array, centres: Array) -> Array:
    modes = system.built("modes", lambda: _modes(system))
    if not modes.numel():
        return np.empty(0)

    def mode_at(times: Array) -> Array:
        points = system.points(times, system.initial, system.baseline)
        return np.nan_to_num(system.evaluate("mode values", lambda: [modes], points)[0])

    return changes(mode_at, np.union1d(grid, centres))
