"""One run of the solver: search, solve, refine, verify."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from ocp import tuning
from ocp.canonical.closest import without_cost
from ocp.canonical.decisions import deciding
from ocp.canonical.form import Canonical
from ocp.errors import SolveError
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.feasibility import Violation
from ocp.simulation.maxima import simulated_start
from ocp.simulation.trajectory import BreakdownError, integrate
from ocp.simulation.verification import Answer, AttemptError
from ocp.solving.box_search import BoxSearch
from ocp.solving.failures import Failures, feasible_trajectory
from ocp.solving.guess import UserGuess
from ocp.solving.lifting import Lifting
from ocp.solving.search import Descend, Search, same_optimum
from ocp.solving.starts import doing_nothing, policies, standing_still, starts

TIED = 2e-5  # two rough solves this close have found one optimum, however their singular arcs wiggle
MOST_RIVALS, MOST_ATTEMPTS = 4, 3  # candidates that are solved roughly at a time, and that are refined
CLOSEST_STARTS = 6  # from which a feasible policy is sought before a problem is called infeasible
CLEARLY_BREACHED = 1e-2  # a coarse mesh alone cannot explain a relative breach this large
BREAKDOWN_RTOL = 1e-4  # of a simulation that has only to get to the end
CONFIRMING_SHARE = 0.1  # of the constraints' tolerance: that to which a point of the box is confirmed
CLEARLY_INFEASIBLE = 10  # times the tolerance: enough, once every attempt has failed too

_LOST = "A better optimum may exist: a start that promised J of about {:.4g} could not be solved, since {}."


class Attempt(Protocol):
    """A method at work on one candidate."""

    @property
    def candidate(self) -> Candidate:
        """Its latest answer, not yet verified."""

    def solve_roughly(self) -> Candidate:
        """Solve well enough to rank this optimum against others."""

    def refine(self) -> Answer:
        """Return a verified answer, or raise `AttemptError`."""


class Method(Protocol):
    """A way to solve: direct, or by the sweep. Only one that `finds_closest` can call a problem infeasible."""

    finds_closest: bool

    def descent(self, form: Canonical, starts: Sequence[Start], recorder: Recorder) -> Descend:
        """Return the function that takes a start to a coarse local optimum."""

    def attempt(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> Attempt:
        """Begin to solve from a candidate."""

    def resume(self, form: Canonical, first: Answer, last: Answer, recorder: Recorder) -> Answer:
        """Solve from earlier answers for other values."""

    def closest(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> tuple[Candidate, list[Violation]]:
        """Return the policy near a candidate that comes closest to the constraints, and what it still breaches."""


def _coincide(first: Candidate, second: Candidate) -> bool:
    return same_optimum(first, second) or abs(first.objective - second.objective) < TIED * first.size


class Run:
    """One solve.

    Attributes
    ----------
    form : Canonical
        The lifted form.
    answer : Answer or None
        The best verified answer so far.
    optima : list of Candidate
        The latest account of each local optimum that the search found.
    contested : bool
        As for `Search`.
    """

    def __init__(self, lifting: Lifting, method: Method, options: Options, recorder: Recorder) -> None:
        self._lifting, self.form, self.method = lifting, lifting.form, method
        self._options, self._recorder = options, recorder
        self._errors = Failures(lifting, options, recorder)
        self.answer: Answer | None = None
        self.contested = False
        self.optima: list[Candidate] = []
        self._searches: list[Search] = []
        self._boxes: list[BoxSearch] = []
        self._starts: list[Start] = []
        self._least_size = 0.0
        self.attempts: list[Attempt] = []
        self.failures: list[AttemptError] = []
        self._lost: list[tuple[Candidate, AttemptError]] = []

    def go_on(self, resume: Callable[[Recorder], Answer]) -> None:
        """Try for an answer from an earlier one, for other values or another time."""
        try:
            self.answer = resume(self._recorder)
        except AttemptError as failure:
            self._recorder.add("solve", "the last answer", str(failure))

    def search_and_solve(self, guess: UserGuess | None) -> Answer:
        """Return the best answer that holds up, or raise `SolveError`."""
        lifting, form, number = self._lifting, self.form, self._options.starts
        own = [] if guess is None else [lifting.start(guess.start(lifting.relaxed), guess.values)]
        searching = guess is None or number is not None
        listed = own + (
            self._listed(number or tuning.DEFAULT_STARTS) if searching else starts(lifting, tuning.AGREEING_STARTS)
        )
        self._starts = listed[: len(own) + tuning.AGREEING_STARTS]
        descend = self.method.descent(form, listed, self._recorder)
        self._least_size = descend.least_size
        if guess is not None and lifting.is_plain and guess.has_states(form):
            self._finish([guess.candidate(form, descend.least_size)])
        if self.answer is None or searching:
            # The box's starts were chosen to differ, so the agreement of a few says nothing of the others.
            exhaustive = number is not None or lifting.has_box
            self._search(descend, listed[:number] if searching else own, exhaustive)
        if self.answer is None and not searching:
            self._search(descend, self._listed(tuning.DEFAULT_STARTS), exhaustive=lifting.has_box)
        unbounded = any(failure.kind == "unbounded" for failure in self.failures)
        slow_to_fail = self.failures and (self._options.method == "sweep" or descend.brief)
        if self.answer is None and not (unbounded or slow_to_fail):
            # Single shooting needs a policy under which the equations can be integrated. Multiple shooting does not.
            self._finish([replace(standing_still(form), least_size=descend.least_size)])
        if self.answer is None:
            raise self._failure(listed)
        if self._boxes and lifting.has_free_controls and not form.is_free:
            self._search_box_again(descend)
        self._require_best([start.controls for start in own if not form.decided])
        return self.answer

    @property
    def has_searched_box(self) -> bool:
        """Whether the decided values were searched by simulation."""
        return bool(self._boxes)

    def _listed(self, number: int) -> list[Start]:
        """Return so many starts or, if there are decided values, the best points of a search of their box."""
        lifting, seed = self._lifting, self._options.seed
        if not lifting.has_box:
            return starts(lifting, number, seed)
        tried = policies(lifting, number if lifting.has_free_controls else 1, seed)
        self._boxes.append(BoxSearch(lifting, tried, self._recorder, seed))
        return self._boxes[-1].starts()

    def _search_box_again(self, descend: Descend) -> None:
        """Search the box under the answer's controls, which may suit other values better than any start's did."""
        assert self.answer is not None
        answer, found = self.answer, self.answer.trajectory
        controls = self._lifting.stated_controls(answer.statics, found.states, found.controls)
        self._boxes.append(box := BoxSearch(self._lifting, [controls], self._recorder, self._options.seed))
        if better := box.best_feasible(found.objective - tuning.ROUGH_ERROR * answer.size, tuning.DEFAULT_TOL):
            self._search(descend, [better], exhaustive=True, retry=False)

    def _best_points(self, below: float = np.inf) -> list[Candidate]:
        """Return the best feasible point of each search of the box, if its objective is `below` that."""
        found = []
        for box in self._boxes:
            if start := box.best_feasible(below, CONFIRMING_SHARE * self._options.feasibility):
                with suppress(BreakdownError):  # it is then no policy to fall back on
                    found.append(simulated_start(self.form, start, self._options.rtol, self._least_size))
        # The box knows no limit on a control's rate, so a point may lose its feasibility in keeping to one.
        return [item for item in found if item.violation <= self._options.feasibility]

    def _failure(self, listed: Sequence[Start]) -> SolveError:
        breakdown = self._breakdown(listed)
        error = self._errors.explanation(self.failures, breakdown)
        kinds = {failure.kind for failure in self.failures}
        if "unbounded" not in kinds and (points := self._best_points()):
            return self._errors.with_best_policy(error, [*points, *self._met()])
        if breakdown or not kinds <= {"optimiser", "tolerance"} or self._options.intervals:
            return error
        return self._errors.with_best_policy(error, self._met())

    def polish(self, guess: UserGuess) -> Answer:
        """Return the answer that a guess leads to, with no other start, or raise `SolveError`."""
        start = self._lifting.start(guess.start(self._lifting.relaxed), guess.values)
        own = [replace(start, is_optimised=not self._lifting.has_free_controls)]
        self._search(self.method.descent(self.form, own, self._recorder), own, exhaustive=True, retry=False)
        if self.answer is None:
            raise self._errors.explanation(self.failures, "")
        return self.answer

    def out_of_time(self, limit: float) -> SolveError:
        """Return the error for a run that the time `limit` has cut short, with the best policy that it has met."""
        return self._errors.out_of_time(limit, self._met(), [*self._starts, doing_nothing(self._lifting)])

    def _met(self) -> list[Candidate]:
        """Return what was `seen`, the answer so far, and what any search has met that may be the best."""
        met = self.seen()
        if answer := self.answer:
            met.append(replace(Candidate.of("", answer.trajectory), error=answer.error, statics=answer.statics))
        for search in self._searches:
            met += search.optima + ([search.best_feasible] if search.best_feasible else [])
        return met

    def seen(self) -> list[Candidate]:
        """Return every policy that has been met, as last accounted for."""
        return [*self.optima, *(attempt.candidate for attempt in self.attempts if attempt.candidate.consistent)]

    def doubts(self) -> list[str]:
        """Return a note if an attempt failed that had promised to beat the answer."""
        assert self.answer is not None
        for candidate, failure in sorted(self._lost, key=lambda pair: pair[0].objective):
            error = float(np.clip(candidate.error, tuning.ROUGH_ERROR, tuning.COARSE_ERROR))
            if candidate.objective + error * candidate.size < self.answer.trajectory.objective:
                return [_LOST.format(self.form.sign * candidate.objective, failure)]
        return []

    def objectives(self) -> list[float]:
        """Return the objective of the answer, and those of the worse optima that are distinct from it."""
        assert self.answer is not None
        latest = {candidate.name: candidate for candidate in self.seen() if candidate.is_feasible}
        found = [self.answer.trajectory.objective]
        for candidate in sorted(latest.values(), key=lambda candidate: candidate.objective):
            margin = tuning.COARSE_ERROR if np.isinf(candidate.error) else tuning.SAME_OBJECTIVE
            if candidate.objective > found[-1] + margin * candidate.size:
                found.append(candidate.objective)
        return found

    def _search(self, descend: Descend, listed: Sequence[Start], exhaustive: bool, retry: bool = True) -> None:
        self._searches.append(search := Search(self.form, descend, listed, self._recorder, exhaustive))
        found = search.run()
        self.contested = search.contested
        if found and found[0].is_feasible:
            self._errors.refuse_unbounded(found[0])
            found = [candidate for candidate in found if candidate.is_feasible]
            found = [candidate for candidate in found if not self._lifting.is_disease_free(candidate)] or found
        elif not (retry and self.method.finds_closest):
            found = found[:1]
        elif found and self.answer is None:
            # The cost may have drawn every start away from the policies that are feasible.
            listed = starts(self._lifting, CLOSEST_STARTS)
            descend = self.method.descent(without_cost(self.form), listed, self._recorder)
            listed = [replace(start, name=f"{start.name}, at no cost") for start in listed]
            others = Search(self.form, descend, listed, self._recorder).run()
            nearest = [found[0]]
            if others:
                nearest.append(replace(others[0], size=found[0].size, least_size=found[0].least_size, multipliers=None))
            found = self._restore_feasibility(sorted(nearest, key=lambda candidate: candidate.violation))
        else:
            return
        self.optima += found
        if descend.brief and found and not found[0].violation:
            # Attempts are dear here. Should the best fail, it is still feasible, and a far worse one is no answer.
            worst = found[0].objective + tuning.COARSE_ERROR * found[0].size
            found, retry = [candidate for candidate in found if candidate.objective < worst], False
        self._finish(found)
        if self.answer is None and found and retry:
            self._restore_feasibility(found[:1], CLEARLY_INFEASIBLE * self._options.feasibility)

    def _restore_feasibility(self, candidates: list[Candidate], allowed: float = CLEARLY_BREACHED) -> list[Candidate]:
        """Return a policy near the candidates that meets the constraints. If there is none, say so."""
        if points := self._best_points():
            return points
        closest = []
        for candidate in candidates if self.form.problem.spec.constraints or self.form.path else ():
            with suppress(AttemptError):
                closest.append(found := self.method.closest(self.form, candidate, self._recorder))
                if found[0].violation <= allowed or not found[1]:
                    return [found[0]]
        if closest:
            candidate, violations = min(closest, key=lambda found: found[0].violation)
            raise self._errors.infeasible(candidate, violations)
        return candidates

    def _finish(self, candidates: list[Candidate]) -> None:
        """Solve roughly from each candidate that may be the best, and refine the best of those."""
        waiting = list(candidates)
        solved: list[Attempt] = []
        for _ in range(MOST_ATTEMPTS):
            while waiting and len(solved) < MOST_RIVALS and self._may_win(waiting[0], tuning.COARSE_ERROR, solved):
                self.attempts.append(attempt := self.method.attempt(self.form, waiting.pop(0), self._recorder))
                with self._noting_failure(attempt):
                    attempt.solve_roughly()
                    twin = next((other for other in solved if _coincide(attempt.candidate, other.candidate)), None)
                    solved.append(attempt)
                    if twin is not None:  # the starts differed only in how far they had got
                        solved.remove(max(attempt, twin, key=lambda item: item.candidate.objective))
                        waiting = []
            solved.sort(key=lambda attempt: attempt.candidate.objective)
            if not solved or not self._may_win(solved[0].candidate, -tuning.ROUGH_ERROR, []):
                return
            with self._noting_failure(attempt := solved.pop(0)):
                answer = attempt.refine()
                solved = [other for other in solved if not _coincide(other.candidate, attempt.candidate)]
                self._errors.refuse_unbounded(attempt.candidate)
                if self.answer is None or answer.trajectory.objective < self.answer.trajectory.objective:
                    self.answer = answer

    def _may_win(self, candidate: Candidate, error: float, solved: list[Attempt]) -> bool:
        """Tell whether a candidate, were it better by a relative `error`, would beat all that has been solved."""
        known = [attempt.candidate.objective for attempt in solved]
        known += [self.answer.trajectory.objective] if self.answer else []
        return not known or candidate.objective - error * candidate.size < min(known)

    @contextmanager
    def _noting_failure(self, attempt: Attempt) -> Iterator[None]:
        promised = attempt.candidate
        try:
            yield
        except AttemptError as failure:
            self._recorder.add("solve", attempt.candidate.name, f"failed: {failure}")
            self.failures.append(failure)
            if promised.consistent and promised.is_feasible:
                self._lost.append((promised, failure))

    def _breakdown(self, listed: Sequence[Start]) -> str:
        """Return why the equations cannot be integrated under one of the first starts, if that is so."""
        try:
            for start in listed[: tuning.AGREEING_STARTS]:
                integrate(self.form, start.controls, BREAKDOWN_RTOL, dense=False)
        except BreakdownError as error:
            return str(error)
        return ""

    def _require_best(self, given: list[Curve]) -> None:
        """Refuse an answer that is worse than a feasible policy which the solve has seen."""
        assert self.answer is not None
        reached, options = self.answer.trajectory.objective, self._options
        seen = self.seen()
        allowed = max(self.answer.tol, self.answer.error) * max([self.answer.size, *(item.size for item in seen[:1])])
        allowed += self.answer.leeway
        better = [item for item in seen if item.objective < reached - max(allowed, tuning.ROUGH_ERROR * item.size)]
        better += self._best_points(reached - 2 * allowed)
        for controls, statics in [*((item.controls, item.statics) for item in better), *((own, None) for own in given)]:
            trajectory = feasible_trajectory(deciding(self.form, statics), controls, options)
            if trajectory is not None and trajectory.objective < reached - 2 * allowed:
                start = replace(Candidate.of("a better policy", trajectory, self._least_size), statics=statics)
                self._finish([start])
                if trajectory.objective < self.answer.trajectory.objective - 2 * allowed:
                    raise self._errors.with_best_policy(self._errors.not_the_best(self.answer, start), [start])
