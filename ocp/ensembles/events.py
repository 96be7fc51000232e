"""Simulate flows as random events, for many members side by side.

Each step is that of Cao, Gillespie and Petzold (J. Chem. Phys. 124, 044109, 2006). With rates a and changes v, a leap
is as long as ``|v a| h <= e x`` and ``(v**2 a) h <= (e x)**2`` allow, for each state x that a rate depends on. Each
event then happens a Poisson number of times in each half: at its rate a, and then at ``2 a' - a``, where a' is its rate
after the first half. That is of second order in the variances too (Anderson and Koyama, Multiscale Model. Simul. 10,
2012).
An event whose source is nearly empty happens at most once in a step, at its own exponential time. Where a leap would
hold only a few events, all are taken so, which is Gillespie's exact method. A leap that would make a count negative is
tried again, half as long.

A quantity may peak within a leap. Given its ends a and b and the variance s of its change, its top is drawn as that
of a Brownian bridge, ``(a + b + sqrt((b - a)**2 + 2 s E)) / 2`` for a standard exponential E (Glasserman, Monte Carlo
Methods in Financial Engineering, 2004, section 6.4), and rounded down to whole events. A state x that counts nobody,
with the rate g and ``l = dg/dx``, moves by ``g (exp(l h) - 1) / l`` in a step.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.special import exprel

from ocp import tuning
from ocp.ensembles.reactions import Reactions
from ocp.ensembles.simulator import Runs, Simulator
from ocp.ensembles.stepping import Reached
from ocp.ensembles.timing import Pieces
from ocp.errors import ModelError
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import column
from ocp.numerics.deadline import check_deadline

LEAP_SHARE = 0.02  # e: the relative change that a leap may make in a state
TURNOVER = 0.1  # the share of a state that may leave it in a leap; near a balance, the net change says nothing
NEARLY_EMPTY = 10  # individuals
FEWEST_IN_A_LEAP = 10  # events
CELLS = 1000  # of the horizon: a rate that changes with time is taken at the middle of each
MOST_STEPS = 2_000_000
WHOLE = 1e-9  # relative: a count may be so far from a whole number


@dataclass(eq=False)
class _Running(Reached):
    """The members that are under way. `y` holds the counts, and then the integrals."""

    number: Array
    start: Array  # of its piece
    stop: Array
    waiting: Array  # the pulses that have yet to act
    next_output: Array
    caution: Array  # the factor on its next leap


class Events:
    """Runs the members of a `simulator` by chance. The `infected` states tell when an outbreak has ended.

    Attributes
    ----------
    counted : array of bool
        The states that count individuals.
    """

    def __init__(self, simulator: Simulator, infected: list[int], random: np.random.Generator) -> None:
        self._simulator, self._infected, self._random = simulator, infected, random
        form, equations = simulator.form, simulator.equations
        self._reactions = reactions = Reactions(form)
        self._nx, self._count, self._priced = form.nx, reactions.rates.numel(), list(reactions.prices)
        kept = np.flatnonzero(equations.integrated).tolist()
        integrands = ca.vertcat(form.integrands, form.effort)[kept, 0]
        prices = column([item[kept, 0] for item in reactions.prices.values()]) if self._priced else ca.SX(0, 1)
        self._continuous, self.counted = reactions.continuous, ~np.isin(np.arange(form.nx), reactions.continuous)
        self._floor = np.where(self.counted, 0, -np.inf)[:, None]
        drifts = form.rates[self._continuous, 0]
        relaxations = ca.diag(ca.jacobian(drifts, form.x[self._continuous, 0])) if self._continuous else drifts
        everything = ca.vertcat(reactions.rates, drifts, relaxations, integrands, prices)
        self._rates, self._integrals = equations.along(everything), len(kept)
        self._is_timed = simulator.policies.powers > 1 or not ca.jacobian(everything, form.t).is_zero()
        self._is_timed |= bool(self._continuous)
        self._scatter = equations.along(_scatter(equations.watched, form.x, reactions))
        self._shared = [place for place, jump in enumerate(form.jumps) if jump.share is not None]
        self._shares = equations.of_parameters(column([form.jumps[place].share for place in self._shared]))
        self._changes = reactions.changes
        self._used = np.flatnonzero(ca.which_depends(reactions.rates, form.x, 1, False))
        used = reactions.changes[self._used]
        self._moments = used, used * used, (used < 0).astype(float)

    def run(self, pieces: Pieces, times: Array, out: Array) -> tuple[Runs, Array]:
        """Return what becomes of some members, and when their infections ended. See `Simulator.run` for `out`."""
        members, watch = pieces.members, self._simulator.equations.watch
        count, nx = len(members), self._nx
        y = np.vstack([members.initial, np.zeros((self._integrals, count))])
        data = pieces.at(np.arange(count), np.zeros(count))[1]
        first = np.zeros(count), y, np.full((nx, count), np.inf), np.full((nx + watch.height, count), -np.inf), data
        reached = Reached(*(np.full_like(item, np.nan) for item in first))
        numbers, (start, stop) = np.arange(count), np.zeros((2, count))
        running = _Running(*first, numbers, start, stop, pieces.pulses >= 0, np.zeros_like(numbers), np.ones(count))
        steps, ended, outputs = np.zeros(count, dtype=int), np.full(count, np.nan), np.append(times, np.inf)
        for step in range(MOST_STEPS):
            check_deadline()
            is_over = running.time >= members.end[running.number]
            if (entering := np.flatnonzero((running.time >= running.stop) & ~is_over)).size:
                self._enter(pieces, running, entering)
            self._record(pieces, running, outputs, out, ended)
            if is_over.any():
                for item in fields(Reached):
                    getattr(reached, item.name)[..., running.number[is_over]] = getattr(running, item.name)[
                        ..., is_over
                    ]
                steps[running.number[is_over]] = step
                running.keep(np.flatnonzero(~is_over))
            if not len(running.number):
                return self._simulator.judged(pieces, reached, steps), ended
            self._step(running, np.minimum(running.stop, outputs[running.next_output]))
        raise ModelError(
            f"A run takes over {MOST_STEPS:,} steps: some flow is very fast, or a state grows without end."
        )

    def _enter(self, pieces: Pieces, running: _Running, chosen: Array) -> None:
        before, time = running.y[: self._nx, chosen], running.time[chosen]
        numbers, waiting, form = running.number[chosen], running.waiting[:, chosen], self._simulator.form
        is_due = waiting & (pieces.pulses[:, numbers] <= time + tuning.SAME_TIME * form.horizon[1])
        for place, share in zip(self._shared, self._shares(pieces.members.values[:, numbers]), strict=True):
            source, *others = form.jumps[place].states  # each individual is moved with that chance
            moved = self._random.binomial(before[source].astype(int), share * is_due[place])
            before[source], before[others] = before[source] - moved, before[others] + moved
            waiting[place] &= ~is_due[place]
        stop, data, after, waiting = pieces.enter(numbers, time, before, waiting)
        # Any other pulse's amounts are rounded alike, at random, so that what one state loses another gains.
        moved = np.floor(np.abs(after - before) + self._random.uniform(WHOLE, 1 - WHOLE, len(chosen)))
        running.y[: self._nx, chosen] = np.where(self.counted[:, None], before + np.sign(after - before) * moved, after)
        running.start[chosen], running.stop[chosen] = time, stop
        running.data[:, chosen], running.waiting[:, chosen] = data, waiting

    def _record(self, pieces: Pieces, running: _Running, outputs: Array, out: Array, ended: Array) -> None:
        """Keep the extremes, the states at any output time, and the time since which nobody has been infected."""
        states, nx = running.y[: self._nx], self._nx
        within = np.clip(running.time, running.start + 2 * pieces.same, running.stop - 2 * pieces.same)
        watched = self._simulator.equations.watch(states, within[None], running.data)
        np.minimum(running.lowest, states, out=running.lowest)
        np.maximum(running.highest[:nx], states, out=running.highest[:nx])
        np.maximum(running.highest[nx:], watched, out=running.highest[nx:])
        if (due := np.flatnonzero(outputs[running.next_output] <= running.time + pieces.same)).size:
            out[running.number[due], running.next_output[due]] = states[:, due].T
            running.next_output[due] += 1
        if self._infected:
            is_free = ~states[self._infected].any(axis=0)
            ended[running.number] = np.where(is_free, np.fmin(ended[running.number], running.time), np.nan)

    def _step(self, running: _Running, until: Array) -> None:
        """Take one leap, or go on to the next single event, but not past `until`."""
        states, random, start, stop = running.y[: self._nx], self._random, running.start, running.stop
        if self._is_timed:
            width = self._simulator.form.horizon[1] / CELLS
            cell = np.floor(running.time / width + tuning.NEGLIGIBLE_TIME)
            start, stop = np.maximum(start, cell * width), np.minimum(stop, (cell + 1) * width)
            until = np.minimum(until, stop)
        middle = (start + stop)[None] / 2
        values = self._values(states, middle, running.data)
        rates, length = values[: self._count], until - running.time
        leaping, is_rare, leap = self._leaps(states, rates, running.caution)
        single = rates.copy()
        if leaping.size:
            length[leaping] = np.minimum(length[leaping], leap)
            single[:, leaping] *= is_rare
        totals = single.cumsum(axis=0)
        wait = random.standard_exponential(len(length)) / totals[-1]
        length, fires = np.minimum(length, wait), wait < length
        counts = np.zeros(rates.shape)
        counts[(totals < random.uniform(size=len(length)) * totals[-1]).sum(axis=0), np.arange(len(length))] = fires
        if leaping.size:
            half, common = length[leaping] / 2 * ~is_rare, rates[:, leaping]
            first = random.poisson(common * half)
            halfway = states[:, leaping] + self._changes @ first
            later = self._values(halfway.clip(self._floor), middle[:, leaping], running.data[:, leaping])
            counts[:, leaping] += first + random.poisson((2 * later[: self._count] - common).clip(0) * half)
            values[:, leaping] = later
            is_negative = (states[:, leaping] + self._changes @ counts[:, leaping] < self._floor).any(axis=0)
            counts[:, leaping[is_negative]] = length[leaping[is_negative]] = 0
            running.caution[leaping] = np.where(is_negative, running.caution[leaping] / 2, 1)
            self._peak_within(running, leaping, counts[:, leaping], middle[:, leaping], length[leaping])
        states += self._changes @ counts
        drifts, relaxations, costs = np.split(values[self._count :], len(self._continuous) * np.array([1, 2]))
        states[self._continuous] += drifts * length * exprel(relaxations * length)
        running.y[self._nx :] += self._added(costs, values, counts, length)
        running.time = np.where(length >= until - running.time, until, running.time + length)

    def _peak_within(self, running: _Running, leaping: Array, counts: Array, time: Array, length: Array) -> None:
        """Draw the top of what is watched, within the leaps of some members."""
        if not (watch := self._simulator.equations.watch).height:
            return
        before, data = running.y[: self._nx, leaping], running.data[:, leaping]
        first, variance, variation = np.split(self._scatter(before, time, data), 3)
        last = watch(before + self._changes @ counts, time, data)
        spread = 2 * variance * length * self._random.standard_exponential(len(leaping))
        excursion, jump = (np.sqrt((last - first) ** 2 + spread) - np.abs(last - first)) / 2, variance / variation
        top = np.maximum(first, last) + finite(jump * np.floor(excursion / jump))
        running.highest[self._nx :, leaping] = np.maximum(running.highest[self._nx :, leaping], top)

    def _values(self, states: Array, time: Array, data: Array) -> Array:
        """Return the events' rates, none of them out of an empty state; and then all else that a step needs."""
        values, sources = self._rates(states, time, data), self._reactions.sources
        rates, taking = values[: self._count], sources >= 0
        rates[taking] = np.where(states[sources[taking]] > 0, rates[taking], 0)
        if not (rates.min() >= 0 and rates.max() < np.inf):
            event, member = np.argwhere(~((rates >= 0) & (rates < np.inf)))[0]
            form = self._simulator.form
            names = " and ".join(repr(form.states.names[place]) for place in self._changes[:, [event]].nonzero()[0])
            raise ModelError(
                f"The flow of {names} has the rate {rates[event, member]:g}. The rate of an event must be a number "
                "from 0 up: state a flow for each direction, and keep denominators from 0."
            )
        return values

    def _leaps(self, states: Array, rates: Array, caution: Array) -> tuple[Array, Array, Array]:
        """Return the members that leap, which of their events are still taken singly, and how far they may leap."""
        sources, sizes = self._reactions.sources, states[self._used]
        is_rare = (states[sources] < NEARLY_EMPTY) & (sources >= 0)[:, None]
        common = rates * ~is_rare
        drift, variance, leaving = (moment @ common for moment in self._moments)
        allowed = np.maximum(LEAP_SHARE * sizes, 1)
        paces = np.maximum(np.abs(drift), variance / allowed) / allowed
        pace = np.maximum(paces, leaving / np.maximum(TURNOVER * sizes, 1)).max(axis=0, initial=0) / caution
        leaping = np.flatnonzero(common.sum(axis=0) > FEWEST_IN_A_LEAP * pace)
        return leaping, is_rare[:, leaping], 1 / pace[leaping]

    def _added(self, costs: Array, rates: Array, counts: Array, length: Array) -> Array:
        """Return what a step adds to the integrals. A priced flow counts by its events, and not by its rate."""
        integrands, prices = np.split(costs, [self._integrals])
        surplus = counts[self._priced] - rates[self._priced] * length
        by_event = prices.reshape(len(self._priced), *integrands.shape) * surplus[:, None]
        return np.asarray(integrands * length + by_event.sum(axis=0))


def _scatter(quantities: ca.SX, states: ca.SX, reactions: Reactions) -> ca.SX:
    """Return some quantities; then, in a unit of time, the sum of the squares of their jumps, and that of the sizes."""
    if not quantities.numel():
        return quantities
    jumps = ca.jacobian(quantities, states) @ ca.DM(sparse.csc_matrix(reactions.changes))
    return ca.vertcat(quantities, jumps**2 @ reactions.rates, ca.fabs(jumps) @ reactions.rates)


def in_whole_individuals(states: Array, random: np.random.Generator) -> Array:
    """Round columns of states up or down at random, so that each keeps its mean, and their total to within 1."""
    totals = np.floor(states.cumsum(axis=0) + random.uniform(WHOLE, 1 - WHOLE, states.shape[1]))
    return np.asarray(np.diff(totals, axis=0, prepend=0))
