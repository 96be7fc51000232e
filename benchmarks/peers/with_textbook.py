"""The textbook sweep in NumPy: RK4 with averaged midpoints, and a fixed share of the law in each update."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks.peers.statement import MESHES, Statement

SETUPS = [[{"intervals": count, "share": share} for count in MESHES] for share in (0.5, 0.2)]


def solve(statement: Statement, setup: dict[str, Any]) -> tuple[float, int]:
    """Solve the problem, given its costate equations and laws."""
    equations, adjoint, law = (statement.functions[name] for name in ("equations", "adjoint", "law"))
    count, nx = setup["intervals"], len(statement.initial)
    h = statement.horizon / count
    states, costates = np.zeros((count + 1, nx + 1)), np.zeros((count + 1, nx))
    states[0, :nx], controls = statement.initial, np.tile(statement.guess_controls, (count + 1, 1))

    def rate(x: Any, u: Any) -> Any:
        rates, cost = equations(x.tolist(), u.tolist())
        return np.array([*rates, cost])

    def slope(x: Any, u: Any, costate: Any) -> Any:
        return np.array(adjoint(x.tolist(), u.tolist(), costate.tolist()))

    for iteration in range(1, 201):
        between = (controls[1:] + controls[:-1]) / 2
        for i in range(count):
            k1 = rate(states[i], controls[i])
            k2 = rate(states[i] + h / 2 * k1, between[i])
            k3 = rate(states[i] + h / 2 * k2, between[i])
            states[i + 1] = states[i] + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(states[i] + h * k3, controls[i + 1]))
        middle = (states[1:] + states[:-1]) / 2
        for i in range(count, 0, -1):
            k1 = slope(states[i], controls[i], costates[i])
            k2 = slope(middle[i - 1], between[i - 1], costates[i] - h / 2 * k1)
            k3 = slope(middle[i - 1], between[i - 1], costates[i] - h / 2 * k2)
            costates[i - 1] = costates[i] - h / 6 * (
                k1 + 2 * k2 + 2 * k3 + slope(states[i - 1], controls[i - 1], costates[i] - h * k3)
            )
        wanted = np.clip(np.transpose(law(states.T, costates.T)), statement.lower, statement.upper)
        if np.abs(wanted - controls).sum() < 1e-6 * np.abs(controls).sum():
            return float(states[-1, nx]), iteration
        controls += setup["share"] * (wanted - controls)
    raise RuntimeError("no convergence in 200 sweeps")
