"""The direct method as the solver sees it: single shooting to search, multiple shooting or collocation to finish."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical import memory
from ocp.canonical.closest import closest_feasible
from ocp.canonical.form import Canonical
from ocp.canonical.structure import control_sizes, enforced_rows
from ocp.direct.multiple.collocation import Collocation
from ocp.direct.multiple.planning import most_intervals
from ocp.direct.multiple.shooting import Shooting
from ocp.direct.refinement import Refinement
from ocp.direct.single.descent import Descent
from ocp.direct.single.discretisation import METHOD, ReducedAttempt
from ocp.errors import ModelError
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.feasibility import Feasibility, Scales, Violation
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.trajectory import unverified
from ocp.simulation.verification import Answer, AttemptError

BYTES_A_NODE = 1000  # and for each of those at each point of a mesh that the user sets
BYTES_A_BLOCK_ENTRY = 1e5  # and of multiple shooting, for each pair of those
WASTEFUL_BLOCK = 72
SEVERAL_CONTROLS = 8
WASTEFUL_BREAKPOINTS = 1500
WASTEFUL_COPIES = 40  # and with so many states over all scenarios, since its blocks do not know that those are apart
GROSSLY_BREACHED = 0.1  # a large model is called infeasible if its search gets no closer than this
MESH_GROWTH = 1.5  # re-solves go back to the first mesh when theirs has grown by this factor


def _is_wasteful(form: Canonical, fits: bool) -> bool:
    """Tell whether multiple shooting would spend most of its time on what single shooting never forms."""
    blocks = form.nx + form.nu > WASTEFUL_BLOCK and form.nu >= SEVERAL_CONTROLS
    corners = len(form.phases.breakpoints) - len(form.phases.jumps)
    copies = form.problem.spec.scenarios is not None and form.nx > WASTEFUL_COPIES
    return not fits or blocks or copies or form.nx > tuning.WASTEFUL_STATES or corners > WASTEFUL_BREAKPOINTS


def _needs_nodes(form: Canonical, candidate: Candidate) -> bool:
    """Tell whether only a method with the states as variables can start from a candidate."""
    return not candidate.consistent or Stiffness(form, candidate.states, candidate.controls).is_stiff


class DirectMethod:
    """See `ocp.solving.run.Method`."""

    finds_closest = True

    def __init__(self, form: Canonical, options: Options) -> None:
        self._options = options
        most = most_intervals(form, Collocation if options.method == "collocation" else Shooting)
        needed = max(options.intervals or 0, len(form.phases.breakpoints), tuning.SEARCH_PIECES[0])
        blocks = BYTES_A_BLOCK_ENTRY * (form.nx + form.nu) ** 2
        self._fits = needed <= most and memory.fits(blocks)
        self._reduced = options.method == METHOD or (options.method == "auto" and _is_wasteful(form, self._fits))
        if options.method == METHOD and (form.is_free or options.ipopt):
            raise ModelError("Single shooting takes neither a free horizon nor ipopt=. Use method='shooting'.")
        self._reduced &= not (form.is_free or options.ipopt)
        self._large = self._reduced and form.nx + form.nu > WASTEFUL_BLOCK
        if self._reduced:
            most = tuning.MOST_INTERVALS
            needed = max(options.intervals or 0, len(form.phases.jumps))
            curves = BYTES_A_NODE * max(needed, len(form.phases.breakpoints)) * (form.nx + form.nu)
        if needed > most:
            raise ModelError(
                f"The problem is too large: it needs {needed:,.0f} intervals, and the limit for {form.nx} states and "
                f"{form.nu} controls is {most:,}. Ask for fewer intervals, a longer hold or coarser inputs."
                + " method='single-shooting' takes larger models, on a fixed horizon."
                * (most < tuning.MOST_INTERVALS)
            )
        if self._reduced:
            memory.require(curves, "its mesh", "Ask for fewer intervals, a longer hold or coarser inputs.")
        else:
            what = f"multiple shooting on {form.nx:,} states and {form.nu:,} controls"
            memory.require(blocks, what, "Use method='single-shooting' with a fixed horizon.")

    def descent(self, form: Canonical, starts: Sequence[Start], recorder: Recorder) -> Descent:
        """Return the function that takes a start to a coarse local optimum."""
        return Descent(form, starts, recorder, brief=self._large)

    def attempt(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> Refinement | ReducedAttempt:
        """Begin to solve from a candidate."""
        if self._reduced and not (self._options.method == "auto" and self._fits and _needs_nodes(form, candidate)):
            return ReducedAttempt(form, self._options, recorder, candidate)
        return Refinement(form, self._options, recorder, candidate)

    def resume(self, form: Canonical, first: Answer, last: Answer, recorder: Recorder) -> Answer:
        """Solve from the `last` answer for other values. Meshes only grow, so go back to the `first` at times."""
        if METHOD in (first.method, last.method):
            start = replace(Candidate.of("the last answer", last.trajectory), multipliers=last.multipliers)
            return ReducedAttempt(form, self._options, recorder, start).refine()
        home, warm = first.warm_start, last.warm_start
        if not np.array_equal(warm.formulation.original.phases.breakpoints, form.phases.breakpoints):
            raise AttemptError("optimiser", "the new values move the breakpoints", None)
        grown = warm.iterate.mesh.size > MESH_GROWTH * home.iterate.mesh.size
        if grown and not form.is_free and not home.transcription.setup.mesh.moves:
            warm = replace(warm, transcription=home.transcription)
        found = last.trajectory
        start = Candidate("the last answer", found.states, found.controls, found.objective, 0.0, warm.reference)
        return Refinement(form, self._options, recorder, start).resume(warm)

    def closest(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> tuple[Candidate, list[Violation]]:
        """Return the policy near a candidate that comes closest to the constraints, and what it still breaches."""
        if self._large:
            # The search has minimised the breach already, but so coarsely that only a large one is evidence.
            if candidate.violation < GROSSLY_BREACHED:
                raise AttemptError("optimiser", "single shooting does not look for the closest policy", candidate)
            trajectory = unverified(form, candidate.states, candidate.controls)
            return candidate, Feasibility(form, trajectory).beyond(tuning.NEARLY_FEASIBLE)
        times = candidate.states.nodes
        scales = Scales.along(form, form.points(times, candidate.states(times), candidate.controls(times)))
        rows = [*form.path, *form.terminal.rows, *form.integral]
        row_sizes = dict(zip(rows, np.concatenate([scales.path, scales.terminal, scales.integral]), strict=True))
        enforced = enforced_rows(form, scales.states, scales.controls)
        relaxed = closest_feasible(form, enforced, row_sizes, np.maximum(scales.controls, control_sizes(form)))
        breach = min(candidate.violation, tuning.WORST_ERROR)
        start = replace(
            candidate,
            states=candidate.states.padded(np.array([breach])),
            size=max(breach, 1),
            objective=np.inf,
            multipliers=None,
        )
        found = Refinement(relaxed, replace(self._options, intervals=None), recorder, start).solve_roughly(
            tuning.SWITCHING_ACCURACY
        )
        states = found.states.select(list(range(form.nx)))
        trajectory = unverified(form, states, found.controls)
        breach = found.states.coefficients[0, 0, -1]
        # The programme's own curves decide; a coarse mesh alone must not make a problem look infeasible.
        violations = Feasibility(form, trajectory, scales).beyond(breach / 2)
        closest = replace(
            candidate,
            states=states,
            controls=found.controls,
            objective=trajectory.objective,
            violation=breach,
            multipliers=None,
        )
        return closest, violations
