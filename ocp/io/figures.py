"""The look that all plots share."""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ocp.errors import ModelError
from ocp.io.calendar import Calendar
from ocp.io.date_axis import show_dates
from ocp.io.names import grouped
from ocp.io.storage import write_atomically
from ocp.numerics.arrays import Array

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#666666"
LINES = [(BLUE, "-"), (VERMILION, "--"), (GREEN, "-."), (PURPLE, ":"), (ORANGE, "-"), (SKY, "--")]
COLUMN, PAGE = 3.5, 7.0  # a journal's widths, in inches
FONT = 9
_MAP_COLUMNS, _MAP_TICKS = 300, 6

Descriptions = Mapping[str, Mapping[str, str]]


def literal(text: str) -> str:
    """Keep Matplotlib from reading the user's text as mathematics, and keep what XML forbids out of an SVG."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text).replace("$", r"\$")


def panels(
    count: int, axes: Sequence[Axes] | Axes | None, height: float = 2.7, paired: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes: the given ones, or a grid that fits a column or a page.

    `paired` panels stay side by side.
    """
    if axes is not None:
        given = list(np.ravel(np.asarray(axes, dtype=object)))
        if len(given) < count or not count:
            raise ModelError(f"This plot has {count} panels, but {len(given)} axes were given.")
        return given[0].figure.figure, given[:count]
    if not count:
        raise ModelError("There is nothing to plot: give at least one name.")
    columns = 1 if count == 1 else 2 if count in (2, 4) else 3 if count <= 18 else 4
    columns = (2 if count <= 12 else 4) if paired else columns
    rows = math.ceil(count / columns)
    size = (
        (COLUMN, height)
        if count == 1
        else (PAGE, 0.35 + rows * (2.2 if columns == 2 else 1.9 if columns == 3 else 1.5))
    )
    figure = plt.figure(figsize=size, layout=ConstrainedLayoutEngine(w_pad=0.07))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def with_unit(text: str, description: Mapping[str, str]) -> str:
    """Append a unit, if there is one."""
    return f"{text} ({description['unit']})" if description.get("unit") else text


def axis_label(descriptions: Descriptions, name: str) -> str:
    """Return a name's label, or else the name, with its unit."""
    description = descriptions.get(name, {})
    return with_unit(description.get("label") or name, description)


def finish(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Label and tidy one panel."""
    axes.set_xlabel(literal(x), fontsize=FONT)
    axes.set_ylabel(literal(textwrap.fill(y, 32)), fontsize=FONT)
    axes.set_title(literal(textwrap.fill(title, 28)), fontsize=FONT)
    axes.tick_params(labelsize=FONT - 1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(FONT - 1)
    axes.spines[["top", "right"]].set_visible(False)


def finish_over_time(axes: Axes, descriptions: Descriptions, y: str, title: str = "") -> None:
    """Label and tidy a panel whose horizontal axis is time. It shows dates if the model has them."""
    if (calendar := Calendar.of(descriptions)).start:
        show_dates(axes, calendar)
    finish(axes, "Date" if calendar.start else axis_label(descriptions, "t"), y, title)


def finish_in_time(axes: Axes, descriptions: Descriptions, name: str) -> None:
    """Label a panel that shows a named value against time."""
    description = descriptions.get(name, {})
    axes.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    axes.margins(x=0)
    finish_over_time(axes, descriptions, with_unit(name, description), description.get("label", ""))


def panel_names(names: Sequence[str]) -> dict[str, list[str]]:
    """Return what gets a panel: each scalar, and each vector as a whole."""
    found: dict[str, list[str]] = {}
    for group, elements in grouped(names).items():
        found |= {name: [name] for name in elements} if group in elements else {group: elements}
    return found


def heat_map(axes: Axes, times: Array, values: Array, labels: list[str], descriptions: Descriptions, name: str) -> None:
    """Draw a vector's `values` (times, groups) as a row of colours for each group."""
    even = np.linspace(times[0], times[-1], _MAP_COLUMNS)
    rows = np.array([np.interp(even, times, group) for group in values.T])
    image = axes.imshow(
        rows,
        aspect="auto",
        origin="lower",
        extent=(times[0], times[-1], -0.5, len(rows) - 0.5),
        interpolation="nearest",
    )
    bar = axes.figure.colorbar(image, ax=axes, pad=0.03)
    bar.ax.tick_params(labelsize=FONT - 2)
    ticks = range(0, len(labels), math.ceil(len(labels) / _MAP_TICKS))
    axes.set_yticks(ticks, [literal(labels[tick][:16]) for tick in ticks])
    finish_over_time(axes, descriptions, "", f"{name} by group")


def bands(axes: Axes, times: Array, quantiles: Array) -> dict[str, Any]:
    """Draw the rows of the 5%, 25%, 50%, 75% and 95% `quantiles` as a line within bands. Return their labels."""
    entries: dict[str, Any] = {"median": axes.plot(times, quantiles[2], color=BLUE)[0]}
    for label, low, high, alpha in (("middle 50%", 1, 3, 0.4), ("middle 90%", 0, 4, 0.18)):
        entries[label] = axes.fill_between(times, quantiles[low], quantiles[high], color=BLUE, alpha=alpha, linewidth=0)
    return entries


def legend(figure: Figure, axes: Sequence[Axes], entries: Mapping[str, Any], own_figure: bool) -> None:
    """Put one legend under our own figure, or inside the first of the user's axes."""
    handles = list(entries.values())
    labels = [literal(f" {label}" if label.startswith("_") else label) for label in entries]
    if own_figure:
        fit = int(figure.get_figwidth() / (0.55 + 0.062 * max(map(len, labels))))
        figure.legend(handles, labels, loc="outside lower center", ncols=max(fit, 1), frameon=False, fontsize=FONT - 1)
    else:
        axes[0].legend(handles, labels, frameon=False, fontsize=FONT - 1)


def rendered(figure: Figure, kind: str) -> bytes:
    """Return a figure as the bytes of a ``png``, ``svg`` or ``pdf`` file."""
    stream = io.BytesIO()
    with plt.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(stream, format=kind, dpi=150)
    return stream.getvalue()


def save(figure: Figure, path: str | PathLike[str]) -> None:
    """Write a figure in the format of the path's suffix, and close it."""
    try:
        write_atomically(path, rendered(figure, Path(path).suffix[1:]))
    finally:
        plt.close(figure)
