"""Single shooting to the tolerance, as the refinement loop sees it.

Controls are linear on each interval and may jump between intervals. Under L-BFGS-B, time and memory grow in proportion
to the model. The interior-point method, which serves only smaller models, forms matrices of states by states.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical import nonsmooth
from ocp.canonical.form import Canonical, residuals
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import enforced_rows, linear_controls
from ocp.canonical.transforms import started
from ocp.direct.progress import Progress, Round
from ocp.direct.single.descent import COARSE_STEP, LEAST_STEPS, UNSTABLE_STEP, coarse_nodes
from ocp.direct.single.interior import InteriorPoint
from ocp.direct.single.lagrangian import AugmentedLagrangian
from ocp.direct.single.programme import Programme
from ocp.direct.single.riccati import is_affordable
from ocp.numerics.arrays import Array, finite, inside, merge_times, subdivide
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate
from ocp.simulation.estimates import local_errors, objective_size, parts_for
from ocp.simulation.feasibility import Scales, end_excess, path_excess
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.trajectory import BreakdownError, integrate, split_at_breakpoints
from ocp.simulation.verification import Answer, AttemptError, verify

METHOD = "single-shooting"

MOST_GRIDS = 7  # each may be twice as fine as the one before
MOST_SHIFTS = 7  # of the constraints, on the last one
ACCURACY_SHARE = 0.2  # of the tolerance: what is left to the optimiser
SLOW_WORK = 2500  # intervals times controls, beyond which a slow problem may take a looser tolerance
CAP_PLACES = 17  # where a cap is imposed in each step of a fine mesh
LOOKS_A_PLACE = 4  # where a re-simulation is looked at, from one of those to the next
MOST_DRIFT = 0.03  # times the root of the tolerance: the error in the states above which steps are halved too
MOST_SPLIT = 4  # parts of an interval in one round
GAIN_ORDER = 3  # of the error in J, where controls meet their bounds
GAIN_SAFETY = 2  # the factor on its estimate
WIDEST_GAP, WARM_GAP = 1e-2, 3  # the interior point's first duality gap: at most, and over the last mesh's error
SLOWEST_RATIO, FASTEST_RATIO = 2, 8  # what halving a mesh is believed to divide the error by


def _first_steps(form: Canonical, start: Candidate) -> float:
    """Return the even steps that follow a start's mean pace, and are stable at its fastest."""
    stiffness = Stiffness(form, start.states, start.controls)
    radii = finite(np.diff(stiffness.steps) / np.diff(stiffness.times)) * tuning.STABLE_STEP
    steps = max(stiffness.steps[-1] * tuning.STABLE_STEP / COARSE_STEP, radii.max() * form.horizon[1] / UNSTABLE_STEP)
    return float(np.fmin(max(steps * tuning.STABILITY_MARGIN, LEAST_STEPS), tuning.MOST_INTERVALS))


class SingleDiscretisation:
    """One attempt by single shooting. See `ocp.direct.discretisation.Discretisation`."""

    shortfall = (
        "The estimated error is {:.1e}, above the default tolerance: single shooting converges slowly on linear "
        "controls, and on the constraints of a very large model. Pass tol= to insist on a tolerance."
    )

    def __init__(self, form: Canonical, options: Options, recorder: Recorder, start: Candidate) -> None:
        self._form, self.options, self._recorder, self.candidate = form, options, recorder, start
        self._reference, times = start.reference, start.states.nodes
        self._scales = Scales.along(form, form.points(times, start.states(times), start.controls(times)))
        self._rows = enforced_rows(form, self._scales.states, np.maximum(self._scales.controls, control_sizes(form)))
        self._steps = _first_steps(form, start)
        self._jumps = np.concatenate([[0], form.phases.jumps, form.horizon[1:]])
        self._nodes = self._jumps if form.holds.all() else coarse_nodes(form.phases.jumps, form.horizon[1], self._steps)
        self._asked_tol = options.tol
        self._grids, self._is_solved, self._estimates_mesh = 1, False, True
        self._start_error = tuning.ROUGH_ERROR  # how far the next solve starts from the true optimum
        self._objectives: list[float] = []  # on each mesh
        self._lay_out(finely=False)

    @property
    def _grid(self) -> Array:
        """The integration steps: at least `_steps` in all, and a whole number in each interval."""
        counts = np.ceil(np.diff(self._nodes) * self._steps / self._nodes[-1] - tuning.SAME_TIME)
        return subdivide(self._nodes, counts.clip(1).astype(int))

    def _lay_out(self, finely: bool) -> None:
        """Make the programme on the present mesh, from the latest answer. Caps are imposed `finely` near the end."""
        form, start = self._form, self.candidate
        on_states = ca.depends_on(residuals([form.path[row] for row in self._rows]), form.x)
        grid, places = split_at_breakpoints(form, self._grid), CAP_PLACES if finely and on_states else None
        self._programme = programme = Programme(form, self._nodes, grid, self._rows, "linear", places)
        programme.size, programme.row_sizes = start.size, programme.sizes_of_rows(self._scales)
        programme.variables.scale_by_curvature(start)
        self._point, self._is_solved = programme.point_near(start), False

    def _optimise(self, accuracy: float, feasibility: float, error: float) -> bool:
        """Solve the programme from a point that is within about `error` of the optimum."""
        form, programme, shot = self._form, self._programme, self._point.shot
        if not np.isfinite(shot.objective + shot.constraints.sum()):
            raise AttemptError("optimiser", "the equations break down under single shooting", self.candidate)
        # L-BFGS-B converges slowly under constraints, and on linear controls.
        slow = programme.offsets.size or (linear_controls(form) & form.controls.bounded).any()
        optimiser: InteriorPoint | AugmentedLagrangian
        if slow and is_affordable(form) and not nonsmooth.corners(form):
            gap = float(np.clip(WARM_GAP * error, accuracy, WIDEST_GAP))
            optimiser = InteriorPoint(programme, self._point, gap, feasibility)
        else:
            optimiser = AugmentedLagrangian(programme, self._point)
        converged = optimiser.solve(accuracy, feasibility, self._recorder)
        self._point, self._optimiser, shot = optimiser.point, optimiser.name, optimiser.point.shot
        size = objective_size(shot.objective, shot.magnitude, self._reference)
        self.candidate = replace(programme.candidate(self.candidate.name, self._point), size=size)
        return converged

    def solve_roughly(self) -> Candidate:
        """Solve on the first mesh, well enough to rank this optimum against others."""
        self._optimise(tuning.ROUGH_ERROR / 2, tuning.NEARLY_FEASIBLE / 2, np.inf)
        found, self._is_solved = self.candidate, True
        self._recorder.add("solve", found.name, METHOD, len(self._nodes) - 1, found.objective)
        if not found.is_feasible:
            raise AttemptError("optimiser", "single shooting could not meet the constraints", found)
        return found

    def begin_adaptive(self) -> None:
        """Stay on the first mesh, whose errors are still to be estimated."""

    def begin_uniform(self, intervals: int) -> None:
        """Go to the user's mesh, and solve there to the full tolerance."""
        if not self._form.holds.all():
            end = self._nodes[-1]
            self._nodes = merge_times(self._jumps, np.linspace(0, end, intervals + 1), tuning.SAME_TIME * end)
        self._estimates_mesh = False
        self._lay_out(finely=True)

    def solve(self) -> Round:
        """Solve the programme, re-simulate its answer, and estimate the error."""
        options, needed = self.options, self.options.tol
        if self._estimates_mesh:  # one that cannot be the last needs only the accuracy that shows how to refine
            needed = max(needed, self._start_error / FASTEST_RATIO**2)
        if self._is_solved and needed < tuning.ROUGH_ERROR:
            unsolved = tuning.ROUGH_ERROR / 2
        else:
            accuracy, feasibility = ACCURACY_SHARE * needed, max(options.feasibility, needed) / 2
            converged = self._optimise(accuracy, feasibility, min(self._start_error, tuning.ROUGH_ERROR))
            unsolved = accuracy if converged else tuning.ROUGH_ERROR
        self._simulate()
        # The objective as it would be, to first order, if the constraints were met exactly.
        objective = float(self._run.objective + np.abs(self._point.weights) @ finite(self._excess))
        self._objectives.append(objective)
        error, self._parts = self._mesh_error() if self._estimates_mesh else (0.0, 1)
        self.candidate = found = replace(self.candidate, error=error + unsolved)
        self._recorder.add("refine", found.name, METHOD, len(self._nodes) - 1, objective, found.error)
        return Round(len(self._nodes) - 1, objective, found.size, found.error, 0.0)

    def _mesh_error(self) -> tuple[float, Array | int]:
        """Return the mesh's relative error, and the parts to split each interval into.

        The minimum principle shows what a control of any shape could still gain. It says little for held or linear
        controls and for those that a path row ties, and it overstates the gain next to a cap. There the error is
        extrapolated from J on the last meshes.
        """
        form, tol = self._form, self.options.tol
        tied = ca.depends_on(residuals([form.path[row] for row in self._rows]), form.u)
        if tied or form.holds.any() or linear_controls(form).any():
            return self._extrapolated(), 1 if form.holds.all() else 2
        gains = self._gains()
        if not self._rows:
            return float(gains.sum()), parts_for([(gains, GAIN_ORDER)], tuning.AIM * tol).clip(1, MOST_SPLIT)
        # Extrapolation sees only the intervals that are halved. The others count with their own estimate.
        order = np.argsort(gains)
        kept = order[np.cumsum(gains[order]) < ACCURACY_SHARE * tol]
        parts = np.full(len(gains), 2)
        parts[kept] = 1
        return float(min(self._extrapolated() + gains[kept].sum(), gains.sum())), parts

    def _gains(self) -> Array:
        form, claim, grid = self._form, self.candidate, self._programme.grid
        assert claim.multipliers is not None
        totals, controls = np.zeros((len(grid) - 1, form.integrands.numel())), Curve.fit(grid, claim.controls)
        local = local_errors(form, claim.states, controls, claim.multipliers, totals, self._scales.controls)
        return GAIN_SAFETY * np.add.reduceat(local.control, np.searchsorted(grid, self._nodes[:-1])) / claim.size

    def _extrapolated(self) -> float:
        """Return ``change / (ratio - 1)`` (Richardson), with the ratio of J's last two changes kept within reason."""
        if len(self._objectives) < 2:
            return np.inf
        changes = np.abs(np.diff(self._objectives[-3:])) / self.candidate.size + tuning.SMALLEST_VALUE
        ratio = np.clip(changes[0] / changes[-1], SLOWEST_RATIO, FASTEST_RATIO)
        # A change that is far smaller than the one before may be luck.
        return float(max(changes[-1], changes[0] / FASTEST_RATIO**2) / (ratio - 1))

    def _simulate(self) -> None:
        """Re-simulate the latest answer. The excess at each place of a path row is the worst that is nearest to it."""
        form, programme, claim = self._form, self._programme, self.candidate
        try:
            self._run = integrate(
                started(form, claim.states), claim.controls, self.options.rtol, dense=bool(self._rows)
            )
        except BreakdownError as breakdown:
            raise AttemptError("tolerance", f"re-simulation failed: {breakdown}", claim) from None
        self._excess = self._simulated_excess() if programme.offsets.size else programme.offsets

    def _simulated_excess(self) -> Array:
        programme = self._programme
        looks = LOOKS_A_PLACE * (len(programme.fractions) - 1)
        path = path_excess(self._form, self._rows, self._run, inside(programme.grid, np.linspace(0, 1, looks + 1)))
        firsts = np.append(0, np.arange(LOOKS_A_PLACE // 2, looks, LOOKS_A_PLACE))
        return np.concatenate([*end_excess(self._form, self._run), np.maximum.reduceat(path, firsts, axis=1).ravel()])

    def _shift(self, excess: Array) -> None:
        """Shift the constraints by what the grid misses of their `excess`, between its places and by its own error."""
        programme = self._programme
        programme.offsets = finite(excess - programme.excess(self._point.shot)) * programme.inequalities

    def _refine(self, parts: Array | int, halve_steps: bool) -> None:
        self._grids += 1
        if self._grids > MOST_GRIDS:
            raise AttemptError("tolerance", f"single shooting did not converge on {MOST_GRIDS} grids", self.candidate)
        self._start_error = min(self.candidate.error, FASTEST_RATIO * tuning.ROUGH_ERROR)
        self._nodes = subdivide(self._nodes, parts)
        if halve_steps:
            self._steps *= 2
        self._lay_out(finely=self._start_error < tuning.ROUGH_ERROR / 2 or not self._estimates_mesh)
        if self._programme.offsets.size:
            self._shift(self._simulated_excess())

    def reshape(self) -> bool:
        """Leave the nodes where they are: the controls may jump at each."""
        return False

    def correct(self) -> bool:
        """Find nothing to correct: each programme is scaled anew, and holds nothing back."""
        return False

    def add_intervals(self, integration: bool) -> bool:
        """Split the intervals, and halve the steps too if the states have drifted. Holds take only the latter."""
        drifted = self.needs_steps()
        if self.candidate.error < tuning.ACCEPTED_SHARE * self.options.tol and not (integration and drifted):
            return False
        self._refine(self._parts, halve_steps=drifted or bool(self._form.holds.all()))
        return True

    def needs_steps(self) -> bool:
        """Compare the states with their re-simulation. Optimising under wrong ones costs the square of their error."""
        claim, run, grid = self.candidate, self._run, self._grid
        gaps = np.abs(run.states(grid) - claim.states(grid)) / self._scales.states
        drift = max(gaps.mean(axis=0).max(), abs(run.objective - self._point.shot.objective) / claim.size)
        return bool(drift > MOST_DRIFT * np.sqrt(self.options.tol))

    def add_steps(self) -> bool:
        """Halve the steps, on the same mesh."""
        if self._grids == MOST_GRIDS:
            return False
        if not self._form.holds.all():
            self._objectives.pop()  # the next takes its place in the extrapolation
        self._steps = max(self._steps, len(self._grid) - 1)
        self._refine(1, halve_steps=True)
        return True

    def halve_intervals(self) -> None:
        """Split every interval in two."""
        self._refine(2, halve_steps=False)

    def verify(self) -> Answer:
        """Shift the constraints and solve again until a re-simulation meets them, and then verify."""
        options, programme, error = self.options, self._programme, self.candidate.error
        for shifts in range(MOST_SHIFTS + 1):
            breach = (self._excess / programme.row_sizes).max(initial=0)
            missed = finite(self._excess - programme.excess(self._point.shot) - programme.offsets)
            worth = abs(float(np.abs(self._point.weights) @ missed)) / self.candidate.size
            holds = breach <= tuning.ACCEPTED_SHARE * options.feasibility and worth < ACCURACY_SHARE * options.tol
            if holds or shifts == MOST_SHIFTS:
                break
            self._shift(self._excess)
            self._optimise(ACCURACY_SHARE * self._asked_tol, options.feasibility / 4, max(breach, worth))
            self._simulate()
        self.candidate = replace(self.candidate, objective=self._run.objective, error=max(error, worth))
        return replace(
            verify(self._form, options, METHOD, self.candidate, 0.0, self._scales), optimiser=self._optimiser
        )

    def mend(self, answer: Answer) -> bool:
        """Find nothing to mend: every row is enforced already, and corners are not smoothed."""
        return False

    def needs_comparison(self, answer: Answer) -> bool:
        """Tell whether the controls could use a finer mesh."""
        return not self._form.holds.all()

    def has_stopped_paying(self, progress: Progress[Round]) -> bool:
        """Tell whether a problem that converges slowly has had its share of work, and is nearly good enough."""
        form = self._form
        slow = linear_controls(form).any() or (self._programme.offsets.size and not is_affordable(form))
        spent = (len(self._nodes) - 1) * form.nu > SLOW_WORK or self._grids == MOST_GRIDS
        nearly = self.options.tol <= self.candidate.error / tuning.ACCEPTED_SHARE < tuning.CHATTERING_TOL
        return bool(slow and spent and nearly)

    def loosen(self, options: Options, progress: Progress[Round]) -> None:
        """Take the looser options. The latest round is the best."""
        self.options = options
