"""Plot a fit: the data, the model, a predictive band and the residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.io import figures
from ocp.io.names import element_name
from ocp.numerics.arrays import Array

_DRAWS = 10  # of the noise, for each set of values
_MOST_GROUPS = 6  # of one series


def _bands(likelihood: Likelihood, best: Evaluation, points: Sequence[Array]) -> list[Array]:
    """Return the 2.5% and 97.5% points of new data in each series, over both the values and the noise."""
    random = np.random.default_rng(0)
    means = np.array([likelihood.means(point) for point in points])
    bands = []
    for noise, scored, own in zip(likelihood.noises, best.scored, likelihood.split(means.T), strict=True):
        draws = noise.distribution(np.tile(own, _DRAWS), scored.parameter).rvs(random_state=random)
        bands.append(np.quantile(draws, [0.025, 0.975], axis=1))
    return bands


def plot_fit(likelihood: Likelihood, best: Evaluation, points: Sequence[Array], axes: Sequence[Axes] | None) -> Figure:
    """See `Fit.plot`. The band is over `points`, which are samples of the coordinates."""
    descriptions = likelihood.problem.model.spec.described()
    shown = [
        (number, group)
        for number, item in enumerate(likelihood.series)
        for group in np.unique(item.elements)[:_MOST_GROUPS]
    ]
    figure, panels = figures.panels(2 * len(shown), axes, paired=True)
    bands, means = _bands(likelihood, best, points), likelihood.split(best.means)
    entries: dict[str, Any] = {}
    for (number, group), left, right in zip(shown, panels[0::2], panels[1::2], strict=True):
        item = likelihood.series[number]
        own = np.flatnonzero(item.elements == group)
        own = own[np.argsort(item.times[own])]
        times, title = item.times[own], element_name(item.name, item.labels[group]) if item.labels else item.name
        if item.begins is not None and likelihood.problem.model.start_date:  # December's count is not January's
            times = (times + item.begins[own]) / 2
        (entries["data"],) = left.plot(times, item.values[own], "o", color="black", markersize=2.5, zorder=3)
        (entries["fit"],) = left.plot(times, means[number][own], color=figures.BLUE)
        entries["95% of new data"] = left.fill_between(
            times, *bands[number][:, own], color=figures.BLUE, alpha=0.2, linewidth=0
        )
        residuals = likelihood.noises[number].residuals(means[number], best.scored[number].parameter)
        right.axhline(0, color=figures.GREY, linewidth=0.8)
        right.plot(times, residuals[own], "o", color="black", markersize=2.5)
        figures.finish_over_time(left, descriptions, title)
        figures.finish_over_time(right, descriptions, "Standardised residual")
    figures.legend(figure, panels, entries, axes is None)
    return figure
