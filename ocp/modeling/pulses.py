"""Find pulses and steep steps in time that are narrow enough for a mesh, or an adaptive integrator, to step over.

A narrow feature is made from slow parts: ``exp(-((t - c)/w)**2)`` peaks where ``t - c`` changes sign. So the search
follows every intermediate value that depends on time alone, and looks closely wherever one turns or crosses zero.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, changes, finite
from ocp.numerics.batch import column, dense
from ocp.numerics.graphs import fold

if TYPE_CHECKING:
    from ocp.modeling.system import System

# Scan checkpoints record the points that these give, so a change here needs a checkpoint migration.
_RESOLVED = 64  # features as wide as this share of the horizon show on any mesh
_ZOOM = 0.5 ** np.arange(28)
_NARROW = 3  # halvings of the distance over which a narrow feature keeps half of its change
_AROUND = np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8])


def _timed_parts(system: System) -> tuple[ca.SX, ca.SX]:
    """Return the values that depend on time alone with their derivatives, and those that the rest is built on."""
    parts: list[ca.SX] = []
    signals: list[ca.SX] = []
    variables = {item.element_hash() for item in system.point.nonzeros()} - {system.t.element_hash()}

    def classify(node: ca.SX, operands: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        if not operands:
            return node.element_hash() == system.t.element_hash(), node.element_hash() in variables
        timed, varies = (any(flags) for flags in zip(*operands, strict=True))
        if varies:
            signals.extend(node.dep(index) for index, flags in enumerate(operands) if flags == (True, False))
        elif timed:
            parts.append(node)
        return timed, varies

    if ca.depends_on(system.timed, system.t):
        signals += [
            system.timed[row] for row, flags in enumerate(fold(system.timed, classify)) if flags == (True, False)
        ]
    values = column(parts)
    return dense(ca.vertcat(values, ca.jacobian(values, system.t))) if parts else values, column(signals)


def _evaluate(system: System, which: int, times: Array) -> Array:
    expressions = system.built("timed parts", lambda: _timed_parts(system))[which]
    points = system.points(times, system.initial, system.baseline)
    return finite(system.evaluate(f"timed parts {which}", lambda: [expressions], points)[0])


def landmarks(system: System, grid: Array) -> Array:
    """Return the times at which any value that depends on time alone turns or changes sign."""
    if not system.built("timed parts", lambda: _timed_parts(system))[0].numel():
        return np.empty(0)
    found = changes(lambda times: _evaluate(system, 0, times) < 0, grid)
    return found[np.diff(found, prepend=-np.inf) > 1e-10 * grid[-1]]


def mesh_points(system: System, centres: Array) -> Array:
    """Return points that straddle each narrow feature at one of the `centres`."""
    if not centres.size:
        return centres
    end = system.horizon[1]
    distances = end / max(_RESOLVED, len(centres)) * _ZOOM
    times = (centres[:, None, None] + np.outer(distances, [-1, 0, 1])).clip(0, end)
    values = _evaluate(system, 1, times)
    change = np.abs(values - values[:, :, 1:2]).max(axis=2)
    largest = change.max(axis=1, keepdims=True)
    halvings = len(_ZOOM) - 1 - (change >= largest / 2)[:, ::-1].argmax(axis=1)
    felt = largest[:, 0] > 1e-7 * np.abs(values).max(axis=(0, 1, 2))
    # A change that no zoom resolves is a jump, and those are found exactly elsewhere.
    centre, signal = np.nonzero(felt & (halvings >= _NARROW) & (halvings < len(_ZOOM) - 1))
    return (centres[centre, None] + distances[halvings[centre, signal], None] * _AROUND).ravel()
