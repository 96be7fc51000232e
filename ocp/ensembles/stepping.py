"""Integrate the members of an ensemble side by side, each with its own time and its own step.

A step of the Dormand-Prince pair stands if ``r = max |error| / (rtol |y|)`` is at most 1, and the next is
``0.9 r**(-1/5)`` times as long (Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4).
Errors are relative to each component's own value, however small, since infections can come back from next to nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ocp import tuning
from ocp.ensembles.timing import Pieces
from ocp.numerics.arrays import Array, peak_between
from ocp.numerics.deadline import check_deadline
from ocp.numerics.dormand_prince import Step, horner

FIRST_STEP, LONGEST_STEP = 1e-3, 1 / 32  # of the horizon; any feature that a longer one could miss has its own stops
SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.9, 0.2, 5  # of the change from one step to the next
PEAK_FRACTIONS = np.linspace(0, 1, 17)  # of a step in which something may peak
# A member is given up if, at the pace of its last trials, the adaptive integrator would finish it sooner.
PACE_TRIALS = 100
TRIALS_A_MEMBER = 500  # cost about as much as that integrator takes for one stiff member
LEAST_TRIALS, MOST_TRIALS = 1000, 50_000  # that a member is allowed, however few or many the others are

_PEAK_POWERS = np.vander(PEAK_FRACTIONS, 5, increasing=True).T


@dataclass(eq=False)
class _Columns:
    """Arrays with the members along their last axis."""

    def keep(self, chosen: Array) -> None:
        for item in fields(self):
            setattr(self, item.name, getattr(self, item.name).take(chosen, axis=-1))


@dataclass(eq=False)
class Reached(_Columns):
    """Where the members have got to.

    Attributes
    ----------
    y : array
        The states, followed by the integrals of the other `Equations.rates`.
    lowest, highest : array
        The least of each state at the ends of steps; the most of each state there, and then of what is watched.
    data : array
        See `Equations.data`.
    """

    time: Array
    y: Array
    lowest: Array
    highest: Array
    data: Array


@dataclass(eq=False)
class _Running(Reached):
    """The members that are under way. Each is in a piece, up to its `stop`, in which its equations are smooth."""

    number: Array
    slope: Array
    length: Array
    stop: Array
    earliest: Array  # the times just inside its ends
    latest: Array
    waiting: Array  # the pulses that have yet to act
    next_output: Array
    paced_from: Array  # the time at which its pace was last taken
    stops_made: Array  # since then


class Stepper:
    """One integration of some members. It fills `states` (members, times, states) with theirs at `times`.

    Attributes
    ----------
    reached : Reached
        NaN for those that were given up.
    trials : array
        The steps that each has tried.
    """

    def __init__(self, pieces: Pieces, times: Array, states: Array) -> None:
        self._pieces, self._outputs, self._states = pieces, times, states
        equations, members = pieces.equations, pieces.members
        self._equations, self._members, self._same = equations, members, pieces.same
        form, count = equations.form, len(members)
        self._nx, self._watched = form.nx, slice(equations.rates.height - equations.watch.height, None)

        y = np.zeros((equations.rates.height, count))
        y[: form.nx] = members.initial
        data = self._pieces.at(np.arange(count), np.zeros(count))[1]
        highest = np.full((form.nx + equations.watch.height, count), -np.inf)
        first = np.zeros(count), y, np.full((form.nx, count), np.inf), highest, data
        self.reached = Reached(*(np.full_like(item, np.nan) for item in first))
        self._running = _Running(
            *first,
            number=np.arange(count),
            slope=np.empty_like(y),
            length=FIRST_STEP * members.end,
            stop=np.zeros(count),
            earliest=np.zeros(count),
            latest=np.zeros(count),
            waiting=self._pieces.pulses >= 0,
            next_output=np.zeros(count, dtype=int),
            paced_from=np.zeros(count),
            stops_made=np.zeros(count),
        )
        self.trials, self._room = np.zeros(count, dtype=int), np.empty(8 * y.size)

    def run(self, rtol: float) -> None:
        """Take each member to its end, or give it up."""
        running, trials = self._running, 0
        self._enter(running.number)
        while len(running.number):
            check_deadline()
            trials += 1
            arrived = self._try_step(rtol)
            finished = arrived & (running.time >= self._members.end[running.number])
            if (entering := arrived & ~finished).any():
                self._enter(np.flatnonzero(entering))
            if finished.any():
                self._finish(finished)
            leaving = finished | ~(running.length > self._same)
            if trials % PACE_TRIALS == 0:
                leaving |= self._too_slow(trials)
            if leaving.any():
                self.trials[running.number[leaving]] = trials
                running.keep(np.flatnonzero(~leaving))

    def _within(self, time: Array, chosen: Array | slice = slice(None)) -> Array:
        """Return times as a row, off the ends of their pieces so that a jump there is seen from within."""
        return np.minimum(np.maximum(time, self._running.earliest[chosen]), self._running.latest[chosen])[None]

    def _enter(self, chosen: Array) -> None:
        """Begin the next piece of some members, after any pulses that are due."""
        running, equations, nx = self._running, self._equations, self._nx
        numbers, time = running.number[chosen], running.time[chosen]
        stop, data, states, waiting = self._pieces.enter(
            numbers, time, running.y[:nx, chosen], running.waiting[:, chosen]
        )
        running.stop[chosen], running.data[:, chosen] = stop, data
        running.y[:nx, chosen], running.waiting[:, chosen] = states, waiting
        margin = np.minimum(2 * self._same, (stop - time) / 2)
        running.earliest[chosen], running.latest[chosen] = time + margin, stop - margin
        running.stops_made[chosen] += 1
        inside = self._within(time, chosen)
        running.slope[:, chosen] = slope = equations.rates(states, inside, data)
        running.lowest[:, chosen] = np.minimum(running.lowest[:, chosen], states)
        running.highest[:, chosen] = np.maximum(running.highest[:, chosen], np.vstack([states, slope[self._watched]]))

    def _try_step(self, rtol: float) -> Array:
        """Try one step of every member, and tell which have arrived at their stop."""
        running, nx = self._running, self._nx
        end, left = self._members.end[running.number], running.stop - running.time
        arrives = running.length >= left - self._same
        length = np.where(arrives, left, running.length)

        def rates(time: Array, states: Array, out: Array) -> None:
            within = self._within(time) if self._equations.is_timed else time[None]
            self._equations.rates(states, within, running.data, out=out)

        step = Step.take(rates, nx, running.time, length, running.y, running.slope, self._room)
        sizes = np.abs(running.y)
        np.maximum(sizes, np.abs(step.last), out=sizes)
        # A component leaves zero like a power of time, which no polynomial follows relative to its own tiny value.
        # That one step is judged by where its pace would take it.
        if not running.y.all():
            sizes *= np.where(running.y == 0, end / length, 1)
        sizes += tuning.SMALLEST_VALUE / rtol
        ratio = np.abs(np.divide(step.error, sizes, out=sizes), out=sizes).max(axis=0) / rtol
        accepted = ratio <= 1
        time = np.where(accepted, np.where(arrives, running.stop, running.time + length), running.time)
        self._note_extremes(step, accepted)
        if len(self._outputs):
            self._keep_outputs(step, time)

        proposed = length * np.fmax(np.minimum(SAFETY * ratio**-0.2, MOST_FACTOR), LEAST_FACTOR)
        # A step that its stop has cut short says little about the next.
        proposed = np.where(accepted & arrives, np.maximum(proposed, running.length), proposed)
        running.time, running.length = time, np.minimum(proposed, LONGEST_STEP * end)
        if (rejected := np.flatnonzero(~accepted)).size:
            step.last[:, rejected], step.slope[:, rejected] = running.y[:, rejected], running.slope[:, rejected]
        running.y, running.slope = step.last, step.slope
        np.minimum(running.lowest, running.y[:nx], out=running.lowest)
        np.maximum(running.highest[:nx], running.y[:nx], out=running.highest[:nx])
        return accepted & arrives

    def _note_extremes(self, step: Step, accepted: Array) -> None:
        """Raise the highest of what is watched: to its last value, and to its peak where the step may hold one."""
        running, nx, watched = self._running, self._nx, self._watched
        highest, first, last = running.highest[nx:], running.slope[watched], step.slope[watched]
        if not len(highest):
            return
        np.maximum(highest, last, out=highest, where=accepted)
        # The parabola with the step's mean lies this far above the chord, at its middle.
        bulge = 1.5 * ((step.last[watched] - running.y[watched]) / step.length - (first + last) / 2)
        # It peaks inside if the chord rises by less than four times that. Twice as much is allowed for its error.
        may_peak = (np.abs(last - first) < 8 * bulge) & (np.maximum(first, last) + 2 * bulge > highest)
        chosen = np.flatnonzero(may_peak.any(axis=0) & accepted)
        if not chosen.size:
            return
        each, fractions = np.repeat(chosen, len(PEAK_FRACTIONS)), np.tile(PEAK_FRACTIONS, len(chosen))
        states = (np.moveaxis(step.quartic(nx, chosen), 0, -1) @ _PEAK_POWERS).reshape(nx, -1)
        times = self._within(running.time[each] + fractions * step.length[each], each)
        values = self._equations.watch(states, times, running.data.take(each, axis=1))
        peaks = peak_between(values.T.reshape(len(chosen), len(PEAK_FRACTIONS), -1))[1]
        highest[:, chosen] = np.maximum(highest[:, chosen], peaks.T)

    def _keep_outputs(self, step: Step, reached: Array) -> None:
        """Keep the states at the output times that a step has passed. One at a pulse gets the state after it."""
        running, times, passed = self._running, np.append(self._outputs, np.inf), reached - self._same
        chosen, quartic = np.arange(len(reached)), step.quartic(self._nx)
        while (due := np.flatnonzero(times[running.next_output[chosen]] < passed[chosen])).size:
            if 2 * len(due) < len(chosen):  # until then, it is quicker to evaluate all than to pick some
                chosen, quartic, due = chosen[due], quartic.take(due, axis=2), np.arange(len(due))
            places = running.next_output[chosen]
            values = horner(quartic, (times[places] - running.time[chosen]) / step.length[chosen])
            rows = running.number[chosen[due]] * len(self._outputs) + places[due]
            for kept, own in zip(self._states.reshape(-1, self._nx).T, values, strict=True):
                kept[rows] = own[due]
            running.next_output[chosen[due]] += 1

    def _finish(self, chosen: Array) -> None:
        running = self._running
        numbers = running.number[chosen]
        for item in fields(Reached):
            getattr(self.reached, item.name)[..., numbers] = getattr(running, item.name)[..., chosen]
        last = np.searchsorted(self._outputs, running.time[chosen] - self._same)
        has_output = last < len(self._outputs)
        self._states[numbers[has_output], last[has_output]] = self.reached.y[: self._nx, numbers[has_output]].T

    def _too_slow(self, trials: int) -> Array:
        """Tell which members to give up. Trials that ended at a stop do not count, since any integrator needs those."""
        running = self._running
        left, gained = self._members.end[running.number] - running.time, running.time - running.paced_from
        needed = (PACE_TRIALS - running.stops_made) * left / gained
        running.paced_from, running.stops_made = running.time, np.zeros(len(left))
        allowed = np.clip(TRIALS_A_MEMBER * np.count_nonzero(needed > LEAST_TRIALS), LEAST_TRIALS, MOST_TRIALS)
        return np.asarray((needed > allowed) & (trials > PACE_TRIALS))  # all may start slowly, as states leave zero
