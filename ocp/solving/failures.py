"""Say in the model's terms why there is no answer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical import nonsmooth
from ocp.canonical.decisions import deciding
from ocp.canonical.evaluation import path_values
from ocp.canonical.form import Canonical, limits, residuals
from ocp.canonical.sizes import control_sizes
from ocp.errors import SolveError
from ocp.modeling.text import expression_text
from ocp.numerics.arrays import finite, inside
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.numerics.deadline import OutOfTimeError, limited_to
from ocp.options import Options
from ocp.record import Recorder
from ocp.results.solution import Solution
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.feasibility import Feasibility, Violation, excess
from ocp.simulation.trajectory import BreakdownError, Trajectory, integrate, split_at_breakpoints
from ocp.simulation.verification import Answer, AttemptError
from ocp.solving.lifting import Lifting

VANISHED_STATE = 1e-6  # a constraint on a state that is below this share of the largest is measured by that share
RUNAWAY = 1e3  # a control this many times its size is tried at this many times more, twice
STEADY_GAIN = 0.3  # the second trial must gain this share of the first; under a logarithm it gains as much
GRACE_SECONDS, GRACE_SHARE = 0.7, 0.05  # the longer is allowed past the time limit, to re-simulate the best policy


class InfeasibleError(SolveError):
    """No policy meets the constraints. The `solution`, if there is one, comes closest."""


class TimeLimitError(SolveError):
    """The time limit ran out. The `solution`, if there is one, is the best so far."""


class UnconvergedError(SolveError):
    """No optimum was reached, but the `solution` is feasible: it is the best policy that was simulated."""


def _keeps_holds(form: Canonical, controls: Curve) -> bool:
    if not form.holds.any():
        return True
    times = inside(split_at_breakpoints(form, controls.nodes), np.array([0.25, 0.75])).ravel()
    same_hold = (np.diff(form.hold_numbers(times), axis=0) == 0) & (form.holds > 0)
    return bool(np.allclose(np.diff(controls(times), axis=0)[same_hold], 0))


def feasible_trajectory(form: Canonical, controls: Curve, options: Options, dense: bool = True) -> Trajectory | None:
    """Re-simulate a policy; ``None`` unless it keeps to its holds and meets every constraint."""
    if not _keeps_holds(form, controls):
        return None
    try:
        trajectory = integrate(form, controls, options.rtol, dense=dense)
    except BreakdownError:
        return None
    if not dense:  # the states are then accurate at the nodes alone
        nodes = trajectory.states.nodes
        trajectory = replace(trajectory, states=Curve.linear(nodes, trajectory.states(nodes)))
    return None if Feasibility(form, trajectory).beyond(options.feasibility) else trajectory


def refuse_breach_at_start(form: Canonical, options: Options) -> None:
    """No policy can mend a constraint on the states alone that the initial state already breaks."""
    moved = ca.vertcat(form.u, form.p[form.decided, 0])
    if (
        not form.stated_path
        or 0 in form.phases.pulses
        or ca.depends_on(column(list(form.initial_from.values())), moved)
    ):
        return
    values = path_values(form, form.points(np.zeros(1), form.initial, form.baseline))[0]
    beyond = excess(values, *limits(form.path))
    allowed = options.feasibility * np.maximum(np.abs(values), VANISHED_STATE * np.abs(form.initial).max())
    for index in np.flatnonzero((allowed < beyond) & (beyond < np.inf)):
        if not ca.depends_on(residuals([row := form.path[index]]), moved):
            breach = Violation(row, float(beyond[index]), np.inf, form.start, bool(values[index] > row.upper))
            raise InfeasibleError(f"The problem is infeasible: {breach}, before any control can act.")


class Failures:
    """Makes the errors of one solve. Each carries the policy that it is about."""

    def __init__(self, lifting: Lifting, options: Options, recorder: Recorder) -> None:
        self._lifting, self._form, self._options, self._recorder = lifting, lifting.form, options, recorder

    def _error(self, message: str, candidate: Candidate | None) -> SolveError:
        solution = self._lifting.inspectable(self._options, candidate, self._recorder) if candidate else None
        return SolveError(message, solution)

    def refuse_unbounded(self, candidate: Candidate) -> None:
        """Raise if a control has grown huge, and the objective goes on improving as it grows further.

        An optimiser's tests of the gradient cannot tell: under a logarithm the gradient vanishes on the way.
        """
        form, controls = self._form, candidate.controls
        huge = np.abs(controls.coefficients[:, 0]) > RUNAWAY * control_sizes(form)
        huge &= np.isinf(np.where(controls.coefficients[:, 0] > 0, form.controls.upper, form.controls.lower))
        if not huge.any():
            return
        objectives = []
        for factor in RUNAWAY ** np.arange(3):
            grown = Curve(controls.nodes, controls.coefficients * np.where(huge, factor, 1)[:, None])
            trajectory = feasible_trajectory(deciding(form, candidate.statics), grown, self._options, dense=False)
            if trajectory is None:
                return
            objectives.append(trajectory.objective)
        first, second = -np.diff(objectives)
        if first > self._options.tol * abs(objectives[0]) and second > STEADY_GAIN * first:
            raise self._unbounded(candidate)

    def _unbounded(self, candidate: Candidate) -> SolveError:
        largest = finite(np.abs(candidate.controls.coefficients[:, 0]).max(axis=0)) * ~self._form.controls.bounded
        name = self._form.controls.names[largest.argmax()]
        cause = f" as the control {name!r} grows past {largest.max():.1e}" if largest.any() else ""
        message = f"The problem looks unbounded: the objective improves without limit{cause}."
        return self._error(f"{message} Add a bound, a cost or a terminal constraint.", candidate)

    def infeasible(self, closest: Candidate, violations: list[Violation]) -> SolveError:
        """Name the constraints that even the `closest` policy breaches."""
        listed = "; ".join(map(str, violations[: tuning.MOST_LISTED]))
        message = f"The problem looks infeasible. Under the policy that comes closest, {listed}."
        return InfeasibleError(message, self._lifting.inspectable(self._options, closest, self._recorder))

    def not_the_best(self, answer: Answer, better: Candidate) -> SolveError:
        """Explain that the only optimum that holds up is worse than a known policy."""
        found, known = (self._form.sign * item.objective for item in (answer.trajectory, better))
        return self._error(
            f"The optimum that was found, J = {found:.7g}, is worse than a feasible policy with J = {known:.7g}, and "
            "the solver could not converge from that one. Try a looser tol.",
            better,
        )

    def out_of_time(self, limit: float, met: list[Candidate], starts: list[Start]) -> SolveError:
        """Report the best policy that is feasible under re-simulation: of those `met`, or else of the `starts`.

        If there is none, report the one that had got furthest.
        """
        message = f"No answer reached the tolerance within the time limit of {limit:g} s."
        advice = "Raise time_limit, loosen tol, or pass a guess."
        simulated: list[tuple[Candidate, Solution]] = []
        with suppress(OutOfTimeError), limited_to(max(GRACE_SECONDS, GRACE_SHARE * limit)):
            for candidate, solution in self._simulations(met, starts):
                if np.isfinite(solution.effort):
                    simulated.append((candidate, solution))
        if not simulated:
            return TimeLimitError(f"{message} No policy had been verified by then. {advice}")
        best, solution = self._best_feasible(simulated) or simulated[0]
        error = best.error + abs(self._form.sign * solution.objective - best.objective) / best.size
        estimate = f"an estimated error of {error:.1e}" if np.isfinite(error) else "no estimated error yet"
        worst = list(solution.violations.items())[-tuning.MOST_LISTED :]
        breaches = "".join(f"; it breaches {name!r} by {amount:.2g}" for name, amount in worst)
        if any(item.levels for item in self._lifting.stated.problem.spec.restrictions.values()):
            breaches += "; it may not keep to the levels or to their rules"
        found = f"The best verified J so far is {solution.objective:.7g}, with {estimate}{breaches}."
        return TimeLimitError(f"{message} {found} {advice}", solution)

    def _best_feasible(self, simulated: list[tuple[Candidate, Solution]]) -> tuple[Candidate, Solution] | None:
        feasible = [pair for pair in simulated if np.isfinite(pair[1].effort) and not pair[1].violations]
        return min(feasible, key=lambda pair: self._form.sign * pair[1].objective, default=None)

    def _simulations(self, met: list[Candidate], starts: list[Start]) -> Iterator[tuple[Candidate, Solution]]:
        """Simulate the policy that got furthest, then each that claims to be feasible and to beat those before it."""
        met = [item for item in met if _keeps_holds(deciding(self._form, item.statics), item.controls)]
        ranked = sorted(met, key=lambda candidate: (np.isinf(candidate.error), candidate.rank))
        claims = [item for item in dict.fromkeys(ranked[1:]) if item.violation <= self._options.feasibility]
        claims.sort(key=lambda item: item.objective)
        simulated: list[tuple[Candidate, Solution]] = []
        for candidate in chain(ranked[:1], claims, self._simulated_starts(starts)):
            best = self._best_feasible(simulated)
            if not best or candidate.objective < self._form.sign * best[1].objective or self._form.maxima:
                simulated.append((candidate, self._lifting.inspectable(self._options, candidate, self._recorder)))
                yield simulated[-1]

    def _simulated_starts(self, starts: list[Start]) -> Iterator[Candidate]:
        for start in starts:
            form = deciding(self._form, start.statics)
            if _keeps_holds(form, start.controls):
                with suppress(BreakdownError):
                    trajectory = integrate(form, start.controls, self._options.rtol, dense=False)
                    yield replace(Candidate.of(start.name, trajectory), statics=start.statics)

    def with_best_policy(self, error: SolveError, met: list[Candidate]) -> SolveError:
        """Give an optimiser's failure the best of the policies `met` that is feasible, if any is."""
        best = self._best_feasible(list(self._simulations(met, [])))
        return UnconvergedError(str(error), best[1]) if best else error

    def explanation(self, failures: list[AttemptError], breakdown: str) -> SolveError:
        """Explain the most telling of the `failures`. `breakdown` says why a start cannot be simulated, if so."""
        if not failures:
            return SolveError("No optimum was found: the equations break down under every start.")
        kinds = ("unbounded", "tolerance", "nan", "optimiser")
        failure = min(failures, key=lambda item: (kinds.index(item.kind), item.last.error if item.last else np.inf))
        last, options = failure.last, self._options
        if failure.kind == "unbounded" and last is not None:
            return self._unbounded(last)
        if "NaN" in breakdown and (failure.kind != "tolerance" or last is None or np.isinf(last.error)):
            message = breakdown
        elif failure.kind == "tolerance":
            reached = f"The best estimated error was {last.error:.1e}; " if last and np.isfinite(last.error) else ""
            remedy = (
                "Use more intervals, or leave the mesh to the solver"
                if options.intervals
                else "Loosen tol, or look for an impulse, a chattering control or a jump in the equations"
            )
            message = f"The tolerance {options.tol:g} was not reached. {reached}{failure}. {remedy}."
        elif failure.kind == "nan":
            message = str(failure)
        else:
            cause = f" In simulation: {breakdown}" if breakdown else ""
            message = f"No optimum was found: {failure}.{cause} Try a guess, or bounds on the states."
        if steps := nonsmooth.steps(self._form):
            condition = expression_text(steps[0])
            message += f" If the equations jump where {condition} changes, replace that by {nonsmooth.SMOOTH_STEP}."
        if options.method == "sweep":
            message += " Try method='auto'."
        return self._error(message, last)
