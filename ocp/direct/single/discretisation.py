"""The reduced-space method: single shooting to the tolerance, on meshes that are refined as needed.

Under L-BFGS-B its time and memory grow in proportion to the model. The interior-point method, which serves only
smaller models, forms matrices of states by states.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical import nonsmooth
from ocp.canonical.form import Canonical, residuals
from ocp.canonical.structure import control_sizes, enforced_rows, linear_controls
from ocp.canonical.transforms import started
from ocp.direct.single.interior import InteriorPoint
from ocp.direct.single.programme import ReducedProblem
from ocp.direct.single.quasi_newton import QuasiNewton
from ocp.direct.single.riccati import is_affordable
from ocp.numerics.arrays import Array, finite, inside, merge_times, subdivide
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate
from ocp.simulation.estimates import local_errors, objective_size, parts_for
from ocp.simulation.feasibility import Scales, end_excess, path_excess
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.trajectory import BreakdownError, Trajectory, integrate, split_at_breakpoints
from ocp.simulation.verification import Answer, AttemptError, verify

REDUCED_ROUNDS = 7  # meshes; multiplier updates and iterations on each
REDUCED_ACCURACY = 0.2  # the share of the tolerance that is left to the optimiser
REDUCED_WORK = 2500  # intervals times controls, beyond which a slow problem may settle for CHATTERING_TOL
LOOKS_A_SAMPLE = 4  # where a cap is imposed in each step; where a re-simulation is looked at between those
REDUCED_DRIFT = 0.03  # times the root of the tolerance: the error in the states above which steps are halved too
REDUCED_SPLIT, REDUCED_SAFETY = 4, 2  # the most parts of an interval in one round; the factor on its estimated error
FIRST_GAP = 1e-2  # its first duality gap; on a later mesh, times the last error; each fall
WARM_GAP = 3  # its first duality gap; on a later mesh, times the last error; each fall
CONVERGENCE_RATIOS = (2, 8)  # the least and most that halving a mesh is believed to divide the error by

METHOD = "single-shooting"
_ORDER = 3  # of the error in J, where controls meet their bounds


class ReducedAttempt:
    """Single shooting at work on one candidate. See `ocp.solving.run.Attempt`."""

    def __init__(self, form: Canonical, options: Options, recorder: Recorder, start: Candidate) -> None:
        self._form, self._options, self._recorder, self.candidate = form, options, recorder, start
        self._reference, times = start.reference, start.states.nodes
        self._scales = Scales.along(form, form.points(times, start.states(times), start.controls(times)))
        self._rows = enforced_rows(form, self._scales.states, np.maximum(self._scales.controls, control_sizes(form)))
        end, stiffness = form.horizon[1], Stiffness(form, start.states, start.controls)
        steps = stiffness.steps[-1] * tuning.STABLE_STEP / tuning.SEARCH_STEP * tuning.STABILITY_MARGIN
        self._steps = steps = max(steps, tuning.SEARCH_LEAST_STEPS)
        pieces = options.intervals or int(np.clip(steps / tuning.SEARCH_STEPS_A_PIECE, *tuning.SEARCH_PIECES))
        jumps = np.concatenate([[0], form.phases.jumps, [end]])
        apart = tuning.SAME_TIME * end if options.intervals else end / pieces / 2
        self._nodes = merge_times(jumps, np.linspace(0, end, pieces + 1), apart)
        self._nodes = jumps if form.holds.all() else self._nodes
        self._problem, self._ranked = self._lay_out(finely=bool(options.intervals)), False

    def _lay_out(self, finely: bool) -> ReducedProblem:
        form, start = self._form, self.candidate
        return ReducedProblem(
            form, self._nodes, split_at_breakpoints(form, self._grid), self._rows, start, self._scales, finely
        )

    def _solve(self, accuracy: float, feasibility: float, error: float = np.inf) -> bool:
        """Solve on the present mesh, from a point that is within about `error` of the optimum."""
        form, problem = self._form, self._problem
        if not np.isfinite(problem.point.shot.objective + problem.point.shot.constraints.sum()):
            raise AttemptError("optimiser", "the equations break down under single shooting", self.candidate)
        # L-BFGS-B converges slowly under constraints, and on linear controls.
        slow = problem.offsets.size or (linear_controls(form) & form.controls.bounded).any()
        if slow and is_affordable(form) and not nonsmooth.corners(form):
            gap = float(np.clip(WARM_GAP * error, accuracy, FIRST_GAP))
            converged = InteriorPoint(problem, gap, feasibility).solve(accuracy, feasibility, self._recorder)
        else:
            converged = QuasiNewton(problem).solve(accuracy, feasibility, self._recorder)
        found, shot = problem.candidate(self.candidate.name), problem.point.shot
        self.candidate = replace(found, size=objective_size(shot.objective, shot.magnitude, self._reference))
        return converged

    def solve_roughly(self) -> Candidate:
        """Solve on the first mesh, well enough to rank this optimum against others."""
        self._solve(tuning.ROUGH_ERROR / 2, tuning.NEARLY_FEASIBLE / 2)
        found, self._ranked = self.candidate, True
        self._recorder.add("solve", found.name, METHOD, len(self._nodes) - 1, found.objective)
        if not found.is_feasible:
            raise AttemptError("optimiser", "single shooting could not meet the constraints", found)
        return found

    def refine(self) -> Answer:
        """Refine the mesh until the error meets the tolerance, and return the verified answer."""
        options, error, fixed = self._options, tuning.ROUGH_ERROR, None
        values: list[float] = []
        for _ in range(REDUCED_ROUNDS):
            # A mesh that cannot be the last needs only the accuracy at which it shows how to refine.
            needed = options.tol if options.intervals else max(options.tol, error / CONVERGENCE_RATIOS[1] ** 2)
            accuracy = REDUCED_ACCURACY * needed
            if self._ranked and not values and not options.intervals and needed < tuning.ROUGH_ERROR:
                accuracy, converged = tuning.ROUGH_ERROR / 2, True  # the first mesh has been solved
            else:
                converged = self._solve(accuracy, max(options.feasibility, needed) / 2, min(error, tuning.ROUGH_ERROR))
            trajectory = self._simulated()
            values.append(self._corrected(trajectory))
            # Optimising under slightly wrong states costs only the square of their error.
            coarse = self._drift(trajectory) > REDUCED_DRIFT * np.sqrt(options.tol)
            error, parts = self._assess(values)
            error += accuracy if converged else tuning.ROUGH_ERROR
            self.candidate = replace(self.candidate, error=error)
            self._recorder.add("refine", self.candidate.name, METHOD, len(parts), values[-1], error)
            if fixed is not None:  # the finer mesh only measures the error of the user's own
                return self._verified(replace(fixed, error=error + abs(values[1] - values[0]) / fixed.size), options)
            if options.intervals:
                fixed = self._made_feasible(trajectory, options)
            elif not coarse and (allowed := self._accepted(error, len(values))):
                if not (answer := self._verified(self._made_feasible(trajectory, allowed), allowed)).objection:
                    return answer
                coarse = True
            error = min(error, tuning.ROUGH_ERROR * CONVERGENCE_RATIOS[1])
            self._nodes = subdivide(self._nodes, parts)
            self._steps *= 2 if coarse or self._form.holds.all() else 1
            self._problem = self._lay_out(finely=error < tuning.ROUGH_ERROR / 2)
            self._shift(trajectory)
        raise AttemptError("tolerance", "single shooting did not settle", self.candidate)

    def _assess(self, values: list[float]) -> tuple[float, Array]:
        """Return the mesh's relative error, and the parts to split each interval into.

        The minimum principle shows what a control of any shape could still gain. It says little for held or linear
        controls and for those that a path row ties, and it overstates the gain next to a cap. There the error is
        extrapolated from the `values` of J on the last meshes.
        """
        form, count, tol = self._form, len(self._nodes) - 1, self._options.tol
        tied = ca.depends_on(residuals([form.path[row] for row in self._rows]), form.u)
        if tied or form.holds.any() or linear_controls(form).any() or self._options.intervals:
            return self._extrapolated(values), np.full(count, 1 if form.holds.all() else 2)
        gains = self._gains()
        if not self._rows:
            return float(gains.sum()), parts_for([(gains, _ORDER)], tuning.AIM * tol).clip(1, REDUCED_SPLIT)
        # Extrapolation sees only the intervals that are halved. The others count with their own estimate.
        order = np.argsort(gains)
        kept = order[np.cumsum(gains[order]) < REDUCED_ACCURACY * tol]
        error = min(self._extrapolated(values) + gains[kept].sum(), gains.sum())
        return float(error), np.where(np.isin(np.arange(count), kept), 1, 2)

    def _gains(self) -> Array:
        form, claim, grid = self._form, self.candidate, self._problem.grid
        assert claim.multipliers is not None
        totals, controls = np.zeros((len(grid) - 1, form.integrands.numel())), Curve.fit(grid, claim.controls)
        local = local_errors(form, claim.states, controls, claim.multipliers, totals, self._scales.controls)
        gains = np.add.reduceat(local.control, np.searchsorted(grid, self._nodes[:-1]))
        return REDUCED_SAFETY * gains / claim.size

    def _drift(self, trajectory: Trajectory) -> float:
        claim = self.candidate
        gaps = np.abs(trajectory.states(self._grid) - claim.states(self._grid)) / self._scales.states
        return float(max(gaps.mean(axis=0).max(), abs(trajectory.objective - claim.objective) / claim.size))

    @property
    def _grid(self) -> Array:
        """The integration steps: at least `_steps` in all, and a whole number in each interval."""
        counts = np.ceil(np.diff(self._nodes) * self._steps / self._nodes[-1] - tuning.SAME_TIME)
        return subdivide(self._nodes, counts.clip(1).astype(int))

    def _extrapolated(self, values: list[float]) -> float:
        """Extrapolate the changes in J from mesh to mesh (Richardson), at a ratio that is kept within reason."""
        if len(values) < 2:
            return np.inf
        changes = np.abs(np.diff(values[-3:])) / self.candidate.size + tuning.SMALLEST_VALUE
        slowest, fastest = CONVERGENCE_RATIOS
        ratio = np.clip(changes[0] / changes[-1], slowest, fastest)
        # A change that is far smaller than the one before may be luck.
        return float(max(changes[-1], changes[0] / fastest**2) / (ratio - 1))

    def _accepted(self, error: float, meshes: int) -> Options | None:
        """Return the options under which this error will do. What converges slowly may get more room."""
        options = self._options
        if error < tuning.ACCEPTED_SHARE * options.tol:
            return options
        slow = linear_controls(self._form).any() or (self._problem.offsets.size and not is_affordable(self._form))
        spent = (len(self._nodes) - 1) * self._form.nu > REDUCED_WORK or meshes == REDUCED_ROUNDS
        if not options.strict and slow and spent and error < tuning.ACCEPTED_SHARE * tuning.CHATTERING_TOL:
            return replace(options, tol=tuning.CHATTERING_TOL)
        return None

    def _simulated(self) -> Trajectory:
        try:
            return integrate(
                started(self._form, self.candidate.states),
                self.candidate.controls,
                self._options.rtol,
                dense=bool(self._rows),
            )
        except BreakdownError as breakdown:
            raise AttemptError("tolerance", f"re-simulation failed: {breakdown}", self.candidate) from None

    def _excess(self, trajectory: Trajectory) -> Array:
        """Return each constraint's excess under re-simulation; for a sample of a path row, the worst nearest to it."""
        form, problem = self._form, self._problem
        if not problem.offsets.size:
            return problem.offsets
        integral, terminal = end_excess(form, trajectory)
        each = LOOKS_A_SAMPLE
        fractions = np.linspace(0, 1, each * (len(problem.fractions) - 1) + 1)
        looks = path_excess(form, self._rows, trajectory, inside(problem.grid, fractions))
        nearest = np.maximum.reduceat(looks, np.append(0, np.arange(each // 2, len(fractions) - 1, each)), axis=1)
        return np.concatenate([integral, terminal, nearest.ravel()])

    def _corrected(self, trajectory: Trajectory) -> float:
        """Return the re-simulated objective as it would be, to first order, if the constraints were met exactly."""
        weights, excess = np.abs(self._problem.point.weights), finite(self._excess(trajectory))
        return float(trajectory.objective + weights @ excess)

    def _shift(self, trajectory: Trajectory) -> None:
        """Shift the constraints by what the grid misses of them, between its samples and by its own error."""
        problem = self._problem
        problem.offsets = finite(self._excess(trajectory) - problem.excess()) * problem.inequalities

    def _made_feasible(self, trajectory: Trajectory, options: Options) -> Candidate:
        """Shift the constraints and solve again, until a re-simulation meets them."""
        problem, error, accuracy = self._problem, self.candidate.error, REDUCED_ACCURACY * options.tol
        for remaining in range(REDUCED_ROUNDS, -1, -1):
            excess = self._excess(trajectory)
            breach = (excess / problem.row_sizes).max(initial=0)
            missed = finite(excess - problem.excess() - problem.offsets)
            worth = abs(float(np.abs(problem.point.weights) @ missed)) / self.candidate.size
            if not remaining or (breach <= tuning.ACCEPTED_SHARE * options.feasibility and worth < accuracy):
                break
            self._shift(trajectory)
            self._solve(REDUCED_ACCURACY * self._options.tol, options.feasibility / 4, max(breach, worth))
            trajectory = self._simulated()
        return replace(self.candidate, objective=trajectory.objective, error=max(error, worth))

    def _verified(self, claim: Candidate, options: Options) -> Answer:
        answer = verify(self._form, options, METHOD, claim, 0.0, self._scales)
        size, objective = len(claim.controls.nodes) - 1, answer.trajectory.objective
        self._recorder.add("verify", claim.name, answer.objection or "accepted", size, objective, answer.error)
        if answer.objection and options.intervals:
            raise AttemptError("tolerance", answer.objection, claim)
        if options is self._options:
            return answer
        note = (
            f"The estimated error is {answer.error:.1e}, above the default tolerance: single shooting converges slowly "
            "on linear controls, and on the constraints of a very large model. Pass tol= to insist on a tolerance."
        )
        return replace(answer, notes=(note,))
