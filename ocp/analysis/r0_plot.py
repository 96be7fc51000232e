"""Plot R0 over one or two values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ocp import tuning
from ocp.analysis.disease_free import Given
from ocp.analysis.field import Controls, as_model
from ocp.analysis.linearisation import Linearisation, NewInfections
from ocp.analysis.reproduction import announced, linearise
from ocp.errors import ModelError
from ocp.io import figures
from ocp.modeling import checks, slips
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.modeling.samples import limited
from ocp.modeling.spec import ModelSpec
from ocp.numerics.arrays import Array

# Along each axis, by the number of axes. A seasonal or a large model takes far longer for each point.
POINTS, FEW_POINTS = {1: 101, 2: 31}, {1: 21, 2: 9}
LEVELS = 12


def plot_r0(
    model: Model | Problem,
    /,
    *,
    controls: Controls = None,
    disease_free: Given = None,
    new_infections: NewInfections = None,
    period: float | None = None,
    axes: Axes | None = None,
    **ranges: ArrayLike,
) -> Figure:
    """Plot R0 over one parameter or constant control as a curve, or over two as contours, with the line R0 = 1.

    Parameters
    ----------
    model : Model or Problem
    controls, disease_free, new_infections, period
        As for `r0`.
    axes : matplotlib.axes.Axes, optional
    **ranges
        By name, ``(low, high)`` or three or more values. Where R0 is not defined the plot is blank, with a warning.
    """
    if len(ranges) not in POINTS:
        raise ModelError(f"plot_r0 needs one or two ranges, as in beta=(0.1, 0.9); got {len(ranges)}.")
    spec = as_model(model).spec
    for name in ranges:
        checks.names_of(name, spec, [*spec.parameters, *spec.controls, *spec.states], "parameter or control")
    found = announced(linearise(model, controls, disease_free, new_infections, period, varied=list(ranges)))
    is_slow = found.field.period or len(spec.states) >= tuning.MANY_STATES
    count = (FEW_POINTS if is_slow else POINTS)[len(ranges)]
    figure, notes = r0_figure(found, {name: _axis(spec, name, item, count) for name, item in ranges.items()}, axes)
    for note in notes:
        slips.warn(note)
    return figure


def _axis(spec: ModelSpec, name: str, given: Any, count: int) -> Array:
    values = np.array([checks.number(value, f"The range of {name!r}") for value in np.ravel(given).tolist()])
    if len(values) < 2 or (np.diff(values) <= 0).any():
        raise ModelError(f"The range of {name!r} must be a pair (low, high), or rising values, not {given!r}.")
    for control in filter(None, map(spec.controls.get, spec.elements(name))):
        for end in values[[0, -1]]:
            checks.within(end, control.lower, control.upper, f"The control {name!r}")
    return np.linspace(values[0], values[1], count) if len(values) == 2 else values


def r0_figure(found: Linearisation, grid: Mapping[str, Array], axes: Axes | None = None) -> tuple[Figure, list[str]]:
    """Draw R0 over a grid of one or two names that a linearisation can vary. Also return what the user must be told."""
    limited(math.prod(map(len, grid.values())))
    numbers, reasons = [], []
    notes: list[str] = []
    for point in itertools.product(*grid.values()):
        values = dict(zip(grid, point, strict=True))
        try:
            there = found.with_values(values)
        except ModelError as error:
            numbers.append(math.nan)
            reasons.append(f"At {', '.join(f'{name} = {value:.4g}' for name, value in values.items())}: {error}")
        else:
            numbers.append(there.r0)
            notes = notes or [warning for warning in there.warnings if not found.warnings]
    if len(reasons) == len(numbers):
        raise ModelError(f"R0 is defined nowhere in that range. {reasons[0]}")
    if reasons:
        notes.append(f"The plot is blank at {len(reasons)} of {len(numbers)} points. {reasons[0]}")

    r0 = np.reshape(numbers, [len(values) for values in grid.values()])
    figure, (panel,) = figures.panels(1, axes, height=2.7 if r0.ndim == 1 else 3.1)
    labels = [figures.axis_label(found.field.model.spec.described(), name) for name in grid]
    stated = [found.field.value(name) for name in grid]
    entries = (_curve if r0.ndim == 1 else _contours)(panel, list(grid.values()), r0)
    if all(
        value is not None and axis[0] <= value <= axis[-1] for value, axis in zip(stated, grid.values(), strict=True)
    ):
        x, y = np.array([*stated, found.r0][:2], dtype=float)
        (entries["as stated"],) = panel.plot([x], [y], "o", color="black", markersize=4, clip_on=False, zorder=3)
    panel.locator_params(axis="x", nbins=5)
    figures.finish(panel, *[*labels, "R0"][:2])
    if entries:
        figures.legend(figure, [panel], entries, axes is None)
    return figure, notes


def _curve(panel: Axes, grid: list[Array], r0: Array) -> dict[str, Any]:
    panel.plot(grid[0], r0, color=figures.BLUE)
    line = panel.axhline(1, color="black", linestyle="--", linewidth=0.8)
    panel.set_ylim(bottom=0)
    panel.margins(x=0)
    return {"R0 = 1": line}


def _contours(panel: Axes, grid: list[Array], r0: Array) -> dict[str, Any]:
    least, most = np.nanmin(r0), np.nanmax(r0)
    colours = TwoSlopeNorm(1, min(least, 0), max(most, 2))
    levels = np.asarray(MaxNLocator(LEVELS).tick_values(least, most))
    if least < 1 < most:  # no band lies on both sides of the threshold
        levels = np.union1d(np.round(levels, 12), [1])
    filled = panel.contourf(*grid, r0.T, levels, cmap="RdBu_r", norm=colours)
    bar = panel.figure.colorbar(filled, ax=panel, pad=0.03)
    bar.set_label("R0", fontsize=figures.FONT)
    bar.ax.tick_params(labelsize=figures.FONT - 1)
    if not least < 1 < most:
        return {}
    panel.contour(*grid, r0.T, [1], colors="black", linestyles="--", linewidths=1)
    return {"R0 = 1": Line2D([], [], color="black", linestyle="--", linewidth=1)}
