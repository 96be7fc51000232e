"""Say in plain words what makes a fit less than it seems."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from ocp import tuning
from ocp.canonical.lowering import lowered
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.observed import Measurements
from ocp.fitting.search import FIT_STARTS, RIVAL_GAP, Searched
from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, dense

SAME_LIKELIHOOD = 0.02  # two starts this close have found one optimum
ON_BOUND = 1e-6  # in coordinates: an estimate this near a bound sits on it
UNDETERMINED = 3.0  # in coordinates: a standard deviation that says nothing
KNOWN_SHARE = 0.2  # of its upper bound: a smaller standard deviation says something, since a flat spread has 0.29
DISTANT, NO_WORSE = 4.0, 1.92  # of another maximum: in standard deviations; and its log-likelihood's gap, at 95%
SINGULAR_CURVATURE = 1e-12  # of the information's largest eigenvalue: a smaller one is rounding error
INVOLVED = 0.15  # the least part that a value has in a flat direction, to be named with it
DISPERSED = 1e-3  # the chance of so large a Pearson statistic under Poisson noise
CORRELATED = 5e-3  # the chance of so large an autocorrelation in any of the series, if the noise is independent
LEAST_CORRELATION = 0.25  # a smaller one widens intervals by less than 30%
LEAST_IN_SERIES = 6  # values, for either its autocorrelation or its growth to mean anything
EXACT_SHARE = 1e-6  # of the largest value: residuals below this are the integrator's, not noise
RISING_SHARE = 0.9  # of the changes in running totals, at least, do not fall; the others are corrections
LEVELLED = 0.1  # of the largest rise: the last one of totals that have levelled off
TRIAL_STATES = 64  # at which an expression must not fall, to be a running total
CLEAR_SHARE = 0.75  # of many starts: if so many agree, those that stall far below the maximum are no news
FEW_STARTS = 4  # if no more reach the maximum, and most do not, a better one may have been missed


def notes(likelihood: Likelihood, best: Evaluation, reached: Sequence[float], search: Searched) -> tuple[str, ...]:
    """Return the notes on a maximum, given the log-likelihoods that the starts `reached`."""
    unclear = list(_undetermined(likelihood, best)) or _as_likely(likelihood, best, search)
    found = [*_on_bounds(likelihood, best), *unclear, *_dispersed(likelihood, best)]
    found += [*_running_totals(likelihood, best), *_correlated(likelihood, best)]
    others = [value for value in reached if value < best.value - SAME_LIKELIHOOD]
    measure = "log-posterior" if likelihood.priors else "log-likelihood"
    is_clear = len(reached) - len(others) >= max(FIT_STARTS, CLEAR_SHARE * len(reached))
    if others and (not is_clear or max(others) > best.value - RIVAL_GAP):
        found.append(
            f"The starts disagree: {len(reached) - len(others)} of {len(reached)} reached this maximum, and the "
            f"next best has a {measure} of {max(others):.6g}."
        )
        if len(reached) - len(others) <= min(len(others), FEW_STARTS):
            found[-1] += " There may be a better one; try more starts."
    if search.cut_short:
        found.append(
            f"Time ran out after {len(reached)} of the starts, so there may be a better maximum. Raise time_limit."
        )
    return tuple(found)


def _on_bounds(likelihood: Likelihood, best: Evaluation) -> Iterator[str]:
    box = likelihood.coordinates
    for (name, value), *room in zip(
        likelihood.values(best.point).items(), best.point - box.lower, box.upper - best.point, strict=True
    ):
        if min(room) < ON_BOUND:
            side = "lower" if room[0] < room[1] else "upper"
            yield f"{name!r} sits on its {side} bound, {value:g}, so the bound sets it and not the data."


def _as_likely(likelihood: Likelihood, best: Evaluation, search: Searched) -> list[str]:
    """Name a distant maximum that the data cannot rule out, as when two rates can be swapped."""
    for values in search.rivals:
        point = likelihood.coordinates.of(np.array(values))
        offset = point - best.point
        if offset @ best.information @ offset > DISTANT**2 and likelihood.value(point) > best.value - NO_WORSE:
            moved = np.argsort(-np.abs(offset) * np.sqrt(np.diag(best.information)))[: tuning.MOST_LISTED]
            shown = ", ".join(f"{likelihood.names[place]}={values[place]:.4g}" for place in sorted(moved))
            return [
                f"Quite other values fit about as well: {shown}. The estimates are only one of those sets, and the "
                "intervals and samples cover both. Bounds or a prior can say which is meant."
            ]
    return []


def _information(likelihood: Likelihood, best: Evaluation) -> Array:
    """Return the information. A value that may be 0, and is known to be small, is measured by its own deviation.

    Its logarithm is then open below, yet the data say much about it.
    """
    box, values = likelihood.coordinates, likelihood.coordinates.values(best.point)
    curvatures, directions = np.linalg.eigh(best.information)
    deviations = np.sqrt(directions**2 @ (1 / curvatures.clip(SINGULAR_CURVATURE * max(curvatures.max(), 1))))
    is_small = (box.values(box.lower) == 0) & (deviations * box.slopes(values) < KNOWN_SHARE * box.values(box.upper))
    units = np.where(is_small, deviations.clip(1), 1)
    return best.information * np.outer(units, units)


def _undetermined(likelihood: Likelihood, best: Evaluation) -> Iterator[str]:
    """Name the values in each direction along which the likelihood is all but flat."""
    curvatures, directions = np.linalg.eigh(_information(likelihood, best))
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
        elif item.sd is not None and (freedom := len(means) * (1 - len(likelihood.names) / len(best.means))) >= 1:
            squares = (noise.residuals(means, np.nan) ** 2).sum()
            if stats.chi2.sf(squares, freedom) < DISPERSED:
                yield (
                    f"The values of {item.name!r} scatter {math.sqrt(squares / freedom):.3g} times as much as their sd "
                    "says, so the intervals are too narrow. Leave sd out to have it estimated."
                )


def _correlated(likelihood: Likelihood, best: Evaluation) -> Iterator[str]:
    """Test the lag-1 autocorrelation r of each series' residuals. For n independent ones it is about ``N(-1/n, 1/n)``.

    The standard error of their mean is ``sqrt((1 + r) / (1 - r))`` times what independence would give.
    """
    tested = {}
    for item, noise, means, scored in zip(
        likelihood.series, likelihood.noises, likelihood.split(best.means), best.scored, strict=True
    ):
        residuals = noise.residuals(means, scored.parameter)
        for name, own in item.in_order().items():
            if item.noise in ("poisson", "negative_binomial"):
                own = own[means[own] > 0.5]  # zeros that are expected follow one another, and mean nothing
            misses, size = np.abs(item.values - means)[own], np.abs(item.values).max()
            if len(own) >= LEAST_IN_SERIES and misses.max() > EXACT_SHARE * size:
                tested[name] = residuals[own] - residuals[own].mean()
    found = {}
    for name, own in tested.items():
        limit = stats.norm.isf(CORRELATED / len(tested)) / math.sqrt(len(own)) - 1 / len(own)
        if (correlation := own[1:] @ own[:-1] / (own @ own)) > max(limit, LEAST_CORRELATION):
            found[name] = correlation
    if found:
        named = ", ".join(f"{name!r} ({found[name]:.2f})" for name in sorted(found, key=found.__getitem__)[::-1][:8])
        worst = max(found.values())
        yield (
            f"The residuals are correlated in time, with the autocorrelation in brackets: {named}. The fit takes them "
            f"as independent, so the intervals and samples are too narrow, by a factor of up to about "
            f"{math.sqrt((1 + worst) / (1 - worst)):.1f}. Let a rate change with time, as a RandomWalk; fit new events "
            "in place of a level such as beds in use; or use fewer, longer periods."
        )


def _running_totals(likelihood: Likelihood, best: Evaluation) -> Iterator[str]:
    for item in likelihood.series:
        changes = np.concatenate([np.diff(item.values[own]) for own in item.in_order().values()])
        is_rising = len(changes) + 1 >= LEAST_IN_SERIES and changes.sum() > 0 and (changes >= 0).mean() >= RISING_SHARE
        if is_rising and item.begins is not None and changes.min() >= 0 and changes[-1] < LEVELLED * changes.max():
            yield (
                f"The counts in {item.name!r} never fall, and level off, as running totals do; but they are fitted as "
                "those of each period. If they are totals, read them with cumulative=True."
            )
        elif is_rising and _is_total(likelihood, best, item):
            yield (
                f"{item.name!r} looks like running totals. Each repeats the errors of all before it, but the fit takes "
                "them as independent, so the intervals and samples are too narrow. Fit the new counts to the flow "
                "that makes them: with cumulative=True in Observed.read, or as differences with over=."
            )


def _is_total(likelihood: Likelihood, best: Evaluation, item: Measurements) -> bool:
    """Tell whether a series is counted from one time on, or measures what the equations never let fall."""
    if item.begins is not None:
        return not np.ptp(item.begins)
    form, random = likelihood.form_at(best.point), np.random.default_rng(0)
    growth = ca.jtimes(lowered(form, item.expressions), form.x, form.rates)
    states = np.abs(form.initial).sum() * 10 ** random.uniform(-6, 0, (TRIAL_STATES, form.nx))
    times = random.uniform(0, form.horizon[1], (TRIAL_STATES, 1))
    points = [states, np.tile(form.baseline, (TRIAL_STATES, 1)), times, form.input_pieces(times[:, 0])]
    (rates,) = Batch([form.x, form.u, form.t, form.w], form.p, [dense(growth)])(*points, form.values)
    return bool(rates.min() >= -tuning.ROUNDING_SHARE * rates.max() and rates.max() > 0)
