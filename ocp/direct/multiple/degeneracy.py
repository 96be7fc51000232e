"""Find the multiplier of a constraint that only repeats the controls' own bounds, such as a budget of zero.

Any multiplier above some least one then satisfies the optimality conditions, and IPOPT returns a large one. The least
is what relaxing the constraint is worth (Gauvin and Tolle 1977). It solves a linear programme in the share s that each
such row keeps: minimise ``sum |multiplier| s``, while every held variable stays pressed against its bound.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.multiple.assembly import Functions
from ocp.direct.multiple.nlp import Outcome
from ocp.numerics.arrays import Array

NEGLIGIBLE_SLOPE = 1e-5  # a row that feels free variables this much less than held ones only repeats their bounds


def least_multipliers(
    functions: Functions,
    outcome: Outcome,
    multipliers: Array,
    row_bounds: tuple[Array, Array],
    held: Array,
    fixed: Array,
) -> tuple[Array, Array]:
    """Lower the `multipliers` of inequalities that feel only variables `held` at a bound, or `fixed` ones.

    Also return the held variables that those inequalities feel.
    """
    rows, columns = functions.jacobian.rows + 1, functions.jacobian.columns
    entries = functions.jacobian(functions.jacobians(outcome.scaled))
    on_held, on_free = (
        np.bincount(rows, np.abs(entries) * kind[columns], len(multipliers)) for kind in (held, ~held & ~fixed)
    )
    repeats = (on_free < NEGLIGIBLE_SLOPE * on_held) & (multipliers != 0) & (row_bounds[0] < row_bounds[1])
    if not repeats.any():
        return multipliers, np.empty(0, dtype=int)

    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    # Each such row keeps a share of its multiplier: as little as leaves every held variable pressed against its bound.
    duals = multipliers * functions.row_scale / functions.row_scale[0]
    forces = -functions.lagrangian_gradient(outcome.scaled, duals[1:], entries)
    felt = repeats[rows] & held[columns]
    shares = csr_array(
        ((entries * duals[rows] * np.sign(forces)[columns])[felt], (columns[felt], rows[felt])),
        shape=(len(held), len(duals)),
    )[:, np.flatnonzero(repeats)]
    found = linprog(np.abs(multipliers[repeats]), shares, np.abs(forces) + shares.sum(axis=1), bounds=(0, 1))
    lowered = multipliers.copy()
    lowered[repeats] *= found.x if found.success else 1
    return lowered, columns[felt]
