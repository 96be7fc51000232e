"""Hold a growing population at its initial size, so that its make-up can settle although its total never does."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.analysis.field import Field, reachable
from ocp.numerics.arrays import Array, finite

_SAME = 1e-10


def unregulated(field: Field, start: Array, free: Array) -> tuple[list[Array], list[Array]]:
    """Return the populations whose births and deaths go by head, and the others that are growing at the start.

    The first kind is constant only where rates happen to be equal, so it is tested at slightly random ones.
    """
    form, random = field.form, np.random.default_rng(0)
    state = np.zeros(form.nx)
    state[free] = np.abs(start).max() * random.uniform(0.2, 1, len(free))
    links = finite(field(state)[1])[np.ix_(free, free)] != 0
    together = reachable(links | links.T | np.eye(len(free), dtype=bool))
    values = form.values * random.uniform(0.9, 1.1, len(form.values))
    born_into = [field.names.index(str(flow.target)) for flow in field.transmission.flows if flow.source is None]
    by_head, growing = [], []
    for members in (free[row] for row in np.unique(together, axis=0)):
        if start[members].sum() <= 0 or not np.isin(members, born_into).any():
            continue
        doubled = state.copy()
        doubled[members] *= 2
        rates, twice = field.rates_at(np.stack([state, doubled]), values)[:, members]
        noise = _SAME * np.abs(rates).sum()
        if np.abs(twice - 2 * rates).sum() <= noise < abs(rates.sum()):
            by_head.append(members)
        elif field(start)[0][members].sum() > noise:
            growing.append(members)
    return by_head, growing


def held(rates: ca.SX, states: ca.SX, populations: list[Array]) -> ca.SX:
    """Take each population's growth off its members, in proportion to their size."""
    rates = ca.SX(rates)
    for population in populations:
        members = population.tolist()
        rates[members, 0] -= ca.sum1(rates[members, 0]) / ca.sum1(states[members, 0]) * states[members, 0]
    return rates
