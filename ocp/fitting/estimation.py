"""Find the maximum of the likelihood from several starts, and confirm it with the adaptive integrator."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from ocp import tuning
from ocp.errors import ModelError, SolveError
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.observed import Measurements, Observed, with_start_date
from ocp.fitting.result import Fit
from ocp.fitting.scoring import maximise
from ocp.modeling import checks
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.trajectory import BreakdownError

FIT_STARTS = 8  # by default
FIT_TRIALS = 32  # points tried for each start
FIT_ROUGH_GAIN = 1e-4  # in the log-likelihood: the climb from a start stops when less is left to gain

# The first fixed steps.
RATE_TRIALS = 16  # trial points at which the equations' fastest rate is taken
FIT_RATE_QUANTILE = 0.75  # of those rates, which sets the step
FIT_STEP = 0.6  # the step times that rate
FIT_LEAST_STEPS = 32  # however slow the equations are
STIFF_FIT_STEPS = 200  # implicit ones, where explicit ones would be wasteful
SEARCH_ROUNDS = 4  # each with four times the steps of the last, while the equations break down at every start

# Their refinement at the maximum.
FIT_REFINEMENTS = 8  # the most rounds
MOST_STEP_GROWTH = 8  # the largest factor on the number of steps in a round
FIT_ERROR = 1e-4  # what the steps' error may add to the log-likelihood
FIT_MEAN_ERROR = 1e-7  # the relative error that each mean may have on top of that

_log = logging.getLogger("ocp")


def fit(
    model: Model | Problem,
    observed: Sequence[Observed] | Observed,
    estimate: Mapping[Any, Sequence[Any]],
    *,
    starts: int | None = None,
    seed: int = 0,
) -> Fit:
    """Estimate parameters and initial values by maximum likelihood. Controls stay at their baseline.

    Parameters
    ----------
    model : Model or Problem
        Its own values stand for all that is not estimated.
    observed : list of Observed
        The data.
    estimate : dict
        ``(lower, upper)`` for each name. Positive values are searched on a log scale, so wide bounds cost little.
    starts : int, optional
        How many starts to search from; 8 by default. Each is the most likely of 32 points spread over the bounds.
    seed : int
        Of those points.

    Returns
    -------
    Fit

    Raises
    ------
    SolveError
        If the equations cannot be integrated at any start, or not accurately at the optimum.
    """
    count = FIT_STARTS if starts is None else checks.count(starts, "starts")
    if count > tuning.MOST_STARTS:
        raise ModelError(f"{count:,} starts are too many: the limit is {tuning.MOST_STARTS:,}.")
    likelihood, random = _likelihood(model, observed, estimate), np.random.default_rng(checks.seed(seed))
    box, stated = likelihood.coordinates, likelihood.problem.model.values
    shares = qmc.Halton(len(likelihood.names), rng=random).random(count * FIT_TRIALS)
    trials = box.lower + shares * (box.upper - box.lower)
    with np.errstate(all="ignore"):
        trials[0] = box.of(
            np.clip([stated[name] for name in likelihood.names], box.values(box.lower), box.values(box.upper))
        )
        rate = np.nanquantile(likelihood.first_rates(trials[:RATE_TRIALS]), FIT_RATE_QUANTILE)
        needed = likelihood.form.horizon[1] * rate / FIT_STEP
        stiff = needed > tuning.WASTEFUL_STEPS and likelihood.form.nx < tuning.MANY_STATES
        likelihood.use_steps(STIFF_FIT_STEPS if stiff else max(needed, FIT_LEAST_STEPS), stiff)
        for _ in range(SEARCH_ROUNDS):
            if ends := _search(likelihood, trials, count):
                break
            likelihood.use_steps(4 * likelihood.steps, likelihood.implicit)
        else:
            raise SolveError(
                "The equations break down at every start. Check them with ocp.simulate, or narrow the bounds."
            )
        best = _confirmed(likelihood, ends)
        return Fit(likelihood, best, [item.value - ends[0].value + best.value for item in ends])


def _likelihood(model: Model | Problem, observed: Any, estimate: Any) -> Likelihood:
    start, model = (model.start, model.model) if isinstance(model, Problem) else (0.0, model)
    if not isinstance(model, Model):
        raise ModelError(f"Expected an ocp.Model to fit, not a {type(model).__name__}.")
    listed = [observed] if isinstance(observed, Observed) else observed
    if not isinstance(listed, Sequence) or not listed or not all(isinstance(item, Observed) for item in listed):
        raise ModelError("observed must be a list of ocp.Observed, with at least one.")
    if not isinstance(estimate, Mapping) or not estimate:
        raise ModelError("estimate must be a dict of (lower, upper) by name, with at least one entry.")
    model = with_start_date(model, listed, start)
    series: list[Measurements] = []
    for number, item in enumerate(listed, 1):
        taken = any(other.name == item.name for other in series)
        series.append(
            item.on(model, f"{item.name or 'series'} {number}" if taken or not item.name else item.name, start)
        )
    if (end := max(item.times.max() for item in series)) <= start:
        raise ModelError("All the data are at the start, so they say nothing about the equations.")
    problem = Problem(copy.copy(model), end, start=start)
    for name, bounds in estimate.items():
        if not isinstance(bounds, Sequence | np.ndarray) or isinstance(bounds, str) or len(bounds) != 2:
            raise ModelError(f"The bounds of {str(name)!r} must be a pair (lower, upper), not {bounds!r}.")
        problem.decide(name, *bounds)
    for name, (lower, upper) in problem.spec.decided.items():
        if not 0 < upper - lower < math.inf:
            raise ModelError(
                f"The bounds of {name!r} must be finite and apart, not {lower:g} and {upper:g}. Wide ones will do."
            )
    count = sum(len(item.values) for item in series)
    if count <= len(problem.spec.decided) and all(item.noise in ("normal", "lognormal") for item in series):
        raise ModelError(
            f"{count} values are too few to estimate {len(problem.spec.decided)} and the noise: any fit would be exact."
        )
    return Likelihood(problem, series)


def _search(likelihood: Likelihood, trials: Array, count: int) -> list[Evaluation]:
    """Return the maxima that the most likely of each group of `trials` leads to, the best first."""
    values, ends = np.array([likelihood.value(point) for point in trials]), []
    chosen = values.reshape(count, -1).argmax(axis=1) + FIT_TRIALS * np.arange(count)
    for number, index in enumerate(chosen, 1):
        if found := maximise(likelihood, trials[index], likelihood.coordinates, FIT_ROUGH_GAIN):
            _log.debug("Start %d of %d: log-likelihood %.6g", number, count, found.value)
            ends.append(found)
    return sorted(ends, key=lambda found: -found.value)


def _confirmed(likelihood: Likelihood, ends: list[Evaluation]) -> Evaluation:
    """Take shorter steps until the maximum holds up under the adaptive integrator, and return it with its means."""
    best, box = ends[0], likelihood.coordinates
    for refinement in range(FIT_REFINEMENTS):
        try:
            form, run = likelihood.trajectory(best.point)
        except BreakdownError as breakdown:
            raise SolveError(
                f"The most likely values do not hold up under an accurate simulation. {breakdown}"
            ) from None
        exact = likelihood.exact_means(form, run)
        scored = likelihood.score(exact)
        effect = np.abs(np.concatenate([item.score for item in scored]))
        allowed = FIT_ERROR + FIT_MEAN_ERROR * effect @ np.abs(exact)
        error = effect @ np.abs(exact - best.means)
        if refinement and error <= allowed:
            return replace(best, value=sum(item.log_likelihood for item in scored), means=exact, scored=scored)
        order = 2 if likelihood.implicit else 4
        factor = np.clip((2 * error / allowed) ** (1 / order), 1, MOST_STEP_GROWTH)
        steps = factor * (max(likelihood.steps, likelihood.taken) if factor > 1 else likelihood.steps)
        if steps > tuning.MOST_CELLS:
            break
        likelihood.use_steps(steps, likelihood.implicit and Stiffness(form, run.states, run.controls).is_stiff)
        best = maximise(likelihood, best.point, box) or best
    _refuse_impossible_data(likelihood, exact)
    raise SolveError("The equations could not be integrated accurately enough at the most likely values.")


def _refuse_impossible_data(likelihood: Likelihood, all_means: Array) -> None:
    for item, means in zip(likelihood.series, likelihood.split(all_means), strict=True):
        impossible = np.flatnonzero((means <= tuning.ROUNDING_SHARE * means.max()) & (item.values > 0))
        if item.noise != "normal" and impossible.size:
            time, value = item.times[impossible[0]], item.values[impossible[0]]
            raise ModelError(
                f"The model gives nothing for {item.name!r} at t = {time:g}, where the data have {value:g}. Under "
                f"{item.noise} noise that is impossible: estimate the initial value, or leave that time out."
            )
