"""The last step of every method: see whether the answer holds up under an independent re-simulation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.errors import SolveError
from ocp.modeling import corners
from ocp.modeling.system import System
from ocp.modeling.text import expression_text
from ocp.numerics.arrays import Array, bisect, sizes
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.results.accuracy import Duals
from ocp.results.assembly import Options
from ocp.results.feasibility import Feasibility, Scales, Violation
from ocp.results.trajectory import Trajectory, integrate


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the re-simulation found.

    Attributes
    ----------
    error : float
        The method's own objective against the re-simulated one, plus the worth of any violations. It is absolute.
    drift : float
        The largest RMS distance from the method's own states, relative to each state's size.
    violations : list of Violation
        Those beyond the tolerance, worst first.
    """

    trajectory: Trajectory
    error: float
    drift: float
    violations: list[Violation]


def verify(
    system: System, options: Options, states: Curve, controls: Curve, objective: float, duals: Duals, scales: Scales
) -> Verdict:
    """Re-simulate `controls` and compare with the `states` and `objective` that the method believes in."""
    trajectory = integrate(system, controls, options.rtol)
    _refuse_steps(system, trajectory)
    found = Feasibility(system, trajectory, scales)
    breaches = np.maximum.reduceat(found.path, np.searchsorted(found.times, states.nodes[:-1])).clip(0)
    worth = (np.abs(duals.masses) * breaches[np.searchsorted(states.nodes[1:-1], duals.times)]).sum()
    worth += np.abs(duals.terminal * found.terminal).sum() + np.abs(duals.integral * found.integral).sum()
    drift = np.abs(trajectory.states(states.nodes) - states(states.nodes)) / scales.states
    drift = np.sqrt(np.diff(states.nodes) @ drift[1:] ** 2 / states.nodes[-1])
    violations = [violation for violation in found.violations if violation.relative > options.feasibility]
    return Verdict(trajectory, abs(trajectory.objective - objective) + float(worth), float(drift.max()), violations)


def _refuse_steps(system: System, trajectory: Trajectory) -> None:
    """Raise if the equations jump where the trajectory crosses a condition on the states or controls."""
    steps = corners.steps(system)
    if not steps:
        return

    def values(times: Array) -> list[Array]:
        return system.evaluate("step values", lambda: [column(steps), system.timed], trajectory.points(system, times))

    grid = trajectory.states.nodes
    modes, equations = values(grid)
    cell, step = np.nonzero(modes[1:] != modes[:-1])
    before, after = bisect(lambda times: values(times)[0], grid[cell], grid[cell + 1], step)
    inner = (before > 1e-9 * grid[-1]) & (after < (1 - 1e-9) * grid[-1])
    jumps = inner & (np.abs(values(after)[1] - values(before)[1]) > 1e-6 * sizes(equations)).any(axis=1)
    if jumps.any():
        first = jumps.argmax()
        raise SolveError(
            f"The equations jump at t = {after[first]:.6g}, "
            f"where {expression_text(steps[step[first]])} changes. An optimum "
            f"across such a jump cannot be verified. Replace it by {corners.SMOOTH_STEP}."
        )


def drift_allowed(tol: float) -> float:
    """Return how far a method's states may be from the re-simulated ones: that costs its square in the objective."""
    return float(np.sqrt(tol) / 10)
