"""Solve, estimate the error and refine, until the answer meets the tolerance and holds up under re-simulation."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.transforms import embedded
from ocp.direct.features import switches
from ocp.direct.features.chattering import pulsed
from ocp.direct.features.final_time import end_across_breakpoint, retimed
from ocp.direct.mesh import Mesh, with_phases
from ocp.direct.multiple.collocation import Collocation
from ocp.direct.multiple.coordinates import resolving_logarithms
from ocp.direct.multiple.error_estimate import ErrorEstimate
from ocp.direct.multiple.planning import Formulation, first_setup, most_intervals, substeps_for, with_resolved_layers
from ocp.direct.multiple.retries import NotConvergedError, Optimiser
from ocp.direct.multiple.shooting import Shooting
from ocp.direct.multiple.transcription import Guess, Iterate, Setup, Transcription
from ocp.direct.progress import CHATTERS, Progress, Round
from ocp.errors import SolveError
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate
from ocp.simulation.feasibility import Scales
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.verification import Answer, AttemptError, verify

TRUST_RADIUS = 0.1  # of each control's size, for a solve that must keep to its basin
ACCURACY_LIMITS = (1e-13, 1e-7)  # of later solves, as a share of the tolerance
MOST_OBJECTIONS = 5
RESCALE = 100  # solve again if the objective was scaled wrongly by this factor
MOST_FIXED_SUBSTEPS = 64  # RK4 steps: by choice, on a fixed mesh, ever
MOST_SUBSTEPS = 256  # RK4 steps: by choice, on a fixed mesh, ever
SHARPENING = 4  # the width of a smoothed corner, and how it shrinks
MOST_SHARPENINGS = 12  # the width of a smoothed corner, and how it shrinks
STEPPED_ROUNDS, CLEAR_PATTERN, FAR_ABOVE_MEAN = 3, 3e-4, 5  # step functions are refined until their error is this low
MOST_RESTRUCTURINGS = 4  # on a larger mesh, moving switches costs more than refining around them
SWITCH_GAIN_SHARE = 0.1  # of the tolerance: what moving the switches further may still gain
SMOOTHING_SHARE, MOST_SMOOTHING, HOLDING = 0.05, 3, 3  # times the tolerance: the cost of roughness, and two weights
LOCAL_ESTIMATE_LIMIT = 1e-3  # above this, local error estimates are not to be trusted
PULSE_ROUNDS = 8  # solves in which the pulses' switches move

PULSES = (
    "The tolerance {:g} was not reached: a policy of rapid pulses, with J = {:.6g}, beats the smooth one, and "
    "cannot be refined that far. Loosen tol, or limit the control with hold= or max_rate."
)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A programme and its answer, from which the same problem with other values is solved quickly."""

    formulation: Formulation
    transcription: Transcription
    iterate: Iterate
    reference: float


class Refinement:
    """One attempt at a problem by multiple shooting or collocation.

    Attributes
    ----------
    candidate : Candidate
        The latest answer, not yet verified.
    """

    def __init__(self, original: Canonical, options: Options, recorder: Recorder, candidate: Candidate) -> None:
        self._options, self._recorder, self.candidate = options, recorder, candidate
        self._formulation, self._reference = Formulation.along(original, candidate), candidate.reference
        self._optimiser, self._progress = Optimiser(options, recorder, candidate.name), Progress()
        self._accuracy = float(np.clip(tuning.ACCURACY_SHARE * options.tol, *ACCURACY_LIMITS))
        self._restructurings = self._objections = 0
        self._chatters = False
        self._crossed: list[float] = []
        self._defects: list[float] = []
        self._first_scales: Scales | None = None
        self._coarser: Round | None = None

    def solve_roughly(self, accuracy: float = tuning.ROUGH_ACCURACY) -> Candidate:
        """Solve loosely on a coarse mesh, within the candidate's basin if it has one."""
        start, form, optimiser = self.candidate, self._formulation.form(self.candidate.end), self._optimiser
        guess, known = Guess(*embedded(form, start.states, start.controls)), start.multipliers
        if known is not None and known.costates.width == form.nx and known.masses.shape[1] == len(form.path):
            guess = replace(guess, multipliers=known)
        setup = first_setup(form, self._options, guess, start.size, start.consistent)
        if setup.scheme is Collocation and start.consistent:
            guess = with_resolved_layers(setup, guess)
        accuracy = accuracy if setup.mesh.stepped is None else tuning.SWITCHING_ACCURACY
        transcription = self._transcribe(setup, guess)
        with self._explained():
            iterate = optimiser.cold(transcription, guess, accuracy, start.consistent)
        if (
            start.consistent
            and start.is_feasible
            and iterate.objective > start.objective + tuning.COARSE_ERROR * start.size
        ):
            # IPOPT's first steps can end in any basin, unless the controls are held near the start for a while.
            with suppress(NotConvergedError):
                held = optimiser.cold(transcription, replace(guess, trust_radius=TRUST_RADIUS), accuracy, True)
                other = optimiser.warm(transcription, held, accuracy, persist=False)
                iterate = min(iterate, other, key=lambda item: item.objective)
        self._rough = self._judged(transcription, iterate, "solve")
        return self.candidate

    def refine(self) -> Answer:
        """Go on from the rough answer."""
        self._optimiser.work = 0
        with self._explained():
            latest = self._settled(self._rough)
            answer = self._run(*self._first_fine_mesh(latest))
        return self._pulsed(answer) or answer

    def _pulsed(self, answer: Answer) -> Answer | None:
        """Return a verified answer that has pulses in place of an arc, if one is clearly better."""
        options, smooth, original = self._options, self.candidate, self._formulation.original
        if options.intervals or original.is_free or not switches.may_chatter(original, smooth.controls):
            return None
        tol, earlier = max(options.tol, tuning.CHATTERING_TOL), answer.warm_start
        if (found := pulsed(earlier.iterate, tol * smooth.size)) is None:
            return None
        self._options, self._coarser, self._optimiser.keep_switches = replace(options, tol=tol), None, False
        latest = Round(earlier.transcription, earlier.iterate, ErrorEstimate(earlier.iterate, options, self._reference))
        mesh, margins = found[0], np.zeros(len(earlier.iterate.setup.form.path))
        guess = Guess(latest.iterate.states, found[1], latest.iterate.multipliers, sharp=True)
        with suppress(NotConvergedError, AttemptError):
            for _ in range(PULSE_ROUNDS):
                latest = self._solved(*self._next(latest, mesh, guess, margins=margins), self._accuracy)
                iterate, estimate = latest.iterate, latest.estimate
                if iterate.objective > smooth.objective and estimate.switch_gain < tol:
                    break
                if (
                    estimate.total < tol
                    and estimate.breach.max() <= 2
                    and not (better := self._verified(latest)).objection
                ):
                    if better.trajectory.objective > answer.trajectory.objective - tol * smooth.size:
                        break
                    if options.strict and options.tol < tol:
                        raise SolveError(PULSES.format(options.tol, original.sign * better.trajectory.objective))
                    notes = (CHATTERS.format(better.error),) * (options.tol < better.error or self._chatters)
                    return replace(better, notes=notes, warm_start=self._warm_start(latest))
                mesh = switches.drop_vanishing_phases(iterate.mesh, iterate.switch_gains)
                guess = replace(iterate, sharp=True)
                margins = iterate.setup.margins + tuning.MARGIN * estimate.overshoot * (estimate.switch_gain < tol)
        self.candidate = smooth
        return None

    def resume(self, earlier: WarmStart) -> Answer:
        """Go on from the answer for other values, on its mesh and with its switches where it left them."""
        self._formulation = replace(earlier.formulation, original=self._formulation.original)
        self._reference, transcription, iterate = earlier.reference, earlier.transcription, earlier.iterate
        form = self._formulation.form(transcription.setup.mesh.nodes[-1])
        if form.built is not transcription.setup.form.built:
            raise AttemptError("optimiser", "the new values need another formulation", None)
        if transcription.setup.mesh.moves:
            transcription = self._transcribe(replace(iterate.setup, form=form, mesh=iterate.mesh, margins=0.0), iterate)
        transcription.use(form)
        with self._explained():
            return self._run(transcription, replace(iterate, sharp=True))

    def _settled(self, latest: Round) -> Round:
        """Find the answer's shape while iterations are cheap: its pattern of switches, or its place in a valley."""
        setup = latest.transcription.setup
        for _ in range(STEPPED_ROUNDS if setup.mesh.stepped is not None else 0):
            if latest.error < CLEAR_PATTERN:
                break
            errors = latest.estimate.control + latest.estimate.integration
            parts = 1 + (errors > errors.mean() / 2) + 2 * (errors > FAR_ABOVE_MEAN * errors.mean())
            mesh = replace(latest.iterate.mesh.split(parts), stepped=setup.mesh.stepped)
            latest = self._solved(*self._next(latest, mesh, latest.iterate), tuning.SWITCHING_ACCURACY)
        if setup.mesh.stepped is None and not (
            latest.iterate.outcome.report.optimiser == "newton" or setup.form.smoothed
        ):
            with suppress(NotConvergedError):
                iterate = self._optimiser.warm(latest.transcription, latest.iterate, ACCURACY_LIMITS[1], persist=False)
                latest = self._judged(latest.transcription, iterate, "solve")
        self._progress.add(latest)
        return latest

    def _first_fine_mesh(self, latest: Round) -> tuple[Transcription, Guess]:
        options = self._options
        setup = self._rough.transcription.setup
        iterate = latest.iterate
        estimate = latest.estimate
        mesh, guess = self._restructured(latest) or (iterate.mesh, iterate)
        if options.intervals:
            mesh = with_phases(setup.form, Mesh.between(np.linspace(0, mesh.nodes[-1], options.intervals + 1)))
        elif setup.mesh.stepped is not None:
            mesh = switches.coarsened(mesh, setup.mesh.nodes * (mesh.nodes[-1] / setup.mesh.nodes[-1]))
            mesh = resolving_logarithms(mesh, iterate.states, iterate.multipliers, setup.positive, estimate.size)
        else:
            mesh = estimate.refined(mesh, tuning.AIM * options.tol)
        # The optimum may be far stiffer than the start, or far less so.
        unresolved = estimate.integration.sum() > tuning.COARSE_ERROR
        if setup.scheme is Shooting and (unresolved or setup.mesh.substeps > 4 or options.intervals):
            stiffness = Stiffness(iterate.setup.form, iterate.states, iterate.controls)
            if options.method == "auto" and stiffness.is_stiff:
                return self._next(latest, mesh, guess, scheme=Collocation)
            mesh = replace(mesh, substeps=substeps_for(iterate.setup.form, mesh, iterate, stiffness))
        return self._next(latest, mesh, guess)

    def _run(self, transcription: Transcription, guess: Guess) -> Answer:
        """Refine from a warm start until the answer can be returned."""
        while True:
            latest = self._solved(transcription, guess, self._accuracy)
            self._progress.add(latest)
            if reason := self._progress.reason_to_give_up(self._options.tol):
                raise self._short(reason)
            latest = self._settle_for_chattering(latest)
            if not (following := self._improvement(latest)):
                answer = self._verified(latest)
                if not answer.objection:
                    notes = (CHATTERS.format(answer.error),) * (self._chatters and answer.error > tuning.DEFAULT_TOL)
                    return replace(answer, notes=notes, warm_start=self._warm_start(self._coarser or latest))
                following = self._after_objection(latest, answer)
            transcription, guess = following

    def _settle_for_chattering(self, latest: Round) -> Round:
        """Once refinement stops paying because a control chatters, go back to the best round and ask less of it."""
        options, best = self._options, self._progress.best
        if self._chatters or options.strict or options.intervals or best is None:
            return latest
        if not (
            self._progress.has_stopped_paying(self._optimiser.work)
            and switches.may_chatter(best.iterate.setup.form, best.iterate.controls)
        ):
            return latest
        self._options = replace(options, tol=tuning.CHATTERING_TOL)
        self._chatters = self._optimiser.keep_switches = True
        self._restructurings = MOST_RESTRUCTURINGS
        # A finer mesh to compare with would not pay either.
        self._coarser = self._progress.earlier if best.estimate.constrained.any() else None
        return self._judged(best.transcription, best.iterate, "refine")

    def _improvement(self, latest: Round) -> tuple[Transcription, Guess] | None:
        """Return the next programme, for the first thing that the estimate finds wanting; ``None`` if nothing is."""
        iterate, estimate, mesh, tol = latest.iterate, latest.estimate, latest.iterate.mesh, self._options.tol
        if estimate.integration.sum() > max(estimate.switch_gain, tuning.COARSE_ERROR) and not self._options.intervals:
            return self._next(latest, estimate.refined(mesh, tuning.ROUGH_ERROR), iterate)
        if structure := self._restructured(latest):
            return self._next(latest, *structure)
        if end := self._end_across_breakpoint(latest):
            return self._next(latest, mesh, iterate, end)
        misscaled = not 1 / RESCALE < estimate.size / iterate.setup.cost < RESCALE
        if misscaled or estimate.proximal_gain > tuning.AIM**2 * tol:
            return self._next(latest, mesh, iterate)
        if estimate.switch_gain > SWITCH_GAIN_SHARE * tol:
            return self._next(
                latest, switches.drop_vanishing_phases(mesh, iterate.switch_gains), replace(iterate, sharp=True)
            )
        margins = iterate.setup.margins + tuning.MARGIN * estimate.overshoot
        if self._chatters and estimate.breach.max() > 1 and estimate.cost_of_margins(margins) < tuning.AIM**2 * tol:
            return self._next(latest, mesh, iterate, margins=margins)
        if finer := self._finer(latest):
            return self._next(latest, finer, iterate)
        # On a constrained arc the local estimates miss the controls' error, so two meshes are compared.
        compares = estimate.constrained.any() and not (
            self._formulation.original.holds.all() or self._options.intervals
        )
        if compares and (self._coarser is None or latest.error > tuning.ACCEPTED_SHARE * tol):
            finer = estimate.bisected(iterate, self._coarser.iterate.controls if self._coarser else None)
            self._coarser = latest
            return self._next(latest, finer, iterate)
        return None

    def _transcribe(self, setup: Setup, guess: Guess) -> Transcription:
        """Make the programme, unless it would be too large."""
        mesh, shooting = setup.mesh, setup.scheme is Shooting
        if (shooting and mesh.substeps > MOST_SUBSTEPS) or mesh.size > most_intervals(
            setup.form, setup.scheme, mesh.substeps
        ):
            steps = f" of {mesh.substeps} RK4 steps" * shooting
            raise self._short(f"the next mesh, with {mesh.size} intervals{steps}, would pass the size limit")
        self._first_scales = self._first_scales or setup.scales
        started = time.perf_counter() - setup.form.built.seconds
        transcription = Transcription(setup, guess)
        self._recorder.build_seconds += time.perf_counter() - setup.form.built.seconds - started
        return transcription

    def _next(
        self, latest: Round, mesh: Mesh, guess: Guess, end: float | None = None, **changes: Any
    ) -> tuple[Transcription, Guess]:
        """Carry a setup over to a new mesh: rescaled by the last answer, and in its time if that has stretched."""
        estimate, tol = latest.estimate, self._options.tol
        if self._formulation.original.is_free:
            mesh, guess = retimed(self._formulation.original, latest.iterate, mesh, guess, end)
        # A rough control can exploit the integration error, so the cost of roughness must stay ahead of that.
        level = max(tol, min(float(estimate.integration.sum()), tuning.ROUGH_ERROR))
        share = min(MOST_SMOOTHING, SMOOTHING_SHARE / max(estimate.roughness, tuning.ROUNDING_SHARE))
        setup = replace(
            latest.iterate.setup,
            form=self._formulation.form(mesh.nodes[-1]),
            mesh=mesh,
            scales=estimate.scales,
            cost=estimate.size,
            smoothing=level * share * (mesh.stepped is None),
            holding=HOLDING * tol,
            **changes,
        )
        return self._transcribe(setup, guess), guess

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except NotConvergedError as error:
            if error.kind == "optimiser" and np.isfinite(self.candidate.error):
                raise self._short("the optimiser did not converge on the next mesh") from None
            raise AttemptError(error.kind, str(error), self._claim(error.iterate, error.iterate.setup.cost)) from None

    def _warm_start(self, kept: Round) -> WarmStart:
        return WarmStart(self._formulation, kept.transcription, kept.iterate, self._reference)

    def _short(self, reason: str) -> AttemptError:
        return AttemptError("tolerance", reason, self.candidate)

    def _claim(self, iterate: Iterate, size: float, error: float = np.inf) -> Candidate:
        states, controls, multipliers = self._formulation.recover(iterate)
        return Candidate(self.candidate.name, states, controls, iterate.objective, 0.0, size, error, multipliers)

    def _solved(self, transcription: Transcription, guess: Guess, accuracy: float) -> Round:
        return self._judged(transcription, self._optimiser.warm(transcription, guess, accuracy), "refine")

    def _judged(self, transcription: Transcription, iterate: Iterate, stage: str) -> Round:
        """Estimate an iterate's error, and record it."""
        latest = Round(transcription, iterate, ErrorEstimate(iterate, self._options, self._reference)).against(
            self._coarser
        )
        self.candidate = self._claim(iterate, latest.estimate.size, latest.error)
        how = f"{iterate.setup.scheme.name} by {'Newton steps' if iterate.outcome.report.optimiser == 'newton' else 'IPOPT'}"
        self._recorder.add(stage, self.candidate.name, how, iterate.mesh.size, iterate.objective, latest.error)
        return latest

    def _restructured(self, latest: Round) -> tuple[Mesh, Guess] | None:
        iterate = latest.iterate
        most = MOST_RESTRUCTURINGS if iterate.mesh.size < tuning.LARGE_MESH else 1
        if self._options.intervals or self._restructurings >= most:
            return None
        found = switches.restructure(
            iterate.setup.form, iterate.mesh, iterate.controls, latest.estimate.scales.controls
        )
        if found is None:
            return None
        self._restructurings += 1
        return found[0], Guess(iterate.states, found[1], iterate.multipliers, sharp=True)

    def _end_across_breakpoint(self, latest: Round) -> float | None:
        """Return a final time in the next phase if a breakpoint holds it back, but only once for each breakpoint."""
        original, allowed = self._formulation.original, self._options.tol * latest.estimate.size
        found = end_across_breakpoint(original, latest.iterate, allowed) if original.is_free else None
        if found is None or found[0] in self._crossed:  # pressed from both sides, the optimum is the breakpoint
            return None
        self._crossed.append(found[0])
        return found[1]

    def _finer(self, latest: Round) -> Mesh | None:
        """Return a finer mesh if the estimate calls for one. A mesh that the user fixed can only take more steps."""
        estimate, tol = latest.estimate, self._options.tol
        # Defects that grew on a finer mesh are the optimiser's noise in a state near zero: re-simulation must judge.
        self._defects.append(float(estimate.defects.sum()))
        if any(tuning.MOST_DEFECTS < before < after for before, after in pairwise(self._defects)):
            estimate.defects[:] = 0
        breached = estimate.breach.max() > 1 or estimate.defects.sum() > tuning.MOST_DEFECTS
        if not self._options.intervals:
            limit = (tuning.AIM if estimate.constrained.any() else tuning.ACCEPTED_SHARE) * tol
            wanting = estimate.total > limit or breached
            return estimate.refined(latest.iterate.mesh, tuning.AIM * limit) if wanting else None
        rough = estimate.integration.sum() > max(tol, estimate.control.sum())
        return self._more_steps(latest.iterate) if rough or breached else None

    def _more_steps(self, iterate: Iterate) -> Mesh | None:
        most = MOST_FIXED_SUBSTEPS if self._options.intervals else tuning.MOST_EVEN_SUBSTEPS
        if iterate.setup.scheme is Shooting and iterate.mesh.substeps < most:
            return replace(iterate.mesh, substeps=2 * iterate.mesh.substeps)
        return None

    def _verified(self, latest: Round) -> Answer:
        original = self._formulation.original
        options = self._options
        iterate = latest.iterate
        estimate = latest.estimate
        # What the optimum leaves at zero is measured by the optimiser's noise alone, which no mesh can reproduce.
        scales = estimate.scales.at_least(tuning.CANCELLED_SHARE, self._first_scales or estimate.scales).of(original)
        answer = verify(
            original, options, iterate.setup.scheme.name, self.candidate, estimate.integration.sum(), scales
        )
        unsure = estimate.constrained.any() or answer.error > LOCAL_ESTIMATE_LIMIT
        if options.intervals and unsure and not (answer.objection or original.holds.all()):
            # The local estimates do not reach here, so a fixed mesh is compared with a halved one, then discarded.
            finer = self._optimiser.warm(*self._next(latest, iterate.mesh.split(2), iterate), self._accuracy)
            answer = replace(answer, error=answer.error + 2 * abs(finer.objective - iterate.objective) / estimate.size)
        outcome, objective = answer.objection or "accepted", answer.trajectory.objective
        self._recorder.add("verify", self.candidate.name, outcome, iterate.mesh.size, objective, answer.error)
        return answer

    def _after_objection(self, latest: Round, answer: Answer) -> tuple[Transcription, Guess]:
        """Enforce a state bound that was breached, or sharpen the corners; else integrate more finely everywhere."""
        iterate, widths, rows = latest.iterate, self._formulation.widths, self._formulation.original.path
        enforced = {rows.index(item.row) for item in answer.violations if item.row.state is not None}
        if not enforced <= set(iterate.setup.enforced):
            return self._next(
                latest, iterate.mesh, iterate, enforced=tuple(sorted({*iterate.setup.enforced, *enforced}))
            )
        self._objections += 1
        sharpenings = MOST_SHARPENINGS * bool(widths.size)
        if self._objections <= sharpenings:
            self._formulation = replace(self._formulation, widths=widths / SHARPENING)
            return self._next(latest, iterate.mesh, iterate)
        self._accuracy = max(self._accuracy / 10, ACCURACY_LIMITS[0])
        finer = self._more_steps(iterate) or (None if self._options.intervals else iterate.mesh.split(2))
        if finer is None or self._objections > sharpenings + MOST_OBJECTIONS:
            raise self._short(answer.objection)
        return self._next(latest, finer, iterate)
