"""Turn a problem into that of the policy which comes closest to meeting its constraints."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca

from ocp.canonical.form import Canonical, PointTerm, Row, built_once
from ocp.canonical.transforms import with_constant_states, with_numbers_of
from ocp.numerics.arrays import Array

CLOSEST_REGULARISATION = 1e-5  # the relative breach that a control's full use throughout counts as


def closest_feasible(
    form: Canonical, path: Sequence[int], sizes: Mapping[Row, float], control_sizes: Array
) -> Canonical:
    """Return the form that minimises the worst breach, relative to `sizes`, of the constraints and the `path` rows."""
    breach = ca.SX.sym(" breach")

    def relaxed(rows: Sequence[Row], per_unit: float = 1.0) -> list[Row]:
        sides = []
        for row in rows:
            if row.state in form.control_states:  # a control's bounds are not to be breached
                sides.append(row)
                continue
            give = breach * sizes[row] * per_unit
            if math.isfinite(row.lower):
                sides.append(replace(row, expression=row.expression + give, upper=math.inf, state=None))
            if math.isfinite(row.upper):
                sides.append(replace(row, expression=row.expression - give, lower=-math.inf, state=None))
        return sides

    # Many policies may come equally close. A slight cost of acting picks one of them.
    acting = ca.sumsqr((form.u - form.baseline) / control_sizes) * CLOSEST_REGULARISATION / form.horizon[1]
    form = replace(
        form,
        running_cost=acting,
        path=relaxed([form.path[index] for index in path]),
        integral=relaxed(form.integral, 1 / form.horizon[1]),
        terminal=PointTerm(breach, relaxed(form.terminal.rows)),
    )
    return with_constant_states(form, [breach], lower=0.0)


@built_once
def _without_cost(form: Canonical) -> Canonical:
    return replace(form, running_cost=ca.SX(0), terminal=PointTerm(ca.SX(0), form.terminal.rows))


def without_cost(form: Canonical) -> Canonical:
    """Return the form in which any policy that meets the constraints will do."""
    return with_numbers_of(_without_cost(form), form)
