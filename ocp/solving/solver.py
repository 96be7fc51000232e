"""The entry points for solving: `solve` and `Solver`."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical import memory
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import require_objective, to_canonical, with_values
from ocp.canonical.policies import Steps
from ocp.canonical.scenarios import scenario_forms
from ocp.direct.features.decided_values import DecidingMethod
from ocp.direct.method import DirectMethod
from ocp.direct.multiple.ipopt import check_ipopt_options
from ocp.errors import AccuracyWarning, Doubt, ModelError, ModelWarning, SolveError, unknown_name
from ocp.indirect.sweep import NotSweepableError, SweepMethod
from ocp.modeling import checks, policies, slips
from ocp.modeling.estimated import warn_of_misplaced_estimates
from ocp.modeling.problem import Problem
from ocp.modeling.rationing import emptied_groups
from ocp.modeling.spec import Scenarios
from ocp.numerics.deadline import OutOfTimeError, limited_to, unlimited
from ocp.options import Options
from ocp.record import Recorder
from ocp.results.aftermath import horizon_cautions
from ocp.results.solution import Solution
from ocp.simulation.verification import Answer
from ocp.solving.failures import UnconvergedError, refuse_breach_at_start
from ocp.solving.guess import GuessLike, UserGuess
from ocp.solving.levels import on_levels
from ocp.solving.lifting import Lifting
from ocp.solving.run import Method, Run
from ocp.solving.sampled import Rounds, is_sampled, promise
from ocp.solving.search import are_unlike

DEFAULT_TIME_LIMIT = 120.0  # seconds
METHODS = ("auto", "shooting", "collocation", "single-shooting", "sweep")
FAR_VALUE = 0.5  # a re-solve searches again if a value has changed by more than this share

_ONLY_SEARCHED = (
    "This is not an optimum, and may be far from one: it is the best feasible policy that the solve met. Its J is "
    "right for it. Pass tol= to get an error instead. What failed: {}"
)
_ONLY_SIMULATED = (
    "This is the best feasible policy that a search by simulation met. Its J is right for it, but no optimiser has "
    "confirmed it as an optimum. What failed: {}"
)


class Solver:
    """Builds a problem once, and solves it again from its last answer when values change.

    It takes the arguments of `solve`, and a snapshot of the problem. Use one solver in one thread at a time.
    """

    def __init__(
        self,
        problem: Problem,
        method: str = "auto",
        tol: float | None = None,
        intervals: int | None = None,
        hold: float | None = None,
        guess: GuessLike | None = None,
        *,
        time_limit: float = DEFAULT_TIME_LIMIT,
        starts: int | None = None,
        verbose: bool = False,
        ipopt: Mapping[str, Any] | None = None,
    ) -> None:
        options = _checked_options(method, tol, intervals, hold, starts, ipopt)
        self._prepare(problem, options, guess, checks.positive(time_limit, "time_limit"), verbose)

    def _prepare(
        self, problem: Problem, options: Options, guess: GuessLike | None, time_limit: float, verbose: bool
    ) -> None:
        started = time.perf_counter()
        self._options, self._time_limit, self._verbose = options, time_limit, verbose
        self._form = self._lowered(problem)
        require_objective(self._form)
        policies.require_possible_pulses(problem.model.spec, problem.spec)
        policies.require_possible_restrictions(problem.model.spec, problem.spec, options.hold)
        self._is_sampled = is_sampled(problem)
        # Of many scenarios, a programme has only a few. One of them shows whether the options apply.
        self._lifting = Lifting(_first_alone(self._form) if self._is_sampled else self._form, options.tol)
        memory.require_room_for(self._lifting.form, "solve")
        slips.warn_of_states_without_equation(problem.model.spec)
        warn_of_misplaced_estimates(problem.model.spec, problem.spec)
        slips.warn_of_idle_controls(problem.model.spec, problem.spec)
        self._given_guess = guess
        self._guess = None if guess is None else UserGuess.of(self._form, guess)
        self._method = _method_for(self._lifting, options)
        self._home: tuple[Canonical, Answer, bool] | None = None  # the first solve, and whether it was contested
        self._last: Answer | None = None
        self._unreported_seconds = time.perf_counter() - started

    def _lowered(self, problem: Problem) -> Canonical:
        return to_canonical(problem, self._options.hold)

    def solve(self, /, **values: float) -> Solution:
        """Solve with these parameter or initial values. Any not named are the problem's own, not the last call's.

        Raises
        ------
        SolveError
            If there is no answer to trust. The solver stays usable.
        """
        try:
            return self._optimum(values)
        except UnconvergedError as error:
            if not self._accepts_search:
                raise
            solution = _searched(error)
            slips.warn(str(solution.notes[0]), AccuracyWarning)
            return solution

    def _optimum(self, values: Mapping[str, float]) -> Solution:
        """Solve as `run` does, and issue its warnings."""
        solution = self.run(values)
        for note in solution.notes:
            if isinstance(note, Doubt):
                slips.warn(str(note), AccuracyWarning)
        return solution

    @property
    def _accepts_search(self) -> bool:
        """Whether a policy that is no optimum may be returned: an optimum exists, and none was insisted on."""
        options, bounded = self._options, self._form.controls.bounded.all()
        left_to_us = options.method == "auto" and not (options.strict or options.ipopt)
        return bool(left_to_us and bounded and self._lifting.is_plain)

    def run(self, values: Mapping[str, float]) -> Solution:
        """Solve as `solve` does, but leave any warnings in the `notes`. Only decided values may end in a search's."""
        recorder, built = Recorder(self._form.sign, self._verbose, self._unreported_seconds), self._form.built.seconds
        self._unreported_seconds = 0.0
        form, options = with_values(self._form, values), self._options
        self._refuse_idle_values(form, values)
        with np.errstate(all="ignore"), limited_to(self._time_limit - recorder.seconds):
            if self._is_sampled:
                solution = Rounds(form, options, recorder, self._for_few).solution(self._given_guess)
            else:
                solution = self._for_all(form, recorder, built)
        extras = replace(solution.extras, cautions=cache(partial(horizon_cautions, form, solution)))
        doubts = map(Doubt, emptied_groups(form.problem, solution.multipliers))
        return replace(
            solution, notes=(*solution.notes, *doubts, *promise(form.problem, solution.confidence)), extras=extras
        )

    def _for_few(self, problem: Problem, options: Options, guess: GuessLike | None) -> Solution:
        solver = object.__new__(Solver)
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # they were issued for the whole
            solver._prepare(problem, options, guess, self._time_limit, verbose=False)
        return solver._for_all(solver._form, Recorder(self._form.sign), 0.0)

    def _for_all(self, form: Canonical, recorder: Recorder, built: float) -> Solution:
        options = self._options
        for member in scenario_forms(form):
            refuse_breach_at_start(member, options)
        lifting = self._lifting if form is self._form else Lifting(form, options.tol)
        method = self._method if lifting.is_plain or form is self._form else _method_for(lifting, options)
        solution = self._solved(lifting, method, recorder, self._follow, built)
        if any(item.levels for item in form.problem.spec.restrictions.values()):
            solution = on_levels(form, solution, recorder, partial(self._with_steps, form, recorder))
        return solution

    def _refuse_idle_values(self, form: Canonical, values: Mapping[str, float]) -> None:
        model, spec = form.problem.model.spec, form.problem.spec
        for name in (element for key in values for element in model.elements(key)):
            if name in spec.decided:
                raise ModelError(f"{name!r} is decided by the solver, so a value for it would have no effect.")
            if spec.scenarios and all(name in sample for sample in spec.scenarios.samples):
                raise ModelError(f"Every scenario sets {name!r}, so a value for it would have no effect.")
        if values:
            warn_of_misplaced_estimates(model, spec)
            policies.require_possible_pulses(model, spec)

    def _solved(
        self, lifting: Lifting, method: Method, recorder: Recorder, follow: Callable[[Run], Answer], built: float
    ) -> Solution:
        form, options = lifting.form, self._options
        run = Run(lifting, method, options, recorder)
        try:
            answer = follow(run)
        except UnconvergedError as error:
            if not run.has_searched_box:
                raise
            return _searched(error, _ONLY_SIMULATED)
        except MemoryError:
            raise SolveError(
                f"The solve of {form.nx:,} states and {form.nu:,} controls ran out of memory. {memory.REMEDY}"
            ) from None
        except OutOfTimeError:
            with unlimited():
                raise run.out_of_time(self._time_limit) from None
        answer = replace(answer, notes=tuple(map(Doubt, [*answer.notes, *run.doubts()])))
        recorder.build_seconds += lifting.stated.built.seconds - built
        used = replace(options, method=answer.method, tol=answer.tol if answer.notes else options.tol)
        with unlimited():
            solution = lifting.solution(answer, used, recorder, run.objectives())
        scenarios = tuple(replace(item, optimiser=answer.optimiser) for item in solution.scenarios)
        return replace(solution, optimiser=answer.optimiser, scenarios=scenarios)

    def _with_steps(self, form: Canonical, recorder: Recorder, steps: Mapping[int, Steps], near: Solution) -> Solution:
        """Solve for all that is left to choose once some controls follow `steps`."""
        lifting, guess = Lifting(form, self._options.tol, steps), UserGuess.of(form, near)
        method = _method_for(lifting, self._options)
        return self._solved(lifting, method, recorder, lambda run: run.polish(guess), form.built.seconds)

    def _follow(self, run: Run) -> Answer:
        form = run.form
        if self._home is not None and self._last is not None and self._home[0].built is form.built:
            run.go_on(partial(run.method.resume, form, self._home[1], self._last))
        warm = run.answer
        if warm is None:
            self._last = run.search_and_solve(self._guess)
            self._home = form, self._last, run.contested
        elif self._guess is None and self._may_have_changed_basin(form, warm):
            self._last = run.search_and_solve(None)
            if np.array_equal(form.values, self._form.values) and np.array_equal(form.initial, self._form.initial):
                self._home = form, self._last, run.contested  # as if these, the problem's own values, had come first
        else:
            self._last = warm
        return self._last

    def _may_have_changed_basin(self, form: Canonical, answer: Answer) -> bool:
        """Tell whether the first solve's search was contested, or says little about these values."""
        assert self._home is not None
        home, first, contested = self._home
        now, then = (np.append(item.values, item.initial) for item in (form, home))
        moved = (np.abs(now - then) > FAR_VALUE * np.minimum(np.abs(now), np.abs(then))).any()
        unlike = are_unlike(form, answer.trajectory.states, first.trajectory.states)
        return bool(contested or moved or unlike)


def _first_alone(form: Canonical) -> Canonical:
    problem = copy.copy(form.problem)
    assert problem.spec.scenarios is not None
    problem.spec.scenarios = Scenarios(problem.spec.scenarios.samples[:1], (1.0,), 0.0)
    return form.with_numbers(problem=problem)


def _searched(error: UnconvergedError, note: str = _ONLY_SEARCHED) -> Solution:
    """Return the best feasible policy that a failed solve met, with a first note that says so."""
    found: Solution = error.solution
    scenarios = found.scenarios
    if isinstance(scenarios, tuple):
        scenarios = tuple(replace(item, method="single-shooting", optimiser="search") for item in scenarios)
    notes = (Doubt(note.format(error)), *found.notes)
    return replace(found, method="single-shooting", optimiser="search", notes=notes, scenarios=scenarios)


def _method_for(lifting: Lifting, options: Options) -> Method:
    form, restrictions = lifting.form, lifting.stated.problem.spec.restrictions.values()
    if options.method == "sweep":
        if any(item.levels for item in restrictions):
            raise NotSweepableError("discrete levels")
        return SweepMethod(form, options)
    return (DecidingMethod if form.decided or (form.jumps and form.is_free) else DirectMethod)(form, options)


def _checked_options(
    method: str, tol: float | None, intervals: int | None, hold: float | None, starts: int | None, ipopt: Any
) -> Options:
    if method not in METHODS:
        raise unknown_name(method, METHODS, "method")
    if tol is not None and not checks.positive(tol, "tol") < 1:
        raise ModelError(f"tol is a relative error and must be below 1, not {tol:g}.")
    if ipopt is not None and not isinstance(ipopt, Mapping):
        raise ModelError(f"ipopt must be a dict of IPOPT's options by name, not {ipopt!r}.")
    if ipopt and method == "sweep":
        raise ModelError("The sweep does not use IPOPT, so ipopt= would have no effect.")
    check_ipopt_options(ipopt or {})
    if starts is not None and checks.count(starts, "starts") > tuning.MOST_STARTS:
        raise ModelError(f"{starts:,} starts are too many: the limit is {tuning.MOST_STARTS:,}.")
    return Options(
        method,
        tuning.DEFAULT_TOL if tol is None else float(tol),
        tol is not None,
        None if intervals is None else checks.count(intervals, "intervals"),
        None if hold is None else checks.positive(hold, "hold"),
        None if starts is None else int(starts),
        dict(ipopt or {}),
    )


def solve(
    problem: Problem,
    method: str = "auto",
    tol: float | None = None,
    intervals: int | None = None,
    hold: float | None = None,
    guess: GuessLike | None = None,
    *,
    time_limit: float = DEFAULT_TIME_LIMIT,
    starts: int | None = None,
    verbose: bool = False,
    ipopt: Mapping[str, Any] | None = None,
) -> Solution:
    """Search for the best policy, solve for it, and verify it by an independent re-simulation.

    Parameters
    ----------
    problem : Problem
        What to solve.
    method : {"auto", "shooting", "collocation", "single-shooting", "sweep"}
        ``"auto"`` is RK4 multiple shooting unless the problem is stiff, or so large that single shooting is quicker.
    tol : float, optional
        The objective's relative error; constraints hold to this share of their size. By default it is 1e-6, but a
        policy that chatters may then come back with an error of up to 1e-4 and an `AccuracyWarning`. If no optimiser
        converges, so may the search's best feasible policy, with an infinite error and the `optimiser` "search".
    intervals : int, optional
        Fixes a uniform mesh. `tol` is then not enforced: read the solution's `error_estimate`.
    hold : float, optional
        Lets controls change only at multiples of this time.
    guess : Solution or dict, optional
        An earlier solution; or, for any states and controls, a number, a function of time or a sequence of values
        spread evenly over the horizon. It turns the search for other optima off, unless `starts` is given too.
    time_limit : float
        Seconds after which to give up.
    starts : int, optional
        How many starts to search from. By default 12, or fewer if the first ones agree.
    verbose : bool
        Print each step to standard error as it ends.
    ipopt : dict, optional
        IPOPT's own options, which override ours.

    Returns
    -------
    Solution

    Raises
    ------
    ModelError
        If the problem or an option is ill-formed.
    SolveError
        If there is no answer to trust.
    """
    return Solver(
        problem, method, tol, intervals, hold, guess, time_limit=time_limit, starts=starts, verbose=verbose, ipopt=ipopt
    ).solve()


def optimum(problem: Problem, **options: Any) -> Solution:
    """Solve for a study or a check, whose conclusions need an optimum. The search's policy will not do."""
    return Solver(problem, **options)._optimum({})  # noqa: SLF001


def solved_with(problem: Problem, options: Options, time_limit: float, guess: GuessLike | None = None) -> Solution:
    """Solve as `Solver.run` does, with options that its arguments do not reach."""
    solver = object.__new__(Solver)
    solver._prepare(problem, options, guess, time_limit, verbose=False)
    return solver.run({})
