"""Descend from a start to a local optimum of the coarse single-shooting programme.

It minimises the augmented Lagrangian of `ocp.direct.single.lagrangian`, with ``asinh(J / size)`` for the objective and
``asinh((c - bound) / size)`` for each constraint. That is linear near zero and logarithmic far from it: an epidemic
that overshoots its cap a thousandfold then pulls no harder than exponential growth can be steered.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.free_horizon import with_fixed_horizon, with_stretched_horizon
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import enforced_rows, typical_states
from ocp.canonical.transforms import recovered
from ocp.direct.single.integration import Shot
from ocp.direct.single.lagrangian import STALLED, penalised
from ocp.direct.single.lbfgsb import Trial, minimise
from ocp.direct.single.programme import Point, Programme
from ocp.numerics.arrays import Array, finite, merge_times, subdivide
from ocp.numerics.curves import Curve
from ocp.record import Recorder
from ocp.simulation.candidate import GUESS, Candidate, Start
from ocp.simulation.feasibility import Scales
from ocp.simulation.stiffness import eigenvalues
from ocp.simulation.trajectory import BreakdownError, constant_policy, integrate, split_at_breakpoints

# The coarse mesh.
COARSE_STEP = 1.2  # times the spectral radius
UNSTABLE_STEP = 2.5  # the same for a step that RK4 barely survives
LEAST_STEPS = 20
STEPS_AN_INTERVAL = 3
LEAST_INTERVALS, MOST_INTERVALS = 12, 48
GRID_ROUNDS = 4  # each finer grid may show faster rates
STEPS_TO_DIVERGE = 3  # these last steps before a divergence are already wrong
DECAY_STEPS = 200  # the most implicit steps that are taken to follow a decay
MOST_IMPLICIT_STATES = 200  # an implicit step solves a linear system in all of them
FREE_SHARE = 1e-8  # of the starts' cost: a policy that is cheaper still costs nothing
COST_RTOL = 1e-3  # of the simulation that checks a start's cost

LOGARITHMIC_FROM = 0.1  # the objective enters as a logarithm down to this share of its starting value
FIRST_STEP = 0.05  # of a control's range: a short one keeps to the start's basin
LEAST_GAINS = {2: 5e-5, 5: 2e-4}  # a minimisation ends when so many iterations gain less than this
MOST_ITERATIONS, MEMORY = 100, 20  # of L-BFGS-B, and the pairs that it keeps
IMPLICIT_WORK = 100_000  # iterations times implicit steps, which are dear; a search that this limits is brief
FIRST_PENALTY, PENALTY_GROWTH = 30, 4
MOST_UPDATES = 6  # of the multipliers
TYPICAL_ARC = 0.8  # the share of the horizon over which a path constraint's penalty adds up to that of a budget


def coarse_nodes(jumps: Array, end: float, steps: float) -> Array:
    """Return a coarse mesh for controls that are integrated in so many `steps`, with a node at each of `jumps`."""
    intervals = int(np.clip(steps / STEPS_AN_INTERVAL, LEAST_INTERVALS, MOST_INTERVALS))
    return merge_times(np.concatenate([[0], jumps, [end]]), np.linspace(0, end, intervals + 1), end / intervals / 2)


def _steps_for(modes: Array, implicit: bool) -> float:
    """Return the steps that resolve some eigenvalues, which are given in steps.

    An implicit step is stable under any decay. It has only to follow what grows or oscillates, and the slow decays.
    """
    if not implicit:
        return float(np.abs(modes).max())
    modes = modes[np.abs(modes) <= tuning.WASTEFUL_STEPS]
    return float(np.hypot(modes.real.clip(-DECAY_STEPS), modes.imag).max(initial=0))


class Descent:
    """The coarse programme for one form, on a grid that is stable under the first of the `starts`.

    See `ocp.solving.search.Descend`.
    """

    screened = False

    def __init__(self, original: Canonical, starts: Sequence[Start], recorder: Recorder, brief: bool = False) -> None:
        self._original, self._recorder = original, recorder
        self._form, self._starts, self.brief = with_stretched_horizon(original), starts[: tuning.AGREEING_STARTS], brief
        first_controls = [start.controls(np.zeros(1))[0] for start in self._starts]
        self._points = self._form.points(np.zeros(len(first_controls)), self._form.initial, np.array(first_controls))
        self.least_size = self._least_size(starts, self._prepare())

    def _least_size(self, starts: Sequence[Start], shots: list[Shot]) -> float:
        """Return what to measure the objective by, should it vanish, from the `shots` of the first starts."""
        # A guess may be an optimum that costs nothing, which is no measure of what is at stake.
        pairs = list(zip(starts, shots, strict=False))
        costs = [self._cost(*pair) for pair in [pair for pair in pairs if pair[0].name != GUESS] or pairs]
        cheapest = min((cost for cost in costs if 0 < cost < np.inf), default=1)
        # Starts can be far too strong. Doing nothing then shows what is at stake, unless that costs nothing too.
        baseline = constant_policy(self._original, self._original.baseline, starts[0].controls.nodes[-1])
        idle_cost = self._programme.shoot(self._variables(replace(starts[0], controls=baseline))).magnitude
        least = tuning.CANCELLED_SHARE * cheapest
        return idle_cost if FREE_SHARE * cheapest < idle_cost < least else least

    def _form_of(self, start: Start) -> Canonical:
        return self._original if start.initial is None else self._original.with_numbers(initial=start.initial)

    def _prepare(self) -> list[Shot]:
        """Make the programme on a grid that is stable at `_points` and under the starts, and return their shots."""
        shots = self._lay_grid(self._starts, self._points)
        programme = self._programme
        self.brief |= self._iterations < MOST_ITERATIONS
        scales = [Scales.along(self._form, self._probes(shot)) for shot in shots]
        programme.row_sizes = np.max([programme.sizes_of_rows(item) for item in scales], axis=0)
        # A path row is imposed at every step, so each of those takes a share of its penalty.
        self._shares = np.full(len(programme.row_sizes), 1 / (TYPICAL_ARC * len(programme.grid)))
        self._shares[: programme.ends] = 1
        return shots

    def _unstable_points(self, shot: Shot) -> Array:
        """Return points at which controls far stronger than any start's have made the explicit steps unstable."""
        form, grid = self._form, self._programme.grid
        controls = shot.data[:, : form.nu]
        strength = (np.abs(controls - form.baseline) / control_sizes(form)).max(axis=1)
        chosen = np.argsort(strength)[-tuning.STIFFNESS_PROBES :]
        chosen = chosen[strength[chosen] > 1]
        if self._implicit or not chosen.size:
            return self._points[:0]
        states = np.where(self._is_sane(shot)[chosen, None], shot.states[chosen], form.initial)
        points = form.points(grid[chosen], states, controls[chosen])
        return points[np.abs(eigenvalues(form, points)).max(axis=1) * np.diff(grid)[chosen] > UNSTABLE_STEP]

    def _is_sane(self, shot: Shot) -> Array:
        return (np.abs(shot.states) < tuning.DIVERGED * np.abs(typical_states(self._form)).max()).all(axis=1)

    def _cost(self, start: Start, shot: Shot) -> float:
        """Return the size of a start's cost. Long implicit steps can overstate it without showing any instability."""
        if self._implicit:
            with suppress(BreakdownError):
                run = integrate(self._form_of(start), start.controls, COST_RTOL, dense=False)
                return min(shot.magnitude, abs(run.objective))
        return shot.magnitude

    def _lay_grid(self, starts: Sequence[Start], points: Array) -> list[Shot]:
        """Refine the grid until it resolves the rates at `points` and under the `starts`, and return their shots."""
        form, end = self._form, self._form.horizon[1]
        rows = enforced_rows(form, typical_states(form), control_sizes(form))
        jumps = form.phases.jumps[:: 1 + len(form.phases.jumps) // MOST_INTERVALS]
        steps, implicit, shots = 0.0, False, []
        for _ in range(GRID_ROUNDS):
            modes = end * eigenvalues(form, points) / COARSE_STEP
            stiff = np.abs(modes).max() > tuning.WASTEFUL_STEPS and form.nx < MOST_IMPLICIT_STATES
            wanted = max(_steps_for(modes, implicit or stiff), LEAST_STEPS)
            if wanted <= steps and implicit >= stiff:
                break
            steps = max(steps if implicit >= stiff else 0, wanted * tuning.STABILITY_MARGIN)
            implicit = implicit or stiff
            nodes = coarse_nodes(jumps, end, steps)
            grid = split_at_breakpoints(form, subdivide(nodes, np.ceil(np.diff(nodes) * steps / end).astype(int)))
            self._programme = Programme(form, nodes, grid, rows, "implicit" if implicit else "explicit")
            self._programme.variables.scale_by_range()
            shots = [self._programme.shoot(self._variables(start)) for start in starts]
            points = np.vstack([self._probes(shot) for shot in shots])
        self._implicit = implicit
        self._iterations = min(MOST_ITERATIONS, int(np.ceil(IMPLICIT_WORK / steps))) if implicit else MOST_ITERATIONS
        return shots

    def _probes(self, shot: Shot) -> Array:
        """Return some points along a shot, as far as it is stable."""
        form, grid = self._form, self._programme.grid
        sane = self._is_sane(shot)
        last = len(grid) - 1 if sane.all() else max(int(sane.argmin()) - STEPS_TO_DIVERGE, 0)
        chosen = np.linspace(0, last, tuning.STIFFNESS_PROBES).round().astype(int)
        return form.points(grid[chosen], shot.states[chosen], shot.data[np.minimum(chosen, len(grid) - 2), : form.nu])

    def _variables(self, start: Start) -> Array:
        initial = with_fixed_horizon(self._form_of(start), start.controls.nodes[-1]).initial
        return self._programme.variables.nearest(initial, start.controls.stretched(self._form.horizon[1]))

    def _penalised(self, shot: Shot, multipliers: Array, penalties: Array) -> tuple[float, Array]:
        programme = self._programme
        over_lower, over_upper = ((shot.constraints - bound) / programme.row_sizes for bound in programme.limits)
        return penalised(np.arcsinh(over_lower), np.arcsinh(over_upper), multipliers, penalties)

    def _relative_excess(self, shot: Shot) -> Array:
        return self._programme.excess(shot) / self._programme.row_sizes

    def _evaluate(self, variables: Array, size: float, multipliers: Array, penalties: Array) -> Trial:
        """Return the augmented Lagrangian. The point's weights and costates are those of the objective itself."""
        programme = self._programme
        shot = programme.shoot(variables)
        added, following = self._penalised(shot, multipliers, penalties)
        slope = np.hypot(size, shot.objective)  # of J in asinh(J / size)
        weights = slope * following / np.hypot(1, self._relative_excess(shot)) / programme.row_sizes
        point = programme.differentiate(variables, shot, weights)
        # The objective need not feel that the states have overflowed.
        merit = np.arcsinh(shot.objective / size) + added if np.isfinite(shot.states[-1]).all() else np.nan
        return Trial(merit, finite(point.gradient / slope), point)

    def __call__(self, start: Start, joins: Callable[[Candidate], bool]) -> Candidate | None:
        """Descend from `start`, and stop early if the policy `joins` a known optimum. ``None`` if it breaks down.

        A control that is free to go far beyond the starts may outgrow the grid. The descent is then made again.
        """
        point = self._descend(start, joins)
        for _ in range(GRID_ROUNDS):
            if point is None or not len(unstable := self._unstable_points(point.shot)):
                break
            self._points = np.vstack([self._points, unstable])
            self._prepare()
            point = self._descend(start, joins)
        return None if point is None else self._with_multipliers(self._candidate(start.name, point), point)

    def _descend(self, start: Start, joins: Callable[[Candidate], bool]) -> Point | None:
        programme, variables = self._programme, self._variables(start)
        shot = programme.shoot(variables)
        if not np.isfinite(shot.objective + shot.constraints.sum() + shot.states[-1].sum()):
            return None

        def should_stop(history: list[float], best: Trial) -> bool:
            self._recorder.iterations += 1
            for back, least in LEAST_GAINS.items():
                if back < len(history) and history[-1 - back] - best.merit < least:
                    return True
            return joins(self._candidate(start.name, best.point))

        multipliers, penalties, last_violation = np.zeros(len(self._shares)), FIRST_PENALTY * self._shares, np.inf
        for _ in range(MOST_UPDATES):
            size = max(LOGARITHMIC_FROM * shot.magnitude, self.least_size)
            point = minimise(
                partial(self._evaluate, size=size, multipliers=multipliers, penalties=penalties),
                variables,
                programme.variables.bounds,
                should_stop,
                iterations=self._iterations,
                memory=MEMORY,
                first_step=FIRST_STEP,
            ).point
            variables, shot = point.variables, point.shot
            violation = self._relative_excess(shot).max(initial=0)
            if not tuning.NEARLY_FEASIBLE / 2 < violation < STALLED * last_violation:
                break
            multipliers = self._penalised(shot, multipliers, penalties)[1]
            penalties, last_violation = penalties * PENALTY_GROWTH, violation
        return point

    def _candidate(self, name: str, point: Point) -> Candidate:
        form, original, programme, shot = self._form, self._original, self._programme, point.shot
        states, controls = Curve.linear(programme.grid, shot.states), programme.variables.controls(point.variables)
        objective, violation = shot.objective, float(self._relative_excess(shot).max(initial=0))
        if violation <= tuning.NEARLY_FEASIBLE:
            # What the policy gains by slight breaches is added back, to first order, so that candidates compare fairly.
            objective += float(np.abs(point.weights) @ finite(programme.excess(shot)))
        size = max(abs(shot.objective), tuning.CANCELLED_SHARE * shot.magnitude, self.least_size)
        curves = recovered(form, states, states, original.nx), recovered(form, states, controls, original.nu)
        return Candidate(name, *curves, objective, violation, size, least_size=self.least_size)

    def _with_multipliers(self, candidate: Candidate, point: Point) -> Candidate:
        times = candidate.states.nodes  # the user's, where the horizon is free
        costates = Curve.linear(times, finite(point.costates[:, : self._original.nx]))
        return replace(candidate, multipliers=replace(self._programme.multipliers(point, costates), times=times[1:]))
