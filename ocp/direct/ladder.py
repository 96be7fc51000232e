"""Try ever more cautious attempts at a problem, and explain the failure if none holds up."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.direct import planning
from ocp.direct.collocation import Collocation
from ocp.direct.guesses import Guess, Guesser
from ocp.direct.refinement import CAUTIOUS, COLD, Answer, AttemptError, Refinement, log
from ocp.direct.shooting import Shooting
from ocp.direct.transcription import Iterate, Setup, Start
from ocp.errors import Error, ModelError, SolveError
from ocp.modeling import corners
from ocp.modeling.system import System, limits, residuals
from ocp.modeling.text import expression_text
from ocp.numerics.curves import Curve
from ocp.results.assembly import Options, Work, inspectable
from ocp.results.feasibility import Feasibility, Violation, excess, path_values
from ocp.results.guess import UserGuess
from ocp.results.rivals import DISTINCT, are_unlike, is_rival, outcome
from ocp.results.solution import Solution

Rung = tuple[Setup, Start, dict[str, Any]]
OtherMethod = Callable[[System, Work], Solution]

_OTHER_METHOD_SECONDS = 4.0
_FAR = 0.5  # a relative change in any one value


class DirectSolver:
    """Solves one system by shooting or collocation, and again from its last answer when the values change.

    `other_method` is asked for a first guess when two attempts have failed.
    """

    def __init__(self, system: System, options: Options, other_method: OtherMethod) -> None:
        self._options, self._other_method = options, other_method
        self._home: Answer | None = None
        self._last: Answer | None = None
        self._reference, self._saw_rival = 0.0, False
        most = planning.most_intervals(system, Collocation if options.method == "collocation" else Shooting)
        periods = system.horizon[1] / options.hold if options.hold else 0
        needed = max(options.intervals or 0, periods, len(system.breaks.times), 16)
        if needed > most:
            raise ModelError(
                f"The problem is too large: it needs {needed:,.0f} intervals, and the limit for {system.nx} states and "
                f"{system.nu} controls is {most:,}. Ask for fewer intervals, a longer hold or coarser inputs."
            )
        system.linear_controls  # noqa: B018  (judged once here, so that each solve's copy inherits it)

    def solve(self, system: System, guess: UserGuess | None, work: Work) -> Solution:
        """Return an answer that holds up, or raise `SolveError`."""
        _refuse_breach_at_start(system, self._options)
        if self._home is None or (answer := self._resolve(system, work)) is None:
            ladder = _Ladder(system, self._options, work, self._other_method)
            if isinstance(found := ladder.climb(guess), Solution):
                return found
            answer = self._home = found
            self._reference, self._saw_rival = ladder.reference, ladder.saw_rival
        elif guess is None and (self._saw_rival or self._is_far_from_home(system, answer)):
            answer = _Ladder(system, self._options, work, self._other_method).challenge(answer, self._reference)
        self._last = answer
        return answer.solution

    def _is_far_from_home(self, system: System, answer: Answer) -> bool:
        """Tell whether the first solve's search for other optima says little about this answer."""
        assert self._home is not None
        now, then = (np.array(list(item.solution.values.values())) for item in (answer, self._home))
        moved = (np.abs(now - then) > _FAR * np.minimum(np.abs(now), np.abs(then))).any()
        return bool(moved) or are_unlike(system, outcome(answer.iterate.states), outcome(self._home.iterate.states))

    def _resolve(self, system: System, work: Work) -> Answer | None:
        assert self._home is not None and self._last is not None
        earlier = self._last.solution.extras.system
        assert earlier is not None
        if not np.array_equal(earlier.breaks.times, system.breaks.times):
            return None
        transcription = self._last.transcription
        # Meshes only grow, so go back to the first one now and then. Switch times belong to one answer.
        if transcription.setup.mesh.size > 1.5 * self._home.transcription.setup.mesh.size + 8:
            transcription = self._home.transcription
        refinement = Refinement(system, self._options, work, self._reference)
        try:
            if transcription.setup.mesh.moves:
                return refinement.from_earlier(self._last)
            return refinement.run(transcription, self._last.iterate)
        except AttemptError:
            return None


def _refuse_breach_at_start(system: System, options: Options) -> None:
    """No policy can mend a constraint on the states alone that the initial state already breaks."""
    rows = [(index, row) for index, row in enumerate(system.path) if row.state is None]
    if not rows:
        return
    point = system.points(np.zeros(1), system.initial, system.baseline)
    values = path_values(system, point)[0]
    beyond = excess(values, *limits(system.path))
    for index, row in rows:
        slop = options.feasibility * max(abs(values[index]), np.abs(system.initial).max() * 1e-6)
        if slop < beyond[index] < np.inf and not ca.depends_on(residuals([row]), system.u):
            breach = Violation(row, float(beyond[index]), np.inf, 0.0, bool(values[index] > row.upper))
            raise SolveError(f"The problem is infeasible: {breach}, before any control can act.")


class _Ladder:
    def __init__(self, system: System, options: Options, work: Work, other_method: OtherMethod) -> None:
        self._system, self._options, self._work, self._other_method = system, options, work, other_method
        self._guesser = Guesser(system)
        self._guesses: list[Guess] = []
        self._failures: list[AttemptError] = []
        self._closest: list[tuple[Iterate, list[Violation]]] = []
        self._feasible = not system.problem.spec.constraints and not system.path
        self.reference, self.saw_rival = 0.0, False

    def climb(self, given: UserGuess | None) -> Answer | Solution:
        for setup, start, strategy in self._rungs(given):
            self.reference = self.reference or setup.cost
            refinement = Refinement(self._system, self._options, self._work, self.reference)
            try:
                nearby = refinement.rough_nearby(setup, start) if given is not None and not self._failures else None
                rough = setup, nearby or refinement.rough(setup, start, strategy)
                if given is None and not self._failures:
                    rough = self._better_rival(refinement, rough[1], start) or rough
                return refinement.from_rough(*rough)
            except AttemptError as failure:
                log.debug("attempt failed: %s", failure)
                self._failures.append(failure)
            kinds = [failure.kind for failure in self._failures]
            if self._work.expired or kinds.count("unbounded") > 1 or kinds.count("tolerance") > 2:
                break
            if len(kinds) == 2 and "unbounded" not in kinds and (found := self._from_other_method()):
                return found
        raise self._explanation()

    def _from_other_method(self) -> Answer | Solution | None:
        """Start from the other method's answer. If even that fails, "auto" returns that answer itself.

        Infections that fall by many orders of magnitude and then return defeat a programme with one scale a state.
        """
        system, work = self._system, self._work
        try:
            with work.limited(_OTHER_METHOD_SECONDS):
                other = self._other_method(system, work)
        except Error:
            return None
        refinement = Refinement(system, self._options, work, self.reference)
        setup, start, strategy = self._rung(self._guesser.from_user(UserGuess.of(system, other)))
        with suppress(AttemptError), work.limited(_OTHER_METHOD_SECONDS):
            return refinement.from_rough(setup, refinement.rough(setup, start, strategy))
        return other if self._options.method == "auto" else None

    def challenge(self, answer: Answer, reference: float) -> Answer:
        """Return an answer that came from a warm start, or a better one from another basin."""
        self._guesses = self._guesser.first()
        refinement = Refinement(self._system, self._options, self._work, reference)
        with suppress(AttemptError):
            if rough := self._better_rival(refinement, answer.iterate):
                return min(answer, refinement.from_rough(*rough), key=lambda found: found.iterate.objective)
        return answer

    def _better_rival(
        self, refinement: Refinement, best: Iterate, used: Start | None = None
    ) -> tuple[Setup, Iterate] | None:
        """Solve roughly from simulated policies that may lie in another basin; return the best that beats `best`."""
        found = None
        for guess in filter(None, (*self._guesses, self._guesser.simulated(self._guesser.level(0.95)))):
            if guess.start is used or not is_rival(
                self._system, guess.merit[1], outcome(guess.start.states), best.objective, outcome(best.states)
            ):
                continue
            self.saw_rival, (setup, start, strategy) = True, self._rung(guess)
            others = list(filter(None, [refinement.rough_nearby(setup, start)]))
            if not others or self._system.problem.spec.constraints:  # their basins can lie far from a constant policy
                with suppress(AttemptError):
                    others.append(refinement.rough(setup, start, strategy | {"max_iter": 120}))
            for other in others:
                if other.objective < best.objective - DISTINCT * abs(best.objective):
                    found, best = (setup, other), other
        return found

    def _rung(self, guess: Guess, *, cautious: bool = False, implicit: bool = False, fineness: int = 1) -> Rung:
        options = self._options
        if implicit and options.method == "auto":
            options = replace(options, method="collocation")
        setup = planning.first_setup(self._system, options, guess, fineness, graded=implicit)
        if cautious:
            mesh = replace(setup.mesh, substeps=2 * setup.mesh.substeps)
            return replace(setup, mesh=mesh, guard=np.minimum(setup.guard, 1e-8)), guess.start, CAUTIOUS
        return setup, guess.start, COLD

    def _rungs(self, given: UserGuess | None) -> Iterator[Rung]:
        guesser = self._guesser
        if given is not None:
            yield self._rung(guesser.from_user(given))
        self._guesses = guesser.first()
        guesses = self._guesses or [next(guesser.others(), None) or guesser.still()]
        if guesses[0].merit[0] == np.inf and all("NaN or infinite at t = 0," in text for text in guesser.breakdowns):
            raise SolveError(guesser.breakdowns[0])
        yield self._rung(guesses[0])
        yield self._rung(guesses[-1], cautious=True, fineness=2)
        if closest := self._closest_policy(guesses[0]):
            yield self._rung(closest, cautious=True, fineness=2)
        elif self._closest and not self._closest_policy(next(guesser.others(), guesses[-1])) and len(self._closest) > 1:
            return  # two different starts agree that the constraints cannot be met
        yield self._rung(guesses[0], implicit=True, fineness=2)
        yield self._rung(guesser.still(), cautious=True, implicit=True, fineness=2)
        if continued := self._continuation():
            yield self._rung(continued, cautious=True, fineness=2)
        for guess in guesser.others():
            yield self._rung(guess, fineness=2)
        yield self._rung(guesses[0], cautious=True, fineness=8)

    def _closest_policy(self, guess: Guess) -> Guess | None:
        """Minimise the constraints' violation. Return the policy as a guess if it is all but feasible."""
        system = self._system
        if self._feasible or any(failure.kind == "unbounded" for failure in self._failures):
            return None
        setup, start, _ = self._rung(guess, implicit=guess.merit[0] == np.inf, fineness=2)
        free = setup.guard < planning.GUARD
        rows = tuple(index for index, row in enumerate(system.path) if row.state is None or free[row.state])
        if not (rows or system.terminal or system.integral):
            return None
        setup = replace(setup, elastic=True, enforced=rows, guard=np.where(free, np.inf, setup.guard))
        try:
            iterate = Refinement(system, self._options, self._work, 0).rough(setup, start, COLD, CAUTIOUS)
        except AttemptError:
            return None
        # The programme's own curves decide; a coarse mesh alone must not make a problem look infeasible.
        breaches = [item for item in Feasibility(system, iterate.trajectory()).violations if item.relative > 1e-3]
        if breaches:
            self._closest.append((iterate, breaches))
            return None
        return self._guesser.imposed(iterate.states, iterate.controls)

    def _continuation(self) -> Guess | None:
        """Solve on a short horizon first, and double it while holding the last values."""
        system, curves = self._system, None
        if system.is_free:
            return None
        for share in (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2):
            problem = system.problem.with_horizon(share * system.horizon[1])
            constraints = problem.spec.constraints
            problem.spec.constraints = {name: item for name, item in constraints.items() if item.kind == "path"}
            shorter = System(problem)
            guesser, options = Guesser(shorter), Options(self._options.method, self._options.tol)
            guess = guesser.imposed(*curves) if curves else next(iter(guesser.first()), None) or guesser.still()
            try:
                setup = planning.first_setup(shorter, options, guess, 2)
                iterate = Refinement(shorter, options, self._work, 0).rough(setup, guess.start, CAUTIOUS)
            except AttemptError:
                return None
            nodes = np.append(iterate.mesh.nodes, np.linspace(1, 2, 9)[1:] * iterate.mesh.nodes[-1])
            curves = Curve.fit(nodes, iterate.states), Curve.fit(nodes, iterate.controls)
        return self._guesser.imposed(*curves) if curves else None

    def _explanation(self) -> SolveError:
        system, options = self._system, self._options
        by_kind = {failure.kind: failure for failure in sorted(self._failures, key=lambda failure: -failure.error)}
        failure = next(by_kind[kind] for kind in ("unbounded", "tolerance", "nlp", "nan") if kind in by_kind)
        iterate = failure.iterate
        undefined = [text for text in self._guesser.breakdowns if "NaN" in text]
        if failure.kind == "unbounded" and iterate is not None:
            message = f"The problem looks unbounded: {failure}{_runaway(system, iterate)}. Add bounds or a cost."
        elif self._work.expired:
            message = (
                f"No answer held up within the time limit of {self._work.time_limit:g} s. Raise time_limit, "
                "or pass a guess."
            )
        elif self._closest and not np.isfinite(failure.error):
            iterate, breaches = min(self._closest, key=lambda found: found[1][0].relative)
            listed = "; ".join(str(breach) for breach in breaches[:4])
            message = f"The problem looks infeasible. Under the policy that comes closest, {listed}."
        elif failure.kind == "tolerance":
            reached = f"The best estimated error was {failure.error:.1e}; " if np.isfinite(failure.error) else ""
            remedy = (
                "Use more intervals, or leave the mesh to the solver"
                if options.intervals
                else "Loosen tol, or look for an impulse, a chattering control or a jump in the equations"
            )
            message = f"The tolerance {options.tol:g} was not reached. {reached}{failure}. {remedy}."
        elif undefined or "nan" in by_kind:
            message = undefined[0] if undefined else str(by_kind["nan"])
        else:
            cause = f" In simulation: {self._guesser.breakdowns[0]}" if self._guesser.breakdowns else ""
            message = (
                f"No optimum was found in {len(self._failures)} attempts; in the last, "
                f"{failure}.{cause} Try a guess, or bounds on the states."
            )
        if steps := corners.steps(system):
            message += (
                f" If the equations jump where {expression_text(steps[0])} changes, "
                f"replace that by {corners.SMOOTH_STEP}."
            )
        return SolveError(
            message, inspectable(system, options, iterate.trajectory(), iterate.duals, self._work) if iterate else None
        )


def _runaway(system: System, iterate: Iterate) -> str:
    sizes = np.nan_to_num(np.abs(iterate.controls.coefficients[:, 0]).max(axis=0))
    sizes[np.isfinite(system.u_upper - system.u_lower)] = 0
    return f" as the control {system.control_names[sizes.argmax()]!r} grows to {sizes.max():.1e}" if sizes.any() else ""
