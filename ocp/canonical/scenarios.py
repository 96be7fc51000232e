"""Copies of a form's states, one for each scenario, that share its controls and its decided values."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical, Maximum, PointTerm, Row, Variables
from ocp.canonical.lowering import INITIAL, first_state, with_values
from ocp.canonical.transforms import with_static, with_substitution
from ocp.errors import ModelError
from ocp.modeling.problem import changed, without_scenarios
from ocp.modeling.spec import Scenarios
from ocp.numerics.batch import column


def copy_name(name: str, scenario: int) -> str:
    """Return the name of a state's or a static variable's copy. The first scenario keeps the plain names."""
    return f"{name} in scenario {scenario + 1}" if scenario else name


def scenario_forms(form: Canonical) -> list[Canonical]:
    """Return the form of each scenario alone, or else the form itself."""
    if (scenarios := form.problem.spec.scenarios) is None:
        return [form]
    problem = without_scenarios(form.problem)
    return [with_values(form.with_numbers(problem=problem), sample) for sample in scenarios.samples]


def stacked(form: Canonical) -> Canonical:
    """Return one form for all scenarios, whose objective is their risk measure.

    Each has its own peak, and its own initial values where those are periodic. Sampled parameters become numbers.
    """
    if (scenarios := form.problem.spec.scenarios) is None:
        return form
    spec, names = form.problem.spec, form.parameters.names
    periodic = {INITIAL + name for name in spec.periodic if name not in spec.decided}
    own = [position for position in form.decided if position in form.maxima or names[position] in periodic]
    sampled = [name for name in scenarios.names if name in form.parameters.index]
    old = ca.vertcat(form.x, form.p[own, 0], form.p[[form.parameters.index[name] for name in sampled], 0])
    if any(ca.depends_on(time, old) for time in form.windows_from.values()):
        raise ModelError("A control's window depends on a value that differs between the scenarios of one policy.")
    whole, copies = form, []
    maxima: dict[int, Maximum] = {}
    for number, sample in enumerate(scenarios.samples):
        problem, states, places = changed(form.problem, sample), ca.SX.sym("x", form.nx), []
        values = problem.model.values
        for position in own:
            places.append(len(whole.parameters) if number else position)
            if number:
                name = copy_name(names[position], number)
                whole = with_static(whole, name, *form.statics[position], form.values[position])[0]
        new = ca.vertcat(states, whole.p[places, 0], column([values[name] for name in sampled]))
        twin = with_substitution(form, old, new)
        maxima |= {place: twin.maxima[first] for first, place in zip(own, places, strict=True) if first in twin.maxima}
        given = {index for index, name in enumerate(form.states.names) if name in sample and name not in spec.periodic}
        copies.append(
            replace(
                twin,
                states=replace(form.states, names=[copy_name(n, number) for n in form.states.names], symbols=states),
                initial=first_state(problem),
                initial_from={index: value for index, value in twin.initial_from.items() if index not in given},
            )
        )
    return _with_risk(_joined(replace(whole, maxima=maxima), copies, scenarios), copies, scenarios)


def _joined(form: Canonical, copies: list[Canonical], scenarios: Scenarios) -> Canonical:
    """Put the copies side by side, with the mean of their costs."""
    count, weights, firsts = len(copies), ca.DM(scenarios.weights), range(0, len(copies) * form.nx, form.nx)
    states = ca.vertcat(*(item.x for item in copies))

    def mean(costs: list[ca.SX]) -> ca.SX:
        return ca.dot(ca.SX(weights), column(costs))

    def distinct(groups: list[list[Row]]) -> list[Row]:
        """Keep one copy of a row that is the same in every scenario, such as a budget on the controls."""
        rows = []
        for versions in zip(*groups, strict=True):
            parts = [column([getattr(row, key) for row in versions]) for key in ("expression", "offset")]
            same = not ca.depends_on(ca.vertcat(*parts), states) and all(
                len(set(map(str, p.nonzeros()))) == 1 for p in parts
            )
            for first, row in zip(firsts, versions[:1] if same else versions, strict=False):
                if not _always_holds(row):
                    rows.append(row if row.state is None else replace(row, state=first + row.state))
        return rows

    return replace(
        form,
        states=Variables(
            [name for item in copies for name in item.states.names],
            states,
            np.tile(form.states.lower, count),
            np.tile(form.states.upper, count),
        ),
        initial=np.concatenate([item.initial for item in copies]),
        initial_from={
            k + index: value
            for k, item in zip(firsts, copies, strict=True)
            for index, value in item.initial_from.items()
        },
        free_initial=np.tile(form.free_initial, count),
        rates=ca.vertcat(*(item.rates for item in copies)),
        running_cost=mean([item.running_cost for item in copies]),
        effort=mean([item.effort for item in copies]),
        final_effort=mean([item.final_effort for item in copies]),
        path=distinct([item.path for item in copies]),
        integral=distinct([item.integral for item in copies]),
        terminal=PointTerm(
            mean([item.terminal.cost for item in copies]), distinct([item.terminal.rows for item in copies])
        ),
        jumps=[
            replace(jump, states=[first + index for index in jump.states])
            for first, item in zip(firsts, copies, strict=True)
            for jump in item.jumps
        ],
    )


def _always_holds(row: Row) -> bool:
    value = row.expression - row.offset
    return bool(value.is_constant() and row.lower <= float(value) <= row.upper)


def _with_risk(form: Canonical, copies: list[Canonical], scenarios: Scenarios) -> Canonical:
    """Replace the mean by the worst case, or by CVaR as a linear programme (Rockafellar and Uryasev 2000).

    Each scenario's cost so far becomes a state.
    """
    counted = [(item, weight) for item, weight in zip(copies, scenarios.weights, strict=True) if weight > 0]
    if scenarios.level == 0 or len(counted) == 1:
        return form
    so_far = ca.SX.sym("cost", len(counted))
    totals = so_far + column([item.terminal.cost for item, _ in counted])
    tail = 1 - scenarios.level
    maxima = {len(form.parameters): Maximum(totals, False, tuple(weight for _, weight in counted), tail)}
    form, cost = with_static(form, " value at risk", -math.inf, math.inf, 1.0)
    rows, threshold = [], cost
    for number, (total, (_, weight)) in enumerate(zip(totals.nonzeros(), counted, strict=True)):
        bound = threshold
        if tail > min(weight for _, weight in counted):  # otherwise the tail lies within the worst scenario
            maxima[len(form.parameters)] = Maximum(ca.vertcat(total, threshold), over_time=False)
            form, bound = with_static(form, copy_name(" cost or value at risk", number), -math.inf, math.inf, 1.0)
            rows.append(Row(" risk", threshold, bound, -math.inf, 0.0))
            cost = cost + weight / tail * (bound - threshold)
        rows.append(Row(" risk", total, bound, -math.inf, 0.0))
    return replace(
        form,
        states=form.states.extended([copy_name(" cost so far", k) for k in range(len(counted))], so_far),
        initial=np.append(form.initial, np.zeros(len(counted))),
        free_initial=np.append(form.free_initial, np.zeros(len(counted), dtype=bool)),
        rates=ca.vertcat(form.rates, *(item.running_cost for item, _ in counted)),
        running_cost=ca.SX(0),
        maxima=form.maxima | maxima,
        terminal=PointTerm(cost, form.terminal.rows + rows),
    )
