"""rockit: RK4 multiple shooting, with scaled states and piecewise linear controls."""

from __future__ import annotations

from typing import Any

import casadi as ca
import rockit

from benchmarks.peers.statement import MESHES, Statement
from benchmarks.peers.with_opti import IPOPT

SETUPS = [[{"intervals": count, "steps": 3} for count in MESHES[:-3]]]


def solve(statement: Statement, setup: dict[str, Any]) -> tuple[float, int]:
    """State and solve the problem."""
    count, problem = setup["intervals"], rockit.Ocp(T=statement.horizon)
    x, u = ca.SX.sym("x", len(statement.initial)), ca.SX.sym("u", len(statement.lower))
    rates, cost = statement.functions["equations"](x, u)
    states = problem.state(x.numel(), scale=ca.DM(statement.state_scales))
    controls = problem.control(u.numel(), order=1)
    problem.set_der(states, ca.Function("rates", [x, u], [ca.vertcat(*rates)])(states, controls))
    problem.subject_to(problem.at_t0(states) == ca.DM(statement.initial))
    problem.subject_to(states >= 0, include_first=False)
    problem.subject_to(ca.DM(statement.lower) <= (controls <= ca.DM(statement.upper)))
    problem.set_initial(states, ca.DM(statement.guess(count + 1)))
    problem.set_initial(controls, ca.DM(statement.guess_controls))
    running = ca.Function("cost", [x, u], [cost])(states, controls)
    problem.add_objective(problem.integral(running) * count / statement.cost_scale)
    problem.method(rockit.MultipleShooting(N=count, M=setup["steps"], intg="rk"))
    problem.solver("ipopt", {"print_time": False, "ipopt": IPOPT})
    solution = problem.solve()
    return float(solution.value(problem.objective)) * statement.cost_scale / count, solution.stats["iter_count"]
