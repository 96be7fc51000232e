"""Say in plain words what makes a fit less than it seems."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from ocp.fitting.likelihood import Evaluation, Likelihood

SAME_LIKELIHOOD = 0.02  # two starts this close have found one optimum
ON_BOUND = 1e-6  # in coordinates: an estimate this near a bound sits on it
UNDETERMINED = 3.0  # in coordinates: a standard deviation that says nothing
SINGULAR_CURVATURE = 1e-12  # of the information's largest eigenvalue: a smaller one is rounding error
INVOLVED = 0.15  # the least part that a value has in a flat direction, to be named with it
DISPERSED = 1e-3  # the chance of so large a Pearson statistic under Poisson noise


def notes(likelihood: Likelihood, best: Evaluation, reached: Sequence[float]) -> tuple[str, ...]:
    """Return the notes on a maximum, given the log-likelihoods that the starts `reached`."""
    found = [*_on_bounds(likelihood, best), *_undetermined(likelihood, best), *_dispersed(likelihood, best)]
    others = [value for value in reached if value < best.value - SAME_LIKELIHOOD]
    if others:
        found.append(
            f"The starts disagree: {len(reached) - len(others)} of {len(reached)} reached this maximum, and the "
            f"next best has a log-likelihood of {max(others):.6g}."
        )
        if 2 * len(others) >= len(reached):
            found[-1] += " There may be a better one; try more starts."
    return tuple(found)


def _on_bounds(likelihood: Likelihood, best: Evaluation) -> Iterator[str]:
    box = likelihood.coordinates
    for (name, value), *room in zip(
        likelihood.values(best.point).items(), best.point - box.lower, box.upper - best.point, strict=True
    ):
        if min(room) < ON_BOUND:
            side = "lower" if room[0] < room[1] else "upper"
            yield f"{name!r} sits on its {side} bound, {value:g}, so the bound sets it and not the data."


def _undetermined(likelihood: Likelihood, best: Evaluation) -> Iterator[str]:
    """Name the values in each direction along which the likelihood is all but flat."""
    curvatures, directions = np.linalg.eigh(best.information)
    flat = directions[:, curvatures < max(UNDETERMINED**-2, SINGULAR_CURVATURE * curvatures.max())]
    linked = np.abs(flat @ flat.T) > INVOLVED**2
    groups = connected_components(linked, directed=False)[1]
    for group in np.unique(groups[linked.diagonal()]):
        *others, last = (repr(likelihood.names[index]) for index in np.flatnonzero(groups == group))
        if others:
            yield (
                f"The data cannot tell {', '.join(others)} and {last} apart: a change in one can be made up by the "
                "rest. Fix one of them, or add data of another kind."
            )
        else:
            yield f"The data say almost nothing about {last}."


def _dispersed(likelihood: Likelihood, best: Evaluation) -> Iterator[str]:
    for item, noise, means in zip(likelihood.series, likelihood.noises, likelihood.split(best.means), strict=True):
        informative = means > 0.5  # Pearson's statistic is not chi-squared where counts are expected to be 0
        freedom = informative.sum() - len(likelihood.names) * len(means) / len(best.means)
        if item.noise == "poisson" and freedom >= 1:
            pearson = (noise.residuals(means, np.nan)[informative] ** 2).sum()
            if stats.chi2.sf(pearson, freedom) < DISPERSED:
                yield (
                    f"The counts in {item.name!r} are too dispersed for Poisson noise: their variance is "
                    f"{pearson / freedom:.3g} times its own. The intervals are too narrow; use "
                    "noise='negative_binomial'."
                )
