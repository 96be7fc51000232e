"""Find bumps and steep steps in time that are narrow enough for a mesh, or an adaptive integrator, to step over.

A narrow feature is made from slow parts: ``exp(-((t - c)/w)**2)`` peaks where ``t - c`` changes sign. So the search
follows every intermediate value that depends on time alone, and looks closely wherever one turns or crosses zero.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical, built_once
from ocp.numerics.arrays import Array, changes, finite
from ocp.numerics.batch import column, dense
from ocp.numerics.graphs import fold

# Version 1 of the scan checkpoint recorded the points that these give, so a change here needs a migration.
_RESOLVED = 64  # features as wide as this share of the horizon show on any mesh
_ZOOM = 0.5 ** np.arange(28)  # the shrinking distances from which a feature is looked at
_NARROW = 3  # halvings of the distance over which a narrow feature keeps half of its change
_FELT = 1e-7  # the least change, relative to a signal's size, that counts as a feature
_AROUND = np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8])  # where mesh points go, in a feature's widths from its centre


@built_once
def _timed_parts(form: Canonical) -> tuple[ca.SX, ca.SX]:
    """Return the values that depend on time alone with their derivatives, and those that the rest is built on."""
    parts: list[ca.SX] = []
    signals: list[ca.SX] = []
    variables = {item.element_hash() for item in form.point.nonzeros()} - {form.t.element_hash()}

    def classify(node: ca.SX, operands: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        if not operands:
            return node.element_hash() == form.t.element_hash(), node.element_hash() in variables
        timed, varies = (any(flags) for flags in zip(*operands, strict=True))
        if varies:
            signals.extend(node.dep(index) for index, flags in enumerate(operands) if flags == (True, False))
        elif timed:
            parts.append(node)
        return timed, varies

    if ca.depends_on(form.timed, form.t):
        signals += [form.timed[row] for row, flags in enumerate(fold(form.timed, classify)) if flags == (True, False)]
    values = column(parts)
    return dense(ca.vertcat(values, ca.jacobian(values, form.t))) if parts else values, column(signals)


def _evaluate(form: Canonical, which: int, times: Array) -> Array:
    expressions = _timed_parts(form)[which]
    points = form.points(times, form.initial, form.baseline)
    return finite(form.evaluate(f"timed parts {which}", lambda: [expressions], points)[0])


def landmarks(form: Canonical, grid: Array) -> Array:
    """Return the times at which any value that depends on time alone turns or changes sign."""
    if not _timed_parts(form)[0].numel():
        return np.empty(0)
    found = changes(lambda times: _evaluate(form, 0, times) < 0, grid)
    return found[np.diff(found, prepend=-np.inf) > tuning.SAME_TIME * grid[-1]]


def mesh_points(form: Canonical, centres: Array) -> Array:
    """Return points that straddle each narrow feature at one of the `centres`."""
    if not centres.size:
        return centres
    end = form.horizon[1]
    distances = end / max(_RESOLVED, len(centres)) * _ZOOM
    times = (centres[:, None, None] + np.outer(distances, [-1, 0, 1])).clip(0, end)
    values = _evaluate(form, 1, times)
    change = np.abs(values - values[:, :, 1:2]).max(axis=2)
    largest = change.max(axis=1, keepdims=True)
    halvings = len(_ZOOM) - 1 - (change >= largest / 2)[:, ::-1].argmax(axis=1)
    felt = largest[:, 0] > _FELT * np.abs(values).max(axis=(0, 1, 2))
    # A change that no zoom resolves is a jump, and those are found exactly elsewhere.
    centre, signal = np.nonzero(felt & (halvings >= _NARROW) & (halvings < len(_ZOOM) - 1))
    return (centres[centre, None] + distances[halvings[centre, signal], None] * _AROUND).ravel()
