"""Replace symbols in all that a problem evaluates while its model runs."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from ocp.modeling.spec import ModelSpec, ProblemSpec


def replace_in_equations(model: ModelSpec, symbols: ca.SX, values: ca.SX) -> None:
    """Change a model's flows and named quantities in place."""
    stated = [term.rate for term in model.terms] + [item.expression for item in model.quantities.values()]
    changed = iter(ca.substitute(stated, [symbols], [values]) if stated else ())
    model.terms = [replace(term, rate=next(changed)) for term in model.terms]
    model.quantities = {key: replace(item, expression=next(changed)) for key, item in model.quantities.items()}


def replace_while_running(model: ModelSpec, spec: ProblemSpec, symbols: ca.SX, values: ca.SX) -> None:
    """Change the equations, running costs, constraints and outcomes in place; not initial values or terminal terms."""
    replace_in_equations(model, symbols, values)
    running = {key: item for key, item in spec.constraints.items() if item.kind != "terminal"}
    stated = [spec.running, spec.effort, spec.peak, *(item.expression for item in running.values())]
    changed = iter(ca.substitute(stated, [symbols], [values]))
    spec.running, spec.effort, spec.peak = next(changed), next(changed), next(changed)
    spec.constraints |= {key: replace(item, expression=next(changed)) for key, item in running.items()}
    for outcomes in (spec.outcomes, spec.deliveries):
        for key, item in outcomes.items():
            if item.kind != "final":
                outcomes[key] = replace(item, expression=ca.substitute(item.expression, symbols, values))
