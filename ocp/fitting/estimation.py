"""Find the maximum of the likelihood from several starts, and confirm it with the adaptive integrator."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.errors import ModelError, SolveError, warn
from ocp.fitting.likelihood import Evaluation, Likelihood
from ocp.fitting.observed import Measurements, Observed, with_start_date
from ocp.fitting.patience import Patience
from ocp.fitting.priors import stated_priors
from ocp.fitting.result import Fit
from ocp.fitting.scoring import maximise
from ocp.fitting.search import Search, Searched
from ocp.modeling import checks
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.deadline import limited_to
from ocp.numerics.threads import one_blas_thread
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.trajectory import BreakdownError

SEARCH_SHARE = 0.6  # of a time limit; the rest is for confirming the maximum

# The refinement of the steps at the maximum.
FIT_REFINEMENTS = 8  # the most rounds
MOST_STEP_GROWTH = 8  # the largest factor on the number of steps in a round
FIT_ERROR = 1e-4  # what the steps' error may add to the log-likelihood
FIT_MEAN_ERROR = 1e-7  # the relative error that each mean may have on top of that


def fit(
    model: Model | Problem,
    observed: Sequence[Observed] | Observed,
    estimate: Mapping[Any, Any],
    *,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool = False,
) -> Fit:
    """Estimate parameters and initial values by maximum likelihood, or with priors. Controls stay at their baseline.

    Parameters
    ----------
    model : Model or Problem
        Its own values stand for all that is not estimated.
    observed : list of Observed
        The data.
    estimate : dict
        For each name, ``(lower, upper)``, a SciPy distribution or a `RandomWalk`. Positive values are searched on a log
        scale, so wide bounds cost little. With a prior, the estimates are the posterior's mode on that scale.
    starts : int, optional
        How many starts to search from: by default 8, and up to 64 where they are cheap. Each is the most likely of
        some points spread over the bounds.
    seed : int
        Of those points.
    time_limit : float, optional
        Seconds for the search, and as many for each sampling of the result. A search that it cuts short warns.
    progress : bool
        Show what the search and the samplings are doing, if standard error is a terminal.

    Returns
    -------
    Fit

    Raises
    ------
    SolveError
        If the equations cannot be integrated at any start, or not accurately at the optimum, or not in time.
    """
    count = None if starts is None else checks.count(starts, "starts")
    if count and count > tuning.MOST_STARTS:
        raise ModelError(f"{count:,} starts are too many: the limit is {tuning.MOST_STARTS:,}.")
    patience, random = Patience.checked(time_limit, progress), np.random.default_rng(checks.seed(seed))
    with np.errstate(all="ignore"), patience.kept("The fit"), one_blas_thread():
        likelihood = _likelihood(model, observed, estimate)
        search = Search(likelihood, count, random)
        with limited_to(SEARCH_SHARE * patience.seconds):
            ends = search.maxima()
        best = _confirmed(likelihood, ends[0])
        reached = [item.value - ends[0].value + best.value for item in ends]
        found = Fit(likelihood, best, reached, search=Searched(search.rivals(), search.cut_short))
    found.patience = patience
    if search.cut_short:
        warn(found.notes[-1])
    return found


def _likelihood(model: Model | Problem, observed: Any, estimate: Any) -> Likelihood:
    if isinstance(model, Problem) and model.spec.past:
        raise ModelError("Fit the problem as it was first stated, and call starting_at on that with the estimates.")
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
    priors = stated_priors(problem, estimate)
    count = sum(len(item.values) for item in series)
    if count <= len(problem.spec.decided) and all(
        item.noise in ("normal", "lognormal") and item.sd is None for item in series
    ):
        raise ModelError(
            f"{count} values are too few to estimate {len(problem.spec.decided)} and the noise: any fit would be exact."
        )
    return Likelihood(problem, series, priors)


def _confirmed(likelihood: Likelihood, best: Evaluation) -> Evaluation:
    """Take shorter steps until the maximum holds up under the adaptive integrator, and return it with its means."""
    box = likelihood.coordinates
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
            return replace(best, value=likelihood.value(best.point, exact), means=exact, scored=scored)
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
