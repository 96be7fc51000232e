"""Run policies in all the scenarios of a form, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.ensembles.equations import Members
from ocp.ensembles.simulator import Runs, Simulator
from ocp.modeling.spec import Scenarios
from ocp.numerics.arrays import Array
from ocp.results.policies import BREACH_ROOM, Followed, side_by_side
from ocp.simulation.trajectory import BreakdownError

JUDGING_TOL = 1e-7  # well within the breach that a policy is allowed
WEIGHT_ROUNDING = 1e-9  # 380 of 400 equal weights are 0.95


@dataclass(frozen=True, eq=False)
class Judgement:
    """The `runs` of one policy, their measured `error`, and in which scenarios the constraints are `met`."""

    runs: Runs
    error: float
    met: Array


class Judge:
    """Simulates some `policies` in each scenario of a form; or, if it has none, at its own values.

    Attributes
    ----------
    members : Members
        For each policy, all the scenarios.
    """

    def __init__(self, form: Canonical, policies: Sequence[Followed]) -> None:
        self._policies, scenarios = policies, form.problem.spec.scenarios
        samples = scenarios.samples if scenarios else ({},)
        sampled = scenarios.names if scenarios else []
        decided = [name for name in policies[0].decided if name not in sampled]
        table = [np.tile([row.get(name, np.nan) for row in samples], len(policies)) for name in sampled]
        table += [np.repeat([item.decided[name] for item in policies], len(samples)) for name in decided]
        numbers = np.repeat(np.arange(len(policies)), len(samples))
        self.simulator = Simulator(form, [*sampled, *decided], side_by_side(policies))
        self.members = self.simulator.members(np.reshape(table, (-1, len(numbers))), numbers)
        self.simulator.timing.probe(self.members)
        self._last: tuple[tuple[slice, bytes], Members, Array] | None = None

    def runs(self, tol: float, chosen: Array | slice = slice(None)) -> Runs:
        """Return what becomes of the `chosen` members, unchecked."""
        members = self.members[chosen]
        return Runs.joined([self.simulator.run(members[chunk], tol) for chunk in self.simulator.chunks(len(members))])

    def judgement(self, tol: float = JUDGING_TOL) -> Judgement:
        """Return the checked result of the one policy. A scenario that breaks down is an error."""
        chunks = self.simulator.chunks(len(self.members))
        parts, errors = zip(*(self.simulator.checked_run(self.members[chunk], tol) for chunk in chunks), strict=True)
        runs = Runs.joined(parts)
        for number in np.flatnonzero(runs.reasons != "")[:1]:
            raise BreakdownError(f"Scenario {number + 1}: {runs.reasons[number]}")
        self.members = replace(self.members, levels=runs.levels)
        return Judgement(runs, max(errors), np.asarray(are_met(runs, self._policies[0].tol).all(axis=0)))

    def values(self, expressions: ca.SX | None, times: Array) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of the members, with `expressions` or else the states, as (members, times, expressions)."""
        nx, count = self.simulator.form.nx, len(self.members)
        size = max(tuning.CHUNK_NUMBERS // (len(times) * max(nx, 0 if expressions is None else expressions.numel())), 1)
        for chunk in (slice(first, first + size) for first in range(0, count, size)):
            members, states = self._states(chunk, times)
            yield chunk, states if expressions is None else self.simulator.values(expressions, members, times, states)

    def _states(self, chunk: slice, times: Array) -> tuple[Members, Array]:
        """Run some members. The last run is kept, since a plot asks for one name after another."""
        key = chunk, times.tobytes()
        if self._last is None or self._last[0] != key:
            members = self.members[chunk]
            states = np.empty((len(members), len(times), self.simulator.form.nx))
            self._last = (
                key,
                replace(members, levels=self.simulator.run(members, JUDGING_TOL, times, states).levels),
                states,
            )
        return self._last[1:]


def are_met(runs: Runs, tol: float) -> Array:
    """Tell whether each constraint holds (rows, members), for a policy that meets them to `tol`."""
    return np.asarray(runs.excess <= BREACH_ROOM * tol * runs.sizes)


def relative_breaches(runs: Runs, tol: float) -> Array:
    """Return each member's worst relative breach; 0 if its constraints are met."""
    return np.asarray((runs.excess / runs.sizes * ~are_met(runs, tol)).max(axis=0, initial=0))


def at_confidence(scenarios: Scenarios, breaches: Array) -> Array:
    """Return for each row of `breaches` the least that enough of the scenarios keep within."""
    if scenarios.confidence is None:
        return np.asarray(breaches.max(axis=1))
    order = np.argsort(breaches, axis=1)
    enough = (np.array(scenarios.weights)[order].cumsum(axis=1) >= scenarios.confidence - WEIGHT_ROUNDING).argmax(
        axis=1
    )
    return np.take_along_axis(breaches, order, axis=1)[np.arange(len(order)), enough]
