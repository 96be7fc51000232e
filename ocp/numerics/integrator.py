"""Adaptive integration of an ODE that is driven by piecewise polynomial signals."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, inside
from ocp.numerics.batch import Call
from ocp.numerics.curves import Curve
from ocp.numerics.interrupts import deferred_interrupt

_POWERS = 4
# The explicit pair gives up early, so that a stiff problem soon reaches the implicit method.
_METHODS = (("erk", 60), ("rosenbrock", 3000))
# Values far below their scale still need relative accuracy: a nearly extinct infection can return.
ABSOLUTE_FRACTION = 1e-4


class Integrator:
    """Integrates ``y' = rate(t, y, signal, p)``, restarting on each piece of the signal (at most cubic).

    It uses CasADi's adaptive 5(4) Runge-Kutta pair, or its fifth-order Rosenbrock method if that one stalls.
    """

    def __init__(self, t: ca.SX, y: ca.SX, signal: ca.SX, p: ca.SX, rate: ca.SX) -> None:
        time, start, end = (ca.SX.sym(name) for name in ("time", "start", "end"))
        scaled, scale = ca.SX.sym("scaled", y.numel()), ca.SX.sym("scale", y.numel())
        coefficients = ca.SX.sym("coefficients", signal.numel(), _POWERS)
        clamped = ca.fmin(ca.fmax(time, start), end)
        fraction = (clamped - start) / (end - start)
        value = coefficients[:, _POWERS - 1]
        for power in range(_POWERS - 2, -1, -1):
            value = value * fraction + coefficients[:, power]
        (ode,) = ca.substitute([rate], [t, y, signal], [clamped, scaled * scale, value])
        parts = dict.fromkeys(("z", "alg", "quad", "zero"), ca.SX(0, 1))
        parts |= {"t": time, "x": scaled, "p": ca.vertcat(p, scale), "ode": ode / scale}
        parts["u"] = ca.vertcat(start, end, ca.vec(coefficients))
        self._dae = ca.Function("dae", parts, ca.dyn_in(), ca.dyn_out())

    def __call__(self, initial: Array, signal: Curve, grid: Array, p: Array, scale: Array, rtol: float) -> Array:
        """Return `y` on `grid`, which contains the signal's nodes. Rows past a failure are NaN."""
        pieces, powers, width = signal.coefficients.shape
        drive = np.zeros((pieces, 2 + _POWERS * width))
        drive[:, :2] = inside(signal.nodes, np.array([0.0, 1.0]))
        drive[:, 2 : 2 + powers * width] = signal.coefficients.reshape(pieces, -1)
        options = {
            "reltol": rtol,
            "abstol": rtol * ABSOLUTE_FRACTION,
            "control_group_size": np.diff(np.searchsorted(grid, signal.nodes)).tolist(),
            "error_on_fail": False,
            "show_eval_warnings": False,
        }
        values = np.full((len(grid), len(initial)), np.nan)
        for method, steps in _METHODS:
            function = ca.integrator(
                method, method, self._dae, float(grid[0]), grid[1:].tolist(), options | {"max_num_steps": steps}
            )
            with deferred_interrupt():
                if Call(function)([initial / scale, None, np.append(p, scale), drive], [values[1:]]):
                    break
        values *= scale
        values[0] = initial
        return values
