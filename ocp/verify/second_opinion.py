"""Set other optimisers against a solution: reaching the same objective confirms it, and a better one refutes it."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.policies import Steps, restricted
from ocp.canonical.scenarios import scenario_forms
from ocp.direct.features.slots import steps_of
from ocp.direct.method import is_wasteful
from ocp.errors import Error, ModelWarning, SolveError
from ocp.indirect.sweep import NotSweepableError
from ocp.options import Options
from ocp.results.policies import policy_of, with_decisions_of
from ocp.results.solution import Solution
from ocp.simulation.candidate import GUESS
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.trajectory import integrate
from ocp.solving.lifting import TIE_BREAK, Lifting
from ocp.solving.solver import solved_with
from ocp.verify import evolution
from ocp.verify.enumeration import try_levels
from ocp.verify.findings import BETTER, INAPPLICABLE, UNCONFIRMED, UNCONVERGED
from ocp.verify.ledger import Ledger
from ocp.verify.policies import kept_restrictions

LEAST_SECONDS, TIMES_THE_SOLVE = 3.0, 3  # the whole check takes at most the first, plus so many times the solve's
RESERVED_SECONDS, RESERVED_SHARE = 0.5, 0.05  # of that, for a method to stop in and for its answer to be compared
FIRST_SHARE = 0.55  # of the time that is left: what a method gets if another comes after it
HINT_SHARE = 0.35  # the same for a solve from the solution itself
SOLVE_SECONDS = 60.0  # for the solve that a policy from elsewhere is set against
MOST_SWEEPS = 1200  # a sweep that needs more is not converging quickly
DIRECT_TOL, LARGE_TOL = 1e-5, 1e-3  # of the other direct scheme; and of that for a large model
SEED = 1  # of the starts, which the solver's own seed 0 does not share

_SHOWS = {
    "sweep": "The sweep reached the same J from Pontryagin's conditions, on a mesh of its own.",
    "direct": "{} reached the same J from other starts, on another discretisation.",
    "large": (
        "Single shooting reached the same J from other starts, on a mesh of its own. No other scheme is affordable at "
        "this size, so that is weaker evidence."
    ),
    "evolution": "Differential evolution reached the same J by simulation, over the whole range of {}.",
    "enumeration": "Enumeration found none better among all {:,} policies on the levels: this is the global optimum.",
    "slots": "None is better among all {:,} policies on the levels, with all else as it is.",
    "neighbourhood": (
        "None is better among the {:,} policies on the levels that differ in one or two periods, or by the shift of a "
        "block. That shows a local optimum, and no more."
    ),
}


def allowed_seconds(solve_seconds: float) -> float:
    """Return how long the other methods may work on the check of a solve that took so long."""
    return (1 - RESERVED_SHARE) * (LEAST_SECONDS + TIMES_THE_SOLVE * solve_seconds) - RESERVED_SECONDS


class SecondOpinion:
    """The other optimisers' answers, against a solution whose re-simulated `objective` is in the minimising sense.

    Attributes
    ----------
    other : Solution or None
        A better policy, if one was found; else the answer that confirmed the solution, or the best of the rest.
    method : str or None
        The name of the method that confirmed it.
    is_bettered : bool
    """

    def __init__(self, form: Canonical, solution: Solution, tol: float, ledger: Ledger, limit: float | None) -> None:
        self._form, self._solution, self._tol, self._ledger, self._limit = form, solution, tol, ledger, limit
        self._started, self._solve_seconds = time.perf_counter(), solution.stats.get("seconds", 0.0)
        self._levels = {index: item for index, item in restricted(form).items() if item.levels}
        self._own: Solution | SolveError | None = None
        self.objective = form.sign * solution.objective
        self.size = max(abs(solution.objective), abs(solution.effort), abs(solution.peak or 0)) or 1.0
        self.other: Solution | None = None
        self.method: str | None = None
        self.is_bettered = False
        self._hints_outcome = "a solve from this policy gains nothing"

    def own_solve(self) -> Solution:
        """Return what the solver makes of the problem, or raise its `SolveError`.

        For a policy that was only simulated, this is the solve whose time sets that of the check.
        """
        if self._own is None:
            started, is_simulation = time.perf_counter(), self._solution.method == "simulation"
            try:
                seconds = SOLVE_SECONDS if is_simulation else FIRST_SHARE * self._seconds_left()
                self._own = self._solved(self._options("auto", self._tol), seconds)
            except SolveError as error:
                self._own = error
            if is_simulation:
                self._solve_seconds = time.perf_counter() - started
        if isinstance(self._own, SolveError):
            raise self._own
        return self._own

    def _was_searched(self) -> bool:
        """Tell whether the solution comes from a search for other optima, and not from a guess or a single start."""
        starts = {step.start for step in self._solution.record.steps if step.stage == "search"}
        return len(starts - {GUESS}) >= tuning.AGREEING_STARTS

    def gather(self, singular: list[str]) -> None:
        """Try the methods in turn until one decides. The sweep is left out if some controls have `singular` arcs."""
        ledger = self._ledger
        is_local = not self._was_searched()
        if self._own is not None or self._solution.method == "simulation" or not ledger.is_sound:
            self._attempt("a new solve", self._solve_anew, 0)
        elif is_local:  # made now, while there is time for it, but an independent method speaks first
            with suppress(SolveError):
                self.own_solve()
        if ledger.raised_hints and not self.is_bettered:
            self._follow_hints()
        methods = [] if self.is_bettered else list(self._methods(singular))
        deadline = time.perf_counter() + (self._limit or self._seconds_left())
        for number, (label, run) in enumerate(methods, 1):
            left = deadline - time.perf_counter()
            self._attempt(label, run, left * (FIRST_SHARE if number < len(methods) else 1))
            if self.method or self.is_bettered or (self.other and not ledger.is_sound):
                break
        if is_local and not self.is_bettered:
            self._attempt("a new solve", self._solve_anew, 0)
        if not self.is_bettered:
            ledger.set_hints_aside(self._hints_outcome)

    def _seconds_left(self) -> float:
        return allowed_seconds(self._solve_seconds) - (time.perf_counter() - self._started)

    def _methods(self, singular: list[str]) -> Iterator[tuple[str, Callable[[float], None]]]:
        """Yield the methods that may apply, each with its label."""
        form, solution, skipped = self._form, self._solution, self._ledger.skipped
        if solution.method == "sweep":
            yield "direct method", lambda seconds: self._direct("direct method", "auto", seconds)
            return
        if singular:
            skipped["sweep"] = (
                f"{INAPPLICABLE}: the sweep cannot treat the singular or constrained arc of {singular[0]!r}."
            )
        else:
            yield "sweep", self._sweep
        steps = {
            index: steps_of(with_decisions_of(form, solution), index, policy_of(form, solution))
            for index in self._levels
        }
        if self._levels and form.holds[list(self._levels)].all():
            yield "policies on the levels", self._enumerate
        if self._levels:  # neither neighbours nor other switch times show whether another order of levels is better
            yield "a new solve", self._solve_anew
        if lifting := self._evolvable(steps):
            yield evolution.NAME, lambda seconds: self._evolve(lifting, seconds)
        if not self._levels:
            scheme = "collocation" if solution.method in ("shooting", "simulation") else "shooting"
            large = solution.method != "collocation" and is_wasteful(Lifting(form, self._tol).form)
            scheme = "single-shooting" if large and solution.method in ("single-shooting", "simulation") else scheme
            yield scheme, lambda seconds: self._direct(scheme, scheme, seconds)

    def _evolvable(self, steps: dict[int, Steps]) -> Lifting | None:
        """Return the lifting in which a few values, and no control, are left to choose; if there is one.

        An orbit takes too many runs for the many generations that this needs.
        """
        lifting = Lifting(self._form, self._tol, steps)
        few = len(lifting.unlifted.statics) <= evolution.MOST_VALUES and not self._form.problem.spec.periodic
        return lifting if few and lifting.has_box and not lifting.has_free_controls else None

    def _attempt(self, label: str, run: Callable[[float], None], seconds: float) -> None:
        try:
            run(seconds)
        except NotSweepableError as error:
            self._ledger.skipped[label] = f"{INAPPLICABLE}: the sweep cannot treat {error.feature}."
        except Error as error:
            kind = UNCONVERGED if isinstance(error, SolveError) else INAPPLICABLE
            self._ledger.skipped[label] = f"{kind}: {error}"

    def _options(self, method: str, tol: float) -> Options:
        """At the default tolerance, the constraints hold to that, and a method may fall back on a looser one in J."""
        return Options(method, tol, self._tol != tuning.DEFAULT_TOL, hold=self._solution.hold)

    def _solved(self, options: Options, seconds: float, guess: Solution | None = None) -> Solution:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            return solved_with(self._form.problem, options, max(seconds, 1e-3), guess)

    def _solve_anew(self, _: float) -> None:
        self._refute(self.own_solve(), "the direct solution's")

    def _sweep(self, seconds: float) -> None:
        binds = any(self._solution.multipliers.values()) and bool(self._form.stated_path or self._form.terminal.rows)
        options = self._options("sweep", tuning.DEFAULT_TOL if binds else self._tol)
        other = self._solved(replace(options, strict=options.strict and not binds, most_sweeps=MOST_SWEEPS), seconds)
        if self._gain(other) > 2 * other.stats["tol"] > 2 * self._tol:  # it meets the constraints too loosely to refute
            other = self._solved(self._options("auto", self._tol), max(self._seconds_left(), seconds), other)
            self._refute(other, "that of a solve from the sweep's answer")
        else:
            self._judge("sweep", "sweep", other, _SHOWS["sweep"])

    def _direct(self, label: str, scheme: str, seconds: float) -> None:
        tol = (
            self._tol if scheme == "auto" else max(self._tol, LARGE_TOL if scheme == "single-shooting" else DIRECT_TOL)
        )
        options = replace(self._options(scheme, tol), seed=SEED)
        try:
            other = self._solved(options, seconds)
        except SolveError as error:
            # The best policy that it met is evidence all the same, if that is as good.
            met = self._admissible(error.solution)
            if met is None or not self._gain(met) > -2 * max(tol, tuning.CHATTERING_TOL):
                raise
            other = replace(met, method=scheme, stats=dict(met.stats) | {"tol": max(tol, tuning.CHATTERING_TOL)})
        shows = _SHOWS["large" if other.method == self._solution.method == "single-shooting" else "direct"]
        self._judge(label, other.method, other, shows.format(other.method.capitalize()))

    def _evolve(self, lifting: Lifting, seconds: float) -> None:
        other = evolution.evolve(lifting, self.objective, self.size, seconds)
        if other is None or other.violations:
            raise SolveError("it found no policy that meets the constraints.")
        what = "the switch times, with the levels in the solution's order" if self._levels else "the decided values"
        self._judge(evolution.NAME, evolution.NAME, other, _SHOWS["evolution"].format(what))

    def _enumerate(self, seconds: float) -> None:
        form, tried = self._form, try_levels(self._form, self._solution, seconds)
        alone = len(self._levels) == form.nu and form.holds.all() and not form.statics
        if tried.best and tried.finished and alone and not tried.neighbours:
            self._judge("enumeration", "enumeration", tried.best, _SHOWS["enumeration"].format(tried.count))
        elif tried.best:
            self._refute(tried.best, "that of other policies on the levels")
            if tried.finished and not self.is_bettered and self._ledger.is_sound:
                self._ledger.notes.append(_SHOWS["neighbourhood" if tried.neighbours else "slots"].format(tried.count))
        if not tried.finished:
            raise SolveError(f"the time ran out after {tried.count:,} policies.")

    def _follow_hints(self) -> None:
        """Solve from the solution itself, to see whether the residuals in its conditions are worth anything."""
        other: Solution | None
        try:
            other = self._solved(self._options("auto", self._tol), HINT_SHARE * self._seconds_left(), self._solution)
        except SolveError as error:
            self._hints_outcome = "a solve from this policy, which did not finish, met none that is better"
            met = self._admissible(error.solution)
            other = met and replace(met, method="single-shooting", optimiser="search")
        if other is not None and not other.violations:
            self._refute(other, "that of a solve from it")

    def _admissible(self, met: Solution | None) -> Solution | None:
        """Return the policy of an unfinished solve only if it keeps to every limit; its levels and rates may not."""
        if met is None or met.violations:
            return None
        kept = kept_restrictions(self._form, met, self._tol) if restricted(self._form) else None
        return met if kept is None or kept.passed else None

    def _gain(self, other: Solution) -> float:
        """Return by how much another policy is better, relatively."""
        return (self.objective - self._form.sign * other.objective) / self.size

    def _leeway(self, policy: Solution, other: Solution) -> float:
        """Return what a policy's slight breaches are worth in J, relatively, by either one's shadow prices."""
        prices, worth = dict(self._solution.multipliers) | dict(other.multipliers), 0.0
        for number, form in enumerate(scenario_forms(self._form) if any(prices.values()) else ()):
            form = with_decisions_of(form, policy, number)
            run = integrate(form, policy_of(form, policy), tuning.CHECKING_RTOL)
            violations = Feasibility(form, run).violations
            worth = max(worth, sum(abs(prices.get(item.row.name, 0)) * item.amount for item in violations))
        return worth / self.size

    def _is_better(self, other: Solution) -> tuple[bool, float]:
        """Tell whether a policy refutes the solution, and return the gain that would."""
        allowed = (2 + TIE_BREAK * bool(self._form.peak.numel())) * self._tol
        if (gain := self._gain(other)) > allowed:
            allowed += self._leeway(other, other)
        return gain > allowed, allowed

    def _refute(self, other: Solution, whose: str) -> None:
        """Test a policy that can only show the solution to be worse."""
        self.is_bettered, allowed = self._is_better(other)
        self._ledger.add(f"objective no worse than {whose}", max(self._gain(other), 0), allowed)
        if self.is_bettered or (self.other is None and not self._ledger.is_sound):
            self.other = other
        if self.is_bettered:
            self.method = None
            self._note_better(other, "the latter")

    def _judge(self, label: str, name: str, other: Solution, shows: str) -> None:
        """Test the answer of an independent method, which may confirm the solution or refute it."""
        gain, tol, ledger = self._gain(other), max(self._tol, other.stats["tol"]), self._ledger
        # A sweep that worked to a looser tolerance meets the constraints only to that, so its gain refutes nothing.
        better, allowed = self._is_better(other) if other.stats["tol"] <= self._tol or name != "sweep" else (False, 0)
        if not better:
            allowed = max(allowed, 2 * tol)
            allowed += self._leeway(self._solution, other) if -gain > allowed else 0
        if better or self.other is None or gain > self._gain(self.other) or -gain <= allowed:
            self.other = other
        if -gain > allowed:
            ledger.skipped[label] = f"{UNCONFIRMED}: it stopped at a worse J, {other.objective:.9g}."
            return
        ledger.add(f"{label}: objective", abs(gain), allowed)
        if better:
            self.is_bettered = True
            self._note_better(other, f"the {label}'s answer")
            return
        self.method = name
        looser = f" It worked to a tolerance of {tol:g}, so the two are compared to that." if tol > self._tol else ""
        ledger.notes.append(shows + looser)

    def _note_better(self, other: Solution, better: str) -> None:
        ledger = self._ledger
        is_local_optimum = bool(ledger.hints) and not ledger.raised_hints and self._solution.method != "simulation"
        opening = BETTER[is_local_optimum]
        ledger.notes.insert(
            0,
            f"{opening}: J = {self._form.sign * self.objective:.9g} here and {other.objective:.9g} there; {better} is "
            f"better by {100 * self._gain(other):.2g}%. It is check.other; pass that as guess= to start from it.",
        )
