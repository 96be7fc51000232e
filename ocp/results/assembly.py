"""Package a trajectory and its multipliers as a `Solution`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.numerics.embedded import local_sizes
from ocp.options import Options
from ocp.record import Record, Recorder
from ocp.results.sensitivity import parameter_derivatives
from ocp.results.solution import Extras, Series, Solution
from ocp.simulation.candidate import Candidate
from ocp.simulation.caveats import fraction_of_a_person, underflow
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Feasibility, Violation
from ocp.simulation.trajectory import BreakdownError, Trajectory, constant_policy, integrate, unverified

_VISIBLE_JUMP = 1e-4  # of a control's size
_JUST_BEFORE = 1e-5  # of the step that ends in a jump


def assemble(
    form: Canonical,
    trajectory: Trajectory,
    options: Options,
    error_estimate: float,
    recorder: Recorder,
    multipliers: Multipliers | None = None,
    violations: Sequence[Violation] = (),
    optima: Sequence[float] = (),
    notes: Sequence[str] = (),
) -> Solution:
    """Make the solution; ``options.method`` is the method that was used."""
    model = form.problem.model
    breaches = {violation.row.name: violation.amount for violation in reversed(violations)}
    kept = np.array([name not in breaches for name in form.states.names])
    bounds = np.where(kept, form.states.lower, -np.inf), np.where(kept, form.states.upper, np.inf)
    costates = Series.unbounded(form.states.names, multipliers.costates.scaled(form.sign)) if multipliers else None
    lost = underflow(form, trajectory)
    is_baseline = options.method == "simulation" and _is_baseline(form, trajectory.controls)
    return Solution(
        objective=float(form.sign * trajectory.objective) + 0.0,
        effort=float(trajectory.effort),
        error_estimate=math.inf if lost else float(error_estimate),
        method=options.method,
        t=trajectory.controls.nodes if options.intervals else _reporting_times(trajectory),
        name=model.name,
        values=model.values,
        violations=breaches,
        stats={
            "tol": options.tol,
            "iterations": recorder.iterations,
            "intervals": len(trajectory.controls.nodes) - 1,
            "seconds": recorder.seconds,
            "build_seconds": recorder.build_seconds,
        },
        state_series=Series(tuple(form.states.names), trajectory.states, *bounds),
        control_series=Series(
            tuple(form.controls.names), trajectory.controls, form.controls.lower, form.controls.upper
        ),
        costate_series=costates,
        multipliers=_shadow_prices(form, multipliers) if multipliers else {},
        descriptions=model.spec.described(),
        hold=options.hold,
        record=Record(tuple(recorder.steps), [form.sign * objective + 0.0 for objective in optima]),
        notes=(*notes, *fraction_of_a_person(form, trajectory), *lost),
        extras=Extras(
            cache(lambda: _quantities(form, trajectory)),
            cache(lambda: None if is_baseline else _baseline(form, trajectory.end)),
            cache(lambda: parameter_derivatives(form, trajectory, multipliers) if multipliers else None),
            form,
            multipliers,
        ),
    )


def inspectable(form: Canonical, options: Options, candidate: Candidate, recorder: Recorder) -> Solution:
    """Package a policy that is no answer, re-simulated if that is possible, with an infinite error estimate."""
    with np.errstate(all="ignore"):
        try:
            trajectory = integrate(form, candidate.controls, options.rtol)
        except BreakdownError:
            trajectory = unverified(form, candidate.states, candidate.controls)
        violations = Feasibility(form, trajectory).beyond(options.feasibility)
    failed = replace(options, method="failed")
    return assemble(form, trajectory, failed, np.inf, recorder, candidate.multipliers, violations)


def simulated(form: Canonical, controls: Curve) -> Solution:
    """Simulate a policy. The error estimate is the largest relative change, in J or a state, from a looser run."""
    recorder, rtol = Recorder(), tuning.SIMULATION_RTOL
    trajectory = integrate(form, controls, rtol)
    grid = trajectory.states.nodes
    times = np.union1d(trajectory.controls.nodes, grid[:: 1 + len(grid) // tuning.LEAST_CELLS])
    loose = integrate(form, Curve.fit(times, trajectory.controls), tuning.CHECKING_RTOL, dense=False)
    states = trajectory.states(times)
    changes = np.abs(loose.states(times) - states)[1:] / local_sizes(states, np.ones(form.nx, dtype=bool), 1.0)
    error = max(abs(trajectory.objective - loose.objective) / (abs(trajectory.objective) or 1.0), changes.max(), rtol)
    violations = Feasibility(form, trajectory).beyond(tuning.DEFAULT_TOL)
    return assemble(form, trajectory, Options("simulation", rtol), error, recorder, None, violations)


def _is_baseline(form: Canonical, controls: Curve) -> bool:
    return bool((controls.coefficients[:, 0] == form.baseline).all() and not controls.coefficients[:, 1:].any())


def _baseline(form: Canonical, end: float) -> Solution | None:
    try:
        return simulated(form, constant_policy(form, form.baseline, end))
    except BreakdownError:
        return None


def _reporting_times(trajectory: Trajectory) -> Array:
    """Add a time just before each jump, so that straight lines between the values follow the controls."""
    controls, grid = trajectory.controls, trajectory.states.nodes
    extent = np.abs(controls.coefficients).max(axis=(0, 1))
    jumps = controls.nodes[1:-1][(np.abs(controls.jumps()) > _VISIBLE_JUMP * extent).any(axis=1)]
    return np.union1d(grid, jumps - _JUST_BEFORE * (jumps - grid[np.searchsorted(grid, jumps) - 1]))


def _shadow_prices(form: Canonical, multipliers: Multipliers) -> dict[str, float]:
    rows = [*form.path, *form.terminal.rows, *form.integral]
    stated = form.problem.spec.constraints
    prices = dict.fromkeys([*stated, *(row.name for row in rows)], 0.0)
    for row, value in zip(
        rows, np.concatenate([multipliers.masses.sum(axis=0), multipliers.terminal, multipliers.integral]), strict=True
    ):
        if row.state is None or row.name not in stated:  # a constraint may be named after a state
            prices[row.name] -= form.sign * float(value)
    return prices


def _quantities(form: Canonical, trajectory: Trajectory) -> Series:
    model = form.problem.model.spec
    names = [*model.inputs, *model.quantities]

    def values(times: Array) -> Array:
        points = trajectory.points(form, times)
        return form.evaluate("quantities", lambda: [lowered(form, column([model.symbols[n] for n in names]))], points)[
            0
        ]

    with np.errstate(invalid="ignore"):
        return Series.unbounded(names, Curve.fit(trajectory.states.nodes, values))
