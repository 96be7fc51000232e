"""Who gets how much of what a builder delivers, and when."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.io.tables import Table
from ocp.numerics.arrays import Array
from ocp.report.words import MOST_LISTED, NOTHING, amount, listed, when
from ocp.results.solution import Solution

IN_LINE = 0.05  # of all that is given at a time: a group's turn has come once it gets so much
MOST_GROUPS = 8  # that get a row


@dataclass(frozen=True, eq=False)
class Delivery:
    """What a builder delivers to each of its groups: the `rates` (times, groups) on pieces between some `nodes`.

    Those are rates at the pieces' middles, so they need not add up to the `total` exactly.
    """

    name: str
    unit: str
    labels: list[str]
    nodes: Array
    rates: Array
    total: float

    @property
    def amounts(self) -> Array:
        """What each group gets on each piece."""
        return self.rates * np.diff(self.nodes)[:, None]

    @property
    def turns(self) -> Array:
        """The piece on which each group first gets a fair share of all that is given, or of its own most."""
        total = self.rates.sum(axis=1, keepdims=True)
        has_turn = (self.rates >= np.minimum(IN_LINE * total, self.rates.max(axis=0) / 2)) & (
            total > NOTHING * total.max()
        )
        return np.asarray(has_turn.argmax(axis=0))

    @property
    def order(self) -> list[int]:
        """The groups that get anything, by when their turn comes, and then by how much they get at that time."""
        totals, first = self.amounts.sum(axis=0), self.turns
        served = np.flatnonzero(totals > NOTHING * totals.sum()).tolist()
        return sorted(served, key=lambda group: (first[group], -self.rates[first[group], group], -totals[group]))

    def table(self, solution: Solution, title: str) -> Table:
        """Return who gets how much and when, the first in line first."""
        totals, order = self.amounts.sum(axis=0), self.order
        rows = []
        for group in order[:MOST_GROUPS]:
            first = self.nodes[self.turns[group]]
            last = self.nodes[1:][self.rates[:, group] > NOTHING * self.rates[:, group].max()][-1]
            rows.append(
                (self.labels[group], amount(float(f"{totals[group]:.4g}")), when(solution, first), when(solution, last))
            )
        notes = []
        if later := order[MOST_GROUPS:]:
            others = listed([self.labels[group] for group in later]) if len(later) <= MOST_LISTED else "the others"
            first = when(solution, self.nodes[self.turns[later[0]]])
            notes.append(f"Next, from {first}, come {others}: {amount(totals[later].sum())} in all.")
        if left_out := [label for group, label in enumerate(self.labels) if group not in order]:
            notes.append(f"Next to none for {listed(left_out) if len(left_out) <= MOST_LISTED else 'any other group'}.")
        return Table(f"{title}: who is first in line", ("group", self.unit, "from", "until"), rows, [" ".join(notes)])
