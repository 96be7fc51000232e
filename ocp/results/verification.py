"""The last step of every method: does the answer hold up under an independent re-simulation?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.modeling.system import System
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
        The largest distance from the method's own states, relative to each state's size.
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
    found = Feasibility(system, trajectory, scales)
    worth = np.abs(duals.masses).sum(axis=0) @ found.path.max(axis=0, initial=0)
    worth += np.abs(duals.terminal * found.terminal).sum() + np.abs(duals.integral * found.integral).sum()
    drift = np.abs(trajectory.states(states.nodes) - states(states.nodes)) / scales.states
    violations = [violation for violation in found.violations if violation.relative > options.feasibility]
    return Verdict(trajectory, abs(trajectory.objective - objective) + float(worth), float(drift.max()), violations)


def drift_allowed(tol: float) -> float:
    """Return how far a method's states may be from the re-simulated ones: that costs its square in the objective."""
    return float(np.sqrt(tol) / 10)
