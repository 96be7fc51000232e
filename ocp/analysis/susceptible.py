"""Make everyone susceptible again: where the search for the disease-free state starts."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np

from ocp.analysis.field import Field, downstream
from ocp.modeling.flows import Flow
from ocp.modeling.totals import name_totals
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column


class Passages:
    """Who can pass from one state to another. Get it from `passages`.

    Attributes
    ----------
    moves : array of bool
        From each state (row) to each other (column).
    at_risk, later : array of bool
        The states that infection takes from, and those that are infected or come after it.
    """

    def __init__(self, field: Field) -> None:
        index, count = field.form.states.index, len(field.names)
        self.moves = np.zeros((count, count), dtype=bool)
        for flow in field.transmission.flows:
            if flow.source is not None and flow.target is not None:
                self.moves[index[flow.source], index[flow.target]] = True
        self._infected = np.isin(np.arange(count), field.infected)
        self.later = downstream(self.moves, self._infected)
        self.at_risk = self.moves[:, self._infected].any(axis=1) & ~self._infected
        self._homes: dict[int, list[int]] = {}

    def joined_to(self, states: Array) -> Array:
        """Return the states that moves join, either way, to one of these or to one that is at risk."""
        return downstream(self.moves | self.moves.T, states | self.at_risk)

    def homes(self, index: int) -> list[int]:
        """Return the classes that those in a `later` state were infected from, if they are to be put back."""
        if index not in self._homes:
            # A class that is open to reinfection is a home only if there is no class of the never infected.
            homes = self._nearest(index, self.at_risk & ~self.later)
            if not homes and not self.at_risk[index]:
                homes = self._nearest(index, self.at_risk)
            self._homes[index] = homes
        return self._homes[index]

    def _nearest(self, index: int, wanted: Array) -> list[int]:
        """Return the `wanted` states that are the fewest moves upstream."""
        upstream = self.moves[:, index]
        while not (upstream & wanted).any():
            wider = upstream | self.moves[:, upstream].any(axis=1)
            if wider.sum() == upstream.sum():
                break
            upstream = wider
        return np.flatnonzero(upstream & wanted).tolist()


def passages(field: Field) -> Passages:
    """Return a field's passages, which are worked out once."""
    return field.built("passages", lambda: Passages(field))


def everyone_susceptible(field: Field, initial: list[Any], absent: Collection[int] = ()) -> list[Any]:
    """Return the `initial` state, of numbers or expressions, with the infected and the recovered put back.

    Several homes share them in proportion to their size. A reservoir has no home, and is emptied, as are the `absent`.
    """
    found, start = passages(field), list(initial)
    for index in np.flatnonzero(found.later).tolist():
        if isinstance(initial[index], float) and not initial[index]:
            continue
        homes = found.homes(index)
        if homes or index in field.infected:
            start[index] = start[index] - initial[index]
        weights = [initial[home] if field.form.initial[homes].sum() else 1 for home in homes]
        for home, weight in zip(homes, weights, strict=True):
            start[home] = start[home] + initial[index] * (weight / sum(weights) if len(homes) > 1 else 1)
    return [0.0 if index in absent else value for index, value in enumerate(start)]


def doubtful_moves(field: Field) -> list[Flow]:
    """Return the recovered flows whose target may hold either people or something that they produce, such as bacteria.

    Such a state acts on others and passes nobody on. Nor is it part of a total with those at risk: one that is
    conserved, or that a rate is divided by.
    """
    return field.built("doubtful moves", lambda: _doubtful_moves(field))


def _doubtful_moves(field: Field) -> list[Flow]:
    found, index = passages(field), field.form.states.index

    def may_be_produced(name: str) -> bool:
        acts_on = np.flatnonzero(field.depends[:, index[name]]).tolist()
        return index[name] in acts_on and len(acts_on) > 1 and not found.moves[index[name]].any()

    flows = [flow for flow in field.transmission.flows if not flow.certain and may_be_produced(str(flow.target))]
    if not flows:
        return []
    totals = np.vstack([field.conserved(np.arange(len(index))) != 0, _divisors(field)])
    counted = totals[(totals & found.at_risk).any(axis=1)].any(axis=0)
    return [flow for flow in flows if not counted[index[str(flow.target)]]]


def _divisors(field: Field) -> Array:
    """Return the members of each sum of states that a rate is divided by."""
    named = field.model.spec.copy()
    named.quantities.clear()
    name_totals(named, field.rates)
    sums = column([item.expression for item in named.quantities.values()])
    members = np.zeros((sums.numel(), len(field.names)), dtype=bool)
    members[ca.jacobian_sparsity(sums, field.form.x).get_triplet()] = True
    return members
