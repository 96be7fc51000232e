"""Check and change a model's parameter and initial values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca

from ocp.errors import unknown_name
from ocp.modeling import checks, groups
from ocp.modeling.spec import Expression, ModelSpec
from ocp.numerics.batch import column


def set_values(spec: ModelSpec, values: Mapping[str, Expression]) -> None:
    """Change parameter and initial values in place."""
    values = groups.by_element(spec, values)
    for name, value in values.items():
        if name in spec.parameters:
            checked = checks.number(value, f"The parameter {name!r}")
            spec.parameters[name] = replace(spec.parameters[name], value=checked)
        elif name not in spec.states:
            raise unknown_name(name, [*spec.groups, *spec.parameters, *spec.states], "parameter or state")
        if name in spec.descriptions and spec.descriptions[name].source:  # it no longer vouches for the value
            spec.descriptions[name] = replace(spec.descriptions[name], source="set by the user")
    for name, state in spec.states.items():
        if name in values or (values and isinstance(state.initial, ca.SX)):
            initial, value = checked_initial(spec, name, values.get(name, state.initial), state.lower, state.upper)
            spec.states[name] = replace(state, initial=initial, value=value)


def checked_initial(
    spec: ModelSpec, name: str, initial: Expression, lower: float, upper: float
) -> tuple[Expression, float]:
    """Return an initial value as stated, and as a number."""
    what = f"The initial value of {name!r}"
    if isinstance(initial, ca.SX) and not initial.is_constant():
        if name not in spec.states or initial is not spec.states[name].initial:
            initial = spec.expand(checks.expression(initial, spec, what))
            checks.depends_only_on(initial, spec, spec.parameters, what, "only parameters may set it")
    else:
        initial = checks.number(initial, what)
    return initial, checks.within(checks.number(_evaluate(spec, initial), what), lower, upper, what)


def _evaluate(spec: ModelSpec, value: Expression) -> float:
    if not isinstance(value, ca.SX):
        return value
    symbols = ca.symvar(value)
    numbers = [spec.parameters[symbol.name()].value for symbol in symbols]
    return float(ca.evalf(ca.substitute(value, column(symbols), column(numbers))))
