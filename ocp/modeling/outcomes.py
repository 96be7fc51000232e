"""The outcomes of a problem: those that were named, or else those that its statement shows to matter."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from ocp.errors import ModelError, unknown_name
from ocp.io.names import split_name
from ocp.modeling import checks
from ocp.modeling.flows import Flow
from ocp.modeling.spec import Constraint, Description, ModelSpec, Outcome, ProblemSpec
from ocp.modeling.transmission import transmission
from ocp.numerics.batch import column
from ocp.numerics.graphs import walk

# The columns that the tables of ocp's studies have of their own.
RESERVED = {
    *("objective", "effort", "peak", "breached", "worst_breach", "status", "reason", "error_estimate", "R0"),
    *("run", "extinct", "extinction_time", "controls", "averted", "acer", "icer", "dominated", "dominance", "solution"),
}
MEASURING = " outcome "  # and then its name: a constraint that only measures. A user's name cannot start with a space

_ROW_KINDS = {"total": "integral", "peak": "path", "final": "terminal"}


def stated_outcome(
    model: ModelSpec, spec: ProblemSpec, name: str, given: Mapping[str, Any], label: str | None, unit: str | None
) -> Outcome:
    """Check the arguments of `Problem.outcome`. Of the kinds that are `given`, one has an expression."""
    what = f"The outcome {checks.new_name(name, spec.outcomes)!r}"
    if name in RESERVED or (name in model.names and model.elements(name)[0] in model.parameters):
        other = "a column of the tables" if name in RESERVED else "a parameter, which can be a column of the tables"
        raise ModelError(f"{what} would clash with {other}. Give it another name, and this one as its label.")
    if len(kinds := [kind for kind, value in given.items() if value is not None]) != 1:
        raise ModelError(f"{what} needs exactly one of total=, peak= and final=.")
    if isinstance(value := given[kinds[0]], str):
        value = column([model.symbols[item] for item in checks.names_of(value, model, model.symbols, "name")])
    expression = ca.sum1(checks.expressions(value, model, what))
    if kinds == ["final"]:
        allowed = model.symbols.keys() - model.controls.keys()
        checks.depends_only_on(expression, model, allowed, what, "a control has no effect at the final instant")
    return Outcome(kinds[0], expression, name if label is None else str(label), "" if unit is None else str(unit))


def outcomes_of(model: ModelSpec, spec: ProblemSpec) -> dict[str, Outcome]:
    """Return the named outcomes or, if there are none, the inferred ones."""
    if spec.outcomes:
        return spec.outcomes
    found: dict[str, Outcome] = {}
    stated = set()
    for name, item in (*_in_objective(model, spec), *_infections(model), *_peaks(model, spec), *delivered(model, spec)):
        if (meaning := (item.kind, str(model.expand(item.expression)))) not in stated:
            while name in found or name in RESERVED or name in model.parameters or name in model.states:
                name = f"{item.kind}_{name}"
            found[name] = item
            stated.add(meaning)
    return found


def chosen_outcome(outcomes: Mapping[str, Outcome], name: Any) -> Outcome:
    """Return an outcome by the name that a user gave."""
    if not isinstance(name, str) or name not in outcomes:
        if not outcomes:
            raise ModelError(f"The problem has no outcome {name!r}. Name it with problem.outcome(...).")
        raise unknown_name(str(name), outcomes, "outcome")
    return outcomes[name]


def measuring_constraints(outcomes: Mapping[str, Outcome]) -> dict[str, Constraint]:
    """Return constraints that bound each outcome by 0, so that a simulation's breach of one is its value."""
    return {MEASURING + name: bounding(item, 0.0) for name, item in outcomes.items()}


def bounding(outcome: Outcome, upper: float) -> Constraint:
    """Return the constraint that an outcome is at most `upper`."""
    parts = outcome.expression
    whole = ca.mmax(parts) if outcome.kind == "peak" else ca.sum1(parts)
    return Constraint(_ROW_KINDS[outcome.kind], whole, -math.inf, upper, ca.SX.sym("multiplier"))


def caps(model: ModelSpec, spec: ProblemSpec) -> dict[str, dict[str, Constraint]]:
    """Return the path constraints on the epidemic, as against on what a measure can deliver, with their elements."""
    own = {f"{name}_{limit}" for name in spec.deliveries for limit in ("capacity", "supply", "available")}
    states, found = column([item.symbol for item in model.states.values()]), dict[str, dict[str, Constraint]]()
    for name, item in spec.constraints.items():
        is_own = (group := split_name(name)[0]) in own or name.startswith(MEASURING)
        if item.kind == "path" and not is_own and ca.depends_on(model.expand(item.expression), states):
            found.setdefault(group, {})[name] = item
    return found


def name_of(expressions: ca.SX) -> str | None:
    """Return the name that a column of symbols shares, if it is no more than that."""
    names = {split_name(item.name())[0] if item.is_symbolic() else None for item in expressions.nonzeros()}
    return names.pop() if len(names) == 1 else None


def delivered(model: ModelSpec, spec: ProblemSpec) -> Iterator[tuple[str, Outcome]]:
    """Yield what each builder delivers."""
    for name, item in spec.deliveries.items():
        yield name, replace(item, label=f"{model.label(name)}: {item.label}")


def _described(model: ModelSpec, name: str, kind: str, expression: ca.SX) -> Outcome:
    # The unit of a rate is not that of its total.
    unit = "" if kind == "total" else model.descriptions.get(name, Description()).unit
    return Outcome(kind, expression, {"peak": "peak of "}.get(kind, "") + model.label(name), unit)


def _in_objective(model: ModelSpec, spec: ProblemSpec) -> Iterator[tuple[str, Outcome]]:
    """Yield the named quantities that the objective adds up, and the states that it counts at the end."""
    moving = column([model.symbols[name] for name in (*model.states, *model.controls)])
    for kind, cost, options in (("total", spec.running, model.quantities), ("final", spec.terminal, model.symbols)):
        used = {symbol.name() for symbol in ca.symvar(cost)}
        divisors = {
            symbol.name()
            for node in walk(cost)
            if node.is_op(ca.OP_DIV) or node.is_op(ca.OP_INV)
            for symbol in ca.symvar(node.dep(node.n_dep() - 1))
        }
        for name, elements in model.by_group(item for item in options if item in used - divisors).items():
            symbols = column([model.symbols[item] for item in elements])
            if ca.depends_on(model.expand(symbols), moving):
                is_whole = len(elements) == len(model.elements(name))
                for key, own in {name: symbols}.items() if is_whole else zip(elements, symbols.nonzeros(), strict=True):
                    yield key, _described(model, key, kind, own)


def _infections(model: ModelSpec) -> Iterator[tuple[str, Outcome]]:
    """Yield the new infections of each class apart, since those of hosts and of vectors make no sum."""
    flows: dict[str, list[Flow]] = {}
    for flow in transmission(model).flows:
        if flow.is_infection and flow.target:
            flows.setdefault(split_name(flow.target)[0], []).append(flow)
    sources = {target: {split_name(flow.source or target)[0] for flow in own} for target, own in flows.items()}
    for target, own in flows.items():
        item = Outcome("total", column([flow.rate for flow in own]), "new infections")
        if len(flows) == 1:
            yield "infections", item
        elif len(sources[target]) == 1 == list(sources.values()).count(sources[target]):
            yield f"infections_{target}", replace(item, label=f"new infections of {model.label(*sources[target])}")
        else:
            yield f"infections_{target}", replace(item, label=f"new infections in {model.label(target)}")


def _peaks(model: ModelSpec, spec: ProblemSpec) -> Iterator[tuple[str, Outcome]]:
    bounded = {
        name: column([item.expression for item in items.values()])
        for name, items in caps(model, spec).items()
        if not any(isinstance(item.upper, float) and math.isinf(item.upper) for item in items.values())
    }
    # A closed loop adds the peak so far as a number.
    own = column([item for item in spec.peak.nonzeros() if not item.is_constant()])
    for key, expressions in (({"in_J": own} if own.numel() else {}) | bounded).items():
        item = _described(model, name := name_of(expressions) or key, "peak", expressions)
        label = "the peak in J" if name == "in_J" else item.label
        yield f"peak_{name}", replace(item, label=label + " in any group" * (expressions.numel() > 1))
