"""A model's flows as events that each move one individual."""

from __future__ import annotations

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.canonical.form import Canonical
from ocp.canonical.lowering import lowered
from ocp.errors import ModelError
from ocp.modeling.flows import Flow, at_drawn_values, flows, idle_terms, some_states
from ocp.modeling.spec import ModelSpec
from ocp.modeling.text import expression_text
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import column, dense

SAME_RATE = 1e-8  # relative
TIMES_TRIED = 40  # over the horizon: at which rates are compared
MOST_COUNTED = 500  # flows among which those that a counter counts are sought

_REMEDY = "State each flow with model.flow or model.infection."


class Reactions:
    """The events of a form.

    Attributes
    ----------
    rates : casadi.SX
    changes : sparse matrix (states, events)
    sources : array of int
        The state that each event takes from, or -1.
    prices : dict
        By event, what it adds to each of the running cost, the budgets and the effort. Most have none.
    continuous : list of int
        The states that count nobody, such as an average. They follow their equations between the events.
    """

    def __init__(self, form: Canonical) -> None:
        model, index = form.problem.model.spec.copy(), form.states.index
        times = form.start + form.horizon[1] * np.random.default_rng(0).uniform(size=TIMES_TRIED)
        continuous = _continuous(model, times)
        self.continuous = [index[name] for name in continuous]
        model.terms = [term for term in model.terms if term.target not in continuous]
        if not (found := _all_flows(model)):
            raise ModelError(f"The model has no flows that could be random events. {_REMEDY}")
        if any(term.source is None and not term.is_infection for term in model.terms):
            _require_recovered(model, found)
        counted = _counted(model, found, times)
        events = [flow for flow in found if flow not in counted]
        changes = sparse.lil_array((form.nx, len(events)))
        for number, flow in enumerate(events):
            for end, change in ((flow.source, -1), (flow.target, 1)):
                if end is not None:
                    changes[index[end], number] += change
        for counter, parts in counted.items():
            for flow in parts:
                changes[index[str(counter.target)], events.index(flow)] += 1
        _require_same_equations(model, events, changes.tocsr(), times)
        self.rates, self.changes = lowered(form, column([flow.rate for flow in events])), changes.tocsr()
        self.sources = np.array([index[flow.source] if flow.source else -1 for flow in events])
        self.prices = _prices(form, events, times)


def _all_flows(model: ModelSpec) -> list[Flow]:
    return [flow for flow in (*flows(model), *idle_terms(model)) if not flow.rate.is_zero()]


def _continuous(model: ModelSpec, times: Array) -> list[str]:
    """Return the states beside a model's compartments that exchange nobody with them, and count none of their flows."""
    compartments = {name for name, item in model.states.items() if item.lower >= 0}.difference(model.counters)
    others = {term.target for term in model.terms} - compartments
    others -= {end for term in model.terms if term.source or term.is_infection for end in (term.source, term.target)}
    if not compartments or not others - {None}:
        return []
    found = _all_flows(model)
    others -= {flow.target for flow in _counted(model, found, times)}
    for flow in found:
        if flow.certain and compartments.intersection((flow.source, flow.target)):
            others -= {flow.source, flow.target}
    return [name for name in model.states if name in others]


def _names(expression: ca.SX) -> set[str]:
    return {symbol.name() for symbol in ca.symvar(expression)}


def _require_recovered(model: ModelSpec, found: list[Flow]) -> None:
    """Refuse equations whose terms do not fall into flows in one way only."""
    rates = column([flow.rate for flow in found])
    used = _names(rates)
    first, second = at_drawn_values(model, rates, draws=1)(some_states(model, 2))[:, 0]
    is_stated = {(term.source, term.target) for term in model.terms if term.source or term.is_infection}
    for number, flow in enumerate(found):
        if (flow.source, flow.target) in is_stated:
            continue
        reason, drivers = "", _names(flow.rate) & model.states.keys()
        if min(first[number], second[number]) < 0:
            reason = "can be negative"
        elif flow.source and flow.source not in drivers:
            reason = f"does not stop when {flow.source!r} is empty"
        elif (
            not (flow.source and flow.target)
            and drivers == {flow.source or flow.target}
            and _is_net_rate(flow.rate, model)
        ):
            reason = "may be the balance of births and deaths"
        elif not flow.certain or used.intersection(flow.rivals):
            reason = f"may or may not be what {flow.source!r} loses"
        elif flow.source is None and flow.target in used and len(drivers) > 1:
            is_like = np.isclose(first * second[number], second * first[number], rtol=SAME_RATE, atol=0)
            if losers := [found[k].source for k in np.flatnonzero(is_like) if found[k].source and not found[k].target]:
                reason = f"is not what {losers[0]!r} loses, though they go together"
        if reason:
            raise ModelError(
                f"The flows cannot be recovered from the equations: the term {expression_text(flow.rate)} of "
                f"{flow.target or flow.source!r} {reason}. {_REMEDY}"
            )


def _is_net_rate(rate: ca.SX, model: ModelSpec) -> bool:
    """Tell whether a product has a factor such as ``births - deaths``, which may stand for two kinds of event."""
    if rate.op() in (ca.OP_MUL, ca.OP_NEG):
        return any(_is_net_rate(rate.dep(place), model) for place in range(rate.n_dep()))
    is_difference = rate.is_op(ca.OP_SUB) and not (rate.dep(0).is_constant() or rate.dep(1).is_constant())
    return is_difference and _names(rate).isdisjoint(model.states)


def _require_same_equations(model: ModelSpec, events: list[Flow], changes: sparse.csr_array, times: Array) -> None:
    """Refuse events that do not add up to the equations at all times."""
    stated = model.expand(column(list(model.rates().values())))
    evaluate = at_drawn_values(model, ca.vertcat(stated, *(flow.rate for flow in events)), times=times)
    wanted, rates = np.split(evaluate(some_states(model, 1))[0].T, [len(model.states)])
    misses = np.abs(changes @ rates - wanted) > SAME_RATE * (abs(changes) @ np.abs(rates) + np.abs(wanted))
    for place in np.flatnonzero(misses.any(axis=1))[:1]:
        name = list(model.states)[place]
        raise ModelError(f"The flows of {name!r} cannot be recovered from the equations at all times. {_REMEDY}")


def _counted(model: ModelSpec, found: list[Flow], times: Array) -> dict[Flow, list[Flow]]:
    """Return the gains of states that only count, each with the flows that it is the sum of. They are no events."""
    used = _names(column([flow.rate for flow in found]))
    counters = [flow for flow in found if flow.source is None and flow.target not in used]
    others = [flow for flow in found if flow not in counters]
    sums = _summands(model, others, [flow.rate for flow in counters], times)
    return {flow: [others[place] for place in own] for flow, own in zip(counters, sums, strict=True) if own}


def _summands(model: ModelSpec, found: list[Flow], expressions: list[ca.SX], times: Array) -> list[list[int]]:
    """Return for each expression the places of the flows whose rates add up to it, if any do."""
    if not expressions or not 0 < len(found) <= MOST_COUNTED:
        return [[] for _ in expressions]
    from scipy.optimize import nnls

    evaluate = at_drawn_values(model, column([*(flow.rate for flow in found), *expressions]), times=times)
    values = finite(np.vstack(list(evaluate(some_states(model, 4 * len(found) // len(times) + 3)))))
    rates, wanted = np.hsplit(values / np.abs(values).max(axis=1, keepdims=True).clip(1e-300), [len(found)])
    chosen = [nnls(rates, own)[0].round() == 1 for own in wanted.T]
    return [
        np.flatnonzero(parts).tolist() if np.allclose(rates @ parts, own, rtol=SAME_RATE, atol=0) else []
        for parts, own in zip(chosen, wanted.T, strict=True)
    ]


def _is_weighted_state(integrand: ca.SX, model: ModelSpec) -> bool:
    """Tell whether an integrand is only a number times a state, which may equal a flow's rate by chance."""
    names = _names(integrand)
    is_rate = not integrand.is_symbolic() and any(ca.is_equal(integrand, term.rate) for term in model.terms)
    return (
        len(names) == 1
        and names <= model.states.keys()
        and ca.is_linear(integrand, ca.symvar(integrand)[0])
        and not is_rate
    )


def _prices(form: Canonical, events: list[Flow], times: Array) -> dict[int, ca.SX]:
    """Return the factors of named flows in the integrands that are linear in them, and 1 in a plain sum of flows."""
    model, spec = form.problem.model.spec, form.problem.spec
    stated = [term for term in model.terms if (term.source or term.is_infection) and not term.rate.is_zero()]
    named = {
        number: term.rate
        for number, (term, event) in enumerate(zip(stated, events, strict=False))
        if term.rate.is_symbolic() and term.rate.name() in model.quantities and term.source == event.source
    }
    budgets = [spec.constraints[row.name].expression for row in form.integral]
    integrands = column([spec.sign * spec.running + spec.effort, *budgets, spec.effort])
    definitions = [item for item in model.quantities.values() if not item.is_flow]
    symbols, meanings = column([item.symbol for item in definitions]), column([item.expression for item in definitions])
    while definitions and ca.depends_on(integrands, symbols):
        integrands = ca.substitute(integrands, symbols, meanings)
    everything, prices = column(list(named.values())), dict[int, ca.SX]()
    for number, symbol in named.items():
        factors = dense(ca.jacobian(integrands, symbol)).nonzeros()
        linear = column([0 if ca.depends_on(factor, everything) else factor for factor in factors])
        if not linear.is_zero():
            prices[number] = lowered(form, linear)
    rows = dense(integrands).nonzeros()
    unnamed = [
        place
        for place, row in enumerate(rows)
        if not (row.is_constant() or ca.depends_on(row, everything) or _is_weighted_state(row, model))
    ]
    for place, parts in zip(
        unnamed, _summands(model, events, [model.expand(rows[k]) for k in unnamed], times), strict=True
    ):
        for number in parts:
            prices.setdefault(number, dense(ca.SX.zeros(len(rows))))[place] = 1
    return prices
