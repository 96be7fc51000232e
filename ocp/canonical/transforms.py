"""Tools for transforms of the canonical form, and the way from a transform's answer back to the original."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.canonical.evaluation import with_tight_slacks
from ocp.canonical.form import Canonical, PointTerm
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column, dense
from ocp.numerics.curves import Curve


def with_expressions(form: Canonical, change: Callable[[ca.SX], ca.SX]) -> Canonical:
    """Return the form with all of its expressions, stacked in one column, passed through `change`."""
    rows = [*form.path, *form.integral, *form.terminal.rows]
    scalars = [form.running_cost, form.effort, form.terminal.cost, form.clock, *form.slacks.values()]
    scalars += [part for row in rows for part in (row.expression, row.offset)]
    scalars += [distance for distance, _ in form.smoothed]
    columns = [form.final_effort, form.peak, *(item.changes for item in form.jumps)]
    columns += [item.values for item in form.maxima.values()]
    changed = change(ca.vertcat(form.rates, column(scalars), *columns))
    each = iter(dense(changed).nonzeros()[form.nx :])
    running, effort, terminal, clock = (next(each) for _ in range(4))
    slacks = {name: next(each) for name in form.slacks}
    path, integral, final = (
        [replace(row, expression=next(each), offset=next(each)) for row in group]
        for group in (form.path, form.integral, form.terminal.rows)
    )
    smoothed = [(next(each), width) for _, width in form.smoothed]
    stacked = iter([column([next(each) for _ in range(item.numel())]) for item in columns])
    return replace(
        form,
        final_effort=next(stacked),
        peak=next(stacked),
        jumps=[replace(item, changes=next(stacked)) for item in form.jumps],
        maxima={position: replace(item, values=next(stacked)) for position, item in form.maxima.items()},
        rates=changed[: form.nx],
        running_cost=running,
        effort=effort,
        clock=clock,
        path=path,
        integral=integral,
        terminal=PointTerm(terminal, final),
        slacks=slacks,
        smoothed=smoothed,
    )


def with_constant_states(
    form: Canonical, symbols: Sequence[ca.SX], lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
) -> Canonical:
    """Add static variables as states that never change and whose initial values are free.

    That keeps the programme banded, and makes stationarity in each a condition on its costate at time 0.
    """
    return replace(
        form,
        states=form.states.extended([symbol.name() for symbol in symbols], column(symbols), lower, upper),
        initial=np.append(form.initial, np.zeros(len(symbols))),
        free_initial=np.append(form.free_initial, np.ones(len(symbols), dtype=bool)),
        rates=ca.vertcat(form.rates, ca.SX.zeros(len(symbols))),
    )


def with_substitution(form: Canonical, old: ca.SX, new: ca.SX) -> Canonical:
    """Return the form with the symbols `old` replaced in all of its expressions, those of parameters alone included."""

    def changed(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, old, new)

    form = with_expressions(form, changed)
    return replace(
        form,
        initial_from={key: changed(value) for key, value in form.initial_from.items()},
        windows_from={key: changed(value) for key, value in form.windows_from.items()},
        jumps=[
            replace(item, time=changed(item.time), share=None if item.share is None else changed(item.share))
            for item in form.jumps
        ],
    )


def with_static(form: Canonical, name: str, lower: float, upper: float, value: float) -> tuple[Canonical, ca.SX]:
    """Add a static variable. Also return its symbol."""
    symbol, statics = ca.SX.sym(name), form.statics | {len(form.parameters): (lower, upper)}
    parameters = form.parameters.extended([name], symbol)
    return replace(form, parameters=parameters, values=np.append(form.values, value), statics=statics), symbol


def with_controls(form: Canonical, symbols: Sequence[ca.SX], lower: float, upper: float) -> Canonical:
    """Add controls whose baseline is 0, and that have neither windows nor holds."""
    return replace(
        form,
        controls=form.controls.extended([symbol.name() for symbol in symbols], column(symbols), lower, upper),
        baseline=np.append(form.baseline, np.zeros(len(symbols))),
        windows=np.vstack([form.windows, np.tile([-math.inf, math.inf], (len(symbols), 1))]),
        holds=np.append(form.holds, np.zeros(len(symbols))),
    )


def with_numbers_of(template: Canonical, source: Canonical, **others: Any) -> Canonical:
    """Give a transform that was built once the numbers that its `source` has now."""
    initial = np.append(source.initial, template.initial[source.nx :])
    numbers = {"problem": source.problem, "values": source.values, "initial": initial, "phases": source.phases}
    if not source.is_free:  # or else the template may have a time of its own
        windows = np.vstack([source.windows, template.windows[source.nu :]])
        numbers |= {"start": source.start, "end": source.end, "inputs": source.inputs, "windows": windows}
    return template.with_numbers(**(numbers | others))


def embedded(form: Canonical, states: Curve, controls: Curve) -> tuple[Curve, Curve]:
    """Extend curves of the original problem by the variables that transforms have added to `form`."""
    states = states.padded(form.initial[states.width :])
    controls = controls.padded(form.baseline[controls.width :])
    if not form.slacks:
        return states, controls

    def tight(times: Array) -> Array:
        return with_tight_slacks(form, form.points(times, states(times), controls(times)))

    final = tight(states.nodes[-1:])[0]
    for name in form.slacks.keys() & form.states.index.keys():
        states.coefficients[:, 0, form.position(name)] = final[form.position(name)]
    return states, Curve.fit(np.union1d(states.nodes, controls.nodes), lambda t: tight(t)[..., form.layout.controls])


def user_times(form: Canonical, states: Curve, times: Array) -> Array:
    """Return the user's times that `times` of `form` stand for, along `states`."""
    if form.built("keeps time", lambda: ca.is_equal(form.clock, form.t)):
        return times
    return form.evaluate("clock", lambda: [form.clock], form.points(times, states(times), form.baseline))[0][..., 0]


def recovered(form: Canonical, states: Curve, curve: Curve, width: int) -> Curve:
    """Return the first `width` components of a curve of `form`, in the user's time."""
    return Curve(user_times(form, states, curve.nodes), curve.coefficients[..., :width])


def started(form: Canonical, states: Curve) -> Canonical:
    """Return the form with its free initial values as `states` has them."""
    if not form.free_initial.any():
        return form
    return form.with_numbers(initial=np.where(form.free_initial, states.coefficients[0, 0], form.initial))
