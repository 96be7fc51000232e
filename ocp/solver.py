"""The entry points for solving: `solve` and `Solver`."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial

from ocp.direct.ladder import DirectSolver
from ocp.errors import ModelError, unknown_name
from ocp.indirect.sweep import SweepSolver
from ocp.modeling import checks
from ocp.modeling.problem import Problem
from ocp.modeling.system import System
from ocp.results.assembly import Options, Work
from ocp.results.guess import GuessLike, UserGuess
from ocp.results.solution import Solution

METHODS = ("auto", "shooting", "collocation", "sweep")


def _swept(options: Options, system: System, work: Work) -> Solution:
    return SweepSolver(system, options).solve(system, None, work)


class Solver:
    """Builds a problem once, and solves it again from its last answer when values change.

    It takes the arguments of `solve`, and a snapshot of the problem. Use one solver in one thread at a time.
    """

    def __init__(
        self,
        problem: Problem,
        method: str = "auto",
        tol: float = 1e-6,
        intervals: int | None = None,
        hold: float | None = None,
        guess: GuessLike | None = None,
        *,
        time_limit: float = 120.0,
    ) -> None:
        setup = Work()
        if method not in METHODS:
            raise unknown_name(method, METHODS, "method")
        if not checks.positive(tol, "tol") < 1:
            raise ModelError(f"tol is a relative error and must be below 1, not {tol:g}.")
        options = Options(
            method,
            float(tol),
            None if intervals is None else checks.count(intervals, "intervals"),
            None if hold is None else checks.positive(hold, "hold"),
        )
        self._time_limit = checks.positive(time_limit, "time_limit")
        self._system = System(problem)
        self._system.require_objective()
        self._guess = None if guess is None else UserGuess.of(self._system, guess)
        self._method = (
            SweepSolver(self._system, options)
            if method == "sweep"
            else DirectSolver(self._system, options, partial(_swept, replace(options, method="sweep")))
        )
        self._unreported_seconds = setup.seconds

    def __copy__(self) -> Solver:
        """Return a solver that shares what was built, but whose answers leave this one's warm start alone."""
        twin = object.__new__(Solver)
        twin.__dict__ = vars(self) | {"_method": copy.copy(self._method)}
        return twin

    def solve(self, /, **values: float) -> Solution:
        """Solve with these parameter or initial values. Any not named are the problem's own, not the last call's.

        Raises
        ------
        SolveError
            If there is no answer to trust. The solver stays usable.
        """
        work = Work(self._time_limit, build_seconds=self._unreported_seconds)
        work.started -= self._unreported_seconds
        self._unreported_seconds = 0.0
        return self._method.solve(self._system.with_values(values), self._guess, work)


def solve(
    problem: Problem,
    method: str = "auto",
    tol: float = 1e-6,
    intervals: int | None = None,
    hold: float | None = None,
    guess: GuessLike | None = None,
    *,
    time_limit: float = 120.0,
) -> Solution:
    """Find a locally optimal policy, and verify it by an independent re-simulation.

    Parameters
    ----------
    problem : Problem
        What to solve.
    method : {"auto", "shooting", "collocation", "sweep"}
        ``"auto"`` is RK4 multiple shooting unless the problem is stiff. If only the sweep finds an answer, it
        returns that.
    tol : float
        The objective's relative error. Constraints hold to this share of their size.
    intervals : int, optional
        Fixes a uniform mesh. `tol` is then not enforced: read the solution's `error_estimate`.
    hold : float, optional
        Lets controls change only at multiples of this time.
    guess : Solution or dict, optional
        An earlier solution; or, for any states and controls, a number, a function of time or a sequence of values
        spread evenly over the horizon.
    time_limit : float
        Seconds after which to give up.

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
    return Solver(problem, method, tol, intervals, hold, guess, time_limit=time_limit).solve()
