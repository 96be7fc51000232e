"""GEKKO, solving on this machine: collocation with scaled states."""

from __future__ import annotations

from typing import Any

import numpy as np
from gekko import GEKKO

from benchmarks.peers.statement import MESHES, Statement

SETUPS = [[{"intervals": count, "nodes": nodes} for count in MESHES[:11]] for nodes in (4, 6)]


def solve(statement: Statement, setup: dict[str, Any]) -> tuple[float, int]:
    """State and solve the problem."""
    count, model = setup["intervals"], GEKKO(remote=False)
    try:
        model.time = np.linspace(0, statement.horizon, count + 1)
        scales = statement.state_scales
        states = [
            model.Var(guess / scale, lb=0) for guess, scale in zip(statement.guess(count + 1), scales, strict=True)
        ]
        # Plain variables, unlike GEKKO's manipulated ones, take a value at every collocation point.
        controls = [
            model.Var(*values, fixed_initial=False)
            for values in zip(statement.guess_controls, statement.lower, statement.upper, strict=True)
        ]
        rates, cost = statement.functions["equations"](
            [state * scale for state, scale in zip(states, scales, strict=True)], controls
        )
        total = model.Var(0)
        model.Equations([state.dt() == rate / scale for state, rate, scale in zip(states, rates, scales, strict=True)])
        model.Equation(total.dt() == cost / statement.cost_scale)
        model.Minimize(total * model.Param([0] * count + [count]))
        options = model.options
        options.IMODE, options.NODES, options.SOLVER, options.MAX_TIME = 6, setup["nodes"], 3, 30
        options.OTOL = options.RTOL = 1e-8
        model.solve(disp=False)
        return float(total.value[-1]) * statement.cost_scale, int(options.ITERATIONS)
    finally:
        model.cleanup()
