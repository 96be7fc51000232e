"""Make states end where they start."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import jumped, rates_at
from ocp.canonical.form import Canonical, PointTerm, Row
from ocp.canonical.sizes import control_sizes
from ocp.canonical.structure import random_points, typical_states
from ocp.numerics.arrays import Array, finite, sizes
from ocp.numerics.batch import column

PERIODIC, TOTAL = " is periodic", "the total of "  # in the names of the rows; no user's name has a space
LEAST_WEIGHT = 1e-9  # of the largest in a conserved total: a smaller weight is the null space's rounding error


def with_periodicity(form: Canonical, states: list[int]) -> Canonical:
    """Add a terminal row for each of `states`, whose initial values are static variables.

    A total that the equations conserve makes one row redundant, and leaves the size of the population open. So that
    row keeps the total at its stated value instead.
    """
    from scipy.linalg import qr

    names, totals = [form.states.names[index] for index in states], _conserved_totals(form, states)
    redundant = qr(totals, pivoting=True)[2][: len(totals)] if len(totals) else ()
    rows = [
        Row(names[place] + PERIODIC, form.x[index], form.initial_from[index], 0.0, 0.0)
        for place, index in enumerate(states)
        if place not in redundant
    ]
    for weights in totals:
        value, total = float(weights @ form.initial[states]), ca.dot(column(weights.tolist()), form.x[states])
        members = ", ".join(name for name, weight in zip(names, weights, strict=True) if weight)
        rows.append(Row(TOTAL + members, total, ca.SX(0), value, value))
    return replace(form, terminal=PointTerm(form.terminal.cost, [*form.terminal.rows, *rows]))


def _conserved_totals(form: Canonical, states: list[int]) -> Array:
    """Return a basis, in rows, of the weighted sums of `states` that neither flows nor pulses change."""
    from scipy.linalg import null_space

    random, changes = np.random.default_rng(0), []
    for _ in range(2 + len(states) // tuning.PROBE_POINTS):
        values = form.values.copy()
        for position in form.decided:  # a share that is stated as 0 conserves everything
            values[position] = np.clip(values[position] + random.uniform(-1, 1), *form.statics[position])
        probed, reach = form.with_numbers(values=values), typical_states(form) * random.uniform(1, 2, form.nx)
        points = random_points(probed, reach, control_sizes(form))
        acting = np.ones((len(points), len(form.jumps)))
        changes += [rates_at(probed, points), jumped(probed, points, acting) - points[:, : form.nx]]
    sampled = finite(np.vstack(changes)[:, states])
    basis = (null_space(sampled / sizes(sampled), tuning.ROUNDING_SHARE) / sizes(sampled)[:, None]).T
    basis /= basis[np.arange(len(basis)), np.abs(basis).argmax(axis=1), None]
    return np.where(np.abs(basis) > LEAST_WEIGHT, basis, 0)
