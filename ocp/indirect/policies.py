"""Turn the sweep's samples of the controls into curves."""

from __future__ import annotations

import numpy as np

from ocp import tuning
from ocp.canonical.structure import linear_controls
from ocp.indirect.passes import SIMPSON, Grid
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve

SMEARED_STEPS = 5  # the most over which the sweep smears a switch; a singular arc covers more
ARC_DEPTH = 0.02  # of a control's range: a singular arc is further than this from both bounds
ARC_LENGTH = 0.02  # of the horizon: a singular arc lasts longer
SMEAR_DEPTH = 1e-9  # of a control's range: a step whose mean is further from both bounds is part of a smear


def as_curve(grid: Grid, controls: Array) -> Curve:
    """Return quadratics, within the bounds, through the controls at the start, middle and end of each step."""
    points = controls.copy()
    points[:, 1] += controls[:, 1] - (controls[:, 0] + controls[:, 2]) / 2
    return Curve.bernstein(grid.nodes, np.clip(points, *grid.bounds))


def _shares(grid: Grid, controls: Array) -> Array:
    """Return each step's mean of the controls as a share of the way from the lower to the upper bound."""
    lower, upper = grid.bounds
    return SIMPSON @ np.nan_to_num((controls - lower) / (upper - lower))


def _runs(steps: Array) -> list[Array]:
    """Split increasing numbers of steps into runs of consecutive ones."""
    return np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1) if steps.size else []


def singular_arc(grid: Grid, controls: Array) -> str:
    """Describe any linear control that stays between its bounds for longer than a switch could be smeared."""
    shares, nodes = _shares(grid, controls), grid.nodes
    for index in np.flatnonzero(linear_controls(grid.form)):
        inner = np.flatnonzero(np.abs(shares[:, index] - 0.5) < 0.5 - ARC_DEPTH)
        for run in _runs(inner):
            if len(run) > SMEARED_STEPS and nodes[run[-1] + 1] - nodes[run[0]] > ARC_LENGTH * nodes[-1]:
                name = grid.form.controls.names[index]
                return f"the singular arc of {name!r}, from about t = {nodes[run[0]]:.4g} to {nodes[run[-1] + 1]:.4g}"
    return ""


def sharpened(grid: Grid, controls: Array) -> Curve:
    """Turn each smeared switch of a linear control into one jump that keeps the control's integral."""
    curve = as_curve(grid, controls)
    linear = np.flatnonzero(linear_controls(grid.form))
    if not linear.size:
        return curve
    nodes = curve.nodes
    shares = _shares(grid, controls)
    widths = np.diff(curve.nodes)
    patterns = {}
    for index in linear:
        share = shares[:, index]
        high = share > 0.5
        smeared = np.flatnonzero(np.abs(share - 0.5) < 0.5 - SMEAR_DEPTH)
        starts, levels = nodes[:-1].copy(), high.copy()
        for run in _runs(smeared):
            before, after = high[max(run[0] - 1, 0)], high[min(run[-1] + 1, len(high) - 1)]
            if before != after:
                switch = nodes[run[0]] + (share[run] if before else 1 - share[run]) @ widths[run]
                starts[run], levels[run] = switch, after
        patterns[index] = starts, levels
    nodes = np.unique(np.concatenate([nodes, *(starts for starts, _ in patterns.values())]))
    nodes = nodes[np.diff(nodes, prepend=-1) > tuning.ROUNDED_TIME * nodes[-1]]
    points = curve.control_points(nodes)
    middles = (nodes[1:] + nodes[:-1]) / 2
    lower, upper = grid.form.control_bounds(middles)
    for index, (starts, levels) in patterns.items():
        high = levels[np.maximum(np.searchsorted(starts, middles) - 1, 0)]
        points[..., index] = np.where(high, upper[:, index], lower[:, index])[:, None]
    return Curve.bernstein(nodes, np.clip(points, lower[:, None], upper[:, None]))
