"""Turn caps and targets that can no longer be met into penalties."""

from __future__ import annotations

import copy
import math

import casadi as ca
import numpy as np

from ocp.canonical.lowering import to_canonical
from ocp.modeling.problem import Problem
from ocp.numerics.batch import column
from ocp.results.simulation import simulate
from ocp.simulation.feasibility import Scales

SOFT_WEIGHT = 1e3  # the cost, over J, of a breach by a cap's own size throughout


def softened(problem: Problem) -> Problem | None:
    """Return the problem with its caps and targets as heavy penalties, or ``None`` if it has none.

    Minimising the worst breach would not do: where that is the present one, it gives no reason to get back under a cap.
    Budgets, and constraints on the controls alone, stay as they are.
    """
    twin = copy.copy(problem)
    model, spec = twin.model.spec, twin.spec
    states = column([item.symbol for name, item in model.states.items() if name not in model.counters])
    soft = {
        name: item
        for name, item in spec.constraints.items()
        if item.kind != "integral" and ca.depends_on(model.expand(item.expression), states)
    }
    if not soft:
        return None
    spec.constraints = {name: item for name, item in spec.constraints.items() if name not in soft}
    strongest = {name: item.upper for name, item in model.controls.items() if math.isfinite(item.upper)}
    runs = [simulate(problem, policy) for policy in ({}, strongest)]
    weight = spec.sign * SOFT_WEIGHT * (max(abs(run.objective) for run in runs) or 1.0)
    form = to_canonical(problem)
    times = runs[0].t - spec.start
    scales = Scales.along(form, form.points(times, runs[0].state_series.curve(runs[0].t), form.baseline))
    sizes = dict(
        zip(
            [row.name for row in (*form.path, *form.terminal.rows)][::-1],
            np.append(scales.path, scales.terminal)[::-1],
            strict=True,
        )
    )
    for name, item in soft.items():
        sides = [(item.lower, -1), (item.upper, 1)]
        breach = sum(
            ca.fmax(0, side * (item.expression - bound) / float(sizes[name]))
            for bound, side in sides
            if isinstance(bound, ca.SX) or math.isfinite(bound)
        )
        if item.kind == "path":
            spec.running = spec.running + weight / form.horizon[1] * breach
        else:
            spec.terminal = spec.terminal + weight * breach
    spec.has_objective = True
    return twin
