"""Say in the model's terms why its equations could not be evaluated."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.evaluation import rates_at
from ocp.canonical.form import Canonical, residuals
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve
from ocp.numerics.integrator import IntegrationError

_ADVICE = "Look for a division by zero, or the log, root or fractional power of a negative number."
_MOST_VALUES = 12
_LOOK_AHEAD = np.array([0, 1e-12, 1e-9, 1e-6])  # shares of the horizon past a breakdown at which to seek its cause
_EXPLOSIVE = 100  # a state blows up if it has grown by this factor, and at its present pace would again


def _equations(form: Canonical) -> list[tuple[str, ca.SX]]:
    rates = [(f"The equation of {name!r}", form.rates[index]) for index, name in enumerate(form.states.names)]
    rows = [(f"The constraint {row.name!r}", residuals([row])) for row in (*form.integral, *form.path)]
    return [*rates, ("The running cost", form.running_cost), *rows]


def describe_value(form: Canonical, what: str, expression: ca.SX, point: Array) -> str:
    """Report that an expression is not finite at `point`, with the values that went into it."""
    known = dict(zip([*form.states.names, *form.controls.names], point, strict=False))
    known |= dict(zip(form.parameters.names, form.values, strict=True))
    symbols = {symbol.name() for symbol in ca.symvar(expression)}
    used = [name for name in known if name in symbols]
    values = ", ".join(f"{name} = {known[name]:.6g}" for name in used[:_MOST_VALUES])
    time = point[form.layout.time]
    return f"{what} is NaN or infinite at t = {time:.6g}{f', where {values}' if values else ''}. {_ADVICE}"


def describe_point(form: Canonical, points: Array, *, derivatives: bool = True) -> str | None:
    """Name the first equation, or if asked the first derivative of one, that is not finite at one of `points`."""
    equations = _equations(form)

    def outputs() -> list[ca.SX]:
        values = column([expression for _, expression in equations])
        return [values, ca.sum2(ca.fabs(ca.jacobian(values, ca.vertcat(form.x, form.u))))]

    points = points[np.isfinite(points).all(axis=-1)]
    prefixes = ["The", "The derivative of the"] if derivatives else ["The"]
    for values, prefix in zip(form.evaluate("diagnosis", outputs, points), prefixes, strict=False):
        if (bad := np.argwhere(~np.isfinite(values))).size:
            what, expression = equations[bad[0, 1]]
            return describe_value(form, what.replace("The", prefix, 1), expression, points[bad[0, 0]])
    return None


def describe_breakdown(form: Canonical, controls: Curve, failure: IntegrationError) -> str:
    """Explain why the integrator stopped."""
    time, states, end = failure.time, failure.state[: form.nx], controls.nodes[-1]
    if failure.exhausted:
        return (
            f"The integrator met its own limit on steps at t = {time:.6g}, with nothing wrong in the equations so "
            "far. Shorten the horizon, or average out the fastest oscillation."
        )
    now = np.array([time])
    rates = rates_at(form, form.points(now, states, controls(now)))
    ahead = _LOOK_AHEAD * end
    probes = form.points(time + ahead, states + ahead[:, None] * np.nan_to_num(rates), controls(time + ahead))
    growth = np.abs(states) / np.where(form.initial != 0, np.abs(form.initial), 1)
    with np.errstate(all="ignore"):
        pace = np.abs(rates[0]) * end / np.maximum(np.abs(states), tuning.SMALLEST_VALUE)
    exploding = min(growth.max(), pace[growth.argmax()]) > _EXPLOSIVE
    if not exploding and (message := describe_point(form, probes, derivatives=False)):
        return message
    index = int((growth if exploding else pace).argmax())
    verb = "blows up" if exploding else "changes too abruptly to integrate"
    return (
        f"The state {form.states.names[index]!r} {verb} near t = {time:.6g}, "
        f"where it is {states[index]:.6g} and its derivative is {rates[0, index]:.6g}."
    )
