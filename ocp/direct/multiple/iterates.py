"""What goes into one programme, and what comes out."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ocp.canonical.form import Canonical
from ocp.direct.mesh import Mesh
from ocp.direct.multiple.nlp import Outcome
from ocp.direct.multiple.stages import Scheme
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales

USUAL_CONDITIONING = 10  # the default accuracy allows for so much


@dataclass(frozen=True, eq=False)
class Guess:
    """Curves to start from.

    `multipliers` make it a warm start. `sharp` keeps jumps from turning into ramps. `frozen` keeps them where they are.
    `proximal` draws the controls weakly to their start, and they may move by `trust_radius` times their size.
    """

    states: Curve
    controls: Curve
    multipliers: Multipliers | None = None
    sharp: bool = field(default=False, kw_only=True)
    frozen: bool = field(default=False, kw_only=True)
    proximal: bool = field(default=False, kw_only=True)
    trust_radius: float = field(default=np.inf, kw_only=True)


@dataclass(frozen=True, eq=False)
class Setup:
    """What decides a programme.

    Attributes
    ----------
    form : Canonical
        Smooth, and with a fixed horizon.
    cost : float
        The size of the objective.
    enforced : tuple of int
        The form's path rows that are imposed. The equations keep the others by themselves.
    positive : array of bool
        The states that may be taken in logarithms.
    smoothing, holding : float
        The weights of the `Regularisation` of linear controls and of switch times, relative to `cost`.
    margins : array
        By how much each path row is tightened at the checks, so that it holds between them.
    conditioning : float
        The relative change in the objective for a relative change in the constraints' bounds.
    """

    form: Canonical
    scheme: type[Scheme]
    mesh: Mesh
    scales: Scales
    cost: float
    enforced: tuple[int, ...]
    positive: Array
    smoothing: float = 0.0
    holding: float = 0.0
    margins: Array | float = 0.0
    conditioning: float = 1.0

    @property
    def tightening(self) -> float:
        """The factor by which J is scaled down and solved more accurately, where it is very sensitive to a bound.

        The multipliers then keep their usual size, and what J gains by residuals and relaxed rows stays negligible.
        """
        return max(1.0, self.conditioning / USUAL_CONDITIONING)


@dataclass(frozen=True, eq=False, kw_only=True)
class Iterate(Guess):
    """The answer on one mesh.

    Attributes
    ----------
    integrated : Curve
        The controls as the optimiser left them, before those at a bound were put exactly on it.
    totals : array (intervals, integrands)
        The scheme's own integrals.
    switch_gains : array
        For each node, what the objective could gain if its time were not held back by a limit of ours. It is
        negative if the node wants to be earlier.
    path_multipliers : array (intervals, path rows)
        Their size in each interval.
    """

    multipliers: Multipliers = field()
    setup: Setup
    mesh: Mesh
    objective: float
    proximal_cost: float
    integrated: Curve
    totals: Array
    switch_gains: Array
    path_multipliers: Array
    outcome: Outcome

    @property
    def optimiser(self) -> str:
        """What ended here: ``"ipopt"`` or ``"newton"``."""
        return self.outcome.report.optimiser
