"""Package a trajectory and its multipliers as a `Solution`."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ocp.modeling.system import System
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.results.accuracy import Duals
from ocp.results.feasibility import Feasibility, Violation
from ocp.results.sensitivity import parameter_derivatives
from ocp.results.solution import Extras, Series, Solution
from ocp.results.trajectory import BreakdownError, Trajectory, constant_policy, integrate

_SIMULATION_RTOL = 1e-11


@dataclass
class Work:
    """What a solve has spent so far, and how long it may go on."""

    time_limit: float = np.inf
    iterations: int = 0
    build_seconds: float = 0.0
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.perf_counter() - self.started

    @property
    def expired(self) -> bool:
        """Whether the time is up."""
        return self.seconds > self.time_limit

    @contextmanager
    def limited(self, seconds: float) -> Iterator[None]:
        """Let a step take `seconds`, or as long as all the work so far, but only half of the time that is left."""
        whole, spent = self.time_limit, self.seconds
        self.time_limit = spent + min(max(seconds, spent), (whole - spent) / 2)
        try:
            yield
        finally:
            self.time_limit = whole


@dataclass(frozen=True)
class Options:
    """The checked options of a solve; see `ocp.solve`."""

    method: str
    tol: float
    intervals: int | None = None
    hold: float | None = None

    @property
    def feasibility(self) -> float:
        """The violation allowed of a constraint, relative to its size."""
        return max(self.tol, 1e-9)

    @property
    def rtol(self) -> float:
        """The tolerance of the re-simulation."""
        return float(np.clip(self.tol * 2e-2, 1e-13, 2e-8))


def assemble(
    system: System,
    trajectory: Trajectory,
    options: Options,
    error_estimate: float,
    work: Work,
    duals: Duals | None = None,
    violations: list[Violation] | None = None,
) -> Solution:
    """Make the solution; ``options.method`` is the method that was used."""
    model = system.problem.model
    breaches = {violation.row.name: violation.amount for violation in reversed(violations or [])}
    kept = np.array([name not in breaches for name in system.state_names])
    bounds = np.where(kept, system.x_lower, -np.inf), np.where(kept, system.x_upper, np.inf)
    costates = Series.unbounded(system.state_names, duals.costates.scaled(system.sign)) if duals else None
    is_baseline = options.method == "simulation" and _is_baseline(system, trajectory.controls)
    return Solution(
        objective=float(system.sign * trajectory.objective) + 0.0,
        effort=float(trajectory.effort),
        error_estimate=float(error_estimate),
        method=options.method,
        t=trajectory.controls.nodes if options.intervals else _reporting_times(trajectory),
        name=model.name,
        values=model.values,
        violations=breaches,
        stats={
            "tol": options.tol,
            "iterations": work.iterations,
            "intervals": len(trajectory.controls.nodes) - 1,
            "seconds": work.seconds,
            "build_seconds": work.build_seconds + system.build_seconds,
        },
        state_series=Series(tuple(system.state_names), trajectory.states, *bounds),
        control_series=Series(tuple(system.control_names), trajectory.controls, system.u_lower, system.u_upper),
        costate_series=costates,
        multipliers=_shadow_prices(system, duals) if duals else {},
        descriptions=model.spec.described(),
        hold=options.hold,
        extras=Extras(
            cache(lambda: _quantities(system, trajectory)),
            cache(lambda: None if is_baseline else _baseline(system, trajectory.end)),
            cache(lambda: parameter_derivatives(system, trajectory, duals) if duals else None),
            system,
            duals,
        ),
    )


def inspectable(system: System, options: Options, trajectory: Trajectory, duals: Duals, work: Work) -> Solution:
    """Package a failed iterate, re-simulated if that is possible, with an infinite error estimate."""
    with np.errstate(all="ignore"):
        with suppress(BreakdownError):
            trajectory = integrate(system, trajectory.controls, 1e-8)
        violations = [
            item for item in Feasibility(system, trajectory).violations if item.relative > options.feasibility
        ]
        return assemble(system, trajectory, replace(options, method="failed"), np.inf, work, duals, violations)


def simulated(system: System, controls: Curve, work: Work) -> Solution:
    """Simulate a policy; the error estimate is the change from a run a hundred times looser."""
    trajectory = integrate(system, controls, _SIMULATION_RTOL)
    loose = integrate(system, controls, 100 * _SIMULATION_RTOL, dense=False)
    error = abs(trajectory.objective - loose.objective) / (abs(trajectory.objective) or 1.0)
    violations = [item for item in Feasibility(system, trajectory).violations if item.relative > 1e-6]
    return assemble(system, trajectory, Options("simulation", _SIMULATION_RTOL), error, work, None, violations)


def _is_baseline(system: System, controls: Curve) -> bool:
    return bool((controls.coefficients[:, 0] == system.baseline).all() and not controls.coefficients[:, 1:].any())


def _baseline(system: System, end: float) -> Solution | None:
    try:
        return simulated(system, constant_policy(system, system.baseline, end), Work())
    except BreakdownError:
        return None


def _reporting_times(trajectory: Trajectory) -> Array:
    """Add a time just before each jump, so that straight lines between the values follow the controls."""
    controls, grid = trajectory.controls, trajectory.states.nodes
    extent = np.abs(controls.coefficients).max(axis=(0, 1))
    jumps = controls.nodes[1:-1][(np.abs(controls.jumps()) > 1e-4 * extent).any(axis=1)]
    return np.union1d(grid, jumps - 1e-5 * (jumps - grid[np.searchsorted(grid, jumps) - 1]))


def _shadow_prices(system: System, duals: Duals) -> dict[str, float]:
    rows = [*system.path, *system.terminal, *system.integral]
    stated = system.problem.spec.constraints
    prices = dict.fromkeys([*stated, *(row.name for row in rows)], 0.0)
    for row, value in zip(
        rows, np.concatenate([duals.masses.sum(axis=0), duals.terminal, duals.integral]), strict=True
    ):
        if row.state is None or row.name not in stated:  # a constraint may be named after a state
            prices[row.name] -= system.sign * float(value)
    return prices


def _quantities(system: System, trajectory: Trajectory) -> Series:
    model = system.problem.model.spec
    names = [*model.inputs, *model.quantities]

    def values(times: Array) -> Array:
        points = trajectory.points(system, times)
        return system.evaluate("quantities", lambda: [system.lower(column([model.symbols[n] for n in names]))], points)[
            0
        ]

    with np.errstate(invalid="ignore"):
        return Series.unbounded(names, Curve.fit(trajectory.states.nodes, values))
