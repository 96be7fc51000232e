"""The last step of every method: see whether the answer holds up under an independent re-simulation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical import nonsmooth
from ocp.canonical.form import Canonical
from ocp.canonical.sizes import moved_by_controls
from ocp.canonical.transforms import started
from ocp.errors import SolveError
from ocp.modeling.text import expression_text
from ocp.numerics.arrays import Array, bisect, sizes
from ocp.numerics.batch import column
from ocp.numerics.operations import branch
from ocp.options import Options
from ocp.simulation.candidate import Candidate
from ocp.simulation.estimates import Multipliers, condition_number, priced_constraints
from ocp.simulation.feasibility import Feasibility, Scales, Violation
from ocp.simulation.trajectory import BreakdownError, Trajectory, integrate, unverified

SMALLEST_JUMP = 1e-6  # relative: a smaller change in the equations across a condition is not a jump
SIMULATION_SHARE = 0.2  # of the tolerance: the most that the re-simulation's own error may be worth in J
DRIFT_SHARE = 0.1  # of the tolerance's root: a drift in the states costs its square in the objective
FIXED_MESH_TOL = 1e-2  # how well a method must know its own policy's cost when the user fixes the mesh


class AttemptError(Exception):
    """An attempt came to nothing. `kind` is ``"optimiser"``, ``"nan"``, ``"unbounded"`` or ``"tolerance"``.

    `last` is how far it got.
    """

    def __init__(self, kind: str, message: str, last: Candidate | None) -> None:
        super().__init__(message)
        self.kind, self.last = kind, last


@dataclass(frozen=True, eq=False)
class Answer:
    """A policy that has been re-simulated.

    Attributes
    ----------
    error, tol : float
        The objective's estimated relative error, and the tolerance that it was held to.
    violations : list of Violation
        Those beyond the tolerance, worst first.
    objection : str
        Why it cannot be returned; empty if it can.
    notes : tuple of str
        What the user must be warned of.
    warm_start : object
        Whatever the method needs to solve for other values quickly.
    statics : array or None
        The values of the form's `decided` variables.
    size : float
        What `error` is relative to.
    leeway : float
        What J could gain by breaches that are within the tolerance.
    optimiser : str
        See `Solution`.
    """

    method: str
    trajectory: Trajectory
    multipliers: Multipliers
    error: float
    tol: float
    violations: list[Violation]
    objection: str
    notes: tuple[str, ...] = ()
    warm_start: Any = None
    statics: Array | None = None
    size: float = 0.0
    leeway: float = 0.0
    optimiser: str = ""


def verify(
    form: Canonical, options: Options, method: str, claim: Candidate, integration_error: float, scales: Scales
) -> Answer:
    """Re-simulate a method's `claim`, and accept it only if its objective, states and constraints hold up.

    `integration_error` is the part of the claim's estimated error that the re-simulation measures again.
    """
    multipliers, nodes = claim.multipliers, claim.states.nodes
    assert multipliers is not None
    form = started(form, claim.states)
    # An error in the states counts for more in J where a constraint is dear beside it.
    conditioning = condition_number(priced_constraints(form, multipliers, scales), claim.size)
    rtol = max(min(options.rtol, SIMULATION_SHARE * options.tol / (conditioning or 1.0)), tuning.TIGHTEST_RTOL)
    costs_nothing = abs(claim.objective) < tuning.NOISE_SHARE * claim.size
    try:
        trajectory = integrate(form, claim.controls, rtol, least_cost=claim.size if costs_nothing else 0.0)
    except BreakdownError as breakdown:
        trajectory = unverified(form, claim.states, claim.controls)
        return Answer(method, trajectory, multipliers, np.inf, options.tol, [], f"re-simulation failed: {breakdown}")
    _refuse_steps(form, trajectory)
    found = Feasibility(form, trajectory, scales)
    violations = found.beyond(options.feasibility)
    breaches = np.maximum.reduceat(found.path, np.searchsorted(found.times, nodes[:-1])).clip(0)
    gained = (np.abs(multipliers.masses) * breaches[np.searchsorted(nodes[1:-1], multipliers.times)]).sum()
    gained += np.abs(multipliers.terminal * found.terminal).sum() + np.abs(multipliers.integral * found.integral).sum()
    difference = (abs(trajectory.objective - claim.objective) + gained) / claim.size
    unseen = max(difference - integration_error, 0)
    error = claim.error + unseen + options.rtol
    if error > options.tol:  # what has been measured overrules what was estimated
        error = claim.error - integration_error + difference + options.rtol
    drift = np.abs(trajectory.states(nodes) - claim.states(nodes)) / _drift_sizes(form, scales)
    drift = np.sqrt(np.diff(nodes) @ drift[1:] ** 2 / nodes[-1]).max()

    # On a mesh that the user fixed, only the method's account of its own policy has to be right.
    allowed = max(options.tol, FIXED_MESH_TOL) if options.intervals else options.tol
    objection = ""
    if violations:
        objection = f"under re-simulation {violations[0]}"
    elif not (unseen if options.intervals else error) <= allowed or not drift <= DRIFT_SHARE * np.sqrt(allowed):
        objection = f"the re-simulated states drift by {drift:.1e} of their size, and the objective by {difference:.1e}"
    answer = Answer(method, trajectory, multipliers, float(error), options.tol, violations, objection)
    return replace(answer, size=claim.size, leeway=conditioning * claim.size * options.feasibility)


def _drift_sizes(form: Canonical, scales: Scales) -> Array:
    """Return what each state's drift is relative to. One that only an unused control feeds is that control's noise."""
    if not form.nu or form.initial.all():
        return scales.states
    return np.maximum(scales.states, (form.initial == 0) * tuning.SMALLEST_BOUND_SHARE * moved_by_controls(form))


def _refuse_steps(form: Canonical, trajectory: Trajectory) -> None:
    """Raise if the equations jump where the trajectory crosses a condition on the states or controls."""
    steps = nonsmooth.steps(form)
    if not steps:
        return

    def values(times: Array) -> list[Array]:
        return form.evaluate(
            "step values",
            lambda: [column([branch(step) for step in steps]), form.timed],
            trajectory.points(form, times),
        )

    grid = trajectory.states.nodes
    modes, equations = values(grid)
    cell, step = np.nonzero(modes[1:] != modes[:-1])
    before, after = bisect(lambda times: values(times)[0], grid[cell], grid[cell + 1], step)
    inner = (before / grid[-1] > tuning.NEGLIGIBLE_TIME) & (after / grid[-1] < 1 - tuning.NEGLIGIBLE_TIME)
    jumps = inner & (np.abs(values(after)[1] - values(before)[1]) > SMALLEST_JUMP * sizes(equations)).any(axis=1)
    if jumps.any():
        first = jumps.argmax()
        raise SolveError(
            f"The equations jump at t = {after[first]:.6g}, "
            f"where {expression_text(steps[step[first]])} changes. An optimum "
            f"across such a jump cannot be verified. Replace it by {nonsmooth.SMOOTH_STEP}."
        )
