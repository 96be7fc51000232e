"""Solve, assess and refine until the answer meets the tolerance and holds up under re-simulation."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ocp.direct import planning, switches
from ocp.direct.assessment import Assessment
from ocp.direct.collocation import Collocation
from ocp.direct.mesh import Mesh, Node, fixed_times, pin
from ocp.direct.shooting import Shooting
from ocp.direct.transcription import Iterate, Setup, Start, Transcription
from ocp.modeling import corners
from ocp.modeling.system import System
from ocp.results.assembly import Options, Work, assemble
from ocp.results.diagnosis import describe_point
from ocp.results.feasibility import Scales
from ocp.results.solution import Solution
from ocp.results.terrain import Terrain
from ocp.results.trajectory import BreakdownError
from ocp.results.verification import Verdict, drift_allowed, verify

log = logging.getLogger("ocp")

_MOST_ROUNDS = 32
_LARGE_MESH = 200  # from here on, moving switches costs more than refining around them
_MOST_SURVEYS = 3
_MOST_RESTRUCTURINGS = 4
_NEARBY = 0.3  # of each control's size
_AIM = 0.4  # of the tolerance, so that one refinement is usually enough
ROUGH_TOLERANCE = 1e-4
COLD: dict[str, Any] = {"mu_strategy": "adaptive", "bound_push": 1e-4, "bound_frac": 1e-4, "max_iter": 200}
CAUTIOUS: dict[str, Any] = {"mu_init": 0.1, "mumps_scaling": 77, "min_refinement_steps": 1, "max_iter": 400}
# IPOPT's filter accepts steps that leap to and fro across a rounded corner; its merit function does not.
_AT_CORNERS = {
    "line_search_method": "penalty",
    "mu_strategy": "monotone",
    "watchdog_shortened_iter_trigger": 0,
    "max_iter": 300,
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
# A start that is left hard against its bounds jams there, however close it is.
_WARM = COLD | {"warm_start_init_point": "yes", "max_iter": 100} | {f"warm_start_{name}": 1e-3 for name in _PUSHES}


class AttemptError(Exception):
    """One attempt came to nothing. `kind` is ``"nlp"``, ``"nan"``, ``"unbounded"`` or ``"tolerance"``."""

    def __init__(self, kind: str, message: str, iterate: Iterate | None, error: float = np.inf) -> None:
        super().__init__(message)
        self.kind, self.iterate, self.error = kind, iterate, error


@dataclass(frozen=True, eq=False)
class Answer:
    """A solution, with the programme and iterate from which a similar problem can be solved quickly."""

    solution: Solution
    transcription: Transcription
    iterate: Iterate


class Refinement:
    """One attempt at a problem, from one first guess."""

    def __init__(self, system: System, options: Options, work: Work, reference: float) -> None:
        self._system, self._options, self._work, self._reference = system, options, work, reference
        self._accuracy = float(np.clip(1e-3 * options.tol, 1e-13, 1e-7))
        self._restructurings = self._rejections = self._sharpenings = 0
        self._rejection, self._wandered = "", False
        self._crossed: list[float] = []
        self._last: Iterate | None = None
        self._error = np.inf
        self._defects: list[float] = []
        self._first_scales: Scales | None = None

    def transcribe(self, setup: Setup) -> Transcription:
        """Make the programme, unless it would be too large."""
        mesh = setup.mesh
        too_many_steps = setup.scheme is Shooting and mesh.substeps > 4 * planning.MOST_SUBSTEPS
        if too_many_steps or mesh.size > planning.most_intervals(self._system, setup.scheme, mesh.substeps):
            steps = f" of {mesh.substeps} RK4 steps" if setup.scheme is Shooting else ""
            raise self._short(f"the next mesh, with {mesh.size} intervals{steps}, would pass the size limit")
        return Transcription(self._seen(setup), setup, self._work)

    def _seen(self, setup: Setup) -> System:
        """Return the system that the optimiser sees."""
        return corners.rounded(self._system, setup.widths)

    def _assess(self, setup: Setup, iterate: Iterate) -> Assessment:
        return Assessment(self._seen(setup), setup, iterate, self._options, self._reference)

    def rough(self, setup: Setup, start: Start, *strategies: dict[str, Any]) -> Iterate:
        """Solve loosely from a cold start, with the first of the `strategies` that converges."""
        strict = setup.elastic or setup.mesh.stepped is not None
        accuracy = ROUGH_TOLERANCE * (1e-2 if strict else 1)
        return self._solve(self.transcribe(setup), start, list(strategies), accuracy)

    def rough_nearby(self, setup: Setup, start: Start) -> Iterate | None:
        """Solve loosely in the start's own basin, if that works: with the controls held near it, then set free.

        Left alone, IPOPT's first steps can end in any basin.
        """
        with suppress(AttemptError):
            held = self.rough(setup, replace(start, stride=_NEARBY), COLD | {"max_iter": 40})
            return self.rough(setup, held, _WARM)
        return None

    def from_rough(self, setup: Setup, iterate: Iterate) -> Answer:
        """Go on from a rough answer."""
        system, options = self._system, self._options
        assessment = self._assess(setup, iterate)
        first = iterate.mesh
        if setup.mesh.stepped is not None:
            iterate, assessment = self._survey(setup, iterate, assessment)
        structure = self._restructured(iterate, assessment)
        mesh, start = structure or (iterate.mesh, iterate)
        if setup.mesh.stepped is not None:
            mesh = switches.coarsened(mesh, first.nodes * (mesh.nodes[-1] / first.nodes[-1]))
        if options.intervals:
            mesh = Mesh.between(np.linspace(0, mesh.nodes[-1], options.intervals + 1), system.is_free)
        elif setup.mesh.stepped is None:
            mesh = assessment.refined(mesh, _AIM * options.tol)
        if system.is_free or options.intervals:
            mesh = pin(system, mesh, options.hold)
        # The optimum may be far stiffer than the guess, or far less so.
        if setup.scheme is Shooting and (
            assessment.integration.sum() > 1e-2 or first.substeps > 4 or options.intervals
        ):
            terrain = Terrain(system, iterate.states, iterate.controls, assessment.scales)
            if options.method == "auto" and terrain.is_stiff:
                setup = replace(setup, scheme=Collocation)
            else:
                mesh = replace(
                    mesh,
                    substeps=max(terrain.substeps(mesh.nodes), 4 * (mesh.size <= first.size) * (mesh.substeps // 4)),
                )
        if (setup.guard < planning.GUARD).all():  # a cautious start kept to the bounds exactly
            setup = replace(setup, guard=np.minimum(planning.guards(system, assessment.scales), planning.GUARD))
        return self.run(self.transcribe(self._next(setup, mesh, assessment)), start)

    def _survey(self, setup: Setup, iterate: Iterate, assessment: Assessment) -> tuple[Iterate, Assessment]:
        """Refine controls that are constant on each interval until their pattern of switches is clear."""
        for _ in range(_MOST_SURVEYS):
            if assessment.total < 3e-4:
                break
            errors = assessment.control + assessment.integration
            mesh = iterate.mesh.split(1 + (errors > errors.mean() / 2) + 2 * (errors > 5 * errors.mean()))
            finer = replace(
                self._next(setup, replace(mesh, stepped=setup.mesh.stepped), assessment),
                smoothing=0.0,
                longest=setup.longest,
            )
            iterate = self._solve(self.transcribe(finer), iterate, [_WARM, COLD], 1e-2 * ROUGH_TOLERANCE)
            assessment = self._assess(finer, iterate)
        return iterate, assessment

    def from_earlier(self, earlier: Answer) -> Answer:
        """Go on from the answer for other values, with its switches where that answer left them."""
        setup = replace(earlier.transcription.setup, mesh=earlier.iterate.mesh)
        return self.run(self.transcribe(setup), replace(earlier.iterate, sharp=True))

    def run(self, transcription: Transcription, start: Start) -> Answer:
        """Refine from a warm start until the answer can be returned."""
        options = self._options
        coarser: tuple[Transcription, Iterate] | None = None
        history: list[tuple[int, float]] = []
        for _ in range(_MOST_ROUNDS):
            setup = transcription.setup
            iterate = self._solve(transcription, start, [_WARM, COLD, CAUTIOUS], self._accuracy)
            assessment = self._assess(setup, iterate)
            change = abs(iterate.objective - coarser[1].objective) / assessment.size if coarser else 0.0
            self._error = assessment.total + change
            log.debug(
                "integration %.1e, control %.1e, pressure %.1e, change %.1e, breach %.1f",
                *(
                    assessment.integration.sum(),
                    assessment.control.sum(),
                    assessment.pressure,
                    change,
                    assessment.breach.max(),
                ),
            )
            mesh, start = iterate.mesh, iterate
            if structure := self._across_fixed_time(iterate, assessment) or self._restructured(iterate, assessment):
                mesh, start = structure
            elif assessment.touched or not 1e-2 < assessment.size / setup.cost < 1e2:
                pass  # the same mesh again, with those bounds enforced or the cost rescaled
            elif assessment.pressure > 0.1 * options.tol:
                mesh, start = switches.drop_vanishing_phases(mesh, iterate.pressure), replace(iterate, sharp=True)
            elif finer := self._finer(setup, mesh, assessment):
                mesh = finer
                history.append((mesh.size, assessment.total))
                if any(
                    mesh.size > max(20 * size, 500) and assessment.total > max(error / 2, options.tol)
                    for size, error in history
                ):
                    raise self._short("finer meshes do not reduce the error")
            elif self._needs_comparison(assessment) and (coarser is None or self._error > 0.8 * options.tol):
                mesh, coarser = assessment.bisected(iterate, coarser[1] if coarser else None), (transcription, iterate)
            else:
                verdict = self._verified(iterate, assessment)
                if solution := verdict and self._accepted(setup, iterate, assessment, verdict, change):
                    return Answer(solution, *(coarser or (transcription, iterate)))
                setup, mesh = self._after_rejection(setup, mesh, verdict)
            transcription = self.transcribe(self._next(setup, mesh, assessment))
        raise self._short(f"{_MOST_ROUNDS} refinements did not get there")

    def _solve(
        self, transcription: Transcription, start: Start, strategies: list[dict[str, Any]], accuracy: float
    ) -> Iterate:
        system, setup = self._system, transcription.setup
        self._first_scales = self._first_scales or setup.scales
        if setup.widths.size:
            strategies, accuracy = [strategies[0] | _AT_CORNERS, *strategies], max(accuracy, 0.03 * self._options.tol)
        attempts = [(strategy, start) for strategy in strategies]
        if strategies[0] is _WARM and (setup.mesh.kinds[:-1] == Node.FREE).any():
            # Switches that the objective barely feels can wander for ever. The assessment tells if they mattered.
            moving = [(_WARM | {"max_iter": 40}, start)] * (start.sharp or not self._wandered)
            attempts[:1] = [*moving, (_WARM, replace(start, frozen=True))]
        for strategy, start in attempts:
            self._wandered |= start.frozen and setup.mesh.size > _LARGE_MESH
            options = strategy | {"tol": accuracy, "acceptable_tol": min(1e3 * accuracy, 1e-3)}
            iterate = transcription.solve(
                self._seen(setup), start, options, 1e-3 * self._options.feasibility, self._work
            )
            outcome = iterate.outcome
            log.debug(
                "%s, %d intervals x %d: J = %.10g after %d iterations (%s), %.3f s",
                *(setup.scheme.name, setup.mesh.size, setup.mesh.substeps, system.sign * iterate.objective),
                *(outcome.iterations, outcome.status, self._work.seconds),
            )
            if self._work.expired:
                raise AttemptError("nlp", "the time ran out", self._last or iterate)
            if outcome.status == "Diverging_Iterates" or iterate.objective < -1e12 * setup.cost:
                raise AttemptError("unbounded", "the objective improves without limit", iterate)
            # What IPOPT calls a failure may be a stall at the optimum. The assessment decides, not the status.
            stalled = max(outcome.infeasibility, 1e-2 * outcome.stationarity) < 1e2 * accuracy
            if (outcome.status.startswith("Solve") or (stalled and accuracy < 1e-6)) and np.isfinite(iterate.objective):
                self._last = iterate
                return iterate
            if outcome.status == "Invalid_Number_Detected" and (
                cause := describe_point(system, transcription.stage_points(system))
            ):
                raise AttemptError("nan", cause, iterate)
        if np.isfinite(self._error):
            raise self._short("the optimiser did not converge on the next mesh")
        raise AttemptError("nlp", f"the optimiser stopped with {outcome.status.replace('_', ' ').lower()!r}", iterate)

    def _short(self, reason: str) -> AttemptError:
        return AttemptError("tolerance", reason, self._last, self._error)

    def _next(self, setup: Setup, mesh: Mesh, assessment: Assessment) -> Setup:
        """Carry a setup over to a new mesh, rescaled by the last answer."""
        setup = self._enforcing(setup, assessment.touched)
        later = (times := fixed_times(self._system, self._options.hold)[0])[times >= mesh.nodes[-1] * (1 - 1e-9)]
        longest = float(later[0]) if later.size else self._system.horizon[1]
        tol = self._options.tol
        smoothing = tol * min(3, 0.05 / max(assessment.roughness, 1e-9))
        return replace(
            setup,
            mesh=mesh,
            scales=assessment.scales,
            cost=assessment.size,
            longest=longest,
            smoothing=smoothing,
            holding=3 * tol,
        )

    def _enforcing(self, setup: Setup, rows: tuple[int, ...]) -> Setup:
        guard = setup.guard.copy()
        guard[[state for row in rows if (state := self._system.path[row].state) is not None]] = planning.GUARD
        return replace(setup, enforced=tuple(sorted({*setup.enforced, *rows})), guard=guard)

    def _restructured(self, iterate: Iterate, assessment: Assessment) -> tuple[Mesh, Start] | None:
        options = self._options
        if (
            options.intervals
            or options.hold
            or self._restructurings >= (_MOST_RESTRUCTURINGS if iterate.mesh.size < _LARGE_MESH else 1)
        ):
            return None
        found = switches.restructure(self._system, iterate.mesh, iterate.controls, assessment.scales.controls)
        if found is None:
            return None
        self._restructurings += 1
        return found[0], Start(iterate.states, found[1], iterate.duals, sharp=True)

    def _across_fixed_time(self, iterate: Iterate, assessment: Assessment) -> tuple[Mesh, Start] | None:
        """Move a free final time past the fixed mesh point that holds it back, once for each such point."""
        mesh, push = iterate.mesh, iterate.pressure[-1]
        before = np.flatnonzero(mesh.kinds[:-1])[-1]
        if abs(push) < 0.01 * self._options.tol * assessment.size or (push < 0 and mesh.kinds[before] == Node.FREE):
            return None
        barrier = float(mesh.nodes[-1 if push > 0 else before])
        if np.isclose(self._crossed, barrier, rtol=1e-6).any():  # it is pressed from both sides: the optimum is here
            assessment.pressure -= abs(push) / assessment.size
            return None
        self._crossed.append(barrier)
        every = np.concatenate([[0], fixed_times(self._system, self._options.hold)[0], self._system.horizon[1:]])
        beyond = every[every > barrier * (1 + 1e-6)][0] if push > 0 else every[every < barrier * (1 - 1e-6)][-1]
        end = float(
            np.clip(barrier + np.clip((beyond - barrier) / 2, -0.02 * barrier, 0.02 * barrier), *self._system.horizon)
        )
        kept = mesh.nodes < min(end, barrier) * (1 - 1e-6)
        mesh = replace(mesh, nodes=np.append(mesh.nodes[kept], end), kinds=np.append(mesh.kinds[kept], Node.FREE))
        return pin(self._system, mesh, self._options.hold), iterate

    def _finer(self, setup: Setup, mesh: Mesh, assessment: Assessment) -> Mesh | None:
        """Return a finer mesh if the assessment calls for one. A mesh that the user fixed can only take more steps."""
        # Defects that grew on a finer mesh are the optimiser's noise in a state near zero: re-simulation must judge.
        self._defects.append(float(assessment.defects.sum()))
        if any(4 < before < after for before, after in pairwise(self._defects)):
            assessment.defects[:] = 0
        tol, breached = self._options.tol, assessment.breach.max() > 1 or assessment.defects.sum() > 4
        if not self._options.intervals:
            limit = (0.4 if assessment.constrained.any() else 0.9) * tol
            return assessment.refined(mesh, _AIM * limit) if assessment.total > limit or breached else None
        rough = assessment.integration.sum() > max(tol, assessment.control.sum())
        return self._more_steps(setup, mesh) if rough or breached else None

    def _more_steps(self, setup: Setup, mesh: Mesh) -> Mesh | None:
        most = planning.MOST_SUBSTEPS if self._options.intervals else 16
        return replace(mesh, substeps=2 * mesh.substeps) if setup.scheme is Shooting and mesh.substeps < most else None

    def _needs_comparison(self, assessment: Assessment) -> bool:
        return bool(assessment.constrained.any()) and not (self._options.hold or self._options.intervals)

    def _verified(self, iterate: Iterate, assessment: Assessment) -> Verdict | None:
        # What the optimum leaves at zero is measured by the optimiser's noise alone, which no mesh can reproduce.
        scales = assessment.scales.at_least(1e-6, self._first_scales or assessment.scales)
        try:
            return verify(
                self._system, self._options, iterate.states, iterate.controls, iterate.objective, iterate.duals, scales
            )
        except BreakdownError as error:
            self._rejection = f"re-simulation failed: {error}"
            return None

    def _accepted(
        self, setup: Setup, iterate: Iterate, assessment: Assessment, verdict: Verdict, change: float
    ) -> Solution | None:
        options = self._options
        unseen = max(verdict.error / assessment.size - assessment.integration.sum(), 0)
        self._error = error = assessment.total + change + unseen + options.rtol
        log.debug(
            "re-simulation: error %.1e, drift %.1e, %s",
            verdict.error / assessment.size,
            verdict.drift,
            [str(item) for item in verdict.violations],
        )
        allowed = max(options.tol, 1e-2) if options.intervals else options.tol
        if verdict.violations:
            self._rejection = f"under re-simulation {verdict.violations[0]}"
        elif verdict.drift > drift_allowed(allowed) or (unseen if options.intervals else error) > allowed:
            self._rejection = (
                f"the re-simulated states drift by {verdict.drift:.1e} of their size, "
                f"and the objective by {verdict.error / assessment.size:.1e}"
            )
        else:
            if options.intervals and not options.hold and (assessment.constrained.any() or error > 1e-3):
                error += self._gain_from_halving(setup, iterate, assessment)
            used = replace(options, method=setup.scheme.name)
            return assemble(self._system, verdict.trajectory, used, error, self._work, iterate.duals)
        return None

    def _gain_from_halving(self, setup: Setup, iterate: Iterate, assessment: Assessment) -> float:
        """Estimate a fixed mesh's error where the local estimates do not reach, by a solve that is then discarded."""
        transcription = self.transcribe(self._next(setup, iterate.mesh.split(2), assessment))
        finer = self._solve(transcription, iterate, [_WARM, COLD], self._accuracy)
        return 2 * abs(finer.objective - iterate.objective) / assessment.size

    def _after_rejection(self, setup: Setup, mesh: Mesh, verdict: Verdict | None) -> tuple[Setup, Mesh]:
        """Enforce a state bound that was breached, or sharpen the corners; else integrate more finely everywhere."""
        breached = [violation.row for violation in verdict.violations] if verdict else []
        fresh = tuple(
            index for index, row in enumerate(self._system.path) if row in breached and index not in setup.enforced
        )
        if fresh:
            return self._enforcing(setup, fresh), mesh
        if setup.widths.size and self._sharpenings < 12:
            self._sharpenings += 1
            return replace(setup, widths=setup.widths / 4), mesh
        self._accuracy = max(self._accuracy / 10, 1e-13)
        self._rejections += 1
        finer = self._more_steps(setup, mesh) or (None if self._options.intervals else mesh.split(2))
        if finer is None or self._rejections > 5:
            raise self._short(self._rejection)
        return setup, finer
