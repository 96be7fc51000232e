"""Solve by a fourth-order forward-backward sweep, refined until it meets the tolerance.

With ``H = L + lambda . f``, a sweep takes controls u to new ones by Pontryagin's conditions::

    x' = f(x, u, t)         forwards from x(0)
    lambda' = -dH/dx        backwards from lambda(T) = d(terminal cost)/dx
    u <- argmin H           at each time, within the bounds

(Lenhart and Workman, *Optimal Control Applied to Biological Models*, 2007). `passes` integrates, `iteration` finds the
fixed point, and `lagrangian` adds the constraints. This module moves their multipliers and refines the mesh.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical import nonsmooth
from ocp.canonical.evaluation import integral_bounds
from ocp.canonical.form import Canonical
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import linear_controls
from ocp.errors import ModelError, SolveError
from ocp.indirect.iteration import Budgets, Iteration, Sweep
from ocp.indirect.lagrangian import Lagrangian
from ocp.indirect.passes import Grid
from ocp.indirect.policies import as_curve, sharpened, singular_arc
from ocp.modeling.text import expression_text
from ocp.numerics.arrays import Array, sizes, subdivide
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.estimates import local_errors, objective_size, parts_for
from ocp.simulation.feasibility import Feasibility, Scales, Violation
from ocp.simulation.stiffness import Stiffness
from ocp.simulation.trajectory import BreakdownError, integrate, split_at_breakpoints, unverified
from ocp.simulation.verification import Answer, AttemptError, verify

# The mesh.
FIRST_SWEEP_STEPS = 31  # the least of a first mesh
MOST_SWEEP_STEPS = 100_000  # of any mesh
STIFF_SWEEP_STEPS = 5000  # stiff equations that need more RK4 steps than this are refused
MOST_SWEEP_ROUNDS = 16  # of converging and refining
MOST_UNCONVERGED = 3  # rounds that may end short of their gap
START_RTOL = 1e-4  # of a start's simulation, which only gives sizes and a first mesh

# Convergence.
ROUGH_GAP = 1e-5  # on a first mesh, relative to the objective
FINAL_GAP = 0.05  # on later meshes, as a share of the tolerance
GAP_SLACK = 3  # a gap within this factor of its aim has converged
ARC_GAP = 2e-2  # the relative gap under which controls between their bounds show a singular arc
SWEEP_TRUST_RADIUS = 0.1  # of a control's range: a full step can leave the basin that it starts in

# The augmented Lagrangians. A miss is a constraint's breach over what is allowed of it.
BUDGET_PENALTY = 10  # the first one, in units of the objective, on a budget's relative breach
BUDGET_PENALTY_GROWTH = 4  # after an update that leaves a budget's miss falling slowly
PATH_PENALTY_GROWTH = 2  # low, since a stiff penalty slows the sweep more than further multiplier updates do
SLOW_FALL = 3  # a miss that falls by less than this factor in an update raises its penalty
STALLED_SHARE = 0.9  # an update has stalled if the worst miss stays above this share of the last
MOST_STALLED_UPDATES = 3  # in a row
MOST_SWEEP_UPDATES = 25  # of the multipliers, on one mesh
SWEEP_CONSTRAINED_TOL = 1e-3  # where a path or terminal constraint binds: its multiplier converges slowly

# The last nudge, which meets the binding budgets exactly. Its steps are relative to their multipliers.
NUDGE_STEPS = 8  # the most of Newton's method
NUDGE_DIFFERENCE = 1e-4  # the step of its finite differences
NUDGE_RADIUS = 0.1  # its longest step
NUDGE_MISS = 1e-2  # of the tolerance: a budget that is missed by less is met
NUDGE_DRIFT = 10  # times the usual drift of the states in verification, since the nudge moves them

_OWN_TOLERANCE = (
    f"A constraint binds, so the sweep worked to its own tolerance of {SWEEP_CONSTRAINED_TOL:g}, in J and in "
    "the constraints. method='auto' is more accurate."
)
_STATE_ORDER = 4  # of the objective's error from integration, as refinement counts on it
_CONTROL_ORDER = 3  # of the objective's error from the shape of the controls


class NotSweepableError(SolveError):
    """The problem has a feature that the sweep does not treat."""

    def __init__(self, feature: str) -> None:
        super().__init__(f"The sweep cannot treat {feature}. Use method='auto'.")
        self.feature = feature


class SweepMethod:
    """See `ocp.solving.run.Method`. It has its own discretisation, and never starts from a direct answer."""

    finds_closest = False

    def __init__(self, form: Canonical, options: Options) -> None:
        self._options = options
        if (options.intervals or 0) > MOST_SWEEP_STEPS:
            raise ModelError(f"The problem is too large: the sweep takes at most {MOST_SWEEP_STEPS:,} intervals.")
        present = {
            "a free horizon": form.is_free,
            "held controls (hold=)": form.holds.any(),
            "pulses": form.jumps,
            "a limit on a control's rate": form.control_states and form.decided,
            "decided values, a peak or a risk measure": form.decided and not form.control_states,
        }
        features = [feature for feature, found in present.items() if found]
        features += [
            f"a singular arc of the unbounded linear control {form.controls.names[index]!r}"
            for index in np.flatnonzero(linear_controls(form) & ~form.controls.bounded)
        ]
        if features:
            raise NotSweepableError(" or ".join(features))

    def descent(self, form: Canonical, starts: Sequence[Start], recorder: Recorder) -> SweepDescent:
        """Return the function that takes a start to a coarse local optimum."""
        return SweepDescent(form, self._options, recorder)

    def attempt(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> SweepAttempt:
        """Begin to solve from a candidate."""
        return SweepAttempt(form, self._options, recorder, candidate)

    def resume(self, form: Canonical, first: Answer, last: Answer, recorder: Recorder) -> Answer:
        """Solve from the `last` answer for other values."""
        attempt = self.attempt(form, Candidate.of("the last answer", last.trajectory), recorder)
        attempt.solve_roughly()
        return attempt.refine()

    def closest(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> tuple[Candidate, list[Violation]]:
        """Decline: only the direct method can tell whether a problem is infeasible."""
        raise AttemptError("optimiser", "the sweep does not look for the closest policy", candidate)


class SweepDescent:
    """Sweeps from each start, on the grid of an earlier one unless the equations break down on that."""

    screened = True  # a sweep that keeps to its basin is slow beside one that merely converges
    least_size = 0.0

    def __init__(self, form: Canonical, options: Options, recorder: Recorder) -> None:
        self._form, self._options, self._recorder = form, options, recorder
        self.brief = form.nx >= tuning.MANY_STATES
        self._shared: SweepAttempt | None = None

    def __call__(self, start: Start, joins: Callable[[Candidate], bool]) -> Candidate | None:
        """See `ocp.solving.search.Descend`."""
        if self._shared is not None and (found := self._shared.restarted(start).descend(joins)):
            return found
        try:
            simulated = integrate(self._form, start.controls, START_RTOL, dense=False)
        except BreakdownError:
            return None
        self._shared = SweepAttempt(self._form, self._options, self._recorder, Candidate.of(start.name, simulated))
        return self._shared.restarted(start).descend(joins)


class SweepAttempt:
    """The sweep at work on one candidate.

    Attributes
    ----------
    candidate : Candidate
        The latest answer, not yet verified.
    """

    def __init__(self, form: Canonical, options: Options, recorder: Recorder, start: Candidate) -> None:
        self._form, self._options, self._recorder, self.candidate = form, options, recorder, start
        times = start.states.nodes
        self._scales = Scales.along(form, form.points(times, start.states(times), start.controls(times)))
        self._converged = start.multipliers is not None
        self._lagrangian = Lagrangian.start(form, self._scales, start.size, start.multipliers)
        nodes = start.controls.nodes if self._converged else self._first_nodes(start)
        self._grid = Grid(self._lagrangian.form(), nodes)
        # A start can be far dearer than doing nothing, and would then make a small optimum look like none.
        idle = self._grid.forward(np.clip(form.baseline, *self._grid.bounds)).objective
        self._reference = float(np.fmin(start.reference, abs(idle) or np.inf))
        is_linear = bool(linear_controls(form).any())
        self._iteration = Iteration(recorder, start.size, control_sizes(form), is_linear, options.most_sweeps)
        multipliers = start.multipliers.integral if start.multipliers else np.zeros(len(form.integral))
        penalty = BUDGET_PENALTY * start.size / self._scales.integral**2
        self._budgets = Budgets(*integral_bounds(form), multipliers, penalty)

    def _first_nodes(self, start: Candidate) -> Array:
        form, intervals = self._form, self._options.intervals
        stiffness = Stiffness(form, start.states, start.controls)
        if stiffness.steps[-1] > STIFF_SWEEP_STEPS and stiffness.is_stiff:
            raise NotSweepableError(f"stiff equations: RK4 would need {stiffness.steps[-1]:,.0f} steps to stay stable")
        nodes = np.linspace(0, form.horizon[1], intervals + 1) if intervals else stiffness.nodes(FIRST_SWEEP_STEPS, 1.0)
        return split_at_breakpoints(form, nodes)

    def restarted(self, start: Start) -> SweepAttempt:
        """Return an attempt on the same grid from another start."""
        twin = copy.copy(self)
        candidate = replace(self.candidate, name=start.name, controls=start.controls)
        vars(twin).update(candidate=candidate, _iteration=copy.copy(self._iteration))
        return twin

    def descend(self, joins: Callable[[Candidate], bool]) -> Candidate | None:
        """Converge loosely, with short steps that keep to the start's basin."""
        radius = SWEEP_TRUST_RADIUS if self._form.controls.bounded.all() else np.inf
        sweep = self._converge(ROUGH_GAP, tuning.NEARLY_FEASIBLE / 2, radius, lambda sweep: joins(self._claim(sweep)))
        return self._claim(sweep) if np.isfinite(sweep.merit) else None

    def solve_roughly(self) -> Candidate:
        """Converge loosely, unless the search already has."""
        if not self._converged:
            self.candidate = self.descend(lambda _: False) or self.candidate
        return self.candidate

    def refine(self) -> Answer:
        """Converge and refine until the answer holds up."""
        unconverged = 0
        gap = FINAL_GAP * self._options.tol
        if not self._options.intervals:  # the first mesh will be refined, so it need not converge fully
            gap = max(ROUGH_GAP, gap)
        for _ in range(MOST_SWEEP_ROUNDS):
            sweep = self._converge(gap, self._tolerated().tol / 2, np.inf, lambda _: False)
            options = self._tolerated()
            nodes = self._grid.nodes
            claim = self._claim(sweep)
            if not claim.is_feasible:
                raise AttemptError("optimiser", f"the sweep could not meet {self._breached(claim)}", claim)
            integration, control = self._errors(sweep, claim)
            error = float(integration.sum() + control.sum())
            size = self._iteration.size
            final_gap = FINAL_GAP * options.tol
            converged = sweep.gap <= GAP_SLACK * max(gap, final_gap) * size
            if np.isfinite(sweep.merit):
                self.candidate = replace(claim, size=size, error=error)
            self._recorder.add("refine", claim.name, "sweep", len(nodes) - 1, claim.objective, error)
            if sweep.gap < ARC_GAP * size and (arc := singular_arc(self._grid, sweep.forward.controls)):
                raise NotSweepableError(arc)
            parts = np.full(len(control), 2)
            if converged and gap <= final_gap and (error < tuning.ACCEPTED_SHARE * options.tol or options.intervals):
                answer = self._verified(sweep, float(integration.sum()), options)
                if not answer.objection:
                    return answer
                gap /= GAP_SLACK**2  # the budgets' multipliers may be what is off
            elif np.isfinite(error):
                parts = parts_for([(integration, _STATE_ORDER), (control, _CONTROL_ORDER)], tuning.AIM * options.tol)
            if not converged:
                unconverged += 1
                if found := nonsmooth.corners(self._form):
                    raise NotSweepableError(f"the corner in {expression_text(found[0])}, at which it does not converge")
            if options.intervals or unconverged > MOST_UNCONVERGED or parts.sum() > MOST_SWEEP_STEPS:
                break
            self._grid = Grid(self._lagrangian.form(), subdivide(nodes, parts))
            if converged:
                gap = min(gap, final_gap)
        cause = "converged, but its answer did not hold up" if converged else "did not converge"
        raise AttemptError("tolerance", f"the sweep {cause}", self.candidate)

    def _tolerated(self) -> Options:
        """Return the options, with the sweep's own tolerance if a constraint binds and the user gave none."""
        if self._options.strict or not self._lagrangian.binds:
            return self._options
        return replace(self._options, tol=SWEEP_CONSTRAINED_TOL, strict=True)

    def _errors(self, sweep: Sweep, claim: Candidate) -> tuple[Array, Array]:
        """Return each step's relative error, from integration and from the shape of the controls."""
        form = self._grid.form
        assert claim.multipliers is not None
        if np.isfinite(sweep.merit):
            self._scales = Scales.along(form, sweep.forward.points[:, 1], self._scales)
        local = local_errors(
            form, claim.states, claim.controls, claim.multipliers, sweep.forward.totals, self._scales.controls
        )
        size = self._iteration.size = objective_size(sweep.forward.objective, local.magnitude, self._reference)
        return np.abs(local.integration) / size, local.control / size

    def _converge(self, gap: float, breach: float, radius: float, may_stop: Callable[[Sweep], bool]) -> Sweep:
        """Iterate, moving the multipliers until the budgets are met and no other constraint has more than `breach`."""
        controls = self.candidate.controls(self._grid.times)
        last = np.full(2, np.inf)  # the misses of the budgets, and of the other constraints
        stalls = 0
        for _ in range(MOST_SWEEP_UPDATES):
            grid, budgets = self._grid, self._budgets
            sweep = self._iteration.converge(grid, controls, budgets, gap, radius, may_stop)
            lagrangian, _, worst = self._lagrangian.updated(self._grid.form, sweep.forward.points)
            misses = np.array([self._shortfall(sweep) / (np.sqrt(gap) / GAP_SLACK), worst / breach])
            stalls = stalls + 1 if misses.max() > STALLED_SHARE * last.max() else 0
            if not misses.max() > 1 or stalls > MOST_STALLED_UPDATES or may_stop(sweep):
                break
            slow = (misses > 1) & (misses > last / SLOW_FALL)
            budget_growth, path_growth = np.where(slow, [BUDGET_PENALTY_GROWTH, PATH_PENALTY_GROWTH], 1)
            self._budgets = replace(budgets, multipliers=sweep.multipliers, penalty=budgets.penalty * budget_growth)
            self._lagrangian = replace(lagrangian, penalty=lagrangian.penalty * path_growth)
            self._grid = Grid(self._lagrangian.form(), grid.nodes)
            controls = sweep.forward.controls
            last = misses
        else:  # no sweep has used the last update
            self._grid, self._budgets = grid, budgets
        return sweep

    def _shortfall(self, sweep: Sweep) -> float:
        budgets = self._budgets
        misses = np.abs(sweep.multipliers - budgets.multipliers) / budgets.penalty
        return float((misses / self._scales.integral).max(initial=0))

    def _claim(self, sweep: Sweep) -> Candidate:
        nodes, budgets, forward = self._grid.nodes, self._budgets, sweep.forward
        _, multipliers, breach = self._lagrangian.updated(self._grid.form, forward.points)
        multipliers = replace(multipliers, costates=sweep.costates.curve(nodes), integral=sweep.multipliers)
        spent = forward.totals[:, 1:].sum(axis=0)
        target = np.where(sweep.multipliers > 0, budgets.upper, np.where(sweep.multipliers < 0, budgets.lower, spent))
        objective = float(forward.objective + sweep.multipliers @ (spent - target))
        curves = forward.states.curve(nodes), as_curve(self._grid, forward.controls)
        violation = max(breach, self._shortfall(sweep))
        return Candidate(
            self.candidate.name, *curves, objective, violation, self._iteration.size, multipliers=multipliers
        )

    def _breached(self, claim: Candidate) -> str:
        violations = Feasibility(self._form, unverified(self._form, claim.states, claim.controls)).violations
        if not violations:
            return "the constraints"
        return f"the constraint {violations[0].row.name!r}, which may be infeasible"

    def _policy(self, controls: Array) -> Curve:
        return as_curve(self._grid, controls) if self._options.intervals else sharpened(self._grid, controls)

    def _on_budget(self, sweep: Sweep) -> Curve:
        """Nudge the controls, by Newton's method on the multipliers, until the binding budgets are met exactly."""
        form, grid, budgets, iteration = self._form, self._grid, self._budgets, self._iteration
        binding = np.flatnonzero((sweep.multipliers != 0) | (budgets.lower == budgets.upper))
        if not binding.size:
            return self._policy(sweep.forward.controls)
        target = np.where(sweep.multipliers > 0, budgets.upper, budgets.lower)[binding]
        damping = np.maximum(iteration.damping(grid), iteration.size / grid.nodes[-1] / iteration.spans**2)
        unit = sizes(sweep.multipliers[None], iteration.size / self._scales.integral)[binding]

        def tried(shift: Array) -> tuple[Curve, Array]:
            shifted = sweep.multipliers.copy()
            shifted[binding] += shift * unit
            costates = grid.backward(sweep.forward, shifted)
            _, law = grid.gradients(sweep.forward, costates, shifted)
            curve = self._policy(law(damping))
            totals = integrate(form, curve, self._options.rtol, dense=False).integrals[binding]
            return curve, (totals - target) / self._scales.integral[binding]

        shift = np.zeros(len(binding))
        for _ in range(NUDGE_STEPS):
            curve, miss = tried(shift)
            if np.abs(miss).max() < NUDGE_MISS * self._options.tol:
                break
            changes = [tried(shift + step)[1] - miss for step in NUDGE_DIFFERENCE * np.eye(len(binding))]
            jacobian = np.column_stack(changes) / NUDGE_DIFFERENCE
            shift = shift - np.clip(np.linalg.lstsq(jacobian, miss)[0], -NUDGE_RADIUS, NUDGE_RADIUS)
        return curve

    def _verified(self, sweep: Sweep, integration: float, options: Options) -> Answer:
        claim = replace(self.candidate, controls=self._on_budget(sweep))
        scales = replace(self._scales, states=self._scales.states * (NUDGE_DRIFT if self._form.integral else 1))
        answer = replace(verify(self._form, options, "sweep", claim, integration, scales), optimiser="sweep")
        for violation in answer.violations:
            if violation.row.state is not None:
                raise NotSweepableError(f"the state constraint on {violation.row.name!r}: without it, {violation}")
        verdict = answer.objection or "accepted"
        intervals = len(self._grid.nodes) - 1
        self._recorder.add("verify", claim.name, verdict, intervals, answer.trajectory.objective, answer.error)
        return answer if options is self._options else replace(answer, notes=(_OWN_TOLERANCE,))
