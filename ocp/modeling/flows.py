"""Recover the flows of a model that was typed as equations.

Papers print equations, in which a flow is a term that one state loses and another gains. Each equation is multiplied
out, and the terms are sorted by how they depend on the states. Among like terms, a gain is a flow from a state whose
loss covers it, whatever the parameters' values. Any other gain is made from nothing, as bacteria and case counts are.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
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


@dataclass(frozen=True, eq=False)
class Flow(Term):
    """A term with its quantities written out. A recovered one is `certain` unless it only happens to fit a loss."""

    certain: bool = True


@dataclass(eq=False)
class _Part:
    """One term of one state's equation. `amounts` are its values at one state, for each draw of the parameters."""

    state: str
    expression: ca.SX
    amounts: Array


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
    recovered = [flow for parts in _like_terms(model, loose) for flow in _matched(parts, used)]
    return [flow for flow in stated if flow not in loose] + _merged(model, recovered)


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


def at_drawn_values(model: ModelSpec, expressions: ca.SX, draws: int = _DRAWS) -> Callable[[Array], Array]:
    """Return a function from states (cases, states) to values (cases, draws of everything else, expressions)."""
    random, symbols = np.random.default_rng(0), [item.symbol for item in model.states.values()]
    others = [symbol for symbol in ca.symvar(expressions) if symbol.name() not in model.states]

    def typical(name: str) -> float:
        if name in model.controls:
            control = model.controls[name]
            return float(np.mean(np.clip([control.lower, control.upper], control.baseline - 1, control.baseline + 1)))
        if name in model.inputs:
            return float(model.inputs[name].values.mean())
        return (model.parameters[name].value or 0.1) if name in model.parameters else 1.0

    # The first draw is near the stated values, so that it shows each term's sign.
    shares = _SPREAD ** (random.uniform(size=(_DRAWS, len(others))) * np.append(0.01, np.ones(_DRAWS - 1))[:, None])
    values = np.array([typical(symbol.name()) for symbol in others]) * shares[:draws]
    batch = Batch([column(symbols)], column(others), [expressions])

    def evaluate(states: Array) -> Array:
        return finite(np.stack([batch(states, draw)[0] for draw in values], axis=1))

    return evaluate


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
    return list(groups.values())


def _matched(parts: list[_Part], used: set[str]) -> list[Flow]:
    """Pair the gains among like terms with losses, in the order that accounts for most of the losses.

    A state that nothing depends on may only count, so in a tie it comes last.
    """
    gains = sorted((part for part in parts if part.amounts[0] > 0), key=lambda part: -part.amounts[0])
    orders = (sorted(gains, key=lambda part: part.state not in used), gains)
    (first, left_first), (second, left_second) = (_paired(order, parts) for order in orders)
    return second if left_second < left_first - _SAME * abs(parts[0].amounts[0]) else first


def _paired(gains: list[_Part], parts: list[_Part]) -> tuple[list[Flow], float]:
    """Give each gain in turn the smallest loss that covers it. Return the flows, and the loss that is left over."""
    symbols = {symbol.name() for symbol in ca.symvar(parts[0].expression)}
    losses: dict[str, _Part] = {}
    for part in (part for part in parts if part.amounts[0] < 0):
        total = losses.setdefault(part.state, _Part(part.state, ca.SX(0), np.zeros(_DRAWS)))
        total.expression, total.amounts = total.expression - part.expression, total.amounts - part.amounts
    found, pairs = [], []
    for gain in gains:
        slop = _SAME * np.abs(gain.amounts)
        covering = [
            loss
            for loss in losses.values()
            if loss.state != gain.state and loss.state in symbols and (gain.amounts <= loss.amounts + slop).all()
        ]
        if not covering:
            found.append(Flow(None, gain.state, gain.expression))
            continue
        loss = min(covering, key=lambda loss: loss.amounts[0])
        loss.expression, loss.amounts = loss.expression - gain.expression, loss.amounts - gain.amounts
        pairs.append((loss, gain))
    left = [name for name, loss in losses.items() if np.abs(loss.amounts).max() > _SAME * abs(parts[0].amounts[0])]
    for loss, gain in pairs:
        certain = loss.state not in left or np.ptp(gain.amounts) > _SAME * gain.amounts[0]
        found.append(Flow(loss.state, gain.state, gain.expression, certain=bool(certain)))
    found += [Flow(name, None, losses[name].expression) for name in left]
    return found, sum(losses[name].amounts[0] for name in left)


def _merged(model: ModelSpec, found: list[Flow]) -> list[Flow]:
    """Add up the flows between the same two states, keeping those that depend on their source alone apart."""
    groups = defaultdict(list)
    for flow in found:
        others = {symbol.name() for symbol in ca.symvar(flow.rate)} & model.states.keys() - {flow.source}
        groups[flow.source, flow.target, others <= {flow.target} if flow.source is None else not others].append(flow)
    return [
        Flow(
            source, target, ca.sum1(column([flow.rate for flow in group])), certain=all(flow.certain for flow in group)
        )
        for (source, target, _), group in groups.items()
    ]
