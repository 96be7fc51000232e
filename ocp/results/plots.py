"""Plots of solutions against time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.errors import ModelError
from ocp.io import figures
from ocp.numerics.arrays import Array
from ocp.results.data import LazyScenarios, SolutionData


def plot_comparison(
    solutions: Mapping[str, SolutionData], names: Sequence[str] | None = None, *, axes: Sequence[Axes] | None = None
) -> Figure:
    """Plot several solutions over one another, a panel for each name.

    Parameters
    ----------
    solutions : dict
        By the label to show in the legend.
    names : sequence of str, optional
        All states and controls of the first solution by default.
    axes : sequence of matplotlib.axes.Axes, optional
        Where to draw, one for each name.
    """
    if not isinstance(solutions, Mapping):
        raise ModelError("Give the solutions by label, as in {'weekly': one, 'continuous': another}.")
    return _compare(solutions, names, axes, {})


def _compare(
    solutions: Mapping[str, SolutionData],
    names: Sequence[str] | None,
    axes: Sequence[Axes] | None,
    laws: Mapping[str, tuple[Array, Array]],
) -> Figure:
    if not solutions:
        raise ModelError("There is nothing to plot: give at least one solution.")
    first = next(iter(solutions.values()))
    if len({solution.start_date for solution in solutions.values()} - {None}) > 1:
        raise ModelError("The solutions have different start dates, so their times do not match. Plot them apart.")
    everything = [*first.state_names, *first.control_names]
    names = list(figures.panel_names(everything)) if names is None else [names] if isinstance(names, str) else names
    curves = [[solution[name] for solution in solutions.values()] for name in names]
    # A vector has a panel for its total and, unless the user gave too few axes, one for its groups.
    vectors = [name for name, values in zip(names, curves, strict=True) if values[0].ndim > 1]
    mapped = vectors if axes is None or np.size(np.asarray(axes, dtype=object)) >= len(names) + len(vectors) else []
    figure, panels = figures.panels(len(names) + len(mapped), axes, paired=bool(mapped))
    entries: dict[str, Any] = {}
    free = iter(panels)
    for name, own in zip(names, curves, strict=True):
        panel, is_control = next(free), name in first.control_series.places
        for index, (label, solution) in enumerate(solutions.items()):
            colour, dashes = figures.LINES[index % len(figures.LINES)]
            (entries[str(label)],) = panel.plot(
                solution.t, _overall(solution, name), color=colour, linestyle=dashes, linewidth=1.5
            )
            if solution.scenarios and not is_control:
                entries.setdefault("range of the scenarios", _band(panel, solution, name, colour))
        for plan in first.plans:
            (entries["plans"],) = panel.plot(
                plan.t, _overall(plan, name), color=figures.GREY, linewidth=0.6, alpha=0.6, zorder=1
            )
        if name in laws:
            (entries["control law"],) = panel.plot(
                *laws[name], "o", color="black", fillstyle="none", markersize=3.5, markeredgewidth=0.7
            )
        if name in first.control_names:
            index = first.control_names.index(name)
            for bound in filter(np.isfinite, (first.control_series.lower[index], first.control_series.upper[index])):
                entries["bounds"] = panel.axhline(bound, color=figures.GREY, linestyle=":", linewidth=0.8, zorder=1)
        figures.finish_in_time(panel, first.descriptions, name)
        if name in vectors:
            panel.set_ylabel(f"{panel.get_ylabel()}, {'mean' if is_control else 'total'}")
        if name in mapped:
            figures.heat_map(next(free), first.t, own[0], first.labels(name), first.descriptions, name)
    if len(entries) > 1:
        figures.legend(figure, panels, entries, axes is None)
    return figure


def _overall(solution: SolutionData, name: str, times: Array | None = None) -> Array:
    """Return a curve, a vector state's total, or a vector control's mean."""
    values = solution.sample(name, solution.t if times is None else times)
    return (
        (values.mean if name in solution.control_series.places else values.sum)(axis=1) if values.ndim > 1 else values
    )


def _band(panel: Axes, solution: SolutionData, name: str, colour: str) -> Any:
    """Shade the range of the scenarios."""
    times = solution.t
    if isinstance(solution.scenarios, LazyScenarios):
        values = solution.scenarios.sample(name, times).sum(axis=2)
    else:
        values = np.array([_overall(item, name, times) for item in solution.scenarios])
    return panel.fill_between(times, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.18, linewidth=0)


def plot_solution(solution: SolutionData, names: Sequence[str] | None, axes: Sequence[Axes] | None) -> Figure:
    """Plot a solution against its baseline."""
    if solution.baseline is None:
        return _compare({solution.method: solution}, names, axes, {})
    label = "last iterate" if solution.method == "failed" else "with control"
    return _compare({label: solution, "without control": solution.baseline}, names, axes, {})


def plot_overlay(
    solution: SolutionData,
    other: SolutionData | None,
    times: Array,
    laws: Mapping[str, Array],
    axes: Sequence[Axes] | None,
) -> Figure:
    """Plot the controls of both methods, and their laws as markers."""
    chosen = np.searchsorted(times, np.linspace(times[0], times[-1], 30))
    markers = {name: (times[chosen], values[chosen]) for name, values in laws.items() if np.isfinite(values).any()}
    return _compare(
        {item.method: item for item in (solution, other) if item},
        list(figures.panel_names(solution.control_names or solution.state_names)),
        axes,
        markers,
    )
