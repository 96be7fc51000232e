"""List a model or a problem as plain text, for its `repr`."""

from __future__ import annotations

import math

from ocp.modeling.spec import Expression, ModelSpec, ProblemSpec
from ocp.modeling.text import expression_text


def _between(lower: Expression, middle: str, upper: Expression) -> str:
    parts = [expression_text(lower), middle, expression_text(upper)]
    missing = [isinstance(bound, float) and math.isinf(bound) for bound in (lower, middle, upper)]
    return " <= ".join(part for part, absent in zip(parts, missing, strict=True) if not absent)


def section(title: str, lines: list[str]) -> list[str]:
    """Indent some lines under a title, unless there are none."""
    return [f"  {title}", *(f"    {line}" for line in lines)] if lines else []


def _vector_text(model: ModelSpec, problem: ProblemSpec | None) -> str:
    from ocp.modeling.vector_equations import vector_text

    lines = [line for title, own in vector_text(model, problem).items() for line in section(title, own)]
    return "\n".join([f"Model {model.name!r}", *lines])


def model_text(model: ModelSpec) -> str:
    """List a model's names, values and equations."""
    if model.groups:
        return _vector_text(model, None)

    def labelled(name: str, line: str) -> str:
        label = model.descriptions[name].label if name in model.descriptions else ""
        return f"{line}  ({label})" if label else line

    states = [labelled(name, f"{name}(0) = {expression_text(item.initial)}") for name, item in model.states.items()]
    controls = [
        labelled(name, f"{_between(item.lower, name, item.upper)}, baseline {item.baseline:g}")
        + (", from t = {} to {}".format(*map(expression_text, item.window)) if item.window else "")
        for name, item in model.controls.items()
    ]
    parameters = [labelled(name, f"{name} = {item.value:g}") for name, item in model.parameters.items()]
    inputs = [labelled(name, f"{name}: {len(item.times)} points") for name, item in model.inputs.items()]
    quantities = [f"{name} = {expression_text(item.expression)}" for name, item in model.quantities.items()]
    equations = [f"{name}' = {expression_text(rate)}" for name, rate in model.rates().items()]
    return "\n".join(
        [
            f"Model {model.name!r}",
            *section("states", states),
            *section("controls", controls),
            *section("parameters", parameters),
            *section("inputs", inputs),
            *section("equations", equations),
            *section("where", quantities),
            *section("infected", [", ".join(model.infected)] if model.infected else []),
        ]
    )


def problem_text(model: ModelSpec, problem: ProblemSpec) -> str:
    """List a problem's model, horizon, objective and constraints."""
    if model.groups:
        return _vector_text(model, problem)
    lower, upper = problem.horizon
    costs = {"running": problem.running, "terminal": problem.terminal, "effort": problem.effort}
    objective = [f"{kind}: {expression_text(cost)}" for kind, cost in costs.items() if not cost.is_zero()]
    constraints = [
        f"{name} ({item.kind}): {_between(item.lower, expression_text(item.expression), item.upper)}"
        for name, item in problem.constraints.items()
    ]
    return "\n".join(
        [
            model_text(model),
            f"  horizon {upper:g}" if lower == upper else f"  horizon free in [{lower:g}, {upper:g}]",
            *section("minimize" if problem.sign > 0 else "maximize", objective),
            *section("subject to", constraints),
        ]
    )
