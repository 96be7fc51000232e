"""Find the thresholds of a trigger rule by simulation in all scenarios.

J and the breaches are step functions of the thresholds, so they are searched by differential evolution (Storn and
Price, J. Global Optim. 11, 1997). A run serves all thresholds that would have led to the same decisions, which form a
box. So as the search closes in, few candidates need new runs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import require_objective, to_canonical
from ocp.errors import AccuracyWarning, ModelError, SolveError, warn
from ocp.io.names import split_name
from ocp.modeling import checks
from ocp.modeling.estimated import warn_of_misplaced_estimates
from ocp.modeling.problem import Problem, as_problem
from ocp.modeling.rationing import rationed
from ocp.modeling.rules import Rule
from ocp.modeling.spec import Scenarios
from ocp.numerics.arrays import Array, finite
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.results.judging import WEIGHT_ROUNDING, Judge, at_confidence, relative_breaches
from ocp.results.policies import Followed
from ocp.solving.failures import InfeasibleError
from ocp.solving.sampled import promise
from ocp.studies.ensembles import ensemble

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEARCH_TOL = 1e-5  # of its runs; the rule that it finds is judged more tightly
LEAST_SHARE = 1e-6  # of the largest value seen: the smallest positive threshold
FIRST_RUNS = 40_000  # of the first candidates, which are spread over all thresholds
LEAST_FIRST, MOST_FIRST = 48, 4096  # such candidates, for each threshold; and in all
MEMBERS_A_THRESHOLD, MOST_GENERATIONS, PATIENCE = 20, 150, 25  # the last counts generations without a gain
FINALISTS = 8  # that are judged tightly until one holds up
MOST_THRESHOLDS = 8


@dataclass(frozen=True, repr=False)
class BestRule(Rule):
    """A `Rule` from `best_rule`, with the problem that it is for."""

    problem: Problem | None = field(default=None, compare=False, kw_only=True)
    notes: tuple[str, ...] = field(default=(), compare=False, kw_only=True)
    least: float = field(default=-math.inf, compare=False, kw_only=True)  # that what it watches can be

    def plot(self, names: Sequence[str] | None = None) -> Figure:
        """Plot what it watches and its control, or other `names`, across the scenarios; and the spread of J."""
        assert self.problem is not None
        return ensemble(self.problem, self).plot(names or [self.watch, self.control], objective=True)

    def __repr__(self) -> str:
        assert self.problem is not None
        model, spec = self.problem.model.spec, self.problem.spec
        control, watch = (model.described().get(name, {}).get("label", "") for name in (self.control, self.watch))
        lines = self.sentences(control, watch, model.time_unit, self.least)
        start = self.problem.start
        if model.start_date or start:
            shown = model.calendar.text if model.start_date else "t = {:g}".format
            second = self.every * (math.floor(start / self.every + tuning.NEGLIGIBLE_TIME) + 1)
            lines.append(f"The reviews are on {shown(start)}, {shown(second)}, {shown(second + self.every)} and so on.")
        limits = spec.restrictions.get(model.elements(self.control)[0])
        if limits and limits.min_duration:
            lines.append(f"Keep each level for at least {limits.min_duration:g} {model.time_unit}".strip() + ",")
            lines[-1] += " so make no change within that time of the end."
        if others := [name for name in model.by_group(model.controls) if name != split_name(self.control)[0]]:
            lines.append(f"Keep {', '.join(map(model.label, others))} at the baseline.")
        summary = f"J is {self.objective:.6g}"
        if spec.scenarios:
            summary += f", as the {spec.scenarios.risk} of {len(spec.scenarios.samples)} scenarios"
            summary += f"; the constraints hold in {self.confidence:.1%} of them" * bool(spec.constraints)
        return "\n".join([*lines, summary + ".", *self.notes])


class _Search:
    """Judges candidates, as rows of shares of the thresholds' range, and remembers each run with its box."""

    def __init__(self, form: Canonical, rule: Rule) -> None:
        self._form, self._rule, self._policy = form, rule, Followed.of(form, rule)
        self._scenarios = form.problem.spec.scenarios or Scenarios(({},), (1.0,), 0.0)
        self._size = len(rule.thresholds)
        # For each scenario, a row for each run: the box's lower and upper ends, the cost and the breach.
        self._known = [np.empty((0, 2 * self._size + 2)) for _ in self._scenarios.weights]
        self.tried: dict[tuple[float, ...], tuple[float, float]] = {}
        constant = np.where(np.arange(self._size) < np.arange(self._size + 1)[:, None], -np.inf, np.inf)
        seen = Judge(form, self._policies(constant)).runs(SEARCH_TOL).seen
        if not (seen := seen[np.isfinite(seen)]).size:
            raise SolveError("The equations break down under each level. Check them with ocp.simulate.")
        self._lowest, self._highest = seen.min(), seen.max() + (np.ptp(seen) or 1.0) / 2
        is_positive = self._lowest >= 0 and seen.any()
        self.least = 0.0 if is_positive else -math.inf
        self._unit = (
            max(seen[seen > 0].min(), LEAST_SHARE * seen.max()) if is_positive else self._highest - self._lowest
        )

    def thresholds(self, shares: Array) -> Array:
        """Return rising thresholds: on a log scale where what is watched is positive; from always to never."""
        reach = math.asinh((self._highest - self._lowest) / self._unit)
        return np.sort(self._lowest + self._unit * np.sinh((1.02 * shares - 0.02).clip(0) * reach), axis=1)

    def _policies(self, thresholds: Array) -> list[Followed]:
        assert self._policy.rule is not None
        return [replace(self._policy, rule=(self._policy.rule[0], own)) for own in thresholds.tolist()]

    def outcomes(self, thresholds: Array) -> Array:
        """Return for each candidate its cost, and the relative breach at the confidence; 0 if that is reached."""
        found = np.stack([self._looked_up(known, thresholds)[:, -2:] for known in self._known], axis=1)
        if (missing := np.flatnonzero(np.isnan(found[..., 0]))).size:
            runs = Judge(self._form, self._policies(thresholds)).runs(SEARCH_TOL, missing)
            relative = relative_breaches(runs, self._policy.tol)
            results = np.nan_to_num([runs.objective, relative], nan=tuning.DIVERGED**2).T
            found.reshape(-1, 2)[missing] = results
            own, seen = thresholds[missing // len(self._known)][None], runs.seen[..., None]
            lower, upper = (
                np.where(seen < own, seen, -np.inf).max(axis=0),
                np.where(seen >= own, seen, np.inf).min(axis=0),
            )
            rows, owners = np.hstack([lower, upper, results]), missing % len(self._known)
            ran = runs.reasons == ""
            for number in np.unique(owners[ran]):
                fresh = np.unique(rows[(owners == number) & ran], axis=0)
                self._known[number] = np.vstack([self._known[number], fresh])
        costs, breaches = self._scenarios.measures(found[..., 0].T), at_confidence(self._scenarios, found[..., 1])
        self.tried |= zip(map(tuple, thresholds.tolist()), zip(breaches, costs, strict=True), strict=True)
        return np.array([costs, breaches])

    def _looked_up(self, known: Array, thresholds: Array) -> Array:
        """Return for each candidate the row of a scenario's run that serves it; NaN if there is none."""
        is_near = (known[:, : self._size] < thresholds.max(axis=0)) & (
            known[:, self._size : -2] >= thresholds.min(axis=0)
        )
        known = known[is_near.all(axis=1)]
        lower, upper = known[:, None, : self._size], known[:, None, self._size : -2]
        serves = np.vstack([((lower < thresholds) & (thresholds <= upper)).all(axis=2), np.ones(len(thresholds), bool)])
        return np.asarray(np.vstack([known, np.full(known.shape[1], np.nan)])[serves.argmax(axis=0)])

    def run(self) -> None:
        """Try candidates over the whole range, and evolve the best of them."""
        from scipy.optimize import differential_evolution
        from scipy.stats import qmc

        count = int(np.clip(FIRST_RUNS // len(self._known), LEAST_FIRST * self._size, MOST_FIRST))
        first = np.sort(qmc.Halton(self._size, rng=0).random(count), axis=1)
        first[: self._size + 1] = np.arange(self._size) >= np.arange(self._size + 1)[:, None]
        parts = np.array_split(first, 1 + count // (4 * MEMBERS_A_THRESHOLD))
        costs, breaches = np.hstack([self.outcomes(self.thresholds(part)) for part in parts])
        ceiling = 2 * np.abs(finite(costs[costs < tuning.DIVERGED**2])).max(initial=0) + 1
        bests: list[tuple[float, float]] = []

        def merits(shares: Array) -> Array:
            costs, breaches = self.outcomes(self.thresholds(shares.T))
            return np.where(breaches > 0, ceiling * (1 + breaches), costs)

        def has_settled(*_: object, **__: object) -> bool:
            bests.append(min(self.tried.values()))
            return len(bests) > PATIENCE and bests[-1 - PATIENCE] == bests[-1]

        differential_evolution(
            merits,
            [(0, 1)] * self._size,
            strategy="rand1bin",
            init=first[np.lexsort([costs, breaches])[: MEMBERS_A_THRESHOLD * self._size]],
            maxiter=MOST_GENERATIONS,
            mutation=(0.3, 0.8),
            recombination=0.9,
            tol=0,
            rng=0,
            callback=has_settled,
            polish=False,
            updating="deferred",
            vectorized=True,
        )

    def rounded(self, thresholds: Array) -> list[float]:
        """Return the roundest thresholds that lead to the same decisions in every scenario."""
        boxes = np.vstack([self._looked_up(known, thresholds[None]) for known in self._known])
        lower, upper = boxes[:, : self._size].max(axis=0), boxes[:, self._size : -2].min(axis=0)
        return sorted(map(_roundest, thresholds, lower, upper))


def _roundest(value: float, lower: float, upper: float) -> float:
    """Return the number with the fewest digits in the middle of a range around a value; either end may be infinite."""
    if np.isnan(lower + 0.0):
        return float(value)
    if math.isinf(lower):
        return min(0.0, float(math.floor(upper - abs(upper))))
    upper = lower + 2 * max(abs(lower), value - lower) if math.isinf(upper) else upper
    middle = (lower + upper) / 2
    candidates = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(number for number in candidates if abs(number - middle) <= 0.4 * (upper - lower))


def best_rule(
    problem: Problem, control: Any, watch: Any, levels: Sequence[float], every: float, *, time_limit: float = 120.0
) -> Rule:
    """Find the thresholds of a `Rule` that give the best J, within the problem's constraints and confidence.

    Parameters
    ----------
    problem : Problem
        With scenarios or without. A free horizon runs to its upper bound, and values to decide stay as stated.
    control, watch, levels, every
        As for `Rule`. They take the place of any hold or levels of `Problem.restrict`.
    time_limit : float
        Seconds after which the best rule so far is returned, with a warning.

    Returns
    -------
    Rule
        With its `objective` and `confidence`; its ``plot()`` shows the outcomes across the scenarios. The search covers
        all thresholds, but proves no optimum.

    Raises
    ------
    SolveError
        If no thresholds were found that meet the constraints.
    """
    form, seconds = to_canonical(rationed(as_problem(problem))), checks.positive(time_limit, "time_limit")
    require_objective(form)
    if not 2 <= np.size(levels) <= MOST_THRESHOLDS + 1:
        raise ModelError(f"A rule to search for needs from 2 to {MOST_THRESHOLDS + 1} levels, not {np.size(levels)}.")
    if problem.spec.periodic:
        raise ModelError("A rule needs a given initial state, which a periodic problem lacks.")
    rule = Rule(control, watch, np.zeros(np.size(levels) - 1), levels, every)
    warn_of_misplaced_estimates(problem.model.spec, problem.spec)
    with np.errstate(all="ignore"):
        search, is_finished = _Search(form, rule), False
        _warn_of_limits(problem, rule)
        with suppress(OutOfTimeError), limited_to(seconds):
            search.run()
            is_finished = True
        if not is_finished:
            warn(f"The search for thresholds was cut short after {seconds:g} s. Raise time_limit.", AccuracyWarning)
        return _confirmed(form, rule, search)


def _warn_of_limits(problem: Problem, rule: Rule) -> None:
    limits = problem.spec.restrictions.get(problem.model.spec.elements(rule.control)[0])
    if limits and (limits.max_rate or limits.max_switches is not None):
        warn(f"A rule does not keep to the max_rate or the max_switches of {rule.control!r}; only to its min_duration.")


def _confirmed(form: Canonical, rule: Rule, search: _Search) -> Rule:
    """Return the best candidate that holds up under tighter, checked runs."""
    scenarios = form.problem.spec.scenarios or Scenarios(({},), (1.0,), 0.0)
    distinct = {outcome: thresholds for thresholds, outcome in search.tried.items()}
    if not distinct:
        raise SolveError("No thresholds had been judged within the time limit. Raise time_limit.")
    shares = []
    for outcome in sorted(distinct)[:FINALISTS]:
        found = replace(rule, thresholds=search.rounded(np.array(distinct[outcome])))
        judged = Judge(form, [Followed.of(form, found)]).judgement()
        shares.append(share := round(float(np.dot(scenarios.weights, judged.met)), 12))
        if judged.met.all() or share >= (scenarios.confidence or math.inf) - WEIGHT_ROUNDING:
            stated = vars(found) | {"objective": form.sign * scenarios.measure(judged.runs.objective) + 0.0}
            notes = tuple(promise(form.problem, share))
            return BestRule(**stated | {"confidence": share}, problem=form.problem, notes=notes, least=search.least)
    reached = f" The closest meet them in {max(shares):.1%} of the scenarios." * (len(scenarios.samples) > 1)
    raise InfeasibleError(
        f"No thresholds were found that meet the constraints.{reached} Add a stronger level, review more often, or "
        "watch something that rises sooner."
    )
