"""The levels that the members of an ensemble take under their rules."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocp.ensembles.equations import Equations, Members
from ocp.ensembles.policies import Policies
from ocp.ensembles.triggers import Trigger
from ocp.numerics.arrays import Array


class Reviews:
    """Decides each level that some `members` do not bring with them.

    Attributes
    ----------
    levels, seen : array (periods, members)
        What each review chose, and what it saw. NaN until then.
    """

    def __init__(self, equations: Equations, policies: Policies, members: Members) -> None:
        self._equations, self._policies, self._members = equations, policies, members
        self.levels, self.seen = members.levels.copy(), np.full(members.levels.shape, np.nan)
        self._kinds = policies.kinds[members.policy]
        firsts = np.array([*(trigger.first for trigger in policies.triggers), (np.nan, 0)])
        self._in_force, self._since = firsts[self._kinds].T

    def _by_trigger(self, numbers: Array) -> Iterator[tuple[Trigger, Array]]:
        for kind, trigger in enumerate(self._policies.triggers):
            yield trigger, np.flatnonzero(self._kinds[numbers] == kind)

    def impose(self, numbers: Array, period: Array, coefficients: Array) -> None:
        """Put each member's level into its controls' `coefficients`: before its review, the one in force."""
        for trigger, own in self._by_trigger(numbers):
            levels = self.levels[period[own], numbers[own]]
            levels = np.where(np.isnan(levels), self._in_force[numbers[own]], levels)
            known = ~np.isnan(levels)
            coefficients[0][np.ix_(np.array(trigger.places), own[known])] = levels[known]

    def hold(self, numbers: Array, period: Array, time: Array, arguments: tuple[Array, Array, Array]) -> None:
        """Hold the reviews that are due. The `arguments` are those of `Equations.along`."""
        for trigger, ruled in self._by_trigger(numbers):
            own = ruled[np.isnan(self.levels[period[ruled], numbers[ruled]])]
            members, now = numbers[own], time[own]
            (seen,) = self._equations.watching(trigger)(*(item[:, own] for item in arguments))
            thresholds, before = self._policies.thresholds[self._members.policy[members]], self._in_force[members]
            after = trigger.decide(thresholds, seen, now, self._members.end[members], before, self._since[members])
            self._since[members] = np.where(after == before, self._since[members], now)
            self._in_force[members] = self.levels[period[own], members] = after
            self.seen[period[own], members] = seen
