"""The direct method as the solver sees it: single shooting to search, multiple shooting or collocation to finish."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical import memory
from ocp.canonical.closest import closest_feasible
from ocp.canonical.form import Canonical
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import enforced_rows, linear_controls
from ocp.direct.discretisation import Discretisation
from ocp.direct.features.chattering import with_rapid_switching
from ocp.direct.meshing import AdaptiveMesh, FixedMesh
from ocp.direct.multiple.collocation import Collocation
from ocp.direct.multiple.discretisation import MultipleDiscretisation
from ocp.direct.multiple.planning import most_intervals
from ocp.direct.multiple.shooting import Shooting
from ocp.direct.refinement import refine
from ocp.direct.single.descent import LEAST_INTERVALS, Descent
from ocp.direct.single.discretisation import METHOD, SingleDiscretisation
from ocp.errors import ModelError
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.feasibility import Feasibility, Scales, Violation
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.trajectory import unverified
from ocp.simulation.verification import Answer, AttemptError

BYTES_A_NODE = 1000  # of single shooting, for each state and control at each node
BYTES_A_BLOCK_ENTRY = 1e5  # of multiple shooting, for each pair of states and controls
# Multiple shooting is wasteful from these sizes on.
WASTEFUL_STATES = 200
WASTEFUL_BLOCK, SEVERAL_CONTROLS = 72, 8  # states and controls together, if the controls are so many
WASTEFUL_COPIES = 40  # states over all scenarios, since its blocks do not know that those are apart
WASTEFUL_BREAKPOINTS = 1500  # corners of inputs, each of which takes an interval
GROSSLY_BREACHED = 0.1  # a large model is called infeasible if its search gets no closer than this
WORST_BREACH = 1e6  # stands in for an infinite one
CLOSEST_ACCURACY = 1e-6  # IPOPT's tolerance for the policy that comes closest to the constraints
MESH_GROWTH = 1.5  # re-solves go back to the first mesh when theirs has grown by this factor


def is_wasteful(form: Canonical) -> bool:
    """Tell whether multiple shooting would spend most of its time on what single shooting never forms."""
    blocks = form.nx + form.nu > WASTEFUL_BLOCK and form.nu >= SEVERAL_CONTROLS
    corners = len(form.phases.breakpoints) - len(form.phases.jumps)
    copies = form.problem.spec.scenarios is not None and form.nx > WASTEFUL_COPIES
    switching = form.nu >= SEVERAL_CONTROLS and linear_controls(form).sum() >= SEVERAL_CONTROLS  # each at its own times
    return blocks or copies or switching or form.nx > WASTEFUL_STATES or corners > WASTEFUL_BREAKPOINTS


def _needs_nodes(form: Canonical, candidate: Candidate) -> bool:
    """Tell whether only a method with the states as variables can start from a candidate."""
    return not candidate.consistent or Stiffness(form, candidate.states, candidate.controls).is_stiff


def _require_intervals(form: Canonical, needed: float, most: int) -> None:
    if needed > most:
        larger = " method='single-shooting' takes larger models, on a fixed horizon."
        raise ModelError(
            f"The problem is too large: it needs {needed:,.0f} intervals, and the limit for {form.nx} states and "
            f"{form.nu} controls is {most:,}. Ask for fewer intervals, a longer hold or coarser inputs."
            + (larger if most < tuning.MOST_INTERVALS else "")
        )


class DirectAttempt:
    """A discretisation at work on one candidate. See `ocp.solving.run.Attempt`."""

    def __init__(self, discretisation: Discretisation, options: Options, recorder: Recorder) -> None:
        self._discretisation, self._recorder = discretisation, recorder
        self._meshing = FixedMesh(options.intervals) if options.intervals else AdaptiveMesh()

    @property
    def candidate(self) -> Candidate:
        """The latest answer, not yet verified."""
        return self._discretisation.candidate

    def solve_roughly(self) -> Candidate:
        """Solve well enough to rank this optimum against others."""
        return self._discretisation.solve_roughly()

    def refine(self) -> Answer:
        """Go on from the rough answer to a verified one."""
        self._meshing.begin(self._discretisation)
        answer = self.resume()
        if self._meshing.adapts and isinstance(self._discretisation, MultipleDiscretisation):
            return with_rapid_switching(self._discretisation, answer)
        return answer

    def resume(self) -> Answer:
        """Go on from the programme that the discretisation holds."""
        return refine(self._discretisation, self._meshing, self._recorder)


class DirectMethod:
    """See `ocp.solving.run.Method`."""

    finds_closest = True

    def __init__(self, form: Canonical, options: Options) -> None:
        self._options, asked, width = options, options.intervals or 0, form.nx + form.nu
        needs_ipopt = form.is_free or bool(options.ipopt)
        if options.method == METHOD and needs_ipopt:
            raise ModelError("Single shooting takes neither a free horizon nor ipopt=. Use method='shooting'.")
        most = most_intervals(form, Collocation if options.method == "collocation" else Shooting)
        needed, blocks = max(asked, len(form.phases.breakpoints), LEAST_INTERVALS), BYTES_A_BLOCK_ENTRY * width**2
        self._fits = needed <= most and memory.fits(blocks)
        prefers_single = options.method == "auto" and (is_wasteful(form) or not self._fits)
        self._single = options.method == METHOD or (prefers_single and not needs_ipopt)
        self._large = self._single and width > WASTEFUL_BLOCK
        if self._single:
            _require_intervals(form, max(asked, len(form.phases.jumps)), tuning.MOST_INTERVALS)
            curves = BYTES_A_NODE * max(asked, len(form.phases.breakpoints)) * width
            memory.require(curves, "its mesh", "Ask for fewer intervals, a longer hold or coarser inputs.")
        else:
            _require_intervals(form, needed, most)
            what = f"multiple shooting on {form.nx:,} states and {form.nu:,} controls"
            memory.require(blocks, what, "Use method='single-shooting' with a fixed horizon.")

    def descent(self, form: Canonical, starts: Sequence[Start], recorder: Recorder) -> Descent:
        """Return the function that takes a start to a coarse local optimum."""
        return Descent(form, starts, recorder, brief=self._large)

    def attempt(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> DirectAttempt:
        """Begin to solve from a candidate."""
        options, single = self._options, self._single
        if single and options.method == "auto" and self._fits:
            single = not _needs_nodes(form, candidate)
        kind = SingleDiscretisation if single else MultipleDiscretisation
        return DirectAttempt(kind(form, options, recorder, candidate), options, recorder)

    def resume(self, form: Canonical, first: Answer, last: Answer, recorder: Recorder) -> Answer:
        """Solve from the `last` answer for other values. Meshes only grow, so go back to the `first` at times."""
        options = self._options
        if METHOD in (first.method, last.method):
            start = replace(Candidate.of("the last answer", last.trajectory, first.size), multipliers=last.multipliers)
            return DirectAttempt(SingleDiscretisation(form, options, recorder, start), options, recorder).refine()
        home, warm = first.warm_start, last.warm_start
        if not np.array_equal(warm.formulation.original.phases.breakpoints, form.phases.breakpoints):
            raise AttemptError("optimiser", "the new values move the breakpoints", None)
        grown = warm.iterate.mesh.size > MESH_GROWTH * home.iterate.mesh.size
        if grown and not form.is_free and not home.transcription.setup.mesh.moves:
            warm = replace(warm, transcription=home.transcription)
        found = last.trajectory
        start = Candidate("the last answer", found.states, found.controls, found.objective, 0.0, warm.reference)
        discretisation = MultipleDiscretisation(form, options, recorder, start)
        discretisation.resume(warm)
        return DirectAttempt(discretisation, options, recorder).resume()

    def advance(self, form: Canonical, last: Answer, elapsed: float, usual_size: int, recorder: Recorder) -> Answer:
        """Solve from the `last` answer, which began so much earlier, unless its mesh has outgrown the `usual_size`."""
        options, warm, found = self._options, last.warm_start, last.trajectory
        if last.method == METHOD or options.intervals or last.notes or warm.iterate.mesh.moves:
            raise AttemptError("optimiser", "its mesh does not move with the time", None)
        if warm.iterate.mesh.size > MESH_GROWTH * usual_size or elapsed >= found.end:
            raise AttemptError("optimiser", "its mesh no longer suits", None)
        start = Candidate("the last answer", found.states, found.controls, found.objective, 0.0, warm.reference)
        discretisation = MultipleDiscretisation(form, options, recorder, start)
        discretisation.advance(warm, elapsed)
        return DirectAttempt(discretisation, options, recorder).resume()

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
        breach = min(candidate.violation, WORST_BREACH)
        start = replace(
            candidate,
            states=candidate.states.padded(np.array([breach])),
            size=max(breach, 1),
            least_size=0.0,
            objective=np.inf,
            multipliers=None,
        )
        options = replace(self._options, intervals=None)
        found = MultipleDiscretisation(relaxed, options, recorder, start).solve_roughly(CLOSEST_ACCURACY)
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
