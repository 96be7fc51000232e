"""Tell which flows are new infections, and which classes are infected, where the user has not said so.

A new infection is a flow that another state drives, on a cycle that leads from its target back to that state. The
infected classes are those on such cycles. What the user has marked stands.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp.modeling.flows import Flow, at_drawn_values, flows, some_states
from ocp.modeling.spec import ModelSpec
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column

_RARE = 1e-6  # the share of a class that is all but absent
_RISE = 1 + 1e-9
_AT_ONCE = 96


@dataclass(frozen=True, eq=False)
class Transmission:
    """A model's flows, with the new infections among them marked, and its infected classes in the model's order.

    `doubtful` names the infected classes whose equation has a gain in proportion to themselves. That may be a birth of
    infected young, which some count as a new infection and some do not. Where several diseases are
    inferred, `unclear` names the classes of any that gains only part of what its source loses, as a predator does.
    """

    flows: list[Flow]
    infected: list[str]
    doubtful: list[str]
    unclear: tuple[str, ...] = ()


def transmission(model: ModelSpec) -> Transmission:
    """Work out how a model's infection is passed on."""
    found = flows(model)
    stated = any(flow.is_infection for flow in found)
    if stated and model.infected:
        return Transmission(found, infected_names(model), [])
    drivers = _drivers(model, found)
    cycle = dict(zip(model.states, _cycles(model, found, drivers), strict=True))

    def is_new(flow: Flow, driving: list[str]) -> bool:
        if stated or flow.source is None or flow.target is None:
            return flow.is_infection
        if model.infected:
            return bool(driving) and flow.target in model.infected and flow.source not in model.infected
        return any(cycle[name] == cycle[flow.target] for name in driving)

    marked = [replace(flow, is_infection=is_new(flow, driving)) for flow, driving in zip(found, drivers, strict=True)]
    entered = {cycle[flow.target] for flow in marked if flow.is_infection and flow.target}
    infected = [name for name in model.states if (name in model.infected if model.infected else cycle[name] in entered)]
    doubtful = [
        str(flow.target)
        for flow, driving in zip(found, drivers, strict=True)
        if not stated and flow.source is None and flow.target in infected and flow.target in driving
    ]
    whole = {cycle[flow.target] for flow in marked if flow.is_infection and flow.target and flow.certain}
    is_guessed = len(entered) > 1 and not model.infected
    unclear = tuple(name for name in infected if is_guessed and cycle[name] not in whole)
    return Transmission(marked, infected, doubtful, unclear)


def infected_names(model: ModelSpec) -> list[str]:
    """Return the states that are marked as infected or, if none is, those that the equations show to be."""
    return [name for name in model.states if name in model.infected] or transmission(model).infected


def _drivers(model: ModelSpec, found: list[Flow]) -> list[list[str]]:
    """Return for each flow the states, other than its source, that raise its rate."""
    names, rates = np.array(list(model.states)), column([flow.rate for flow in found])
    used, raised = np.zeros((2, len(found), len(names)), dtype=bool)
    used[ca.jacobian_sparsity(rates, column([model.symbols[name] for name in model.states])).get_triplet()] = True
    for row, flow in zip(used, found, strict=True):
        row &= names != flow.source
    (typical,), evaluate = some_states(model, 1), at_drawn_values(model, rates, draws=1)
    # A rate may saturate, or be diluted by the class that drives it. So it is also tried where all classes are small,
    # and where all are but those that may be susceptible.
    exposed = [flow.source for flow, row in zip(found, used, strict=True) if row.any() and flow.source and flow.target]
    for states in (
        typical,
        typical * _RARE,
        typical * np.where(np.isin(names, np.array(exposed, dtype=str)), 1, _RARE),
    ):
        before, candidates = evaluate(states[None])[0, 0], np.flatnonzero((used & ~raised).any(axis=0))
        for first in range(0, len(candidates), _AT_ONCE):
            chosen = candidates[first : first + _AT_ONCE]
            doubled = states * (1 + (np.arange(len(names)) == chosen[:, None]))
            raised[:, chosen] |= ((evaluate(doubled)[:, 0] > _RISE * before) & (before > 0)).T
    return [names[row].tolist() for row in used & raised]


def _cycles(model: ModelSpec, found: list[Flow], drivers: list[list[str]]) -> Array:
    """Label the states so that those which feed one another, by driving a flow or else by passing along it, agree."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    index = {name: position for position, name in enumerate(model.states)}
    feeds = np.zeros((len(index), len(index)), dtype=bool)
    for flow, driving in zip(found, drivers, strict=True):
        origins = driving or ([flow.source] if flow.source else [])
        if flow.target:
            feeds[[index[name] for name in origins], index[flow.target]] = True
    return connected_components(csr_array(feeds), connection="strong")[1]
