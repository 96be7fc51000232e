"""Multiple shooting and collocation, as the refinement loop sees them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.transforms import embedded
from ocp.direct.features import switches
from ocp.direct.features.final_time import end_across_breakpoint
from ocp.direct.mesh import SLIVER, Mesh, with_phases
from ocp.direct.multiple.collocation import Collocation
from ocp.direct.multiple.coordinates import resolving_logarithms
from ocp.direct.multiple.iterates import Guess, Iterate
from ocp.direct.multiple.planning import (
    MOST_EVEN_SUBSTEPS,
    Formulation,
    first_setup,
    substeps_for,
    with_resolved_layers,
)
from ocp.direct.multiple.retries import (
    ACCURACY_SHARE,
    LARGE_MESH,
    SWITCHING_ACCURACY,
    TIGHTEST_ACCURACY,
    NotConvergedError,
)
from ocp.direct.multiple.rounds import Rounds, Solved
from ocp.direct.multiple.shooting import Shooting
from ocp.direct.multiple.transcription import Transcription
from ocp.direct.progress import Progress
from ocp.numerics.arrays import merge_times
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.verification import Answer, AttemptError, verify

ROUGH_ACCURACY = 1e-4  # IPOPT's tolerance in a first solve
LOOSEST_ACCURACY = 1e-7  # the loosest in a later one
TRUST_RADIUS = 0.1  # of each control's size, for a solve that must keep to its basin
RESCALE = 100  # solve again if the objective was scaled wrongly by this factor
MOST_FIXED_SUBSTEPS = 64  # RK4 steps in an interval of a mesh that the user fixed
SHARPENING, MOST_SHARPENINGS = 4, 12  # by what factor, and how often, a smoothed corner is narrowed
STEPPED_ROUNDS = 3  # the most refinements of step functions, in search of a pattern of switches
CLEAR_PATTERN = 3e-4  # the error at which they show it
FAR_ABOVE_MEAN = 5  # an interval with so many times the mean error is then quartered
MOST_RESTRUCTURINGS = 4  # searches for new switches; a large mesh gets one
SWITCH_GAIN_SHARE = 0.1  # of the tolerance: what moving the switches further may still gain
LOCAL_ESTIMATE_LIMIT = 1e-3  # above this error, local estimates are not to be trusted


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A programme and its answer, from which the same problem with other values is solved quickly."""

    formulation: Formulation
    transcription: Transcription
    iterate: Iterate
    reference: float


class MultipleDiscretisation(Rounds):
    """One attempt by multiple shooting or collocation. See `ocp.direct.discretisation.Discretisation`."""

    shortfall = (
        "The optimal control chatters, and finer meshes had stopped paying. This policy meets the constraints, and its "
        "J is within about {:.0e} of the optimum. Pass tol= to insist on a tolerance, or hold= for a policy that can "
        "be followed."
    )

    def __init__(self, original: Canonical, options: Options, recorder: Recorder, candidate: Candidate) -> None:
        super().__init__(original, options, recorder, candidate)
        self._accuracy = float(np.clip(ACCURACY_SHARE * options.tol, TIGHTEST_ACCURACY, LOOSEST_ACCURACY))
        self._most_substeps = MOST_FIXED_SUBSTEPS if options.intervals else MOST_EVEN_SUBSTEPS
        self._restructurings = self._sharpenings = 0
        self._chatters = self._resumed = False
        self._crossed: list[float] = []

    def solve_roughly(self, accuracy: float = ROUGH_ACCURACY) -> Candidate:
        """Solve loosely on a coarse mesh, within the candidate's basin if it has one."""
        start, form = self.candidate, self.formulation.form(self.candidate.end)
        guess, known = Guess(*embedded(form, start.states, start.controls)), start.multipliers
        if known is not None and known.costates.width == form.nx and known.masses.shape[1] == len(form.path):
            guess = replace(guess, multipliers=known)
        setup = first_setup(form, self.options, guess, start.size, start.consistent)
        if setup.scheme is Collocation and start.consistent:
            guess = with_resolved_layers(setup, guess)
        if setup.mesh.stepped is not None:
            accuracy = SWITCHING_ACCURACY
        transcription = self.transcribe(setup, guess)
        with self.explained():
            iterate = self.retries.cold(transcription, guess, accuracy, start.consistent)
        lost_ground = iterate.objective > start.objective + tuning.COARSE_ERROR * start.size
        if lost_ground and start.consistent and start.is_feasible:
            # IPOPT's first steps can end in any basin, unless the controls are held near the start for a while.
            with suppress(NotConvergedError):
                held = self.retries.cold(transcription, replace(guess, trust_radius=TRUST_RADIUS), accuracy, True)
                released = self.retries.warm(transcription, held, accuracy, persist=False)
                iterate = min(iterate, released, key=lambda item: item.objective)
        self.judge(transcription, iterate, "solve")
        self.retries.work = 0
        return self.candidate

    def begin_adaptive(self) -> None:
        """Find the answer's shape while iterations are cheap, and then plan the first accurate programme."""
        rough = self.latest.transcription.setup.mesh
        if rough.stepped is None:
            self._follow_valley()
        else:
            self._show_switches(rough)
        iterate, estimate = self.latest.iterate, self.latest.estimate
        mesh, guess = self._restructured() or (iterate.mesh, iterate)
        if rough.stepped is not None:
            mesh = switches.coarsened(mesh, rough.nodes * (mesh.nodes[-1] / rough.nodes[-1]))
            positive = iterate.setup.positive
            mesh = resolving_logarithms(mesh, iterate.states, iterate.multipliers, positive, estimate.size)
        elif not self._is_misscaled():
            mesh = estimate.refined(mesh, tuning.AIM * self.options.tol)
        if estimate.integration.sum() > tuning.COARSE_ERROR or rough.substeps > 4:
            self._plan_for_stiffness(mesh, guess)
        else:
            self.plan(mesh, guess)

    def begin_uniform(self, intervals: int) -> None:
        """Plan the first accurate programme on the user's mesh."""
        self._follow_valley()
        iterate = self.latest.iterate
        mesh = Mesh.between(np.linspace(0, iterate.mesh.nodes[-1], intervals + 1))
        self._plan_for_stiffness(with_phases(iterate.setup.form, mesh), iterate)

    def resume(self, earlier: WarmStart) -> None:
        """Plan to go on from the answer for other values, on its mesh and with its switches where it left them."""
        self.formulation = replace(earlier.formulation, original=self.formulation.original)
        self.reference, self._resumed = earlier.reference, True
        transcription, iterate = earlier.transcription, earlier.iterate
        form = self.formulation.form(transcription.setup.mesh.nodes[-1])
        if form.built is not transcription.setup.form.built:
            raise AttemptError("optimiser", "the new values need another formulation", None)
        if transcription.setup.mesh.moves:
            transcription = self.transcribe(replace(iterate.setup, form=form, mesh=iterate.mesh, margins=0.0), iterate)
        transcription.use(form)
        self.planned = transcription, replace(iterate, sharp=True)

    def advance(self, earlier: WarmStart, elapsed: float) -> None:
        """Plan to go on from the answer of a problem that began so much earlier, by shifting it and its mesh.

        This is the usual warm start of model predictive control (Diehl, Ferreau and Haverbeke, in Nonlinear Model
        Predictive Control, Springer 2009). Past its old end, the answer keeps its last values.
        """
        self.formulation = replace(earlier.formulation, original=self.formulation.original)
        self.reference, self._resumed = earlier.reference, True
        iterate, end = earlier.iterate, self.formulation.original.horizon[1]
        form, known, old = self.formulation.form(end), iterate.multipliers, iterate.mesh.nodes - elapsed
        width = np.median(np.diff(old))
        nodes = np.append(old, np.arange(old[-1] + width, end, width)).clip(0, end)
        mesh = with_phases(form, Mesh.between(merge_times(np.array([0, end]), nodes, SLIVER * np.diff(old).min())))
        states, controls, costates = (
            curve.shifted(-elapsed).between(0, end) for curve in (iterate.states, iterate.controls, known.costates)
        )
        ahead = known.times > elapsed
        known = replace(known, costates=costates, times=known.times[ahead] - elapsed, masses=known.masses[ahead])
        setup = replace(iterate.setup, form=form, mesh=replace(mesh, substeps=iterate.mesh.substeps), margins=0.0)
        guess = Guess(states, controls, known)
        self.planned = self.transcribe(setup, guess), guess

    def _follow_valley(self) -> None:
        """Solve the rough programme accurately, since a loose solve can stop anywhere along a flat valley."""
        latest = self.latest
        if latest.iterate.optimiser == "newton" or latest.iterate.setup.form.smoothed:
            return
        with suppress(NotConvergedError):  # the next programme starts from the loose answer instead
            iterate = self.retries.warm(latest.transcription, latest.iterate, LOOSEST_ACCURACY, persist=False)
            self.judge(latest.transcription, iterate, "solve")

    def _show_switches(self, rough: Mesh) -> None:
        """Refine the step functions of the `rough` mesh until they show the pattern of switches."""
        for _ in range(STEPPED_ROUNDS):
            if self.latest.error < CLEAR_PATTERN:
                return
            errors = self.latest.estimate.control + self.latest.estimate.integration
            parts = np.select([errors > FAR_ABOVE_MEAN * errors.mean(), errors > errors.mean() / 2], [4, 2], 1)
            self.plan(replace(self.latest.iterate.mesh.split(parts), stepped=rough.stepped))
            self.solve_planned(SWITCHING_ACCURACY)

    def _plan_for_stiffness(self, mesh: Mesh, guess: Guess) -> None:
        """Choose the scheme and its steps anew: the optimum may be far stiffer than the start, or far less so."""
        iterate = self.latest.iterate
        if iterate.setup.scheme is not Shooting:
            self.plan(mesh, guess)
            return
        stiffness = Stiffness(iterate.setup.form, iterate.states, iterate.controls)
        if self.options.method == "auto" and stiffness.is_stiff:
            self.plan(mesh, guess, scheme=Collocation)
        else:
            self.plan(replace(mesh, substeps=substeps_for(iterate.setup.form, mesh, iterate, stiffness)), guess)

    def solve(self) -> Solved:
        """Solve the planned programme, and estimate its answer's error."""
        return self.solve_planned(self._accuracy)

    def reshape(self) -> bool:
        """Resolve the states, if they are too far off to show the switches; else give each new switch a node."""
        estimate = self.latest.estimate
        if estimate.integration.sum() > max(estimate.switch_gain, tuning.COARSE_ERROR):
            self.plan(estimate.refined(self.latest.iterate.mesh, tuning.ROUGH_ERROR))
        elif structure := self._restructured():
            self.plan(*structure)
        else:
            return False
        return True

    def _restructured(self) -> tuple[Mesh, Guess] | None:
        iterate, sizes = self.latest.iterate, self.latest.estimate.scales.controls
        if self._restructurings >= (MOST_RESTRUCTURINGS if iterate.mesh.size < LARGE_MESH else 1):
            return None
        found = switches.restructure(iterate.setup.form, iterate.mesh, iterate.controls, sizes)
        if found is None:
            return None
        self._restructurings += 1
        mesh, controls = found
        return mesh, Guess(iterate.states, controls, iterate.multipliers, sharp=True)

    def correct(self) -> bool:
        """Free a final time or switches that are held back, rescale, or leave a margin for a chattering control."""
        iterate, estimate, tol = self.latest.iterate, self.latest.estimate, self.options.tol
        slight = tuning.AIM**2 * tol
        margins = estimate.wider_margins()
        if end := self._end_across_breakpoint():
            self.plan(iterate.mesh, end=end)
        elif self._is_misscaled() or estimate.proximal_gain > slight:
            self.plan(iterate.mesh)
        elif estimate.switch_gain > SWITCH_GAIN_SHARE * tol:
            self.move_switches()
        elif self._chatters and estimate.breach.max() > 1 and estimate.cost_of_margins(margins) < slight:
            self.plan(iterate.mesh, margins=margins)
        else:
            return False
        return True

    def _is_misscaled(self) -> bool:
        """Tell whether J was scaled so wrongly that the estimate shows the optimiser's error and not the mesh's."""
        return not 1 / RESCALE < self.latest.size / self.latest.iterate.setup.cost < RESCALE

    def move_switches(self, **changes: object) -> None:
        """Plan to let the switches move on from where the latest round left them."""
        iterate = self.latest.iterate
        mesh = switches.drop_vanishing_phases(iterate.mesh, iterate.switch_gains)
        self.plan(mesh, replace(iterate, sharp=True), None, **changes)

    def _end_across_breakpoint(self) -> float | None:
        """Return a final time in the next phase if a breakpoint holds it back, but only once for each breakpoint."""
        original = self.formulation.original
        if not original.is_free:
            return None
        found = end_across_breakpoint(original, self.latest.iterate, self.options.tol * self.latest.size)
        if found is None or found[0] in self._crossed:  # pressed from both sides, the optimum is the breakpoint
            return None
        self._crossed.append(found[0])
        return found[1]

    def add_intervals(self, integration: bool) -> bool:
        """Refine by the local estimates. They miss the controls' error on a constrained arc, so then halve those."""
        latest, estimate, tol = self.latest, self.latest.estimate, self.options.tol
        limit = (tuning.AIM if estimate.constrained.any() else tuning.ACCEPTED_SHARE) * tol
        left_out = 0.0 if integration else estimate.integration.sum()
        if estimate.total - left_out > limit or (integration and estimate.may_breach):
            mesh = estimate.refined(latest.iterate.mesh, tuning.AIM * limit)
            if not np.array_equal(mesh.nodes, latest.iterate.mesh.nodes):
                self.plan(mesh)
                return True
        if not estimate.constrained.any() or self.formulation.original.holds.all():
            return False
        if self.coarser and latest.error - left_out <= tuning.ACCEPTED_SHARE * tol:
            return False
        mesh = estimate.bisected(latest.iterate, self.coarser.iterate.controls if self.coarser else None)
        self.coarser = latest
        self.plan(mesh)
        return True

    def needs_steps(self) -> bool:
        """Tell whether the integration error is the larger one, or may carry a state over its bound."""
        estimate = self.latest.estimate
        return estimate.may_breach or estimate.integration.sum() > max(self.options.tol, estimate.control.sum())

    def add_steps(self) -> bool:
        """Double the RK4 steps, up to their limit."""
        iterate = self.latest.iterate
        if iterate.setup.scheme is not Shooting or iterate.mesh.substeps >= self._most_substeps:
            return False
        self.plan(replace(iterate.mesh, substeps=2 * iterate.mesh.substeps))
        return True

    def halve_intervals(self) -> None:
        """Split every interval in two."""
        self.plan(self.latest.iterate.mesh.split(2))

    def verify(self) -> Answer:
        """Let IPOPT finish, unless this is a re-solve, and re-simulate where it ended."""
        if self.latest.iterate.optimiser == "newton" and not self._resumed:
            self._finish_by_ipopt()
        original, iterate, estimate = self.formulation.original, self.latest.iterate, self.latest.estimate
        # What the optimum leaves at zero is measured by the optimiser's noise alone, which no mesh can reproduce.
        scales = estimate.scales.at_least(tuning.CANCELLED_SHARE, self.first_scales or estimate.scales).of(original)
        scheme = iterate.setup.scheme.name
        answer = verify(original, self.options, scheme, self.candidate, estimate.integration.sum(), scales)
        kept = self.coarser or self.latest
        warm_start = WarmStart(self.formulation, kept.transcription, kept.iterate, self.reference)
        return replace(answer, optimiser=iterate.optimiser, warm_start=warm_start)

    def _finish_by_ipopt(self) -> None:
        newton = self.latest
        with self.explained():
            iterate = self.retries.finish(newton.transcription, newton.iterate, self._accuracy)
        # The estimate counts what Newton's point could still gain, so it holds for a point that has gained no more.
        stayed = abs(iterate.objective - newton.objective) < tuning.AIM**2 * self.options.tol * newton.size
        self.judge(newton.transcription, iterate, "refine", newton.estimate if stayed else None)

    def mend(self, answer: Answer) -> bool:
        """Enforce a state bound that was breached, or sharpen the corners; else ask more of IPOPT from here on."""
        iterate, widths, rows = self.latest.iterate, self.formulation.widths, self.formulation.original.path
        breached = {rows.index(item.row) for item in answer.violations if item.row.state is not None}
        if not breached <= set(iterate.setup.enforced):
            self.plan(iterate.mesh, enforced=tuple(sorted({*iterate.setup.enforced, *breached})))
            return True
        if widths.size and self._sharpenings < MOST_SHARPENINGS:
            self._sharpenings += 1
            self.formulation = replace(self.formulation, widths=widths / SHARPENING)
            self.plan(iterate.mesh)
            return True
        self._accuracy = max(self._accuracy / 10, TIGHTEST_ACCURACY)
        return False

    def needs_comparison(self, answer: Answer) -> bool:
        """Tell whether the local estimates do not reach: on a constrained arc, or far from the optimum."""
        unsure = self.latest.estimate.constrained.any() or answer.error > LOCAL_ESTIMATE_LIMIT
        return bool(unsure and not self.formulation.original.holds.all())

    def has_stopped_paying(self, progress: Progress[Solved]) -> bool:
        """Tell whether refinement has stalled on a control that may chatter."""
        best = progress.best.iterate
        return progress.has_stopped_paying(self.retries.work) and switches.may_chatter(best.setup.form, best.controls)

    def loosen(self, options: Options, progress: Progress[Solved]) -> None:
        """Go back to the best round, and leave its switches alone."""
        best = progress.best
        self.options, self._restructurings = options, MOST_RESTRUCTURINGS
        self._chatters = self.retries.keep_switches = True
        # A finer mesh to compare with would not pay either.
        self.coarser = progress.coarser_than_best if best.estimate.constrained.any() else None
        self.judge(best.transcription, best.iterate, "refine")
