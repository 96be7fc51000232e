"""Tell the strains or diseases of a model apart."""

from __future__ import annotations

import numpy as np

from ocp.analysis.field import downstream
from ocp.analysis.linearisation import Linearisation
from ocp.numerics.arrays import Array, finite

_NUDGE = 0.1  # relative: how far values are moved, to break a coincidence among them
_INSTEAD_OF_ZERO = 0.01


def generic_matrices(found: Linearisation) -> tuple[Array, Array]:
    """Return F and V at slightly random values, so that an entry is 0 only if it is so whatever the values."""
    field, random = found.field, np.random.default_rng(0)
    values = field.form.values + _INSTEAD_OF_ZERO * (field.form.values == 0)
    values = values * random.uniform(1 - _NUDGE, 1, len(values))
    state = found.state.copy()
    if found.free.at_rest:
        fed = field.without_infection().present(state, field.uninfected, values)
        state[fed] += _INSTEAD_OF_ZERO * np.abs(state).max() * (state[fed] == 0)
    gains, losses = found.matrices_at(state * random.uniform(1 - _NUDGE, 1, len(state)), values)
    return finite(gains), finite(losses)


def classes_of(found: Linearisation, blocks: list[Array], gains: Array, losses: Array) -> list[tuple[str, ...]]:
    """Return the names in each block, with those of the classes that it alone feeds, such as the isolated."""
    feeds = ((gains != 0) | (losses != 0)).T
    for block in blocks:
        feeds[:, block] = False
    reached = np.array([downstream(feeds, block) for block in blocks]).reshape(-1, len(feeds))
    return [tuple(np.array(found.names)[row & (reached.sum(axis=0) == 1)].tolist()) for row in reached]


def components(found: Linearisation) -> dict[tuple[str, ...], float]:
    """Return each strain's number by its classes. One that cannot spread at the present values has the number 0."""
    spreading = {index for block, _ in found.strains for index in block}
    idle = [(block, 0.0) for block in found.blocks(*generic_matrices(found)) if spreading.isdisjoint(block)]
    strains = sorted(found.strains + idle, key=lambda strain: strain[0][0])
    names = classes_of(found, [block for block, _ in strains], found.F, found.V)
    return {key: number for key, (_, number) in zip(names, strains, strict=True)}
