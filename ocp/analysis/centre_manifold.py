"""How endemic states branch off the disease-free one where a strain's number is 1 (Castillo-Chavez and Song 2004).

The Jacobian has a simple eigenvalue 0 there, with right and left vectors w and v. For a small amount c of infection,
and a parameter that is phi beyond its critical value, ``dc/dt = a c^2 / 2 + b phi c``, where::

    a = sum v_k w_i w_j d2f_k/dx_i dx_j        b = sum v_k w_i d2f_k/dx_i dphi

Here the infected entries of w add up to 1, ``v w = 1``, and the disease-free state moves with phi.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.analysis.field import downstream, null_rows
from ocp.analysis.indices import TIE, perron_vector
from ocp.analysis.linearisation import Linearisation
from ocp.analysis.settling import kept_totals, solve_balanced
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column

_CANCELLED = 1e-9  # a sum this far below its terms is 0


@dataclass(frozen=True, eq=False)
class Onset:
    """Where one strain's endemic states begin.

    Attributes
    ----------
    found : Linearisation
        At the critical value.
    members : array of int
        The active states that are not 0 once the strain is present.
    totals : array
        The weights on those of the conserved totals.
    direction : array
        w, for all states.
    a, b : float
        `a` is infinite if an outbreak changes R0 for good, as it does where there are no births.
    is_isolated : bool
        Whether the totals pin the disease-free state down. If not, no endemic states branch off it.
    """

    found: Linearisation
    members: Array
    totals: Array
    direction: Array
    a: float
    b: float
    is_isolated: bool


def onset(found: Linearisation, block: Array, varied: list[int]) -> Onset | None:
    """Return the onset of the strain in `block`, as the parameters at the positions `varied` change together.

    There is none if it feeds another strain whose number is 1 or more.
    """
    field, state = found.field, found.state
    seeded = state.copy()
    seeded[field.infected[block]] = field.typical[field.infected[block]]
    members = field.present(seeded, field.active)
    jacobian = field(state)[1]
    fed = downstream(jacobian[np.ix_(field.infected, field.infected)].T != 0, block)
    involved = np.isin(field.infected, members)
    if any(involved[other].any() and number > 1 - TIE for other, number in found.strains if other[0] != block[0]):
        return None

    infected, others = field.infected[involved], np.setdiff1d(members, field.infected)
    right, left = np.zeros((2, len(state)))
    right[infected] = perron_vector(jacobian[np.ix_(infected, infected)]) * fed[involved]
    left[infected] = perron_vector(jacobian[np.ix_(infected, infected)].T)
    left /= left @ right

    totals, is_other = field.conserved(members), np.isin(members, others)
    matrix = np.vstack([jacobian[np.ix_(others, others)], totals[:, is_other]])
    pushed = jacobian[others] @ right
    right[others] = solve_balanced(matrix, -np.append(pushed, totals @ right[members]))
    is_isolated = not len(null_rows(matrix.T))

    def along(expression: ca.SX, direction: Array) -> ca.SX:
        return ca.jtimes(expression, field.form.x, column(direction.tolist()))

    rate = along(ca.dot(ca.DM(left), field.rates), right)
    slopes = field.evaluate(ca.gradient(rate, field.form.x), state)
    a = float(slopes @ right)
    if not is_isolated:
        effects = slopes[others] * _lasting_part(jacobian[np.ix_(others, others)], pushed)
        a = math.copysign(math.inf, effects.sum()) if abs(effects.sum()) > _CANCELLED * np.abs(effects).sum() else a
    new_or_not = found.applied_to(right[field.infected])[1]
    b = found.total_derivative(ca.dot(ca.DM(left[field.infected]), new_or_not))[varied].sum()
    return Onset(found, members, totals, right, a, float(b), is_isolated)


def _lasting_part(jacobian: Array, push: Array) -> Array:
    """Project a push on the states onto the directions in which they do not return."""
    totals, lines = kept_totals(jacobian), kept_totals(jacobian.T).T
    return lines @ np.linalg.lstsq(totals @ lines, totals @ push)[0]
