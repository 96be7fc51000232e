"""What a strategy can use or leave out: controls, campaigns and other decided interventions."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import casadi as ca

from ocp.io.names import split_name
from ocp.modeling.decided_times import decided_in, running_expressions
from ocp.modeling.problem import Problem
from ocp.numerics.graphs import fold

_PRODUCTS = (ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_IF_ELSE_ZERO, ca.OP_AND, ca.OP_OR, ca.OP_NOT)


@dataclass(frozen=True)
class Measure:
    """The elements of a control, or else none; the values that are decided for it; and the places of its pulses."""

    controls: tuple[str, ...] = ()
    decided: tuple[str, ...] = ()
    pulses: tuple[int, ...] = ()


def measures(problem: Problem) -> dict[str, Measure]:
    """Return the measures by name: the controls, the campaigns, and the other decided interventions.

    Decided values that serve one purpose are one measure, named after the first: those in one pulse, in pulses with one
    name, or in one product of conditions on time. Those in a control's window belong to that control.
    """
    model, spec = problem.model.spec, problem.spec
    free = [name for name in spec.decided if name not in spec.periodic]
    found: dict[str, Measure] = {}
    for name, elements in model.by_group(model.controls).items():
        found[name] = Measure(tuple(elements), tuple(decided_in(spec, model.controls[elements[0]].window or ())))
    for counter in model.counters:
        places = tuple(place for place, pulse in enumerate(model.pulses) if counter in pulse.changes)
        name = counter.removesuffix("_doses")
        if f"{name}_coverage_1" in model.names:  # as `Campaign` names them
            found[name] = Measure((), tuple(_of_pulses(problem, places)), places)
    taken = {name for item in found.values() for name in item.decided}
    in_campaigns = {place for item in found.values() for place in item.pulses}
    for names in _merged([set(together) - taken for together in _together(problem)]):
        if decided := tuple(name for name in free if name in names):
            places = tuple(
                place
                for place in range(len(model.pulses))
                if place not in in_campaigns and names.intersection(_of_pulses(problem, [place]))
            )
            found[split_name(decided[0])[0]] = Measure((), decided, places)
    return found


def using(problem: Problem, all_measures: Collection[Measure], used: Measure) -> Problem:
    """Return a copy of a problem in which all that is not `used` is off.

    A control then stays at its baseline, a pulse does not happen, and any other decided value is as it was stated.
    """
    twin = copy.copy(problem)
    model, spec = twin.model.spec, twin.spec
    for name in model.controls.keys() - set(used.controls):
        control = model.controls[name]
        model.controls[name] = replace(control, lower=control.baseline, upper=control.baseline)
        spec.restrictions.pop(name, None)
    for name in {name for item in all_measures for name in item.decided} - set(used.decided):
        del spec.decided[name]
    unused = {place for item in all_measures for place in item.pulses} - set(used.pulses)
    model.pulses[:] = [pulse for place, pulse in enumerate(model.pulses) if place not in unused]
    return twin


def _of_pulses(problem: Problem, places: Collection[int]) -> list[str]:
    pulses = [problem.model.spec.pulses[place] for place in places]
    return decided_in(problem.spec, [part for pulse in pulses for part in (pulse.time, pulse.share)])


def _together(problem: Problem) -> Iterator[Collection[str]]:
    """Yield sets of decided values that serve one purpose."""
    model, spec = problem.model.spec, problem.spec
    yield from model.by_group(spec.decided).values()
    for place in range(len(model.pulses)):
        yield _of_pulses(problem, [place])
    for counter in model.counters:
        yield _of_pulses(problem, [place for place, pulse in enumerate(model.pulses) if counter in pulse.changes])
    products: list[set[str]] = []

    def factors(node: ca.SX, operands: list[tuple[set[str], bool]]) -> tuple[set[str], bool]:
        """Return the decided values among a node's factors, and whether one factor is a condition on decided times."""
        if node.op() in (ca.OP_LT, ca.OP_LE) and ca.depends_on(node, model.t):
            names, timed = set(decided_in(spec, [node])), True
        elif node.op() in _PRODUCTS:
            names, timed = set().union(*(own for own, _ in operands)), any(flag for _, flag in operands)
        else:
            names, timed = set(decided_in(spec, [node]) if node.is_symbolic() else ()), False
        if timed:
            products.append(names)
        return names, timed

    if spec.decided:
        fold(running_expressions(model, spec), factors)
    yield from products


def _merged(sets: list[set[str]]) -> list[set[str]]:
    """Join the sets that have a member in common, and keep the order in which each first appears."""
    merged: list[set[str]] = []
    for item in filter(None, sets):
        overlapping = [other for other in merged if other & item]
        if not overlapping:
            merged.append(set(item))
            continue
        overlapping[0].update(item, *overlapping[1:])
        merged = [other for other in merged if not any(other is later for later in overlapping[1:])]
    return merged
