"""Adaptive integration of an ODE that is driven by piecewise polynomial signals."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.numerics.arrays import Array, inside
from ocp.numerics.batch import Call
from ocp.numerics.curves import Curve
from ocp.numerics.deadline import check_deadline
from ocp.numerics.interrupts import deferred_interrupt

WINDOW_CELLS = 32  # between two looks at the clock
MOST_STEPS_A_CELL = 200  # a cell that needs more is split
MOST_WINDOWS = 50_000  # beyond one for each cell
SHORTEST_CELL = 1e-13  # relative to the time reached: failing on one this short is a breakdown

_POWERS = 4  # coefficients of a signal's cubic pieces
_ENDS = np.array([0.0, 1.0])


class IntegrationError(Exception):
    """The integrator stopped at `time`, in `state`. `values` are those on the grid up to there.

    If `exhausted`, it was still advancing when it met its limit on work. Otherwise no step got any further.
    """

    def __init__(self, time: float, state: Array, values: Array, exhausted: bool) -> None:
        super().__init__(time, state, values, exhausted)
        self.time, self.state, self.values, self.exhausted = time, state, values, exhausted


def seed_size(initial: Array) -> float:
    """Return the size by which a component is measured as it leaves zero: the least of those that start elsewhere."""
    return float(np.abs(initial[initial != 0]).min()) if initial.any() else 1.0


class Integrator:
    """Integrates ``y' = rate(t, y, signal, p)`` with CasADi's Runge-Kutta 5(4) pair, or its Rosenbrock method if stiff.

    It goes a window of cells at a time. Between windows the deadline and Ctrl-C take effect, and the components are
    rescaled, so that one which falls by hundreds of orders of magnitude keeps its relative accuracy.
    """

    def __init__(self, t: ca.SX, y: ca.SX, signal: ca.SX, p: ca.SX, rate: ca.SX) -> None:
        # The independent variable counts cells, so one CasADi integrator serves every grid.
        position, cell, start, end, width = (ca.SX.sym(name) for name in ("position", "cell", "start", "end", "width"))
        scaled, scale = ca.SX.sym("scaled", y.numel()), ca.SX.sym("scale", y.numel())
        coefficients = ca.SX.sym("coefficients", signal.numel(), _POWERS)
        fraction = ca.fmin(ca.fmax(position - cell, 0), 1)
        value = coefficients[:, _POWERS - 1]
        for power in range(_POWERS - 2, -1, -1):
            value = value * fraction + coefficients[:, power]
        (ode,) = ca.substitute([rate], [t, y, signal], [start + fraction * (end - start), scaled * scale, value])
        parts = dict.fromkeys(("z", "alg", "quad", "zero"), ca.SX(0, 1))
        parts |= {"t": position, "x": scaled, "p": ca.vertcat(p, scale), "ode": width * ode / scale}
        parts["u"] = ca.vertcat(cell, start, end, width, ca.vec(coefficients))
        self._dae = ca.Function("dae", parts, ca.dyn_in(), ca.dyn_out())
        self._calls: dict[tuple[str, float], Call] = {}

    def __call__(
        self,
        initial: Array,
        signal: Curve,
        grid: Array,
        p: Array,
        size: Array,
        rtol: float,
        relative: Array | None = None,
    ) -> Array:
        """Return `y` on `grid`, which contains the nodes of the signal (at most cubic).

        Errors are relative to each component's `size` or value, whichever is larger. Those of the `relative`
        components are relative to the value alone, however small it gets, unless it changes sign.

        Raises
        ------
        IntegrationError
        """
        relative = np.zeros(len(initial), dtype=bool) if relative is None else relative.copy()
        values, reached = np.empty((len(grid), len(initial))), 1
        values[0] = initial
        ahead, state, methods = grid, initial, ["erk", "rosenbrock"]
        at_zero = np.where(initial == 0, np.minimum(size, seed_size(initial)), tuning.SMALLEST_VALUE)
        floor = np.where(relative, at_zero, size)
        scale = np.where(relative, np.maximum(np.abs(state), floor), size)
        for _ in range(MOST_WINDOWS + len(grid)):
            check_deadline()
            nodes = ahead[: WINDOW_CELLS + 1]
            found = self._window(methods, state, signal, nodes, p, scale, rtol)
            # The absolute tolerance governed the error of such values, so they are not kept.
            lost = (np.abs(found) < tuning.ABSOLUTE_SHARE * scale) & (scale > floor)
            kept = int(lost.any(axis=1).argmax()) if lost.any() else len(found)
            width = nodes[1] - nodes[0]
            if kept:
                on_grid = found[:kept][np.isin(nodes[1 : kept + 1], grid[reached : reached + kept])]
                values[reached : reached + len(on_grid)] = on_grid
                reached, ahead = reached + len(on_grid), ahead[kept:]
                if reached == len(grid):
                    return values
                relative &= ~(found[:kept] * np.sign(state) < 0).any(axis=0)
                state = found[kept - 1]
                at_zero[np.abs(state) > tuning.ABSOLUTE_SHARE * at_zero] = tuning.SMALLEST_VALUE
                floor = np.where(relative, at_zero if len(on_grid) else floor, size)
                scale = np.where(relative, np.maximum(np.abs(state), floor), size)
            elif len(found):  # a component falls too far within one cell: go again with a tighter tolerance on it
                scale = np.where(
                    lost[0], np.maximum(np.abs(found[0]), np.maximum(floor, scale * tuning.ROUNDING_SHARE)), scale
                )
            elif width < (grid[reached] - grid[reached - 1]) / WINDOW_CELLS**2 and (scale < size).any():
                # Splitting does not help, so a tiny component may be fed by rounding error alone.
                floor = scale = np.maximum(scale, np.minimum(size, scale / tuning.ABSOLUTE_SHARE))
            elif width > SHORTEST_CELL * max(abs(nodes[0]), SHORTEST_CELL * grid[-1]):
                ahead = np.union1d(np.linspace(nodes[0], nodes[1], WINDOW_CELLS + 1), ahead)
            else:
                raise IntegrationError(float(ahead[0]), state, values[:reached], exhausted=False)
        raise IntegrationError(float(ahead[0]), state, values[:reached], exhausted=True)

    def _window(
        self, methods: list[str], state: Array, signal: Curve, nodes: Array, p: Array, scale: Array, rtol: float
    ) -> Array:
        """Return `y` at as many of `nodes[1:]` as it gets to. The method that does so moves to the front."""
        cells = len(nodes) - 1
        drive = np.zeros((WINDOW_CELLS, 4 + _POWERS * signal.width))
        drive[:, 0] = np.arange(WINDOW_CELLS)
        drive[:cells, 1:3], drive[:cells, 3] = inside(nodes, _ENDS), np.diff(nodes)
        drive[:cells, 4:] = Curve.fit(nodes, signal).coefficients.reshape(cells, -1)
        drive[cells:, 1:3], drive[cells:, 4:] = drive[cells - 1, 1:3], drive[cells - 1, 4:]  # of no width
        for method in list(methods):
            found = np.full((WINDOW_CELLS, len(state)), np.nan)
            with deferred_interrupt(), np.errstate(over="ignore"):
                self._call(method, rtol)([state / scale, None, np.append(p, scale), drive], [found])
                found = found[:cells] * scale
            finished = np.isfinite(found).all(axis=1)
            if finished[0]:
                methods.sort(key=lambda name: name != method)
                return found if finished.all() else found[: finished.argmin()]
        return found[:0]

    def _call(self, method: str, rtol: float) -> Call:
        if (method, rtol) not in self._calls:
            options = {
                "reltol": rtol,
                "abstol": rtol * tuning.ABSOLUTE_SHARE,
                "max_num_steps": MOST_STEPS_A_CELL,
                "step0": 1.0,
                "error_on_fail": False,
                "show_eval_warnings": False,
            }
            outputs = list(range(1, WINDOW_CELLS + 1))
            self._calls[method, rtol] = Call(ca.integrator(method, method, self._dae, 0, outputs, options))
        return self._calls[method, rtol]
