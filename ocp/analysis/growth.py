"""Hold a growing population at its initial size, so that its make-up can settle although its total never does."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.analysis.field import Field, strong_components
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import column

_SAME = 1e-10


def populations(field: Field, start: Array) -> list[tuple[Array, bool]]:
    """Return each population that has births, and whether those and its deaths go by head.

    One of that kind is constant only where rates happen to be equal, so it is tested at slightly random ones.
    """
    key = "populations", (field.form.values == 0).tobytes()
    found = field.built(key, lambda: _populations(field))
    return [(members, by_head) for members, by_head in found if start[members].sum() > 0]


def _populations(field: Field) -> list[tuple[Array, bool]]:
    form, free, random = field.form, field.uninfected, np.random.default_rng(0)
    # What only the infected produce, such as news or antibodies, has no births of its own.
    inflows = [flow for flow in field.transmission.flows if flow.source is None]
    births = field.uninfected_part(column([flow.rate for flow in inflows])).nonzeros()
    born_into = [
        form.states.index[str(flow.target)] for flow, rate in zip(inflows, births, strict=True) if not rate.is_zero()
    ]
    if not born_into:
        return []
    state = np.zeros(form.nx)
    state[free] = field.typical.max() * random.uniform(0.2, 1, len(free))
    links = finite(field(state)[1])[np.ix_(free, free)] != 0
    values = form.values * random.uniform(0.9, 1.1, len(form.values))
    found = []
    for members in (free[block] for block in strong_components(links | links.T)):
        if np.isin(members, born_into).any():
            doubled = state.copy()
            doubled[members] *= 2
            rates, twice = field.rates_at(np.stack([state, doubled]), values)[:, members]
            noise = _SAME * np.abs(rates).sum()
            found.append((members, bool(np.abs(twice - 2 * rates).sum() <= noise < abs(rates.sum()))))
    return found


def is_growing(field: Field, state: Array, members: Array) -> bool:
    """Tell whether a population grows at a state."""
    rates = field.rates_at(state)[members]
    return bool(rates.sum() > _SAME * np.abs(rates).sum())


def holding(field: Field, chosen: list[Array]) -> Field:
    """Return the field in which the `chosen` populations keep their size."""
    if not chosen:
        return field
    key = "held", *(members.tobytes() for members in chosen)
    return field.with_rates(key, lambda: held(field.rates, field.form.x, chosen))


def held(rates: ca.SX, states: ca.SX, populations: list[Array]) -> ca.SX:
    """Take each population's growth off its members, in proportion to their size."""
    rates = ca.SX(rates)
    for population in populations:
        members = population.tolist()
        rates[members, 0] -= ca.sum1(rates[members, 0]) / ca.sum1(states[members, 0]) * states[members, 0]
    return rates
