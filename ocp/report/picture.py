"""The brief's picture: the policy, who gets what, and each cap with its quantity."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from ocp.io import figures
from ocp.numerics.arrays import Array
from ocp.report.deliveries import Delivery
from ocp.report.runs import Runs
from ocp.report.words import amount
from ocp.results.solution import Solution

ROW_HEIGHT = 2.15  # inches
MOST_LAYERS = 9  # of a stacked plot; the other groups make one more
HEADROOM = 4  # times a cap: what goes higher with no action is cut off, or it would squash the rest

Panel = tuple[str, Callable[[Axes], dict[str, Any]]]  # a title, and what draws it and returns its legend


class _InWords(ScalarFormatter):
    def __call__(self, value: float, _: int | None = None) -> str:
        return amount(float(f"{value:.9g}"))

    def get_offset(self) -> str:
        return ""


def picture(solution: Solution, panels: Sequence[Panel]) -> Figure:
    """Draw some panels over time, two in a row."""
    rows, columns = -(-len(panels) // 2), min(len(panels), 2)
    figure = plt.figure(figsize=((figures.COLUMN - 0.3) * columns, 0.3 + ROW_HEIGHT * rows), layout="constrained")
    for number, (title, draw) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        entries = draw(axes)
        axes.set_xlim(solution.t[0], solution.t[-1])
        axes.yaxis.set_major_formatter(_InWords(useOffset=False))
        figures.finish_over_time(axes, solution.descriptions, "", title)
        axes.set_xlabel("" if solution.start_date else axes.get_xlabel())
        if entries:
            labels = [figures.literal(f" {label[:28]}") for label in entries]
            style: dict[str, Any] = {"fontsize": figures.FONT - 2, "handlelength": 1.4, "labelspacing": 0.25}
            if axes.collections and not axes.lines:  # stacked areas leave no room inside
                style |= {"loc": "center left", "bbox_to_anchor": (1, 0.5), "reverse": True}
            axes.legend(list(entries.values()), labels, framealpha=0.7, edgecolor="none", **style)
    return figure


def draw_controls(axes: Axes, solution: Solution, labels: Mapping[str, str]) -> dict[str, Any]:
    """Draw some controls, a vector by its mean, and any pulses."""
    entries: dict[str, Any] = {}
    for (name, label), (colour, dashes) in zip(labels.items(), figures.LINES, strict=False):
        values = solution[name].reshape(len(solution.t), -1).mean(axis=1)
        (entries[label],) = axes.plot(solution.t, values, color=colour, linestyle=dashes)
    if solution.pulses:
        times, _, shares = zip(*solution.pulses, strict=True)
        entries["share reached at once"] = axes.vlines(times, 0, shares, color="black")
    axes.update_datalim([(solution.t[0], 0)])  # a small change must not look like a large one
    axes.autoscale_view()
    return entries if len(entries) > 1 or solution.pulses else {}


def draw_delivery(axes: Axes, delivery: Delivery) -> dict[str, Any]:
    """Stack what the groups get, the first in line at the bottom."""
    order = delivery.order
    layers = {delivery.labels[group]: delivery.rates[:, group] for group in order[:MOST_LAYERS]}
    if order[MOST_LAYERS:]:
        layers["all others"] = delivery.rates[:, order[MOST_LAYERS:]].sum(axis=1)
    colours = [colormaps["tab10"](place) for place in (0, 1, 2, 3, 4, 5, 6, 8, 9, 7)]  # the grey is last
    heights = [np.append(rates, rates[-1]) for rates in layers.values()]
    areas = axes.stackplot(delivery.nodes, heights, colors=colours, step="post", linewidth=0) if heights else []
    return dict(zip(layers, areas, strict=True)) if len(delivery.labels) > 1 else {}


def draw_against_baseline(
    axes: Axes, times: Array, curves: Sequence[tuple[Runs, Array]], bound: tuple[str, Array] | None = None
) -> dict[str, Any]:
    """Draw a quantity (scenarios, times) under the policy and then with no action, and any named bound."""
    entries: dict[str, Any] = {}
    styles = (("with the policy", figures.BLUE, "-"), ("with no action", figures.GREY, ":"))
    for (runs, values), (label, colour, dashes) in zip(curves, styles, strict=False):
        (entries[label],) = axes.plot(times, runs.mean(values), color=colour, linestyle=dashes)
        if len(runs) > 1:
            band = axes.fill_between(times, *runs.spread(values), color=colour, alpha=0.2, linewidth=0)
            entries.setdefault("90% of scenarios" if runs.are_many else "all scenarios", band)
    if bound:
        (entries[bound[0]],) = axes.plot(times, bound[1], color=figures.VERMILION, linestyle="--")
        top = HEADROOM * max(bound[1].max(), curves[0][0].mean(curves[0][1]).max())
        if 0 < top < axes.get_ylim()[1]:
            axes.set_ylim(min(0, curves[0][1].min()), top)
    return entries
