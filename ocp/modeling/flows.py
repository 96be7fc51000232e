"""Recover the flows of a model that was typed as equations.

Papers print equations, in which a flow is a term that one state loses and another gains. Each equation is multiplied
out, and the terms are sorted by how they depend on the states. Among like terms, a gain is a flow from a state whose
loss covers it, whatever the parameters' values. Any other gain is made from nothing, as bacteria and case counts are.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.modeling.spec import ModelSpec, Term
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import Batch, column
from ocp.numerics.graphs import fold, reapplied

_DRAWS, _SPREAD = 12, 1e-3  # parameter values at which a loss must cover a gain; each down to this share of its own
_MOST_TERMS = 20_000  # in one product, beyond which it is not multiplied out
_SAME = 1e-9
_VANISHING = 1e-12  # the factor by which a rate is taken towards zero
_MOST_RIVALS = 8  # gains among like terms, up to which each is also tried last


@dataclass(frozen=True, eq=False)
class Flow(Term):
    """A term with its quantities written out.

    A recovered one is `certain` unless it may only happen to fit a loss. `rivals` are the states whose gain would fit
    that loss in its place.
    """

    certain: bool = True
    rivals: tuple[str, ...] = ()


@dataclass(eq=False)
class _Part:
    """One term of one state's equation. `amounts` are its values at one state, for each draw of the parameters."""

    state: str
    expression: ca.SX
    amounts: Array

    def covers(self, other: _Part) -> bool:
        """Tell whether this is at least the `other`, at each draw."""
        return bool((other.amounts <= self.amounts + _SAME * np.abs(other.amounts)).all())

    def less(self, other: _Part) -> _Part:
        """Return this with the `other` taken off."""
        return _Part(self.state, self.expression - other.expression, self.amounts - other.amounts)


def flows(model: ModelSpec) -> list[Flow]:
    """Return the stated flows, and those that are recovered from terms stated with `Model.ode`."""
    rates = model.expand(column([term.rate for term in model.terms])).nonzeros()
    stated = [
        Flow(term.source, term.target, rate, term.is_infection) for term, rate in zip(model.terms, rates, strict=True)
    ]
    loose = [flow for flow in stated if flow.source is None and not flow.is_infection]
    if not loose:
        return stated
    used = {symbol.name() for symbol in ca.symvar(column(rates))}
    point = _some_point(model)
    recovered = [flow for parts in _like_terms(model, loose) for flow in _matched(parts, used, point)]
    return [flow for flow in stated if flow not in loose] + _merged(model, recovered)


def idle_terms(model: ModelSpec) -> list[Flow]:
    """Return as gains the terms that `flows` leaves out, since they vanish where it looks: such as later imports."""
    loose = [term for term in model.terms if term.source is None and not term.is_infection]
    expanded = _multiplied_out(model, model.expand(column([term.rate for term in loose]))) if loose else []
    terms = [Flow(None, term.target, item) for term, items in zip(loose, expanded, strict=True) for item in items]
    if not terms:
        return []
    here = at_drawn_values(model, column([term.rate for term in terms]))(some_states(model, 2))[0, 0]
    return [term for term, value in zip(terms, here, strict=True) if not value]


def _multiplied_out(model: ModelSpec, expressions: ca.SX) -> list[list[ca.SX]]:
    """Return each expression as a list of terms. Sums of parameters alone, and denominators, stay whole."""

    def terms(node: ca.SX, operands: list[tuple[list[ca.SX], bool]]) -> tuple[list[ca.SX], bool]:
        varies = node.name() in model.states if node.is_symbolic() else any(flag for _, flag in operands)
        operation, lists = node.op(), [items for items, _ in operands]
        if varies and operation in (ca.OP_ADD, ca.OP_SUB):
            return lists[0] + [item if operation == ca.OP_ADD else -item for item in lists[1]], True
        if varies and operation in (ca.OP_NEG, ca.OP_TWICE):
            return [reapplied(node, [item]) for item in lists[0]], True
        if varies and operation == ca.OP_DIV:
            return [item / node.dep(1) for item in lists[0]], True
        if varies and operation == ca.OP_MUL and len(lists[0]) * len(lists[1]) <= _MOST_TERMS:
            return [first * second for first in lists[0] for second in lists[1]], True
        return [node], varies

    return [items for items, _ in fold(expressions, terms)]


def _typical(model: ModelSpec, name: str) -> float:
    """Return a value other than 0 for a parameter, a control, an input or time."""
    if name in model.parameters:
        return model.parameters[name].value or 0.1
    if name in model.controls:
        control = model.controls[name]
        return float(np.mean(np.clip([control.lower, control.upper], control.baseline - 1, control.baseline + 1)))
    return float(model.inputs[name].values.mean()) if name in model.inputs else 1.0


def _drawn_values(model: ModelSpec, draws: int) -> tuple[list[str], ca.SX, Array]:
    """Return the names and symbols of all but the states, and draws of their values, the first near the stated ones."""
    names = dict.fromkeys([*model.parameters, *model.controls, *model.inputs])
    # A large matrix is far quicker to take whole than an entry at a time.
    groups = [group for group in model.groups.values() if all(element in names for element in group.elements)]
    grouped = dict.fromkeys(element for group in groups for element in group.elements)
    single = [name for name in names if name not in grouped]
    symbols = [*(ca.vec(group.symbol.nz[:]) for group in groups), *(model.symbols[name] for name in single), model.t]
    ordered = [*grouped, *single, model.t.name()]
    exponents = np.random.default_rng(0).uniform(size=(draws, len(ordered)))
    exponents[0] *= 0.01
    return ordered, column(symbols), np.array([_typical(model, name) for name in ordered]) * _SPREAD**exponents


def at_drawn_values(
    model: ModelSpec, expressions: ca.SX, draws: int = _DRAWS, times: Array | None = None
) -> Callable[[Array], Array]:
    """Return a function from states (cases, states) to values (cases, draws of everything else, expressions).

    With `times`, there is a draw at each of them.
    """
    _, others, values = _drawn_values(model, draws if times is None else len(times))
    if times is not None:
        values[:, -1] = times
    batch = Batch([column([item.symbol for item in model.states.values()])], others, [expressions])

    def evaluate(states: Array) -> Array:
        return finite(np.stack([batch(states, draw)[0] for draw in values], axis=1))

    return evaluate


@dataclass(frozen=True)
class _Point:
    """A value for each state, and for each other symbol."""

    states: dict[str, float]
    others: dict[str, float]

    def constants(self, expression: ca.SX) -> set[str]:
        """Return the names in an expression that are not states."""
        return {symbol.name() for symbol in ca.symvar(expression)} - self.states.keys()

    def value(self, expression: ca.SX, factors: Mapping[str, float]) -> float:
        """Evaluate an expression, with some symbols multiplied by `factors`."""
        symbols = ca.symvar(expression)
        names = [symbol.name() for symbol in symbols]
        numbers = [self.states[name] if name in self.states else self.others[name] for name in names]
        scaled = [number * factors.get(name, 1) for name, number in zip(names, numbers, strict=True)]
        return float(ca.Function("term", [column(symbols)], [expression])(scaled))


def _some_point(model: ModelSpec) -> _Point:
    names, _, values = _drawn_values(model, 1)
    states = dict(zip(model.states, some_states(model, 1)[0].tolist(), strict=True))
    return _Point(states, dict(zip(names, values[0].tolist(), strict=True)))


def some_states(model: ModelSpec, count: int) -> Array:
    """Return seeded states, a row each, in which every class is of a like size."""
    size = np.mean([abs(item.value) for item in model.states.values()]) or 1.0
    return size * np.random.default_rng(1).uniform(0.2, 1, (count, len(model.states)))


def _like_terms(model: ModelSpec, loose: list[Flow]) -> list[list[_Part]]:
    """Sort the terms into groups that are multiples of one another as functions of the states."""
    expanded = _multiplied_out(model, column([flow.rate for flow in loose]))
    owners = [str(flow.target) for flow, items in zip(loose, expanded, strict=True) for _ in items]
    terms = [item for items in expanded for item in items]
    here, there = at_drawn_values(model, column(terms))(some_states(model, 2))
    groups = defaultdict(list)
    for index in np.flatnonzero(here[0]):
        groups[f"{there[0, index] / here[0, index]:.9e}"].append(_Part(owners[index], terms[index], here[:, index]))
    for parts in groups.values():  # values at which a difference such as b - d turns negative are not the model's
        keep_signs = np.all([part.amounts * part.amounts[0] >= 0 for part in parts], axis=0)
        for part in parts:
            part.amounts = part.amounts * keep_signs
    return list(groups.values())


def _matched(parts: list[_Part], used: set[str], point: _Point) -> list[Flow]:
    """Pair the gains among like terms with losses, in the order that accounts for most of the losses.

    A state that nothing depends on may only count, so in a tie it comes last.
    """
    losses: dict[str, _Part] = {}
    for part in (part for part in parts if part.amounts[0] < 0):
        total = losses.get(part.state, _Part(part.state, ca.SX(0), np.zeros(_DRAWS)))
        losses[part.state] = total.less(part)
    symbols = {symbol.name() for symbol in ca.symvar(parts[0].expression)}
    gains = sorted((part for part in parts if part.amounts[0] > 0), key=lambda part: -part.amounts[0])
    sources = {
        gain: [name for name, loss in losses.items() if name in symbols and _can_come_from(gain, loss, point)]
        for gain in gains
    }
    fitting = sorted((gain for gain in gains if sources[gain]), key=lambda gain: gain.state not in used)
    orders = [fitting, [gain for gain in gains if sources[gain]]]
    if len(fitting) <= _MOST_RIVALS:
        orders += [[*(gain for gain in fitting if gain is not last), last] for last in fitting]
    noise = _SAME * abs(parts[0].amounts[0])
    pairings = [_paired(order, losses, sources) for order in orders]
    leftovers = np.array([sum(loss.amounts[0] for loss in left.values()) for _, left in pairings])
    pairs, left = pairings[np.argmax(leftovers <= leftovers.min() + noise)]
    left = {name: loss for name, loss in left.items() if np.abs(loss.amounts).max() > noise}

    unpaired = [gain for gain in gains if gain not in pairs]
    found = [Flow(None, gain.state, gain.expression) for gain in unpaired]
    for gain, source in pairs.items():
        certain = source not in left or _is_whole_term(gain, left[source], point)
        rivals = tuple(other.state for other in unpaired if source in sources[other])
        found.append(Flow(source, gain.state, gain.expression, certain=certain, rivals=rivals))
    return found + [Flow(name, None, loss.expression) for name, loss in left.items()]


def _can_come_from(gain: _Part, loss: _Part, point: _Point) -> bool:
    """Tell whether a loss covers a gain, even when the rates that only the loss has are next to nothing.

    So shedding at a rate of its own is no part of recovery, however small it is.
    """
    if loss.state == gain.state or not loss.covers(gain):
        return False
    own = point.constants(loss.expression) - point.constants(gain.expression)
    if not own:
        return True
    whole, factors = point.value(loss.expression, {}), {}
    for name in own:
        is_duration = point.value(loss.expression, {name: _VANISHING}) > whole / math.sqrt(_VANISHING)
        factors[name] = 1 / _VANISHING if is_duration else _VANISHING
    return point.value(gain.expression, {}) <= (1 + _SAME) * point.value(loss.expression, factors)


def _is_whole_term(gain: _Part, left: _Part, point: _Point) -> bool:
    """Tell whether a gain has named rates, on which what is `left` of its loss does not depend."""
    halved = dict.fromkeys(point.constants(gain.expression), 0.5)
    change = point.value(left.expression, halved) - point.value(left.expression, {})
    return bool(halved) and abs(change) <= _SAME * point.value(gain.expression, {})


def _paired(
    gains: list[_Part], losses: dict[str, _Part], sources: dict[_Part, list[str]]
) -> tuple[dict[_Part, str], dict[str, _Part]]:
    """Give each gain in turn the smallest loss that still covers it. Return their sources, and the losses left."""
    pairs, left = {}, dict(losses)
    for gain in gains:
        if covering := [left[name] for name in sources[gain] if left[name].covers(gain)]:
            loss = min(covering, key=lambda loss: loss.amounts[0])
            pairs[gain], left[loss.state] = loss.state, loss.less(gain)
    return pairs, left


def _merged(model: ModelSpec, found: list[Flow]) -> list[Flow]:
    """Add up the flows between the same two states, keeping those that depend on their source alone apart."""
    groups = defaultdict(list)
    for flow in found:
        others = {symbol.name() for symbol in ca.symvar(flow.rate)} & model.states.keys() - {flow.source}
        groups[flow.source, flow.target, others <= {flow.target} if flow.source is None else not others].append(flow)
    return [
        Flow(
            source,
            target,
            ca.sum1(column([flow.rate for flow in group])),
            certain=all(flow.certain for flow in group),
            rivals=tuple(name for flow in group for name in flow.rivals),
        )
        for (source, target, _), group in groups.items()
    ]
