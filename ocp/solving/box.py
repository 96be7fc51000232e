"""Judge points in the box of a problem's decided values by simulation: in every scenario, and on their orbits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp import tuning
from ocp.canonical.lowering import INITIAL
from ocp.canonical.periodicity import PERIODIC
from ocp.canonical.scenarios import copy_name
from ocp.canonical.time_ranges import time_ranges
from ocp.ensembles.equations import Members
from ocp.ensembles.policies import Policies
from ocp.ensembles.simulator import Runs, Simulator
from ocp.numerics.arrays import Array, sizes
from ocp.numerics.curves import Curve
from ocp.simulation.candidate import Start
from ocp.simulation.trajectory import followed
from ocp.solving.lifting import Lifting

TYPICAL_PERIODS = 20  # that it takes to reach an orbit
PERIODS_A_DIGIT = 15  # the most that are run, for each digit that the orbit is wanted to
ORBIT_ERROR = 10  # times the last change in a period: how far J may then be from that on the orbit


@dataclass(frozen=True, eq=False)
class Points:
    """Points along the last axis, and what they lead to.

    Attributes
    ----------
    shares : array
        Of each decided value's range.
    policy : array of int
    orbits : array (periodic states, scenarios, points)
        The initial values that running to the orbit has reached.
    objective, violation : array
        The latter is the sum of the relative breaches, in the worst scenario. Both are infinite after a breakdown.
    """

    shares: Array
    policy: Array
    orbits: Array
    objective: Array
    violation: Array

    def __len__(self) -> int:
        return len(self.policy)

    def __getitem__(self, chosen: Array) -> Points:
        return Points(*(item[..., chosen] for item in vars(self).values()))

    def joined(self, others: Points) -> Points:
        """Return these points, followed by `others`."""
        pairs = zip(vars(self).values(), vars(others).values(), strict=True)
        return Points(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def size(self) -> float:
        """Return what differences in the objective are relative to: that of the point which breaches least."""
        magnitudes = np.abs(self.objective[np.isfinite(self.objective)])
        if not magnitudes.any():
            return 1.0
        best = abs(self.objective[np.lexsort([self.objective, self.violation])[0]])
        return float(max(best, tuning.CANCELLED_SHARE * np.median(magnitudes[magnitudes > 0])))


class Box:
    """The decided values of a lifting, with any free final time, under some `policies` of the stated form.

    A time keeps near the horizon. Any other missing bound is put at some multiples of the stated value's size from it.

    Attributes
    ----------
    stated : array
        The shares of the stated values.
    work : float
        Of all simulations so far.
    """

    def __init__(self, lifting: Lifting, policies: Sequence[Curve]) -> None:
        self._lifting, self._policies = lifting, policies
        self.work = self._first_work = 0.0
        self._form = form = lifting.unlifted
        spec, positions = form.problem.spec, {form.parameters.names[k].removeprefix(INITIAL): k for k in form.statics}
        self._names = [name for name in positions if name not in spec.periodic]
        self._periodic = [name for name in positions if name in spec.periodic]
        self.dimensions, self.has_free_controls = len(self._names), lifting.has_free_controls

        bounds = form.statics | time_ranges(form)
        lower, upper = np.transpose([bounds[positions[name]] for name in self._names])
        values = form.values[[positions[name] for name in self._names]]
        reach = tuning.PROBE_REACH * sizes(values[None])
        self._lower = np.where(np.isfinite(lower), lower, np.minimum(values, upper) - reach)
        self._upper = np.where(np.isfinite(upper), upper, np.maximum(values, lower) + reach)
        self.stated = ((values - self._lower) / (self._upper - self._lower)).clip(0, 1)
        self._orbit_bounds = np.reshape([form.statics[positions[name]] for name in self._periodic], (-1, 2, 1))

        samples = spec.scenarios.samples if spec.scenarios else ({},)
        sampled = [name for name in (spec.scenarios.names if spec.scenarios else ()) if name not in self._periodic]
        self._samples = np.reshape([[row.get(name, np.nan) for row in samples] for name in sampled], (-1, len(samples)))
        first = [[lifting.orbit.get(copy_name(n, k), np.nan) for k in range(len(samples))] for n in self._periodic]
        self._first_orbits = np.reshape(first, (-1, len(samples), 1))
        self._simulator = Simulator(form, [*self._periodic, *self._names, *sampled], Policies(policies, True))
        self._repeats = np.array([row.name.endswith(PERIODIC) for row in self._simulator.rows], dtype=bool)

    def probe(self, shares: Array) -> None:
        """Learn from some points across the box whether each point's phases must be searched for."""
        policy = np.zeros(shares.shape[1], dtype=int)
        self._simulator.timing.probe(self._members(shares, policy, np.repeat(self._first_orbits, len(policy), axis=2)))

    def work_of_a_point(self) -> float:
        """Return the work that each further point will take, as the first run that was judged shows."""
        return self._first_work * (TYPICAL_PERIODS if self._periodic else 1)

    def orbit_error(self, tol: float) -> float:
        """Return the relative error in the objective that comes of stopping short of the orbit."""
        return ORBIT_ERROR * tol if self._periodic else 0.0

    def judge(
        self,
        shares: Array,
        policy: Array,
        tol: float,
        orbits: Array | None = None,
        margin: float = 0,
        periods: int | None = None,
    ) -> Points:
        """Simulate some points. Periodic states start from `orbits`, and repeat the horizon until they settle.

        The stated path constraints are tightened by a relative `margin`. At most so many `periods` are run.
        """
        form, count = self._form, len(policy)
        orbits = np.repeat(self._first_orbits, count, axis=2) if orbits is None else orbits
        members = self._members(shares, policy, orbits)
        places = [form.states.index[name] for name in self._periodic]
        objective, violation, running = np.empty(len(members)), np.empty(len(members)), np.arange(len(members))
        starts = members.initial[places]
        margins = margin * np.array([[row in form.stated_path] for row in self._simulator.rows]).reshape(-1, 1)
        for left in reversed(range(periods or int(PERIODS_A_DIGIT * -np.log10(tol)))):
            runs = self._run(members[running], tol)
            ends, began = runs.final[places], starts[:, running]
            moving = (np.abs(ends - began) > tol * np.abs(ends)).any(axis=0)
            breaches = (runs.excess / runs.sizes + margins - tuning.NOISE_SHARE).clip(0)
            breaches[self._repeats] *= moving  # states that have settled repeat
            objective[running], violation[running] = runs.objective, breaches.sum(axis=0)
            if not (left and moving.any()):
                break
            running = running[moving]
            starts[:, running] = np.clip(ends[:, moving], *self._orbit_bounds.transpose(1, 0, 2))
            members = self._members(shares, policy, starts.reshape(orbits.shape))
        costs, scenarios = objective.reshape(-1, count), form.problem.spec.scenarios
        worst = violation.reshape(-1, count).max(axis=0)
        broken = np.isnan(costs).any(axis=0) | np.isnan(worst)
        cost = scenarios.measures(costs) if scenarios else costs[0]
        return Points(shares, policy, starts.reshape(orbits.shape), *np.where(broken, np.inf, [cost, worst]))

    def start(self, points: Points, number: int, name: str) -> Start:
        """Return one point as a start of the lifted form."""
        only = points[np.array([number])]
        values = dict(zip(self._names, self._values(only.shares)[:, 0], strict=True))
        for state, own in zip(self._periodic, only.orbits[..., 0], strict=True):
            values |= {copy_name(state, scenario): value for scenario, value in enumerate(own)}
        members = self._members(only.shares, only.policy, only.orbits)
        decided = self._simulator.equations.form_of(members, 0)
        policy = followed(decided, self._policies[only.policy[0]], members.end[0], windowed=True)
        return self._lifting.start(Start(name, policy), values)

    def _values(self, shares: Array) -> Array:
        lower, upper = self._lower[:, None], self._upper[:, None]
        return np.where(shares < 1, lower + shares * (upper - lower), upper)

    def _members(self, shares: Array, policy: Array, orbits: Array) -> Members:
        """Return a member for each scenario and point, in that order."""
        scenarios, count = self._samples.shape[1], len(policy)
        table = [orbits.reshape(-1, scenarios * count), np.tile(self._values(shares), scenarios)]
        table.append(np.repeat(self._samples, count, axis=1))
        return self._simulator.members(np.vstack(table), np.tile(policy, scenarios))

    def _run(self, members: Members, tol: float) -> Runs:
        parts = [self._simulator.run(members[chunk], tol) for chunk in self._simulator.chunks(len(members))]
        if not self.work:
            without_overhead = sum(self._simulator.work(part, overhead=False) for part in parts)
            self._first_work = without_overhead * self._samples.shape[1] / len(members)
        self.work += sum(self._simulator.work(part) for part in parts)
        return Runs.joined(parts)
