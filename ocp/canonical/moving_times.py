"""Times that depend on decided variables: in conditions such as ``t < start``, in windows, and in pulses.

For an optimiser, their order is fixed and each phase is stretched to its true length (the time-scaling transform),
which is exact: where the user's time is a piecewise linear function c(s), the equations become
``dx/ds = c'(s) f(x, u, c(s))`` (Lee, Teo, Rehbock and Jennings, Dynam. Systems Appl. 6, 1997).
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.decisions import numbers_at, static_bounds, static_coordinates, values_with, with_parameters
from ocp.canonical.form import Canonical, Phases, PointTerm, Row, built_once
from ocp.canonical.phases import find_phases
from ocp.canonical.transforms import with_expressions, with_substitution
from ocp.errors import ModelError
from ocp.modeling.spec import Input
from ocp.modeling.text import expression_text
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.graphs import rewrite, walk
from ocp.numerics.operations import KINDS, Kind, branch, may_contain

LEAST_GAP = 1e-7  # between two events, so that the order of two pulses is never in doubt
EVEN_SPACING = 2e-3  # events are drawn this far towards even spacing, so that each phase has a length to stretch
INWARD_SHARE = 1e-6  # of the way to the middle of their bounds: decided values are moved so far to order the events
PRESSED = 1e-4  # of the horizon: an event this near another presses on it
CROSSING_STEP = 1e-3  # of the horizon: the least that an event is moved to pass one that it presses on


class Events:
    """A form's moving times, and the form with a symbol in place of each of its conditions on time.

    Attributes
    ----------
    form : Canonical
    times, before : list of casadi.SX
        Each distinct moving time, and the symbol that is 1 before it.
    fixed, meanings : list of casadi.SX
        The symbol of each step function of time that does not move, and what it stands for.
    windows, jumps : dict
        The event of each window's end and of each jump that moves.
    """

    def __init__(self, form: Canonical) -> None:
        self._source, self._decided = form, form.p[form.decided, 0]
        self.times: list[ca.SX] = []
        self.before: list[ca.SX] = []
        self.fixed: list[ca.SX] = []
        self.meanings: list[ca.SX] = []
        self._known: dict[tuple[float, ...], int] = {}
        self.windows = {key: self._event(time) for key, time in form.windows_from.items() if self._moves(time)}
        self.jumps = {index: self._event(item.time) for index, item in enumerate(form.jumps) if self._moves(item.time)}
        self.form = with_expressions(form, self._with_symbols)

    def _moves(self, expression: ca.SX) -> bool:
        return bool(ca.depends_on(expression, self._decided))

    def _event(self, time: ca.SX) -> int:
        """Return the number of the event at `time`. Two expressions that agree at random values are one."""
        form, (origin, unit) = self._source, static_coordinates(self._source)
        probes = origin + unit * np.random.default_rng(0).uniform(1, 2, (2, len(unit)))
        values = [numbers_at(form, probe, time)[0] for probe in probes]
        key = tuple(np.round(np.divide(values, form.horizon[1]) / tuning.SAME_TIME).tolist())
        if key not in self._known:
            self._known[key] = len(self.times)
            self.times.append(time)
            self.before.append(ca.SX.sym(f" before {len(self.times)}"))
        return self._known[key]

    def _with_symbols(self, expressions: ca.SX) -> ca.SX:
        if not any(may_contain(expressions, kind) for kind in (Kind.STEP, Kind.CORNER)):
            return expressions
        return rewrite(expressions, self._replacement)

    def _replacement(self, node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        form, kind = self._source, KINDS[node.op()]
        if kind not in (Kind.STEP, Kind.CORNER) or ca.depends_on(mode := branch(node), ca.vertcat(form.x, form.u)):
            return None
        if not self._moves(mode):
            if not ca.depends_on(mode, form.t):
                return None
            self.fixed.append(ca.SX.sym(f" mode {len(self.fixed)}"))
            if node.op() == ca.OP_FMOD:
                self.meanings.append(ca.sign(node.dep(0) / node.dep(1)) * ca.floor(ca.fabs(node.dep(0) / node.dep(1))))
                return operands[0] - operands[1] * self.fixed[-1]
            self.meanings.append(mode if kind is Kind.CORNER else node)
            holds = self.fixed[-1]
            if kind is Kind.STEP:
                return holds if ca.jacobian(node, form.t).is_zero() else None
        elif (holds := self._moving_condition(node.dep(0) < 0 if node.op() == ca.OP_SIGN else mode)) is None:
            if kind is Kind.CORNER:
                return None
            raise ModelError(
                f"The solver cannot follow how {expression_text(node)} jumps as a decided value changes. A decided "
                "value may only be compared with time, as in model.t < start + 28."
            )
        if kind is Kind.STEP:
            return 1 - 2 * holds if node.op() == ca.OP_SIGN else holds
        first, second = (-operands[0], operands[0]) if node.op() == ca.OP_FABS else operands
        return ca.if_else(holds, second, first) if node.op() == ca.OP_FMAX else ca.if_else(holds, first, second)

    def _moving_condition(self, condition: ca.SX) -> ca.SX | None:
        """Return a comparison that is linear in time as a function of the `before` symbols."""
        form = self._source
        if condition.op() not in (ca.OP_LT, ca.OP_LE):
            return None
        gap = condition.dep(0) - condition.dep(1)
        slope = ca.densify(ca.jacobian(gap, form.t))
        repeats = any(KINDS[node.op()] is Kind.STEP and ca.depends_on(node, form.t) for node in walk(gap))
        if slope.is_zero() or repeats or ca.depends_on(slope, ca.vertcat(form.t, form.w, self._decided)):
            return None
        event = self._event(-ca.substitute(gap, form.t, ca.SX(0)) / slope)
        return self.before[event] if form.numbers(slope)[0] > 0 else ca.logic_not(self.before[event])

    def without_moving(self) -> Canonical:
        """Return the form with its fixed conditions back in place, and with windows that move wide open."""
        form = with_substitution(self.form, column(self.fixed), column(self.meanings))
        windows = form.windows.copy()
        for control, side in self.windows:
            windows[control, side] = math.inf if side else -math.inf
        return replace(form, windows=windows, windows_from={})


@built_once
def events(form: Canonical) -> Events:
    """Return the form's `Events`."""
    return Events(form)


@built_once
def fixed_phases(form: Canonical) -> Phases:
    """Return the phases that a form would have without its moving times."""
    found = events(form)
    twin, names = found.without_moving(), [symbol.name() for symbol in found.before]
    return find_phases(
        replace(
            twin,
            parameters=twin.parameters.extended(names, column(found.before)),
            values=np.append(twin.values, np.ones(len(names))),
            jumps=[item for index, item in enumerate(twin.jumps) if index not in found.jumps],
        )
    )


class Timeline:
    """A form in a time of its own, in which each moving time has a fixed place: near where `statics` put it.

    Attributes
    ----------
    form : Canonical
        Its last terminal rows keep the events in their order.
    gaps : casadi.SX
        What those rows keep above zero, as expressions of the parameters.
    """

    def __init__(self, source: Canonical, statics: Array) -> None:
        found, end = events(source), source.horizon[1]
        self._source, self.gaps = source, ca.SX(0, 1)
        self.form = source = with_parameters(source, values_with(source, statics))
        if not found.times:
            return
        # An event that rests on a fixed time, as at a bound, belongs on the side to which it can move.
        lower, upper = static_bounds(source)
        middles = np.where(np.isfinite(upper - lower), [lower, upper], statics).mean(axis=0)
        inner = statics + INWARD_SHARE * (middles - statics)
        times = numbers_at(source, inner, column(found.times))
        fixed = np.union1d([0, *source.horizon], fixed_phases(self._source).breakpoints)
        places = self._places(times, fixed)
        order = np.argsort(own := np.append(fixed, places))
        self._own, self._true = own[order], column([*fixed.tolist(), *found.times])[order.tolist()]
        moving, within = order >= len(fixed), (self._own >= 0) & (self._own <= end)
        late, early = self._own > end, self._own < 0
        pairs = np.flatnonzero((moving[1:] | moving[:-1]) & within[1:] & within[:-1]).tolist()
        gaps = [self._true[k + 1] - self._true[k] - LEAST_GAP * end for k in pairs]
        gaps += [self._true[k] - end for k in np.flatnonzero(late).tolist()]
        self.gaps = column(gaps + [-self._true[k] for k in np.flatnonzero(early).tolist()])
        self._own, self._true = self._own[within], self._true[np.flatnonzero(within).tolist()]
        self.form = self._stretched(source, found, places, np.flatnonzero(moving[within]).tolist())

    @staticmethod
    def _places(times: Array, fixed: Array) -> Array:
        """Return each event's own time: its true one, drawn a little towards even spacing between fixed times."""
        places, cells = times.copy(), np.searchsorted(fixed, times)
        for cell in np.unique(cells[(cells > 0) & (cells < len(fixed))]):
            members = np.flatnonzero(cells == cell)[np.argsort(times[cells == cell], kind="stable")]
            even = np.linspace(fixed[cell - 1], fixed[cell], len(members) + 2)[1:-1]
            places[members] += EVEN_SPACING * (even - times[members])
        return np.where(cells == 0, times - EVEN_SPACING * fixed[-1], places)

    def _stretched(self, source: Canonical, found: Events, places: Array, moving: list[int]) -> Canonical:
        t, hats = source.t, ca.SX.sym("hat", 2, len(moving))
        shifts = column([self._true[k] - self._own[k] for k in moving])
        clock, speed = t + (hats[0, :] + hats[1, :] * t) @ shifts, 1 + hats[1, :] @ shifts
        form = with_expressions(replace(found.form, clock=ca.SX(0)), lambda items: ca.substitute(items, t, clock))
        conditions = [t < place for place in places.tolist()]
        form = with_substitution(form, column(found.before + found.fixed), column(conditions + found.meanings))
        windows = source.windows.copy()
        for key, event in found.windows.items():
            windows[key] = places[event]
        rows = [Row(" order of events", gap, ca.SX(0), 0.0, math.inf) for gap in self.gaps.nonzeros()]
        form = replace(
            form,
            values=source.values,
            initial=source.initial,
            clock=t,
            w=ca.vertcat(form.w, ca.vec(hats)),
            inputs=[*form.inputs, *(Input(ca.SX(), self._own[k - 1 : k + 2], np.array([0, 1.0, 0])) for k in moving)],
            rates=speed * form.rates,
            running_cost=speed * form.running_cost,
            effort=speed * form.effort,
            integral=[replace(row, expression=speed * row.expression) for row in form.integral],
            terminal=PointTerm(form.terminal.cost, form.terminal.rows + rows),
            windows=windows,
            jumps=[
                replace(item, time=ca.SX(places[found.jumps[index]])) if index in found.jumps else item
                for index, item in enumerate(form.jumps)
            ],
        )
        return form.with_numbers(phases=find_phases(form))

    def snapped(self, statics: Array) -> Array:
        """Put a decided time on its bound if only the least gap between events keeps it off."""
        form, (lower, upper) = self._source, static_bounds(self._source)
        timing = [bool(ca.depends_on(self.gaps, form.p[position])) for position in form.decided]
        near = np.multiply(timing, 2 * LEAST_GAP * form.horizon[1])
        return np.where(statics - lower < near, lower, np.where(upper - statics < near, upper, statics))

    def true_times(self, statics: Array, times: Array) -> Array:
        """Return the times that this form's `times` stand for, given the decided variables."""
        if not self.gaps.numel():
            return times
        true = numbers_at(self._source, statics, self._true)
        return np.interp(times, self._own, np.maximum.accumulate(true.clip(0, self._own[-1])))

    def crossed(self, statics: Array, prices: Array, reach: float) -> Array | None:
        """Return values that put events on the other side of those that they press against; ``None`` if there are none.

        `prices` are the multipliers of the `gaps`. The events move by `reach` times the least step.
        """
        form, end, unit = self._source, self._source.horizon[1], static_coordinates(self._source)[1]
        pressed = np.flatnonzero((prices < 0) & (numbers_at(form, statics, self.gaps) < PRESSED * end)).tolist()
        if not pressed:
            return None
        jacobian = ca.jacobian(self.gaps[pressed], form.p[form.decided])
        slopes = numbers_at(form, statics, jacobian.T).reshape(len(pressed), -1)
        step = np.linalg.lstsq(slopes * unit, np.full(len(pressed), -reach * CROSSING_STEP * end))[0] * unit
        moved = np.clip(statics + step, *static_bounds(form))
        return moved if (numbers_at(form, moved, self.gaps[pressed]) < -PRESSED * end).any() else None
