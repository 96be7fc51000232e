"""Say in the model's terms why its equations could not be evaluated."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.modeling.system import System, residuals
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.numerics.curves import Curve

_ADVICE = "Look for a division by zero, or the log, root or fractional power of a negative number."
_MOST_VALUES = 12


def _equations(system: System) -> list[tuple[str, ca.SX]]:
    rates = [(f"The equation of {name!r}", system.rates[index]) for index, name in enumerate(system.state_names)]
    rows = [(f"The constraint {row.name!r}", residuals([row])) for row in (*system.integral, *system.path)]
    return [*rates, ("The running cost", system.running_cost), *rows]


def describe_value(system: System, what: str, expression: ca.SX, point: Array) -> str:
    """Report that an expression is not finite at `point`, with the values that went into it."""
    known = dict(zip(system.problem.model.parameter_names, system.values, strict=True))
    known |= dict(zip([*system.state_names, *system.control_names], point, strict=False))
    values = ", ".join(f"{name} = {known[name]:.6g}" for name in system.names_in(expression)[:_MOST_VALUES])
    time = point[system.nx + system.nu]
    return f"{what} is NaN or infinite at t = {time:.6g}{f', where {values}' if values else ''}. {_ADVICE}"


def describe_point(system: System, points: Array) -> str | None:
    """Name the first equation, or derivative of one, that is not finite at one of `points`."""
    equations = _equations(system)

    def outputs() -> list[ca.SX]:
        values = column([expression for _, expression in equations])
        return [values, ca.sum2(ca.fabs(ca.jacobian(values, ca.vertcat(system.x, system.u))))]

    points = points[np.isfinite(points).all(axis=-1)]
    for values, prefix in zip(
        system.evaluate("diagnosis", outputs, points), ("The", "The derivative of the"), strict=True
    ):
        if (bad := np.argwhere(~np.isfinite(values))).size:
            what, expression = equations[bad[0, 1]]
            return describe_value(system, what.replace("The", prefix, 1), expression, points[bad[0, 0]])
    return None


def describe_breakdown(system: System, controls: Curve, time: float, states: Array, step: float) -> str:
    """Explain why the integrator could not get from `time` to a `step` later."""
    now = np.array([time])
    rates = system.rates_at(system.points(now, states, controls(now)))
    ahead = step * np.array([0, 1, 2, 8])
    probes = system.points(time + ahead, states + ahead[:, None] * np.nan_to_num(rates), controls(time + ahead))
    growth = np.abs(states) / np.where(system.initial != 0, np.abs(system.initial), 1)
    exploding = growth.max() > 1e3 and (np.abs(rates[0]) * controls.nodes[-1] > 100 * np.abs(states))[growth.argmax()]
    if not exploding and (message := describe_point(system, probes)):
        return message
    with np.errstate(all="ignore"):
        index = int((growth if exploding else np.abs(rates[0]) / np.maximum(np.abs(states), 1e-300)).argmax())
    verb = "blows up" if exploding else "changes too abruptly to integrate"
    return (
        f"The state {system.state_names[index]!r} {verb} near t = {time:.6g}, "
        f"where it is {states[index]:.6g} and its derivative is {rates[0, index]:.6g}."
    )
