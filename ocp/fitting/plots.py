"""Plot a fit: the data, the model, a predictive band, a forecast and the residuals."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.fitting.forecasting import Forecast
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.observed import Measurements
from ocp.fitting.profiles import covariance
from ocp.io import figures
from ocp.io.names import split_name
from ocp.numerics.arrays import Array

_DRAWS = 2000  # of new data at each time
_MOST_GROUPS = 6  # of one series


def _bands(likelihood: Likelihood, best: Evaluation) -> list[Array]:
    """Return the 2.5% and 97.5% points of new data in each series, over both the values and the noise.

    Among the data the means are well determined, even where the values are not. So they are taken as normal, with the
    variances ``diag(J C J')`` that their Jacobian J gives to the estimates' covariance C. That needs no samples.
    """
    random, jacobian = np.random.default_rng(0), likelihood.with_jacobian(best.point)[1]
    deviations = np.sqrt(((jacobian @ covariance(likelihood, best)) * jacobian).sum(axis=1).clip(0))
    means = likelihood.split(random.normal(best.means, deviations, (_DRAWS, len(deviations))))
    return [
        np.quantile(noise.distribution(own, scored.parameter).rvs(random_state=random), [0.025, 0.975], axis=0)
        for noise, scored, own in zip(likelihood.noises, best.scored, means, strict=True)
    ]


def plot_fit(likelihood: Likelihood, best: Evaluation, future: Forecast | None, axes: Sequence[Axes] | None) -> Figure:
    """See `Fit.plot`. The `future` has the quantiles 2.5%, 50% and 97.5%."""
    model = likelihood.problem.model
    descriptions = model.spec.described()

    def placed(item: Measurements) -> Array:  # December's count is not January's
        return (item.times + item.begins) / 2 if item.begins is not None and model.start_date else item.times

    shown = [
        (number, title, own)
        for number, item in enumerate(likelihood.series)
        for title, own in islice(item.in_order().items(), _MOST_GROUPS)
    ]
    ahead = {
        title: (placed(item)[own], values[:, own])
        for item, values in (zip(future.series, future.values, strict=True) if future else ())
        for title, own in item.in_order().items()
    }
    figure, panels = figures.panels(2 * len(shown), axes, paired=True)
    bands, means = _bands(likelihood, best), likelihood.split(best.means)
    entries: dict[str, Any] = {}
    for (number, title, own), left, right in zip(shown, panels[0::2], panels[1::2], strict=True):
        item = likelihood.series[number]
        times = placed(item)[own]
        (entries["data"],) = left.plot(times, item.values[own], "o", color="black", markersize=2.5, zorder=3)
        (entries["fit"],) = left.plot(times, means[number][own], color=figures.BLUE)
        entries["95% of new data"] = left.fill_between(
            times, *bands[number][:, own], color=figures.BLUE, alpha=0.2, linewidth=0
        )
        if title in ahead:
            later, (low, median, high) = ahead[title]
            (entries["forecast"],) = left.plot(later, median, ".--", color=figures.BLUE)
            band = np.hstack([bands[number][:, own[-1:]], [low, high]])
            left.fill_between([times[-1], *later], *band, color=figures.BLUE, alpha=0.1, linewidth=0)
        residuals = likelihood.noises[number].residuals(means[number], best.scored[number].parameter)
        right.axhline(0, color=figures.GREY, linewidth=0.8)
        right.plot(times, residuals[own], "o", color="black", markersize=2.5)
        group, about = split_name(title)[1], descriptions.get(title) or descriptions.get(item.name, {})
        label = f"{about['label']}, {group}" if about.get("label") and group else about.get("label") or title
        # Counts over a period are not in the unit of their rate.
        figures.finish_over_time(left, descriptions, figures.with_unit(label, about if item.begins is None else {}))
        figures.finish_over_time(right, descriptions, "Standardised residual")
    figures.legend(figure, panels, entries, axes is None)
    return figure
