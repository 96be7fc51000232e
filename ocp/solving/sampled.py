"""Solve for hundreds of scenarios in rounds: optimise for a few, judge the policy in all, and choose the few anew.

The first rounds are rough, and leave out any levels. They only find the scenarios that matter.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.errors import Doubt, SolveError
from ocp.modeling.policies import uncertain_constraints
from ocp.modeling.problem import Problem
from ocp.modeling.spec import ProblemSpec, Restriction
from ocp.numerics.deadline import OutOfTimeError, unlimited
from ocp.options import Options
from ocp.record import Record, Recorder
from ocp.results.many import ManyScenarios, are_many
from ocp.results.policies import Followed
from ocp.results.solution import Solution
from ocp.solving.failures import InfeasibleError, TimeLimitError
from ocp.solving.guess import GuessLike
from ocp.solving.programme import Selection
from ocp.solving.representatives import ROUGH_TOL
from ocp.solving.screening import can_screen, screened
from ocp.solving.starts import middle_policy

WHOLE_MEAN = 250  # up to so many scenarios, one programme takes them all if it is their mean under no constraint
ROUGH_ROUNDS, MOST_ROUNDS = 6, 24
RANKING_ROUNDS = 8  # after so many, a round whose policy breaches too often gives up no other scenarios
PATIENCE = 2  # rounds with a feasible policy but no gain
WEIGHING_ERROR = 1e-5  # relative: about what J loses when a few scenarios stand for the cost of all
FRUITLESS = 3  # infeasible programmes, each with other scenarios given up, after which the problem counts as that
LUCKY = 0.05  # the chance of drawing samples so kind that the bound on the next one's breach is wrong
LITTLE_PROMISE = 0.05  # a bound this far above the chance that was allowed is noted

Solve = Callable[[Problem, Options, GuessLike | None], Solution]

_UNSETTLED = "The choice of scenarios did not settle, so a better policy may exist. {}"
_WEIGHED = (
    "A few scenarios stood for the cost of all, so J may be {:.0e} from the optimum, though right for this policy."
)
_ONLY_SCREENED = (
    "These are the best values that a search by simulation in all the scenarios met. J is right for them, but no "
    "optimiser has confirmed them as an optimum."
)
_LOCAL = "The scenarios that are given up were chosen by a local search."


def is_sampled(problem: Problem) -> bool:
    """Tell whether a problem is solved for a few of its scenarios at a time."""
    if not (scenarios := problem.spec.scenarios) or not are_many(problem.spec):
        return False
    is_plain_mean = not (
        scenarios.confidence or scenarios.level or uncertain_constraints(problem.model.spec, problem.spec)
    )
    return len(scenarios.samples) > WHOLE_MEAN or not is_plain_mean


def promise(problem: Problem, confidence: float | None) -> list[str]:
    """Say if the scenarios are too few to promise much of the next one.

    If a policy breaches in k of n random samples and rests on one more, its chance of a breach is about Beta(k + 1,
    n - k) distributed (Campi and Garatti, J. Optim. Theory Appl. 148, 2011). More binding samples raise that.
    """
    from scipy.special import betaincinv

    if not (scenarios := problem.spec.scenarios) or not uncertain_constraints(problem.model.spec, problem.spec):
        return []
    count = len(scenarios.samples)
    breached = min(round(count * (1 - (confidence or 0))), count - 1)
    chance = betaincinv(breached + 1, count - breached, 1 - LUCKY)
    if chance < 1 - (scenarios.confidence or 1) + LITTLE_PROMISE:
        return []
    return [
        f"The constraints hold in {count - breached} of {count} scenario{'s' * (count > 1)}. If those are random "
        f"samples, they promise little about the next one, whose chance of a breach may be {chance:.0%} or more. Give "
        "with_scenarios hundreds of samples, and a confidence."
    ]


class Rounds:
    """One solve of a `form`. `solve` takes a problem with few scenarios."""

    def __init__(self, form: Canonical, options: Options, recorder: Recorder, solve: Solve) -> None:
        self._form, self._options, self._recorder, self._solve = form, options, recorder, solve
        self._selection = Selection(form, options)
        self._best: ManyScenarios | None = None
        self._rough: ManyScenarios | None = None  # the best feasible policy of the rough rounds
        self._screened: ManyScenarios | None = None  # the best feasible point of a search by simulation
        self._notes: list[str] = []
        self._costs: list[float] = []  # of the feasible policies of the last rounds
        self._is_exact = self._is_contested = False

    def solution(self, guess: GuessLike | None) -> Solution:
        """Return the best policy whose constraints hold in enough scenarios, or raise `SolveError`."""
        form, options, values = self._form, self._options, self._form.problem.model.values
        decided = {name: float(np.clip(values[name], *bounds)) for name, bounds in form.problem.spec.decided.items()}
        judged = ManyScenarios(form, Followed(middle_policy(form), True, decided))
        try:
            if guess is None and can_screen(form):
                judged = ManyScenarios(form, screened(form, judged.policy))
                self._screened, guess = judged if judged.is_feasible else None, judged.policy.decided
                self._recorder.add("search", "the decided values", "in all the scenarios", 0, judged.cost)
            elif options.tol < ROUGH_TOL or _has_levels(form.problem.spec):
                judged = self._run(judged, replace(options, tol=max(options.tol, ROUGH_TOL), strict=True), guess, True)
                # Where the first search met several optima, the scenarios that matter may favour another.
                guess = guess if self._is_contested else judged.programme
            self._run(judged, options, guess, False)
        except (OutOfTimeError, SolveError) as error:
            self._stopped(error)
        if (found := self._screened) and not (self._best and self._is_as_good(self._best, found)):
            notes = (Doubt(_ONLY_SCREENED), *self._notes)
            with unlimited():
                return self._finished(found.solution(), np.inf, notes, method="single-shooting", optimiser="search")
        if self._best is None:
            raise SolveError(f"No policy met the constraints in enough scenarios after {MOST_ROUNDS} rounds.")
        return self._whole(self._best)

    def _is_as_good(self, judged: ManyScenarios, other: ManyScenarios) -> bool:
        return judged.cost <= other.cost + max(2 * self._options.tol, WEIGHING_ERROR) * abs(other.cost)

    def _run(self, judged: ManyScenarios, options: Options, guess: GuessLike | None, is_rough: bool) -> ManyScenarios:
        """Go through rounds, and return the last policy."""
        waited, fruitless, has_settled = 0, 0, False
        for number in range(ROUGH_ROUNDS if is_rough else MOST_ROUNDS):
            changed = self._selection.update(judged, number < RANKING_ROUNDS or judged.is_feasible)
            if (has_settled and not changed) or waited >= PATIENCE + changed:
                return judged
            problem, last = self._selection.programme(judged, options.tol), judged.cost
            try:
                found = self._solve(_relaxed(problem) if is_rough else problem, options, guess)
            except InfeasibleError as error:
                judged, fruitless, has_settled = self._after(error, fruitless), fruitless + 1, False
                continue
            guess, judged = found.relaxed or found, self._judged(found)
            self._note(judged, "rough rounds" if is_rough else "rounds")
            allowed = options.tol * _size(found)
            agrees = abs(judged.cost - self._form.sign * found.objective) <= 2 * allowed
            self._is_exact = self._selection.costs.is_exact and agrees
            has_settled = self._is_exact or abs(last - judged.cost) <= allowed
            if judged.is_feasible and is_rough and not _has_levels(self._form.problem.spec):
                self._rough = min(self._rough or judged, judged, key=lambda item: item.cost)
            if judged.is_feasible and not is_rough:
                best = min(self._costs, default=np.inf)
                waited = 0 if judged.cost < best - max(allowed, WEIGHING_ERROR * _size(found)) else waited + 1
                self._best = judged if judged.cost < best else self._best
                self._costs.append(judged.cost)
                if self._screened and (self._is_as_good(judged, self._screened) or len(self._costs) >= PATIENCE):
                    return judged
        if not is_rough:
            self._notes.append(Doubt(_UNSETTLED.format(f"It took {MOST_ROUNDS} rounds.")))
        return judged

    def _note(self, judged: ManyScenarios, label: str) -> None:
        found = judged.programme
        assert found is not None
        self._is_contested |= len(found.record.optima) > 1
        self._recorder.iterations += int(found.stats["iterations"])
        outcome = f"for {len(found.scenarios)} of the scenarios; holds in {judged.met.sum()} of {len(judged)}"
        self._recorder.add("solve", label, outcome, 0, judged.cost)

    def _judged(self, found: Solution) -> ManyScenarios:
        judged = ManyScenarios(self._form, Followed.of(self._form, found))
        judged.programme = found
        return judged

    def _after(self, error: InfeasibleError, fruitless: int) -> ManyScenarios:
        """Return the policy that came closest, if by that one other scenarios would be given up."""
        if error.solution is None:
            raise error
        judged, before = self._judged(error.solution), self._selection.dropped
        self._selection.update(judged)
        if fruitless >= FRUITLESS or np.array_equal(before, self._selection.dropped):
            share = np.dot(judged.stated.weights, judged.met)
            message = f"{error} That policy meets the constraints in {share:.1%} of the scenarios."
            raise InfeasibleError(message, error.solution)
        return judged

    def _stopped(self, error: Exception) -> None:
        """Raise an error that carries a policy for all the scenarios; or note it, if there is a good one."""
        is_late = isinstance(error, OutOfTimeError | TimeLimitError)
        if self._screened or (self._best and not is_late):
            self._notes.append(Doubt(_UNSETTLED.format(str(error) or "The time limit ran out.")))
            return
        with unlimited():
            if is_late:
                message = "The time limit ran out before the choice of scenarios had settled. Raise time_limit."
                best = self._best or self._rough
                so_far = f" The best verified J so far is {self._form.sign * best.cost:.7g}." if best else ""
                raise TimeLimitError(message + so_far, best and self._whole(best)) from None
            assert isinstance(error, SolveError)
            if error.solution is not None and np.isfinite(error.solution.effort):
                judged = self._judged(error.solution)
                kind = type(error) if judged.is_feasible or isinstance(error, InfeasibleError) else SolveError
                raise kind(str(error), self._whole(judged)) from None
        raise error

    def _whole(self, judged: ManyScenarios) -> Solution:
        few = judged.programme
        assert few is not None
        with unlimited():
            found = judged.solution(few)
            relaxed = few.relaxed and self._judged(few.relaxed).solution(few.relaxed)
        if relaxed and not self._form.is_free:
            relaxed = replace(relaxed, extras=replace(relaxed.extras, baseline=found.extras.baseline))
        is_chosen = not judged.met.all()
        error, notes, options = found.error_estimate, list(self._notes), self._options
        if not (self._is_exact or few.relaxed):
            error = max(error, WEIGHING_ERROR, (min(self._costs[-2:], default=0) - judged.cost) / _size(few))
            if error > (options.tol if options.strict else tuning.CHATTERING_TOL):
                notes.append(Doubt(_WEIGHED.format(error)))
        return self._finished(found, error, (*few.notes, *notes, *[_LOCAL] * is_chosen), relaxed=relaxed)

    def _finished(self, found: Solution, error: float, notes: tuple[str, ...], **changes: Any) -> Solution:
        recorder = self._recorder
        stats = dict(found.stats) | {"tol": max(found.stats["tol"], self._options.tol)}
        stats |= {"seconds": recorder.seconds, "iterations": recorder.iterations}
        record = Record(tuple(recorder.steps), [found.objective])
        return replace(found, error_estimate=error, notes=notes, record=record, stats=stats, **changes)


def _size(solution: Solution) -> float:
    return max(abs(solution.objective), abs(solution.effort), abs(solution.peak or 0)) or 1.0


def _has_levels(spec: ProblemSpec) -> bool:
    return any(item.levels for item in spec.restrictions.values())


def _relaxed(problem: Problem) -> Problem:
    """Return a problem whose controls may take any value between their levels."""
    twin = copy.copy(problem)
    controls = twin.model.spec.controls
    for name, item in problem.spec.restrictions.items():
        if item.levels:
            allowed = [*item.levels, *[controls[name].baseline] * bool(controls[name].window)]
            controls[name] = replace(controls[name], lower=min(allowed), upper=max(allowed))
            twin.spec.restrictions[name] = Restriction(hold=item.hold)
    return twin
