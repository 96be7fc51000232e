"""rockit: RK4 multiple shooting, with scaled states and piecewise linear controls."""

from __future__ import annotations

from typing import Any

import casadi as ca
import rockit

from benchmarks.peers.statement import MESHES, Statement
from benchmarks.peers.with_opti import IPOPT

SETUPS = [[{"intervals": count, "expand": expand} for count in MESHES[:-2]] for expand in (False, True)]


def solve(statement: Statement, setup: dict[str, Any]) -> tuple[float, int]:
    """State and solve the problem."""
    count, problem = setup["intervals"], rockit.Ocp(T=statement.horizon)
    states = [problem.state(scale=scale) for scale in statement.state_scales]
    controls = [problem.control(order=1) for _ in statement.lower]
    rates, cost = statement.functions["equations"](states, controls)
    for state, rate, initial, guess in zip(states, rates, statement.initial, statement.guess(count + 1), strict=True):
        problem.set_der(state, rate)
        problem.subject_to(problem.at_t0(state) == initial)
        problem.subject_to(state >= 0, include_first=False)
        problem.set_initial(state, ca.DM(guess).T)
    for control, lower, upper, guess in zip(
        controls, statement.lower, statement.upper, statement.guess_controls, strict=True
    ):
        problem.subject_to(lower <= (control <= upper))
        problem.set_initial(control, guess)
    problem.add_objective(problem.integral(cost) * count / statement.cost_scale)
    problem.method(rockit.MultipleShooting(N=count, intg="rk"))
    problem.solver("ipopt", {"print_time": False, "expand": setup["expand"], "ipopt": IPOPT})
    solution = problem.solve()
    return float(solution.value(problem.objective)) * statement.cost_scale / count, solution.stats["iter_count"]
