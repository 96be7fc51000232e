"""The times at which each member's equations kink or jump. No step goes across one."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.decisions import with_parameters
from ocp.canonical.form import Canonical
from ocp.canonical.phases import acting_times, find_phases, is_timed, time_modes
from ocp.canonical.transforms import with_expressions
from ocp.ensembles.equations import Equations, Members
from ocp.ensembles.policies import Policies
from ocp.ensembles.reviews import Reviews
from ocp.numerics.arrays import Array, merge_times
from ocp.numerics.batch import column
from ocp.numerics.deadline import check_deadline
from ocp.numerics.graphs import rewrite, zero_in_time

MOST_PROBES = 16  # members whose phases are worked out in full, to see whether those of the others need to be


def _crossing(form: Canonical, mode: ca.SX) -> ca.SX | None:
    """Return the time at which a step function changes, if it compares a linear function of time with a constant."""
    if mode.op() not in (ca.OP_LT, ca.OP_LE, ca.OP_SIGN) or ca.depends_on(mode, ca.vertcat(form.x, form.u, form.w)):
        return None
    return zero_in_time(mode.dep(0) if mode.op() == ca.OP_SIGN else mode.dep(0) - mode.dep(1), form.t)


def _without_crossings(form: Canonical) -> Canonical:
    """Return the form with its conditions that have a `_crossing` hidden from the search for phases."""
    hidden = form.x[0] < form.t  # that search passes over a condition on the states, and looks at both of its branches

    def replacement(node: ca.SX, _: list[ca.SX]) -> ca.SX | None:
        return None if _crossing(form, node) is None else hidden

    twin = with_expressions(form, lambda expressions: rewrite(expressions, replacement))
    return twin.with_numbers(phases=find_phases(twin))


class Timing:
    """Finds the members' times.

    Pulses, windows and conditions such as ``t < start`` have formulas. Other times, such as those of a narrow bump or
    of a condition that repeats, must be searched for. That is done for each member only if a few extreme members show
    that those times vary.

    Attributes
    ----------
    shared : array
        The stops of the form itself, which every member makes. The last is infinite.
    searches : bool
        Whether each member's times are searched for.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, form = equations, equations.form
        modes = time_modes(form).nonzeros() if is_timed(form) else []
        crossings = [time for mode in modes if (time := _crossing(form, mode)) is not None]
        self._searched = _without_crossings(form) if crossings else form
        self.shared = np.union1d(form.phases.breakpoints, [*self._searched.phases.breakpoints, np.inf])
        windows = [form.windows_from.get(place, form.windows[place]) for place in np.ndindex(form.windows.shape)]
        times = column([*(jump.time for jump in form.jumps), *windows, *crossings])
        self._moves = np.array([ca.depends_on(time, equations.parameters) for time in times.nonzeros()], dtype=bool)
        self._times = equations.of_parameters(times)
        self.searches = False

    def probe(self, members: Members) -> None:
        """Learn, from those of some `members` that have the least, the middle and the most of a value, if to search."""
        if self.searches or not is_timed(self._equations.form) or not members.values.size:
            return
        order = np.argsort(members.values, axis=1)[:, [0, len(members) // 2, -1]]
        probes = np.unique(order)
        probes = probes[np.linspace(0, len(probes) - 1, min(len(probes), MOST_PROBES)).astype(int)]
        known, end = self.of(members[probes])[0], self._equations.form.horizon[1]
        for number, stops in zip(probes, known.T, strict=True):
            expected = np.union1d([0, *self.shared], stops[np.isfinite(stops)])
            found = with_parameters(self._searched, self._equations.form_of(members, number).values).phases.breakpoints
            if len(merge_times(expected, found, tuning.SAME_TIME * end)) > len(expected):
                self.searches = True
                return

    def of(self, members: Members) -> tuple[Array, Array, Array]:
        """Return the members' own stops, the times of their jumps, and their windows (controls, 2, members)."""
        form = self._equations.form
        times = self._times(members.values)
        pulses, windows, _ = np.split(times, np.cumsum([len(form.jumps), 2 * form.nu]))
        pulses[:] = acting_times(pulses, form.horizon[1])
        stops = times[self._moves]
        if self.searches:
            found = []
            for number in range(len(members)):
                check_deadline()
                found.append(self._equations.form_of(members, number).phases.breakpoints)
            most = max(map(len, found))
            stops = np.column_stack([np.pad(own, (0, most - len(own)), constant_values=np.inf) for own in found])
        return stops, pulses, windows.reshape(form.nu, 2, len(members))


class Pieces:
    """The stretches of time on which the equations of some `members` are smooth.

    Attributes
    ----------
    pulses : array (jumps, members)
        The time of each.
    same : float
        Two times that differ by less are one.
    """

    def __init__(self, equations: Equations, timing: Timing, policies: Policies, members: Members) -> None:
        self.equations, self.members, self._policies, self._shared = equations, members, policies, timing.shared
        self._stops, self.pulses, self._windows = timing.of(members)
        self.same = tuning.ROUNDED_TIME * equations.form.horizon[1]
        self.reviews = Reviews(equations, policies, members)

    def enter(self, numbers: Array, time: Array, states: Array, waiting: Array) -> tuple[Array, Array, Array, Array]:
        """Begin the next piece of some members: first any pulses that are `waiting` and due, then any review.

        Return its stop and its data, the states, and which pulses still wait.
        """
        equations, (stop, data) = self.equations, self.at(numbers, time)
        acting = waiting & (self.pulses[:, numbers] <= time + tuning.SAME_TIME * equations.form.horizon[1])
        if acting.any():
            states = equations.jump(states, time[None], data, acting.astype(float))
        if self._policies.triggers:
            period = self._policies.pieces(self.members.policy[numbers], time + self.same)[0]
            self.reviews.hold(numbers, period, time, (states, time[None] + 2 * self.same, data))
            data = self.at(numbers, time)[1]
        return stop, data, states, waiting & ~acting

    def at(self, numbers: Array, time: Array) -> tuple[Array, Array]:
        """Return, for some members, the stop and the `Equations.data` of the piece from `time` on, or of the last."""
        end, policy = self.members.end[numbers], self.members.policy[numbers]
        after = np.minimum(time + self.same, end - self.same)
        period, start, last, coefficients = self._policies.pieces(policy, after)
        self.reviews.impose(numbers, period, coefficients)
        stop = np.minimum(last, self._shared[np.searchsorted(self._shared, after, side="right")])
        if len(self._stops):
            own = self._stops[:, numbers]
            stop = np.minimum(stop, np.where(own > after, own, np.inf).min(axis=0))
        stop = np.where(stop < end - self.same, stop, end)
        middle = (after + stop) / 2
        opens, closes = self._windows[..., numbers].transpose(1, 0, 2)
        closed = self._policies.windowed[policy] & ((middle < opens) | (middle > closes))
        if closed.any():
            coefficients = coefficients * ~closed
            coefficients[0] += closed * self.equations.form.baseline[:, None]
        return stop, self.equations.data(self.members.values[:, numbers], middle, start, last, coefficients)
