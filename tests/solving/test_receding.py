"""A closed loop goes on from its last answer. Each plan must equal a solve of what is left, made anew."""

import casadi as ca
import pytest

import ocp


def outbreak(kind):
    model = ocp.Model()
    S, I = model.compartments(S=0.99, I=0.01)
    u = model.control("u", 0, 0.5, window=(6, 27) if kind == "corner in a window" else None)
    beta = model.input("beta", [0, 13, 40], [0.6, 0.4, 0.5]) if kind == "input" else 0.5
    model.infection(S, I, (1 - u) * beta * (1 + 0.01 * model.t * (kind == "timed")) * S * I)
    model.flow(I, None, 0.25 * I)
    problem = ocp.Problem(model, 40)
    problem.minimize(2 * u**2 + (10 * ca.fmax(I - 0.05, 0) if kind == "corner in a window" else 30 * I**2))
    if kind == "cap":
        problem.path_constraint(I, upper=0.06)
    if kind == "held":
        problem.restrict(u, hold=3)
    return problem


@pytest.mark.parametrize("kind", ["plain", "held", "cap", "input", "corner in a window", "timed"])
@pytest.mark.slow
def test_each_plan_is_the_optimum_of_what_is_left(kind):
    problem = outbreak(kind)
    loop = ocp.mpc(problem, 6, 18)
    went_on = [plan for plan in loop.plans if plan.record.steps[-1].start == "the last answer"]
    assert bool(went_on) == (kind != "timed")
    for plan in (*went_on[:1], loop.plans[-2]):
        now = plan.t[0]
        anew = ocp.replan(problem, now, {name: plan[name][0] for name in "SI"}, lookahead=18)
        so_far = ocp.simulate(problem.with_horizon(now), {"u": lambda t: loop.sample("u", t)}).objective
        assert plan.objective == pytest.approx(so_far + anew.objective, rel=1e-5)
        assert plan.baseline is None or plan.baseline.objective == pytest.approx(so_far + anew.baseline.objective)
        assert list(plan.values) == list(anew.values)


def test_a_solver_moves_the_window_of_a_problem_with_a_corner():
    model = ocp.Model()
    x, u = model.state("x", 0), model.control("u", 0, 1, window=(model.parameter("opens", 0.5), 2))
    model.ode(x, u)
    problem = ocp.Problem(model, 1)
    problem.minimize(ca.fabs(u - 0.5) + u**2)
    solver = ocp.Solver(problem)
    assert [solver.solve(opens=opens).objective for opens in (0.5, 0.2)] == pytest.approx([0.375, 0.3], rel=1e-5)
