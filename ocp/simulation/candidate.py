"""A policy on its way through a solve."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ocp import tuning
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve
from ocp.simulation.estimates import Multipliers
from ocp.simulation.trajectory import Trajectory

GUESS = "the guess"  # the name of the user's own start


@dataclass(frozen=True, eq=False)
class Start:
    """A policy to search from, and its name in the record.

    Attributes
    ----------
    statics : array or None
        The values of the form's `decided` variables.
    initial : array or None
        The initial state, if some of it is free.
    is_optimised : bool
        Whether it is as near an optimum as a descent would bring it.
    """

    name: str
    controls: Curve
    statics: Array | None = None
    initial: Array | None = None
    is_optimised: bool = False


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy with a method's own, unverified account of it.

    Attributes
    ----------
    name : str
        The start that it came from.
    objective : float
        In the minimising sense.
    violation : float
        The worst breach of a constraint, relative to that constraint's size.
    size : float
        What differences in the objective are relative to.
    error : float
        The objective's estimated relative error.
    consistent : bool
        False if the states are only a guess, which need not obey the equations.
    statics : array or None
        The values of the form's `decided` variables.
    least_size : float
        What the search measures a vanishing objective by, or 0 if that is not known.
    """

    name: str
    states: Curve
    controls: Curve
    objective: float
    violation: float
    size: float
    error: float = math.inf
    multipliers: Multipliers | None = None
    consistent: bool = True
    statics: Array | None = None
    least_size: float = 0.0

    @classmethod
    def of(cls, name: str, trajectory: Trajectory, least_size: float = 0.0) -> Candidate:
        """Take a simulated policy as it is. Should it cost next to nothing, it is measured by `least_size`."""
        size = max(abs(trajectory.objective), least_size) or 1.0
        return cls(name, trajectory.states, trajectory.controls, trajectory.objective, 0.0, size, least_size=least_size)

    @property
    def end(self) -> float:
        """The final time."""
        return float(self.controls.nodes[-1])

    @property
    def reference(self) -> float:
        """A cost to measure the objective by, should that vanish. A poor candidate's own would be far too large."""
        return (self.least_size or self.size) / tuning.CANCELLED_SHARE

    @property
    def is_feasible(self) -> bool:
        """Whether it meets the constraints as nearly as a coarse method can be expected to."""
        return self.violation <= tuning.NEARLY_FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        """A key that sorts the most promising first."""
        return 0.0 if self.is_feasible else self.violation, self.objective
