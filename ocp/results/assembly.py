"""Package a trajectory and its multipliers as a `Solution`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered, with_values
from ocp.modeling.decided_times import decided_events
from ocp.modeling.history import MEAN_POLICY
from ocp.modeling.outcomes import outcomes_of
from ocp.modeling.values import evaluated
from ocp.numerics.arrays import Array, merge_times, nearest
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.numerics.embedded import local_sizes
from ocp.options import Options
from ocp.record import Record, Recorder
from ocp.results.outcomes import measured
from ocp.results.sensitivity import parameter_derivatives
from ocp.results.solution import Extras, Series, Solution
from ocp.simulation.candidate import Candidate
from ocp.simulation.caveats import disease_free_orbit, fraction_of_a_person, underflow
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Feasibility, Violation
from ocp.simulation.orbits import idle_orbit
from ocp.simulation.trajectory import BreakdownError, Trajectory, constant_policy, integrate, unverified

BASELINE_ORBIT = (1e-7, 500)  # the change in a period that counts as none; the most periods run

_NO_ORBIT = "With nothing done, the states reach no orbit of this period. This run starts from the stated values."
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
    idle: Canonical | None = None,
) -> Solution:
    """Make the solution; ``options.method`` is the method that was used. `idle` has the values before any decision."""
    model, spec, start, idle = form.problem.model, form.problem.spec, form.start, idle or form
    breaches = {violation.row.name: violation.amount for violation in reversed(violations)}
    kept = np.array([name not in breaches for name in form.states.names])
    bounds = np.where(kept, form.states.lower, -np.inf), np.where(kept, form.states.upper, np.inf)
    costates = multipliers.costates.scaled(form.sign).shifted(start) if multipliers else None
    lost = underflow(form, trajectory)
    is_baseline = options.method == "simulation" and idle is form and _is_baseline(form, trajectory.controls)
    return Solution(
        objective=float(form.sign * trajectory.objective) + 0.0,
        effort=float(trajectory.effort),
        error_estimate=math.inf if lost else float(error_estimate),
        method=options.method,
        t=start + (trajectory.controls.nodes if options.intervals else _reporting_times(form, trajectory)),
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
        state_series=Series(tuple(form.states.names), trajectory.states.shifted(start), *bounds),
        control_series=Series(
            tuple(form.controls.names), trajectory.controls.shifted(start), form.controls.lower, form.controls.upper
        ),
        costate_series=Series.unbounded(form.states.names, costates) if costates else None,
        multipliers=shadow_prices(form, multipliers) if multipliers else {},
        descriptions=model.spec.described(),
        hold=options.hold,
        record=Record(tuple(recorder.steps), [form.sign * objective + 0.0 for objective in optima]),
        notes=(*notes, *fraction_of_a_person(form, trajectory), *disease_free_orbit(idle, form), *lost),
        extras=Extras(
            cache(lambda: _quantities(form, trajectory)),
            cache(lambda: None if is_baseline else _baseline(idle, trajectory.end)),
            cache(lambda: parameter_derivatives(form, trajectory, multipliers) if multipliers else None),
            form,
            multipliers,
            outcomes=cache(
                lambda: measured(form, outcomes_of(model.spec, spec), trajectory.states, trajectory.controls)
            ),
        ),
        outcome_labels={name: item.caption for name, item in spec.outcomes.items()},
        decided=() if idle is form else tuple(dict.fromkeys([*spec.decided, *spec.periodic])),
        peak=trajectory.peak,
        totals={row.name: float(total) for row, total in zip(form.integral, trajectory.integrals, strict=True)},
        pulses=tuple(
            (time, pulse.label, evaluated(model.spec, pulse.share))
            for pulse in model.spec.pulses
            if pulse.share is not None
            and start <= (time := evaluated(model.spec, pulse.time)) <= start + trajectory.end
        ),
        events=() if idle is form else decided_events(model.spec, spec, {}, (start, start + trajectory.end)),
    )


def combined(form: Canonical, members: Sequence[Solution]) -> Solution:
    """Return the outcome over a form's scenarios from that in each: mean curves, and the risk measure of J."""
    if (scenarios := form.problem.spec.scenarios) is None:
        return members[0]
    first, weights = members[0], np.array(scenarios.weights)
    finest = max(members, key=lambda item: len(item.t))
    pulses = [time for item in members for time, _, _ in item.pulses]
    nodes = merge_times(finest.state_series.curve.nodes, np.array(pulses), tuning.DISTINCT_TIME * np.ptp(first.t))

    def mean(series: list[Series]) -> Series:
        curve = Curve.fit(nodes, lambda times: np.tensordot(weights, [item.curve(times) for item in series], 1))
        return replace(series[0], curve=curve, exact=None)

    def baseline() -> Solution | None:
        baselines = [item.baseline for item in members if item.baseline]
        return combined(form, baselines) if len(baselines) == len(members) else None

    def outcomes() -> dict[str, float]:
        return {name: float(weights @ [item.outcomes[name] for item in members]) for name in first.outcomes}

    controls = _mean_controls(members, weights)
    violations: dict[str, float] = {}
    for name, amount in (pair for item in members for pair in item.violations.items()):
        violations[name] = max(amount, violations.get(name, 0))
    return replace(
        first,
        objective=form.sign * scenarios.measure([form.sign * item.objective for item in members]),
        effort=float(weights @ [item.effort for item in members]),
        error_estimate=max(item.error_estimate for item in members),
        t=finest.t,
        values=form.problem.model.values | {name: first.values[name] for name in first.decided},
        violations=violations,
        state_series=mean([item.state_series for item in members]),
        control_series=controls,
        stats=dict(first.stats) | ({} if controls is first.control_series else {MEAN_POLICY: 1}),
        notes=tuple(dict.fromkeys(note for item in members for note in item.notes))[: tuning.MOST_LISTED],
        extras=Extras(
            cache(lambda: mean([item.extras.quantities() for item in members])),
            cache(baseline),
            lambda: None,
            form,
            outcomes=cache(outcomes),
        ),
        peak=None if first.peak is None else scenarios.measure([item.peak or 0 for item in members]),
        totals={name: max(item.totals[name] for item in members) for name in first.totals},
        scenarios=tuple(members),
        weights=scenarios.weights,
        risk=scenarios.risk,
    )


def _mean_controls(members: Sequence[Solution], weights: Array) -> Series:
    """Return the controls that scenarios share; or their mean, where a rule or a window makes them differ."""
    series, curves = members[0].control_series, [item.control_series.curve for item in members]
    nodes = np.unique(np.concatenate([curve.nodes for curve in curves]))
    middles = (nodes[1:] + nodes[:-1]) / 2
    if members[0].method != "simulation" or all(np.allclose(curve(middles), curves[0](middles)) for curve in curves):
        return series
    return replace(series, curve=Curve.fit(nodes, lambda t: np.tensordot(weights, [curve(t) for curve in curves], 1)))


def inspectable(
    form: Canonical, options: Options, candidate: Candidate, recorder: Recorder, idle: Canonical | None = None
) -> Solution:
    """Package a policy that is no answer, re-simulated if that is possible, with an infinite error estimate."""
    with np.errstate(all="ignore"):
        try:
            trajectory = integrate(form, candidate.controls, options.rtol)
        except BreakdownError:
            trajectory = unverified(form, candidate.states, candidate.controls)
        violations = Feasibility(form, trajectory).beyond(options.feasibility)
    failed = replace(options, method="failed")
    return assemble(form, trajectory, failed, np.inf, recorder, candidate.multipliers, violations, idle=idle)


def simulated(form: Canonical, controls: Curve, idle: Canonical | None = None) -> Solution:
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
    return assemble(form, trajectory, Options("simulation", rtol), error, recorder, None, violations, idle=idle)


def _is_baseline(form: Canonical, controls: Curve) -> bool:
    return bool((controls.coefficients[:, 0] == form.baseline).all() and not controls.coefficients[:, 1:].any())


def baseline_of(form: Canonical, end: float) -> Solution:
    """Simulate doing nothing: on its orbit, if states are periodic."""
    orbit = idle_orbit(form, *BASELINE_ORBIT)
    form = with_values(form, orbit)
    found = simulated(form, constant_policy(form, form.baseline, end))
    return replace(found, notes=(*found.notes, _NO_ORBIT)) if form.problem.spec.periodic and not orbit else found


def _baseline(form: Canonical, end: float) -> Solution | None:
    try:
        return baseline_of(form, end)
    except BreakdownError:
        return None


def _reporting_times(form: Canonical, trajectory: Trajectory) -> Array:
    """Add a time just before each jump, so that straight lines between the values follow the controls."""
    controls, grid = trajectory.controls, trajectory.states.nodes
    extent = np.abs(controls.coefficients).max(axis=(0, 1))
    jumps = controls.nodes[1:-1][(np.abs(controls.jumps()) > _VISIBLE_JUMP * extent).any(axis=1)]
    pulses = form.phases.pulses
    jumps = np.union1d(jumps, grid[nearest(grid, pulses[(pulses > 0) & (pulses < grid[-1])])])
    return np.union1d(grid, jumps - _JUST_BEFORE * (jumps - grid[np.searchsorted(grid, jumps) - 1]))


def shadow_prices(form: Canonical, multipliers: Multipliers) -> dict[str, float]:
    """Return the derivative of the objective in each constraint's bound, by name."""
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
        series = Series.unbounded(names, Curve.fit(trajectory.states.nodes, values).shifted(form.start))
    return replace(series, exact=lambda times: values(times - form.start)) if model.exact_at_jumps else series
