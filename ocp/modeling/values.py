"""Check and change a model's parameter and initial values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from ocp.errors import ModelError, unknown_name
from ocp.modeling import checks, groups
from ocp.modeling.spec import Expression, ModelSpec
from ocp.numerics.batch import column


def set_values(spec: ModelSpec, values: Mapping[str, Expression]) -> None:
    """Change parameter and initial values in place."""
    values = groups.by_element(spec, values)
    for name, value in values.items():
        if name in spec.parameters:
            checked = number_or_date(spec, value, f"The parameter {name!r}")
            spec.parameters[name] = replace(spec.parameters[name], value=checked)
        elif name not in spec.states:
            raise unknown_name(name, [*spec.groups, *spec.parameters, *spec.states], "parameter or state")
        if name in spec.descriptions and spec.descriptions[name].source:  # it no longer vouches for the value
            spec.descriptions[name] = replace(spec.descriptions[name], source="set by the user")
    for name, state in spec.states.items():
        if name in values or (values and isinstance(state.initial, ca.SX)):
            initial, value = checked_initial(spec, name, values.get(name, state.initial), state.lower, state.upper)
            spec.states[name] = replace(state, initial=initial, value=value)


def number_or_date(spec: ModelSpec, value: Any, what: str) -> float:
    """Return a number, or the time of a date."""
    return checks.number(value if isinstance(value, float) else spec.calendar.time(value, what), what)


def checked_time(spec: ModelSpec, value: Any, what: str) -> Expression:
    """Return a time that is given as a number, a date or an expression of parameters."""
    return of_parameters(spec, spec.calendar.time(value, what), what)


def checked_initial(
    spec: ModelSpec, name: str, initial: Expression, lower: float, upper: float
) -> tuple[Expression, float]:
    """Return an initial value as stated, and as a number."""
    what = f"The initial value of {name!r}"
    if isinstance(initial, ca.SX) and not initial.is_constant():
        if name not in spec.states or initial is not spec.states[name].initial:
            initial = of_parameters(spec, initial, what)
    else:
        initial = checks.number(initial, what)
    return initial, checks.within(checks.number(evaluated(spec, initial), what), lower, upper, what)


def of_parameters(spec: ModelSpec, value: Expression, what: str) -> Expression:
    """Return a number, or an expression of parameters alone."""
    if not isinstance(value, ca.SX) or value.is_constant():
        return checks.number(value, what)
    value = spec.expand(checks.expression(value, spec, what))
    checks.depends_only_on(value, spec, spec.parameters, what, "only parameters may set it")
    return value


def checked_window(spec: ModelSpec, window: Any, name: str) -> tuple[Expression, Expression]:
    """Return the ends of a control's window, as numbers or as expressions of parameters."""
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise ModelError(f"The window of {name!r} must be a pair (start, end), not {window!r}.")
    window = [spec.calendar.time(end, f"An end of the window of {name!r}") for end in window]
    symbolic = {
        side: of_parameters(spec, end, f"The window of {name!r}")
        for side, end in enumerate(window)
        if isinstance(end, ca.SX) and not end.is_constant()
    }
    start, end = (None if side in symbolic else window[side] for side in (0, 1))
    numbers = checks.bounds(start, end, f"the window of {name}")
    if numbers[0] == numbers[1]:
        raise ModelError(f"The window of {name!r} is empty: it starts and ends at {numbers[0]:g}.")
    return symbolic.get(0, numbers[0]), symbolic.get(1, numbers[1])


def evaluated(spec: ModelSpec, value: Expression, others: Mapping[str, float] | None = None) -> float:
    """Return an expression of parameters at the model's values, or at `others` where those are given."""
    if not isinstance(value, ca.SX):
        return value
    symbols = ca.symvar(value)
    numbers = [(others or {}).get(symbol.name(), spec.parameters[symbol.name()].value) for symbol in symbols]
    return float(ca.evalf(ca.substitute(value, column(symbols), column(numbers))))
