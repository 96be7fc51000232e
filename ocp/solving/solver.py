"""The entry points for solving: `solve` and `Solver`."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical import memory
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import require_objective, to_canonical, with_values
from ocp.direct.method import DirectMethod
from ocp.direct.nlp import check_ipopt_options
from ocp.errors import AccuracyWarning, ModelError, SolveError, unknown_name
from ocp.indirect.sweep import SweepMethod
from ocp.modeling import checks, slips
from ocp.modeling.problem import Problem
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.options import Options
from ocp.record import Recorder
from ocp.results.assembly import assemble
from ocp.results.solution import Solution
from ocp.simulation.verification import Answer
from ocp.solving.failures import Failures, refuse_breach_at_start
from ocp.solving.guess import GuessLike, UserGuess
from ocp.solving.path import Method, Path
from ocp.solving.search import are_unlike

METHODS = ("auto", "shooting", "collocation", "single-shooting", "sweep")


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
        time_limit: float = 120.0,
        starts: int | None = None,
        verbose: bool = False,
        ipopt: Mapping[str, Any] | None = None,
    ) -> None:
        started = time.perf_counter()
        self._options = options = _checked_options(method, tol, intervals, hold, starts, ipopt)
        self._time_limit, self._verbose = checks.positive(time_limit, "time_limit"), verbose
        self._form = to_canonical(problem, options.hold)
        require_objective(self._form)
        memory.require_room_for(self._form, "solve")
        slips.warn_of_states_without_equation(problem.model.spec)
        slips.warn_of_idle_controls(problem.model.spec, problem.spec)
        self._guess = None if guess is None else UserGuess.of(self._form, guess)
        self._method: Method = (SweepMethod if method == "sweep" else DirectMethod)(self._form, options)
        self._home: tuple[Canonical, Answer, bool] | None = None  # the first solve, and whether it was contested
        self._last: Answer | None = None
        self._unreported_seconds = time.perf_counter() - started

    def solve(self, /, **values: float) -> Solution:
        """Solve with these parameter or initial values. Any not named are the problem's own, not the last call's.

        Raises
        ------
        SolveError
            If there is no answer to trust. The solver stays usable.
        """
        solution = self.run(values)
        for note in self._last.notes if self._last else ():
            slips.warn(note, AccuracyWarning)
        return solution

    def run(self, values: Mapping[str, float]) -> Solution:
        """Solve as `solve` does, but leave any warnings in the solution's `notes`."""
        recorder, built = Recorder(self._form.sign, self._verbose, self._unreported_seconds), self._form.built.seconds
        self._unreported_seconds = 0.0
        form, options = with_values(self._form, values), self._options
        refuse_breach_at_start(form, options)
        path = Path(form, self._method, options, recorder)
        with np.errstate(all="ignore"):
            try:
                with limited_to(self._time_limit - recorder.seconds):
                    answer = self._follow(path, form)
            except MemoryError:
                raise SolveError(
                    f"The solve of {form.nx:,} states and {form.nu:,} controls ran out of memory. {memory.REMEDY}"
                ) from None
            except OutOfTimeError:
                raise Failures(form, options, recorder).out_of_time(self._time_limit, path.seen()) from None
        recorder.build_seconds += form.built.seconds - built
        used = replace(options, method=answer.method, tol=answer.tol if answer.notes else options.tol)
        found = (answer.error, recorder, answer.multipliers, (), path.objectives(), answer.notes)
        return assemble(form, answer.trajectory, used, *found)

    def _follow(self, path: Path, form: Canonical) -> Answer:
        if self._home is not None and self._last is not None and self._home[0].built is form.built:
            path.resume(self._home[1], self._last)
        warm = path.answer
        if warm is None:
            self._last = path.run(self._guess)
            self._home = form, self._last, path.contested
        elif self._guess is None and self._may_have_changed_basin(form, warm):
            self._last = path.run(None)
        else:
            self._last = warm
        return self._last

    def _may_have_changed_basin(self, form: Canonical, answer: Answer) -> bool:
        """Tell whether the first solve's search was contested, or says little about these values."""
        assert self._home is not None
        home, first, contested = self._home
        now, then = (np.append(item.values, item.initial) for item in (form, home))
        moved = (np.abs(now - then) > tuning.FAR_VALUE * np.minimum(np.abs(now), np.abs(then))).any()
        unlike = are_unlike(form, answer.trajectory.states, first.trajectory.states)
        return bool(contested or moved or unlike)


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
    time_limit: float = 120.0,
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
        policy that chatters may then come back with an error of up to 1e-4 and an `AccuracyWarning`.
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
