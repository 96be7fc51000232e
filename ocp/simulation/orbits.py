"""Find the orbit that the periodic states of a problem approach when nothing is done.

It iterates the map over one period, ``x(0) <- x(T)``, so the orbit that it finds is a stable one.
"""

from __future__ import annotations

import numpy as np

from ocp.canonical.form import Canonical
from ocp.numerics.arrays import sizes
from ocp.simulation.trajectory import BreakdownError, constant_policy, integrate

RTOL_SHARE = 1e-3  # the integrator's tolerance, over the change in a period that is to be seen


def idle_orbit(form: Canonical, change: float, periods: int) -> dict[str, float]:
    """Repeat the horizon until no periodic state moves by more than a relative `change`, and return their values.

    The result is empty if they have not reached an orbit after so many `periods`.
    """
    names, end = list(form.problem.spec.periodic), form.horizon[1]
    if not names:
        return {}
    places, initial = [form.states.index[name] for name in names], form.initial.copy()
    policy = constant_policy(form, form.baseline, end)
    for _ in range(periods):
        try:
            run = integrate(form.with_numbers(initial=initial.copy()), policy, change * RTOL_SHARE, dense=False)
        except BreakdownError:
            break
        final = run.states(np.array([end]))[0, places]
        moved = np.abs(final - initial[places]) / sizes(np.vstack([final, form.initial[places]]))
        initial[places] = final
        if moved.max() < change:
            return dict(zip(names, final.tolist(), strict=True))
    return {}
