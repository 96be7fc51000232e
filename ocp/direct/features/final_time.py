"""Follow a free final time from one programme to the next, and from one phase into another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.free_horizon import last_phase
from ocp.canonical.transforms import recovered, user_times
from ocp.direct.mesh import Mesh, Node, with_phases
from ocp.direct.multiple.iterates import Guess, Iterate
from ocp.numerics.curves import Curve

FIRST_MOVE = 0.03  # of a breakpoint's time: how far past it a final time is tried


def end_across_breakpoint(original: Canonical, iterate: Iterate, allowed: float) -> tuple[float, float] | None:
    """Return the breakpoint that holds the final time back, if that costs over `allowed`, and a time just past it."""
    end, derivative = iterate.states.coefficients[0, 0, -1], iterate.multipliers.costates.coefficients[0, 0, -1]
    barrier = last_phase(original, iterate.mesh.nodes[-1])[int(derivative < 0)]
    step = -np.sign(derivative) * tuning.DISTINCT_TIME * barrier
    held_back = abs(end - barrier) < abs(step) and abs(derivative) * end > tuning.NEGLIGIBLE_ERROR * allowed
    if not held_back or not original.horizon[0] < barrier + step < original.horizon[1]:
        return None
    middle = np.mean(last_phase(original, barrier + step))
    reach = FIRST_MOVE * barrier
    return barrier, float(np.clip(np.clip(middle, barrier - reach, barrier + reach), *original.horizon))


def retimed(original: Canonical, iterate: Iterate, mesh: Mesh, guess: Guess, end: float | None) -> tuple[Mesh, Guess]:
    """Move a mesh and a guess into the iterate's own time, and then their end to `end` if that is given."""
    form, multipliers = iterate.setup.form, guess.multipliers
    assert multipliers is not None

    def moved(curve: Curve) -> Curve:
        return recovered(form, iterate.states, curve, curve.width)

    mesh, states = replace(mesh, nodes=user_times(form, iterate.states, mesh.nodes)), moved(guess.states)
    if end is not None:
        kept = mesh.nodes < min(end, mesh.nodes[-1]) * (1 - tuning.DISTINCT_TIME)
        mesh = replace(mesh, nodes=np.append(mesh.nodes[kept], end), kinds=np.append(mesh.kinds[kept], Node.JUMP))
        mesh, states = with_phases(original, mesh), states.select(list(range(states.width - 1))).padded(np.array([end]))
    times = user_times(form, iterate.states, multipliers.times)
    multipliers = replace(multipliers, costates=moved(multipliers.costates), times=times)
    return mesh, Guess(states, moved(guess.controls), multipliers, sharp=guess.sharp)
