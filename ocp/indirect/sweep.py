"""Solve by a fourth-order forward-backward sweep, refined until it meets the tolerance."""

from __future__ import annotations

import logging
from dataclasses import replace
from itertools import chain

import numpy as np

from ocp.errors import ModelError, SolveError
from ocp.indirect.iteration import Budgets, Iteration, Sweep
from ocp.indirect.passes import SIMPSON, Grid
from ocp.modeling import corners
from ocp.modeling.system import System
from ocp.modeling.text import expression_text
from ocp.numerics.arrays import Array, sizes, subdivide
from ocp.numerics.curves import Curve
from ocp.results.accuracy import Duals, local_errors, objective_size, parts_for
from ocp.results.assembly import Options, Work, assemble, inspectable
from ocp.results.feasibility import Scales
from ocp.results.guess import UserGuess
from ocp.results.rivals import DISTINCT, SHARES, is_rival
from ocp.results.solution import Solution
from ocp.results.terrain import Terrain, control_sizes
from ocp.results.trajectory import BreakdownError, Trajectory, constant_policy, integrate, split_at_breaks
from ocp.results.verification import drift_allowed, verify

log = logging.getLogger("ocp")

_FIRST_STEPS = 32
_MOST_STEPS = 100_000
_MOST_ROUNDS = 16
_STRIDE = 0.1  # a full step can leave the basin that it starts in
_ROUGH_GAP = 1e-5
_FINAL_GAP = 0.05  # of the tolerance


class NotSweepableError(SolveError):
    """The problem has a feature that the sweep does not treat."""

    def __init__(self, feature: str) -> None:
        super().__init__(f"The sweep cannot treat {feature}. Use method='auto'.")
        self.feature = feature


class SweepSolver:
    """Solves one system by the sweep, starting from its own last answer if it has one."""

    def __init__(self, system: System, options: Options) -> None:
        self._options = options
        self._last: Curve | None = None
        if (options.intervals or 0) > _MOST_STEPS:
            raise ModelError(f"The problem is too large: the sweep takes at most {_MOST_STEPS:,} intervals.")
        stated = system.problem.spec.constraints.items()
        features = [f"the {item.kind} constraint {name!r}" for name, item in stated if item.kind != "integral"]
        features += ["a free horizon"] * system.is_free + ["held controls (hold=)"] * bool(options.hold)
        unbounded = system.linear_controls & ~np.isfinite(system.u_upper - system.u_lower)
        features += [
            f"a singular arc of the unbounded linear control {system.control_names[i]!r}"
            for i in np.flatnonzero(unbounded)
        ]
        if features:
            raise NotSweepableError(" or ".join(features))

    def solve(self, system: System, guess: UserGuess | None, work: Work) -> Solution:
        """Return an answer that holds up, or raise `SolveError`."""
        with np.errstate(all="ignore"):
            solution = _Run(system, self._options, work, self._first_trajectory(system, guess)).refine(guess is None)
        self._last = solution.control_series.curve
        return solution

    def _first_trajectory(self, system: System, guess: UserGuess | None) -> Trajectory:
        end, bounded = system.horizon[1], np.isfinite(system.u_upper - system.u_lower)
        spans = control_sizes(system, end)
        origin = np.where(
            bounded, system.u_lower, system.baseline - 0.44 * spans
        )  # off the baseline, which may be a saddle
        levels = [origin + 0.45 * spans, system.baseline, origin + 0.9 * spans]
        levels += [system.baseline + share * spans for share in (-1, 10, -10, 100, -100)] * (not bounded.all())
        given = [self._last, guess.policy(system, constant_policy(system, levels[0], end)) if guess else None]
        errors = []
        for policy in chain(filter(None, given), (constant_policy(system, level, end) for level in levels)):
            try:
                return integrate(system, policy, 1e-4, dense=False)
            except BreakdownError as error:
                errors.append(error)
        raise SolveError(f"The sweep found no first policy that can be simulated. {errors[0]}")


class _Run:
    def __init__(self, system: System, options: Options, work: Work, first: Trajectory) -> None:
        self._system, self._options, self._work = system, options, work
        self._scales = Scales.along(system, first.points(system, first.states.nodes))
        self._reference = abs(first.objective) or 1.0
        self._controls = first.controls
        end, terrain = system.horizon[1], Terrain(system, first.states, first.controls, self._scales)
        if terrain.steps[-1] > _MOST_STEPS / 20 and terrain.is_stiff:
            raise NotSweepableError(f"stiff equations: RK4 would need {terrain.steps[-1]:,.0f} steps to stay stable")
        nodes = (
            np.linspace(0, end, options.intervals + 1) if options.intervals else terrain.nodes(_FIRST_STEPS - 1, 1.0)
        )
        self._grid = Grid(system, split_at_breaks(system, nodes))
        self._iteration = Iteration(
            work, self._reference, control_sizes(system, end), bool(system.linear_controls.any())
        )
        stiffness = 10 * self._reference / self._scales.integral**2
        self._budgets = Budgets(*system.integral_bounds(), np.zeros(len(system.integral)), stiffness)

    def refine(self, explore: bool) -> Solution:
        """Converge and refine. Unless it may `explore` for other optima, keep to the first policy's basin."""
        system, options, tol = self._system, self._options, self._options.tol
        gap, best, unconverged = _FINAL_GAP * tol if options.intervals else max(_ROUGH_GAP, tol / 10), np.inf, 0
        stride = np.inf if explore or not np.isfinite(system.u_upper - system.u_lower).all() else _STRIDE
        for _ in range(_MOST_ROUNDS):
            sweep, nodes = self._converge(gap, self._controls(self._grid.times), stride), self._grid.nodes
            if explore:
                sweep = self._against_rivals(sweep, gap)
            explore, stride = False, np.inf
            states, duals = sweep.forward.states.curve(nodes), self._duals(sweep)
            if np.isfinite(sweep.merit):
                self._controls = self._curve(sweep.forward.controls)
                self._scales = Scales.along(system, sweep.forward.points[:, 1], self._scales)
            local = local_errors(
                system,
                states,
                self._controls if np.isfinite(sweep.merit) else self._curve(sweep.forward.controls),
                duals,
                sweep.forward.totals,
                self._scales.controls,
            )
            size = self._iteration.size = objective_size(sweep.forward.objective, local.magnitude, self._reference)
            integration, control = np.abs(local.integration) / size, local.control / size
            error = float(integration.sum() + control.sum())
            log.debug(
                "sweep, %d steps: J = %.10g after %d sweeps, gap %.1e, error %.1e",
                len(nodes) - 1,
                system.sign * sweep.forward.objective,
                self._work.iterations,
                sweep.gap / size,
                error,
            )
            best, converged = min(best, error), sweep.gap <= 3 * gap * size
            self._refuse_singular_arcs(sweep, size)
            parts: Array | int = 2
            if converged and gap <= _FINAL_GAP * tol and (error < 0.9 * tol or options.intervals):
                if solution := self._verified(sweep, states, duals, size, error, float(integration.sum())):
                    return solution
            elif np.isfinite(error):
                parts = parts_for([(integration, 4), (control, 3)], 0.4 * tol)
            unconverged += not converged
            if not converged and (found := corners.corners(system)):
                raise NotSweepableError(f"the corner in {expression_text(found[0])}, at which it does not converge")
            if (
                options.intervals
                or self._work.expired
                or unconverged > 3
                or np.sum(parts * np.ones(len(control))) > _MOST_STEPS
            ):
                break
            self._grid, gap = Grid(system, subdivide(nodes, parts)), _FINAL_GAP * tol if converged else gap
        last = Trajectory(
            states, self._controls, sweep.forward.objective, np.nan, sweep.forward.totals[:, 1:].sum(axis=0)
        )
        cause = (
            "ran out of time"
            if self._work.expired
            else "converged, but its answer did not hold up"
            if converged
            else "did not converge"
        )
        message = f"The tolerance {tol:g} was not reached: the sweep {cause}. "
        message += f"The best estimated error was {best:.1e}. Try method='auto'."
        raise SolveError(message, inspectable(system, options, last, duals, self._work))

    def _against_rivals(self, best: Sweep, gap: float) -> Sweep:
        """Converge also from policies near the bounds that may lie in another basin, and keep the best answer."""
        grid, (lower, upper) = self._grid, self._grid.bounds
        if self._system.integral or not np.isfinite(upper - lower).all():
            return best
        even = np.searchsorted(grid.nodes[:-1], SHARES * grid.nodes[-1])
        for share in (0.02, 0.95):
            trial = grid.forward(lower + share * (upper - lower))
            if is_rival(
                self._system, trial.objective, trial.states.nodes[even], best.merit, best.forward.states.nodes[even]
            ):
                other = self._converge(gap, trial.controls, _STRIDE)
                best = other if other.merit < best.merit - DISTINCT * abs(best.merit) else best
        return best

    def _converge(self, gap: float, controls: Array, stride: float) -> Sweep:
        """Iterate, moving the budgets' prices until they settle."""
        moved = np.inf
        for _ in range(25):
            budgets = self._budgets
            sweep = self._iteration.converge(self._grid, controls, budgets, gap, stride)
            shortfall = np.abs(sweep.prices - budgets.prices) / budgets.stiffness / self._scales.integral
            if not shortfall.max(initial=0) > np.sqrt(gap) / 3 or self._work.expired:
                return sweep
            slow = shortfall.max() > moved / 3
            self._budgets = replace(budgets, prices=sweep.prices, stiffness=budgets.stiffness * (4 if slow else 1))
            controls, moved = sweep.forward.controls, shortfall.max()
        name = self._system.integral[int(shortfall.argmax())].name
        raise SolveError(
            f"The sweep could not meet the constraint {name!r}, which may be infeasible. Try method='auto'."
        )

    def _duals(self, sweep: Sweep) -> Duals:
        costates = sweep.costates.curve(self._grid.nodes)
        return Duals(costates, sweep.prices, np.empty(0), np.empty(0), np.empty((0, len(self._system.path))))

    def _curve(self, controls: Array) -> Curve:
        points = controls.copy()
        points[:, 1] += controls[:, 1] - (controls[:, 0] + controls[:, 2]) / 2
        return Curve.bernstein(self._grid.nodes, np.clip(points, *self._grid.bounds))

    def _shares(self, controls: Array) -> Array:
        """Return each step's mean of the controls as a share of the way from the lower to the upper bound."""
        lower, upper = self._grid.bounds
        return SIMPSON @ np.nan_to_num((controls - lower) / (upper - lower))

    def _refuse_singular_arcs(self, sweep: Sweep, size: float) -> None:
        """Refuse a linear control that stays between its bounds for longer than a switch could be smeared."""
        shares, nodes = self._shares(sweep.forward.controls), self._grid.nodes
        for index in np.flatnonzero(self._system.linear_controls) if sweep.gap < 1e-2 * size else ():
            inner = np.flatnonzero(np.abs(shares[:, index] - 0.5) < 0.48)
            for run in np.split(inner, np.flatnonzero(np.diff(inner) > 1) + 1):
                if len(run) > 5 and nodes[run[-1] + 1] - nodes[run[0]] > 0.02 * nodes[-1]:
                    name = self._system.control_names[index]
                    raise NotSweepableError(
                        f"the singular arc of {name!r}, from about t = {nodes[run[0]]:.4g} to {nodes[run[-1] + 1]:.4g}"
                    )

    def _sharpened(self, controls: Array) -> Curve:
        """Turn each smeared switch of a linear control into one jump that keeps the control's integral."""
        curve, linear = self._curve(controls), np.flatnonzero(self._system.linear_controls)
        if not linear.size or self._options.intervals:
            return curve
        nodes, shares, widths = curve.nodes, self._shares(controls), np.diff(curve.nodes)
        patterns = {}
        for index in linear:
            share = shares[:, index]
            high, smeared = share > 0.5, np.flatnonzero(np.abs(share - 0.5) < 0.5 - 1e-9)
            starts, levels = nodes[:-1].copy(), high.copy()
            for run in np.split(smeared, np.flatnonzero(np.diff(smeared) > 1) + 1) if smeared.size else ():
                before, after = high[max(run[0] - 1, 0)], high[min(run[-1] + 1, len(high) - 1)]
                if before != after:
                    switch = nodes[run[0]] + (share[run] if before else 1 - share[run]) @ widths[run]
                    starts[run], levels[run] = switch, after
            patterns[index] = starts, levels
        nodes = np.unique(np.concatenate([nodes, *(starts for starts, _ in patterns.values())]))
        nodes = nodes[np.diff(nodes, prepend=-1) > 1e-12 * nodes[-1]]
        points, middles = curve.control_points(nodes), (nodes[1:] + nodes[:-1]) / 2
        lower, upper = self._system.control_bounds(middles)
        for index, (starts, levels) in patterns.items():
            high = levels[np.maximum(np.searchsorted(starts, middles) - 1, 0)]
            points[..., index] = np.where(high, upper[:, index], lower[:, index])[:, None]
        return Curve.bernstein(nodes, np.clip(points, lower[:, None], upper[:, None]))

    def _on_budget(self, sweep: Sweep) -> Curve:
        """Nudge the controls, by Newton's method on the prices, until the binding budgets are met exactly."""
        system, grid, budgets = self._system, self._grid, self._budgets
        binding = np.flatnonzero((sweep.prices != 0) | (budgets.lower == budgets.upper))
        if not binding.size:
            return self._sharpened(sweep.forward.controls)
        target = np.where(sweep.prices > 0, budgets.upper, budgets.lower)[binding]
        drag = np.maximum(self._iteration.drag(grid), self._iteration.size / grid.nodes[-1] / self._iteration.spans**2)
        unit = sizes(sweep.prices[None], self._iteration.size / self._scales.integral)[binding]

        def tried(shift: Array) -> tuple[Curve, Array]:
            prices = sweep.prices.copy()
            prices[binding] += shift * unit
            curve = self._sharpened(grid.slopes(sweep.forward, grid.backward(sweep.forward, prices), prices)[1](drag))
            totals = integrate(system, curve, self._options.rtol, dense=False).integrals[binding]
            return curve, (totals - target) / self._scales.integral[binding]

        shift = np.zeros(len(binding))
        for _ in range(8):
            curve, miss = tried(shift)
            if np.abs(miss).max() < 1e-2 * self._options.tol:
                break
            slopes = np.column_stack([tried(shift + 1e-4 * step)[1] - miss for step in np.eye(len(binding))]) / 1e-4
            shift = shift - np.clip(np.linalg.lstsq(slopes, miss)[0], -0.1, 0.1)
        return curve

    def _verified(
        self, sweep: Sweep, states: Curve, duals: Duals, size: float, error: float, integration: float
    ) -> Solution | None:
        system, options = self._system, self._options
        spent = sweep.forward.totals[:, 1:].sum(axis=0)
        objective = sweep.forward.objective + sweep.prices @ (
            spent
            - np.where(sweep.prices > 0, self._budgets.upper, np.where(sweep.prices < 0, self._budgets.lower, spent))
        )
        try:
            verdict = verify(system, options, states, self._on_budget(sweep), objective, duals, self._scales)
        except BreakdownError:
            return None
        for violation in verdict.violations:
            if violation.row.state is not None:
                raise NotSweepableError(f"the state constraint on {violation.row.name!r}: without it, {violation}")
        error += max(verdict.error / size - integration, 0) + options.rtol
        allowed = max(options.tol, 1e-2) if options.intervals else options.tol
        log.debug(
            "re-simulation: error %.1e, drift %.1e, %s",
            verdict.error / size,
            verdict.drift,
            [str(item) for item in verdict.violations],
        )
        if (
            verdict.violations
            or error > allowed
            or verdict.drift > drift_allowed(allowed) * (10 if system.integral else 1)
        ):
            return None
        return assemble(system, verdict.trajectory, options, error, self._work, duals)
