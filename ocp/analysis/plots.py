"""Plots of reproduction numbers and equilibria."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ocp.analysis.effective import effective_r
from ocp.analysis.equilibria import equilibria
from ocp.analysis.field import Controls, Field, as_model
from ocp.analysis.reproduction import r0_sensitivity
from ocp.canonical.lowering import to_canonical, with_values
from ocp.io import figures
from ocp.modeling import checks
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem, as_problem
from ocp.modeling.transmission import infected_names
from ocp.numerics.arrays import Array
from ocp.results.solution import Solution
from ocp.simulation.trajectory import BreakdownError, constant_policy, integrate

R0_INDEX = "Sensitivity index of R0 (% per %)"

_MOST_BARS = 25


def tornado(
    values: Mapping[str, float],
    label: str,
    axes: Axes | None,
    parts: Mapping[str, float] | None = None,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """Draw the largest values as bars. `parts` are what each causes alone, drawn within its bar."""
    names = sorted((name for name in values if values[name]), key=lambda name: abs(values[name]))
    shown = names[-_MOST_BARS:]
    figure, (panel,) = figures.panels(1, axes, height=(1.2 if parts else 0.9) + 0.19 * len(shown))
    places, lengths = range(len(shown)), [values[name] for name in shown]
    if parts is None:
        panel.barh(places, lengths, color=[figures.VERMILION if length > 0 else figures.BLUE for length in lengths])
    else:
        entries = {"with others (total)": panel.barh(places, lengths, color=figures.SKY)}
        entries["alone (first order)"] = panel.barh(places, [parts[name] for name in shown], 0.4, color=figures.BLUE)
        figures.legend(figure, [panel], entries, axes is None)
    panel.set_yticks(places, [figures.literal((labels or {}).get(name, name)) for name in shown])
    panel.axvline(0, color="black", linewidth=0.8)
    panel.margins(y=0.02)
    figures.finish(panel, label, "Parameter", "" if names == shown else f"The largest {len(shown)} of {len(names)}")
    return figure


def plot_r0_sensitivity(model: Model | Problem | Mapping[str, float], *, axes: Axes | None = None) -> Figure:
    """Draw a tornado plot of the largest sensitivity indices of R0, given a model or the indices themselves."""
    if isinstance(model, Mapping):
        return tornado(model, R0_INDEX, axes)
    indices = r0_sensitivity(model)
    return tornado(indices, R0_INDEX, axes, labels=as_model(model).spec.labels(indices))


def plot_effective_r(solution: Solution, *, axes: Axes | None = None, **options: Any) -> Figure:
    """Plot the effective reproduction number with and without control. `options` go to `effective_r`."""
    runs = {"with control": solution, "without control": solution.baseline} if solution.baseline else {"R": solution}
    values = {label: effective_r(run, **options) for label, run in runs.items()}
    figure, (panel,) = figures.panels(1, axes)
    entries = {
        label: panel.plot(run.t, values[label], color=colour, linestyle=dashes)[0]
        for (label, run), (colour, dashes) in zip(runs.items(), figures.LINES, strict=False)
    }
    entries["threshold"] = panel.axhline(1, color=figures.GREY, linestyle=":", linewidth=0.8)
    panel.set_ylim(bottom=0)
    panel.margins(x=0)
    figures.finish_over_time(panel, solution.descriptions, "Effective R")
    figures.legend(figure, [panel], entries, axes is None)
    return figure


def _mark(panel: Axes, entries: dict[str, Any], x: float, y: float, stable: bool, size: float) -> None:
    face: dict[str, Any] = (
        {"color": figures.BLUE} if stable else {"color": figures.VERMILION, "markerfacecolor": "white"}
    )
    (entries[f"{'stable' if stable else 'unstable'} equilibrium"],) = panel.plot(
        x, y, "o", markersize=size, clip_on=False, zorder=3, **face
    )


def plot_bifurcation(
    model: Model | Problem,
    parameter: str,
    values: ArrayLike,
    state: str | None = None,
    *,
    controls: Controls = None,
    axes: Axes | None = None,
) -> Figure:
    """Plot the equilibria over the `values` of one parameter, filled where stable.

    The vertical axis is `state`, or by default the sum of the infected states.
    """
    model = as_model(model)
    spec = model.spec
    parameter = checks.name_of(parameter, spec, spec.parameters, "parameter")
    summed = infected_names(spec) if state is None else checks.names_of(state, spec, spec.states, "state")
    found = [
        (value, item)
        for value in np.ravel(values)
        for item in equilibria(model.with_values(**{parameter: value}), controls)
    ]
    figure, (panel,) = figures.panels(1, axes)
    entries: dict[str, Any] = {}
    for value, item in found:
        _mark(panel, entries, value, sum(item.state[name] for name in summed), item.stable, 3.5)
    descriptions = spec.described()
    height = figures.axis_label(descriptions, summed[0]) if len(summed) == 1 else "Sum of the infected states"
    figures.finish(panel, figures.axis_label(descriptions, parameter), height)
    if entries:
        figures.legend(figure, [panel], entries, axes is None)
    return figure


def _phase_starts(field: Field, pair: list[int], reach: Array) -> list[dict[str, float]]:
    """Spread starts over the plane, and let the other states make up the conserved totals."""
    initial, others = field.form.initial, np.setdiff1d(np.arange(len(field.names)), pair)
    totals, starts = field.conserved(np.arange(len(initial))), []
    for share in [
        (a, b) for a in np.linspace(0.02, 1, 5) for b in np.linspace(0.02, 1, 5) if min(a, b) < 0.1 or a + b > 1
    ]:
        state = initial.copy()
        state[pair] = reach * share
        state[others] += np.linalg.lstsq(totals[:, others], totals @ (initial - state))[0]
        if (state >= field.form.states.lower).all() and (state <= field.form.states.upper).all():
            starts.append(dict(zip(field.names, state.tolist(), strict=True)))
    return [{}, *starts]


def plot_phase(
    problem: Problem,
    x: str,
    y: str,
    *,
    starts: Sequence[Mapping[str, float]] | None = None,
    controls: Controls = None,
    axes: Axes | None = None,
) -> Figure:
    """Draw trajectories over the problem's horizon in the plane of two states, with the equilibria.

    `starts` are initial values by name; by default a grid of them. `controls` are constant.
    """
    problem = copy.copy(as_problem(problem))
    problem.spec.past = None  # each start is a point of the plane
    form, field = to_canonical(problem), Field(problem, controls)
    spec, resting = form.problem.model.spec, equilibria(problem, controls)
    x, y = (checks.name_of(name, spec, spec.states, "state") for name in (x, y))
    pair = [form.states.names.index(name) for name in (x, y)]

    def path(start: Mapping[str, float]) -> Array:
        moved = with_values(form, start)
        states = integrate(moved, constant_policy(moved, field.controls, moved.horizon[1]), 1e-7).states
        return states(states.nodes)[:, pair]

    if starts is None:
        points = np.vstack([path({}), *([item.state[x], item.state[y]] for item in resting)])
        starts = _phase_starts(field, pair, np.nanmax(np.abs(points), axis=0))
    paths = []
    for start in starts:
        with suppress(BreakdownError):
            paths.append(path(start))
    figure, (panel,) = figures.panels(1, axes, height=3.2)
    entries: dict[str, Any] = {}
    extent = np.maximum(np.ptp(np.vstack(paths), axis=0), 1e-300) if paths else 1
    for points in paths:
        (entries["trajectory"],) = panel.plot(*points.T, color=figures.GREY, linewidth=0.8)
        travel = np.cumsum(np.linalg.norm(np.diff(points, axis=0) / extent, axis=1))
        if travel[-1] > 0.05:
            at = int(np.searchsorted(travel, 0.35 * travel[-1]))
            panel.annotate(
                "",
                points[at + 1],
                points[at],
                arrowprops={"arrowstyle": "-|>", "color": figures.GREY, "shrinkA": 0, "shrinkB": 0, "linewidth": 0.5},
            )
    for item in resting:
        _mark(panel, entries, item.state[x], item.state[y], item.stable, 6)
    figures.finish(panel, *(figures.axis_label(spec.described(), name) for name in (x, y)))
    if entries:
        figures.legend(figure, [panel], entries, axes is None)
    return figure
