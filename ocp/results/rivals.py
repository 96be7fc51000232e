"""Tell where another local optimum may lie.

Epidemics often have two, one that suppresses the outbreak and one that only softens it.
"""

from __future__ import annotations

import numpy as np

from ocp.modeling.system import System
from ocp.numerics.arrays import Array, sizes
from ocp.numerics.curves import Curve

SHARES = np.linspace(0, 1, 33)
DISTINCT = 2e-3  # rough solves of one optimum agree to this share of the objective


def outcome(states: Curve) -> Array:
    """Sample the states at `SHARES` of their horizon."""
    return states(SHARES * states.nodes[-1])


def are_unlike(system: System, first: Array, second: Array) -> bool:
    """Tell whether two outcomes differ in half of the states or more. The infected ones count, if any are marked."""
    distance = np.sqrt(np.mean((first - second) ** 2, axis=0)) / sizes(np.vstack([first, second]))
    infected = system.problem.model.spec.infected or system.state_names
    return bool(np.mean(distance[[name in infected for name in system.state_names]] > 0.25) >= 0.5)


def is_rival(system: System, objective: float, states: Array, best_objective: float, best_states: Array) -> bool:
    """Tell whether a crude policy is worth solving from: it is better already, or not far worse and yet unlike."""
    excess = objective - best_objective
    if excess < -DISTINCT * abs(best_objective) and not system.problem.spec.constraints:  # else it may break one
        return True
    return bool(excess < 1.5 * abs(best_objective) and are_unlike(system, states, best_states))
