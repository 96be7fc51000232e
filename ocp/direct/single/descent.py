"""Descend from a start to a local optimum of the coarse single-shooting problem.

L-BFGS-B (Byrd et al. 1995) minimises an augmented Lagrangian (Nocedal and Wright 2006, chapter 17). The objective and
the constraints enter it through asinh, which is linear near zero and logarithmic far from it: an epidemic that
overshoots its cap a thousandfold then pulls no harder than exponential growth can be steered.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import integral_bounds
from ocp.canonical.form import Canonical, limits
from ocp.canonical.free_horizon import with_fixed_horizon, with_stretched_horizon
from ocp.canonical.structure import control_sizes, enforced_rows, typical_states
from ocp.canonical.transforms import recovered
from ocp.direct.mesh import numbered_controls
from ocp.direct.single.integration import Shot, SingleShooting
from ocp.numerics.arrays import Array, finite, merge_times, sizes, subdivide
from ocp.numerics.curves import Curve
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales
from ocp.simulation.stiffness import eigenvalues
from ocp.simulation.trajectory import split_at_breakpoints

STEPS_TO_DIVERGE = 3  # these last steps before a divergence are already wrong
SEARCH_REACH = 30  # an unbounded control is sought up to sinh of this times its size
LOGARITHMIC_FROM = 0.1  # the objective enters as a logarithm down to this share of its starting value
FIRST_STEP = 0.05  # of a control's range
DESCENT_GAINS = ((2, 5e-5), (5, 2e-4))  # a descent ends when so many iterations gain less than this
DESCENT_ITERATIONS, DESCENT_MEMORY = 100, 20
FIRST_PENALTY = 30
MOST_MULTIPLIER_UPDATES = 6
TYPICAL_ARC = 0.8  # the share of the horizon over which a path constraint's penalty adds up to that of a budget


class Parametrisation:
    """The optimiser's variables: a value of each control on each piece, then the free initial values.

    Each is relative to its range. One that has no range goes through sinh, so that it can be sought at any size.
    """

    def __init__(self, form: Canonical, nodes: Array, grid: Array) -> None:
        self._form, self.nodes, self._middles = form, nodes, (grid[1:] + grid[:-1]) / 2
        pieces = np.tile(np.arange(len(nodes) - 1)[:, None], form.nu)
        slots = numbered_controls(form, pieces, (nodes[1:] + nodes[:-1]) / 2)
        self._slots = slots[np.searchsorted(nodes, self._middles) - 1]
        count, free = slots.max() + 1, form.free_initial
        origin, unit, low, high = np.tile([[0.0], [1.0], [-np.inf], [np.inf]], count)
        origin[slots], unit[slots] = form.baseline, control_sizes(form)
        bounds = form.control_bounds(self._middles)
        np.maximum.at(low, self._slots, bounds[0])
        np.minimum.at(high, self._slots, bounds[1])
        self._limits = np.append(low, form.states.lower[free]), np.append(high, form.states.upper[free])
        span = self._limits[1] - self._limits[0]
        self._unbounded = ~np.isfinite(span)
        # An initial value that has only a lower bound is sought on a logarithmic scale above that.
        first, least = form.initial[free], form.states.lower[free]
        logarithmic = self._unbounded[count:] & np.isfinite(least)
        own = sizes(np.where(logarithmic, tuning.SLIVER_SHARE * (first - least), first)[None])
        self._origin = np.append(origin, np.where(logarithmic, least, first))
        self._unit = np.append(unit, sizes(span[None, count:], own))
        self.bounds = self._scaled(self._limits[0]), self._scaled(self._limits[1])

    def _scaled(self, values: Array) -> Array:
        shares = (values - self._origin) / self._unit
        return np.where(self._unbounded, np.arcsinh(shares).clip(-SEARCH_REACH, SEARCH_REACH), shares)

    def variables(self, initial: Array, controls: Curve) -> Array:
        """Return the variables that come nearest to an initial state and a policy."""
        slots = self._slots.ravel()
        means = np.bincount(slots, controls(self._middles).ravel()) / np.bincount(slots)
        return self._scaled(np.clip(np.append(means, initial[self._form.free_initial]), *self._limits))

    def values(self, variables: Array) -> tuple[Array, Array]:
        """Return the initial state, and the controls on each step."""
        values = self._origin + self._unit * np.where(self._unbounded, np.sinh(variables), variables)
        values, initial, free = np.clip(values, *self._limits), self._form.initial.copy(), self._form.free_initial
        initial[free] = values[len(values) - free.sum() :]
        return initial, values[self._slots]

    def gradient(self, variables: Array, costate: Array, by_step: Array) -> Array:
        """Chain a gradient in the `values` back to the variables."""
        gradient = np.append(np.bincount(self._slots.ravel(), by_step.ravel()), costate[self._form.free_initial])
        return gradient * self._unit * np.where(self._unbounded, np.cosh(variables), 1)


@dataclass(frozen=True, eq=False)
class _Point:
    """The augmented Lagrangian at some variables.

    `excess` is by how much each constraint is past its nearer bound, relative to its size, and `implied` are the next
    multipliers. `costates` and `weights` are those of the objective itself.
    """

    variables: Array
    shot: Shot
    merit: float
    gradient: Array
    excess: Array
    implied: Array
    costates: Array
    weights: Array


class Descent:
    """The coarse problem for one form, on a grid that is stable under the first of the `starts`."""

    screened = False

    def __init__(self, original: Canonical, starts: Sequence[Start], recorder: Recorder, brief: bool = False) -> None:
        self.brief = brief
        self._original, self._recorder = original, recorder
        self._form = form = with_stretched_horizon(original)
        self._rows = enforced_rows(form, typical_states(form), control_sizes(form))
        shots = self._lay_grid(starts[: tuning.AGREEING_STARTS])
        spread = self._shooting.spread
        scales = [Scales.along(form, self._probes(shot)) for shot in shots]
        self._row_sizes = np.max([spread(item.integral, item.terminal, item.path) for item in scales], axis=0)
        lower, upper = zip(integral_bounds(form), limits(form.terminal.rows), limits(form.path), strict=True)
        self._row_bounds = spread(*lower), spread(*upper)
        # A path row is imposed at every step, so each of those takes a share of its penalty.
        share = 1 / (TYPICAL_ARC * len(self._shooting.grid))
        self._shares = spread(np.ones(len(lower[0])), np.ones(len(lower[1])), np.full(len(lower[2]), share))
        self._least_size = tuning.CANCELLED_SHARE * min(
            (s.magnitude for s in shots if 0 < s.magnitude < np.inf), default=1
        )

    def _lay_grid(self, starts: Sequence[Start]) -> list[Shot]:
        """Refine the grid until it resolves the rates that are met under the `starts`, and return their shots."""
        form, end = self._form, self._form.horizon[1]
        points = form.points(
            np.zeros(len(starts)), form.initial, np.array([s.controls(np.zeros(1))[0] for s in starts])
        )
        steps, implicit, shots = 0.0, False, []
        for _ in range(tuning.SEARCH_GRID_ROUNDS):
            needed = end * np.abs(eigenvalues(form, points)) / tuning.SEARCH_STEP
            stiff = (needed > tuning.WASTEFUL_STEPS) & (form.nx < tuning.WASTEFUL_STATES)
            wanted = needed[~stiff].max(initial=tuning.SEARCH_LEAST_STEPS)
            if wanted <= steps and implicit >= stiff.any():
                break
            steps, implicit = max(steps, wanted * tuning.STABILITY_MARGIN), implicit or bool(stiff.any())
            pieces = int(np.clip(steps / tuning.SEARCH_STEPS_A_PIECE, *tuning.SEARCH_PIECES))
            jumps = form.phases.jumps[:: 1 + len(form.phases.jumps) // tuning.SEARCH_PIECES[1]]
            nodes = merge_times(np.concatenate([[0], jumps, [end]]), np.linspace(0, end, pieces + 1), end / pieces / 2)
            grid = split_at_breakpoints(form, subdivide(nodes, np.ceil(np.diff(nodes) * steps / end).astype(int)))
            self._shooting = SingleShooting(form, grid, self._rows, "implicit" if implicit else "explicit")
            self._parametrisation = Parametrisation(form, nodes, grid)
            shots = [self._shoot(self._variables(start)) for start in starts]
            points = np.vstack([self._probes(shot) for shot in shots])
        return shots

    def _probes(self, shot: Shot) -> Array:
        """Return some points along a shot, as far as it is stable."""
        form, grid = self._form, self._shooting.grid
        sane = (np.abs(shot.states) < tuning.DIVERGED * np.abs(typical_states(form)).max()).all(axis=1)
        last = len(grid) - 1 if sane.all() else max(sane.argmin() - STEPS_TO_DIVERGE, 0)
        chosen = np.linspace(0, last, tuning.STIFFNESS_PROBES).round().astype(int)
        return form.points(grid[chosen], shot.states[chosen], shot.data[np.minimum(chosen, len(grid) - 2), : form.nu])

    def _variables(self, start: Start) -> Array:
        form = self._original if start.initial is None else self._original.with_numbers(initial=start.initial)
        initial = with_fixed_horizon(form, start.controls.nodes[-1]).initial
        return self._parametrisation.variables(initial, start.controls.stretched(self._form.horizon[1]))

    def _shoot(self, variables: Array) -> Shot:
        return self._shooting.shoot(*self._parametrisation.values(variables))

    def _evaluate(self, variables: Array, size: float, multipliers: Array, penalty: Array) -> _Point:
        shot = self._shoot(variables)
        over_lower, over_upper = ((shot.constraints - bound) / self._row_sizes for bound in self._row_bounds)
        implied = np.maximum(multipliers + penalty * np.arcsinh(over_upper), 0)
        implied += np.minimum(multipliers + penalty * np.arcsinh(over_lower), 0)
        merit = np.arcsinh(shot.objective / size) + ((implied**2 - multipliers**2) / penalty).sum() / 2
        excess, unit = np.maximum(-over_lower, over_upper), np.hypot(size, shot.objective)
        weights = unit * implied / np.hypot(1, excess) / self._row_sizes
        costates, by_step = self._shooting.gradient(shot, weights)
        gradient = self._parametrisation.gradient(variables, costates[0], by_step) / unit
        return _Point(variables.copy(), shot, merit, finite(gradient), excess, implied, costates, weights)

    def trial(self, start: Start) -> Candidate:
        """Return a start as it is, with its outcome on the coarse grid."""
        none = np.zeros(len(self._shares))
        return self._candidate(start.name, self._evaluate(self._variables(start), self._least_size, none, self._shares))

    def __call__(self, start: Start, joins: Callable[[Candidate], bool]) -> Candidate | None:
        """Descend from `start`, and stop early if the policy `joins` a known optimum. ``None`` if it breaks down."""
        variables = self._variables(start)
        shot = self._shoot(variables)
        if not np.isfinite(shot.objective + shot.constraints.sum() + shot.states[-1].sum()):
            return None
        multipliers, penalty, last = np.zeros(len(self._shares)), FIRST_PENALTY * self._shares, np.inf
        for _ in range(MOST_MULTIPLIER_UPDATES):
            size = max(LOGARITHMIC_FROM * shot.magnitude, self._least_size)
            evaluate = partial(self._evaluate, size=size, multipliers=multipliers, penalty=penalty)
            point = self._minimise(evaluate, variables, lambda point: joins(self._candidate(start.name, point)))
            violation = point.excess.max(initial=0)
            if not tuning.NEARLY_FEASIBLE / 2 < violation < tuning.STALLED * last:
                break
            variables, shot, last = point.variables, point.shot, violation
            multipliers, penalty = point.implied, penalty * tuning.PENALTY_GROWTH
        return self._with_multipliers(self._candidate(start.name, point), point)

    def _minimise(
        self, evaluate: Callable[[Array], _Point], variables: Array, joins: Callable[[_Point], bool]
    ) -> _Point:
        from scipy.optimize import Bounds, minimize

        best = evaluate(variables)
        history = [best.merit]
        # L-BFGS-B's first step is the gradient itself. This factor keeps it short, and so within the start's basin.
        factor = FIRST_STEP / max(np.abs(best.gradient).max(), tuning.ROUNDING_SHARE)

        def merit(trial: Array) -> tuple[float, Array]:
            nonlocal best
            point = best if np.array_equal(trial, best.variables) else evaluate(trial)
            if not np.isfinite(point.merit):
                return factor * (history[0] + 1), np.zeros(len(trial))  # which makes the line search step back
            best = point if point.merit < best.merit else best
            return factor * point.merit, factor * point.gradient

        def watch(_: Array) -> None:
            self._recorder.iterations += 1
            history.append(best.merit)
            gains = [(history[-1 - back] - best.merit, least) for back, least in DESCENT_GAINS if back < len(history)]
            if any(gain < least for gain, least in gains) or joins(best):
                raise StopIteration

        options = {"maxiter": DESCENT_ITERATIONS, "maxcor": DESCENT_MEMORY, "ftol": 0, "gtol": 0}
        bounds = Bounds(*self._parametrisation.bounds)
        minimize(merit, variables, jac=True, method="L-BFGS-B", bounds=bounds, callback=watch, options=options)
        return best

    def _candidate(self, name: str, point: _Point) -> Candidate:
        form, original, shot, grid = self._form, self._original, point.shot, self._shooting.grid
        nodes, states = self._parametrisation.nodes, Curve.linear(grid, shot.states)
        controls = Curve.steps(nodes, shot.data[np.searchsorted(grid, nodes[:-1]), : form.nu])
        violation = float(point.excess.max(initial=0))
        # What the policy gains by slight breaches is added back, to first order, so that candidates compare fairly.
        gained = np.abs(point.weights * self._row_sizes) @ point.excess if violation <= tuning.NEARLY_FEASIBLE else 0
        size = max(abs(shot.objective), tuning.CANCELLED_SHARE * shot.magnitude, self._least_size)
        curves = recovered(form, states, states, original.nx), recovered(form, states, controls, original.nu)
        return Candidate(name, *curves, shot.objective + float(gained), violation, size)

    def _with_multipliers(self, candidate: Candidate, point: _Point) -> Candidate:
        form, times = self._form, candidate.states.nodes
        integral, terminal, path = np.split(point.weights, np.cumsum([len(form.integral), len(form.terminal.rows)]))
        masses = np.zeros((len(times) - 1, len(form.path)))
        masses[:, list(self._rows)] = path.reshape(len(masses), -1)
        costates = Curve.linear(times, finite(point.costates[:, : self._original.nx]))
        return replace(candidate, multipliers=Multipliers(costates, integral, terminal, times[1:], masses))
