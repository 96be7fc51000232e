"""The normalised sensitivity indices of R0, checked against its differences.

With the right and left Perron vectors w and v of a strain's ``F - R0 V``, ``dR0 = v (dF - R0 dV) w / (v V w)``. A
strain's own root is simple, so this holds even where two strains or patches have the same number. R0, the largest of
those, then has a derivative in each parameter that moves them alike.
"""

from __future__ import annotations

from typing import NoReturn

import casadi as ca
import numpy as np

from ocp.analysis.linearisation import Linearisation
from ocp.analysis.seasonal import Seasonal
from ocp.errors import ModelError
from ocp.numerics.arrays import Array

TIE = 1e-9  # relative: strains this close have the same number
NO_EFFECT = 1e-12  # a smaller index is rounding error
SAME_INDEX = 1e-7
STEPS = 1e-5, 1e-7  # relative. The second serves where R0 is sharply curved
AGREEMENT = 1e-3  # of the largest index, between the derivative and the difference on either side
DIRECTIONS = 2  # seeded ones, in which all parameters change at once
MOST_NAMED = 6


def sensitivity_indices(found: Linearisation) -> dict[str, float]:
    """Return the index of every parameter, or refuse and name one that R0 has no derivative in."""
    if found.r0 == 0:
        raise ModelError("R0 is 0, so its relative sensitivity is not defined.")
    if isinstance(found, Seasonal):
        return found.differenced_indices()
    names = found.field.model.parameter_names
    leading = [block for block, number in found.strains if number >= (1 - TIE) * found.r0]
    first = _indices(found, leading[0])
    for block in leading[1:]:
        differing = np.flatnonzero(np.abs(_indices(found, block) - first)[: len(names)] > SAME_INDEX)
        if differing.size:
            one, other = (found.names[members[0]] for members in (leading[0], block))
            _refuse(
                [names[index] for index in differing],
                f"the separate routes of infection through {one!r} and {other!r} give the same value, and a change "
                "moves them apart. ocp.r0_components gives each",
            )
    _check_by_differences(found, leading[0], first)
    return dict(zip(names, np.where(np.abs(first) > NO_EFFECT, first, 0).tolist(), strict=False))


def _refuse(names: list[str], reason: str) -> NoReturn:
    listed = ", ".join(map(repr, names[:MOST_NAMED])) + (" and others" if len(names) > MOST_NAMED else "")
    raise ModelError(f"R0 has no derivative in {listed} here: {reason}.")


def perron_vector(matrix: Array) -> Array:
    """Return the eigenvector, of sum 1, of the eigenvalue with the largest real part."""
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, values.real.argmax()].real
    return vector / vector.sum()


def _indices(found: Linearisation, block: Array) -> Array:
    field, own = found.field, np.ix_(block, block)
    gains, losses = found.F[own], found.V[own]
    right, left = np.zeros((2, len(found.names)))
    right[block] = perron_vector(np.linalg.solve(losses, gains))
    left[block] = perron_vector(np.linalg.solve(losses.T, gains.T))
    new, net = found.applied_to(right)
    change = ca.dot(ca.DM(left), new - found.r0 * (new - net)) / float(left @ found.V @ right)
    return found.total_derivative(change) * field.form.values / found.r0


def _check_by_differences(found: Linearisation, block: Array, indices: Array) -> None:
    """Compare with R0 worked out again on both sides. If they differ, find a parameter to blame, by bisection."""
    count, random = len(found.field.model.parameter_names), np.random.default_rng(0)
    here = found.number_at(found.field.form.values, block)
    allowed = AGREEMENT * max(np.abs(indices).max(initial=0), 1)

    def agrees(direction: Array) -> bool:
        expected = indices @ direction
        for step in STEPS:
            moved = [found.number_at(found.field.form.values * (1 + h * direction), block) for h in (step, -step)]
            slopes = np.array([moved[0] - here, here - moved[1]]) / (step * here)
            if (np.abs(slopes - expected) <= allowed).all():
                return True
        return False

    for _ in range(DIRECTIONS if count else 0):
        direction = np.zeros(len(indices))
        direction[:count] = random.choice([-1, 1], count) * random.uniform(0.5, 1, count)
        if agrees(direction):
            continue
        suspects = np.arange(count)
        while len(suspects) > 1:
            halves = np.array_split(suspects, 2)
            failing = [half for half in halves if not agrees(direction * np.isin(np.arange(len(indices)), half))]
            if not failing:
                break
            suspects = failing[0]
        names = [found.field.model.parameter_names[index] for index in suspects]
        _refuse(names, "under the least change it jumps, turns a corner or ceases to exist")
