"""Corners and steps that depend on the states or controls, such as ``fmin(I, capacity)``.

Newton's method cycles at a corner, so the optimiser sees it rounded. At a step the costates jump, which no
derivative of the equations shows, so an answer that crosses one is refused.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.modeling.system import System
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.graphs import STEPPING, rewrite, walk

SMOOTH_STEP = "a smooth step, such as (1 + casadi.tanh(x/width))/2"
_CORNERS = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)


def _nodes(system: System, operations: tuple[int, ...]) -> list[ca.SX]:
    everything = system.built("stated", lambda: ca.vertcat(system.timed, system.terminal_cost))
    text = system.built("stated text", lambda: str(everything))
    if not any(mark in text for mark in ("fmin", "fmax", "fabs", "<", "sign", "floor", "ceil", "fmod")):
        return []  # spares most models the slow walk
    variables = ca.vertcat(system.x, system.u)
    return [node for node in walk(everything) if node.op() in operations and ca.depends_on(node, variables)]


def corners(system: System) -> list[ca.SX]:
    """Return the operations that have a corner."""
    return system.built("corners", lambda: _nodes(system, _CORNERS))


def steps(system: System) -> list[ca.SX]:
    """Return the conditions and other operations whose value jumps."""
    return system.built("steps", lambda: _nodes(system, STEPPING))


def distances(system: System, points: Array) -> Array:
    """Return the signed distance from each corner at `points`."""
    found = corners(system)
    gaps = [node.dep(0) if node.op() == ca.OP_FABS else node.dep(0) - node.dep(1) for node in found]
    return system.evaluate("corner distances", lambda: [column(gaps)], points)[0] if found else points[..., :0]


def rounded(system: System, widths: Array) -> System:
    """Return the system with each corner rounded over its width, by ``|d| -> sqrt(d**2 + width**2)``."""
    if not widths.size:
        return system
    twin = copy.copy(system)
    twin.__dict__.update(system.built("rounded", lambda: _rounded_parts(system)))
    twin.values = np.append(system.values, widths)
    twin.breaks, twin.linear_controls = system.breaks, system.linear_controls
    return twin


def _rounded_parts(system: System) -> dict[str, object]:
    symbols = ca.SX.sym("width", len(corners(system)))
    widths = {node.element_hash(): symbols[index] for index, node in enumerate(corners(system))}
    roundings: dict[int, tuple[ca.SX, ca.SX]] = {}

    def soften(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if (width := widths.get(node.element_hash())) is None:
            return None
        gap = operands[0] if node.op() == ca.OP_FABS else operands[0] - operands[1]
        spread, roundings[node.element_hash()] = ca.sqrt(gap**2 + width**2), (gap, width)
        if node.op() == ca.OP_FABS:
            return spread
        return (operands[0] + operands[1] + (spread if node.op() == ca.OP_FMAX else -spread)) / 2

    parts: dict[str, object] = {
        name: rewrite(getattr(system, name), soften) for name in ("rates", "running_cost", "terminal_cost")
    }
    for name in ("path", "integral"):
        parts[name] = [replace(row, expression=rewrite(row.expression, soften)) for row in getattr(system, name)]
    return parts | {"p": ca.vertcat(system.p, symbols), "roundings": list(roundings.values()), "_built": {}}
