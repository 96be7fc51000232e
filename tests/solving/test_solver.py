import casadi as ca
import pytest

import ocp
from benchmarks import outside
from problems import zika, zika_host_vector
from tests.examples import capped, solved, vaccination


@pytest.mark.parametrize("method", ["shooting", "collocation", "sweep"])
def test_a_re_solve_is_warm_and_equals_a_fresh_solve(method):
    solver, change = ocp.Solver(zika.problem(), method), {"beta_1": 0.42, "tau": 0.143, "I_H": 11}
    first, again = solver.solve(), solver.solve(**change)
    assert again.objective == pytest.approx(
        ocp.solve(zika.problem().with_values(**change), tol=1e-8).objective, rel=1e-6
    )
    assert again.stats["iterations"] < first.stats["iterations"]
    assert again.values["tau"] == 0.143
    assert solver.solve().objective == pytest.approx(first.objective, rel=1e-6)  # values do not stick


@pytest.mark.parametrize(
    ("problem", "change"),
    [
        (capped(), {"beta": 0.55}),
        (vaccination(20, cost="linear"), {"beta": 0.6}),
        (vaccination(budget=200), {"v_budget": 250}),
        (outside.tumour(), {"p": 8000}),
        (vaccination(), {"S": 9.9e8, "I": 1e7, "v_weight": 2e8}),
    ],
)
@pytest.mark.slow
def test_re_solves_of_hard_problems(problem, change):
    solver = ocp.Solver(problem)
    solver.solve()
    assert solver.solve(**change).objective == pytest.approx(
        ocp.solve(problem.with_values(**change)).objective, rel=2e-6
    )


def test_a_slack_cap_keeps_re_solves_quick_and_is_met_once_it_binds():
    problem = vaccination()
    problem.path_constraint(problem.model["I"], upper=problem.model.parameter("beds", 500))
    solver = ocp.Solver(problem)
    solver.solve()
    slack = solver.solve(beta=0.52)
    assert slack.stats["iterations"] <= 5
    assert slack.objective == pytest.approx(ocp.solve(vaccination().with_values(beta=0.52), "sweep").objective, 2e-6)
    beds = 0.95 * slack["I"].max()
    assert solver.solve(beta=0.52, beds=beds)["I"].max() == pytest.approx(beds, rel=1e-4)


def test_a_solver_survives_bad_values_and_failures():
    solver = ocp.Solver(capped())
    first = solver.solve()
    with pytest.raises(ocp.ModelError):
        solver.solve(I=-1)
    with pytest.raises(ocp.SolveError):
        solver.solve(I=100)
    assert solver.solve().objective == pytest.approx(first.objective, rel=2e-6)


def seasonal():
    problem = vaccination()
    model = problem.model
    model.flow("R", "S", ca.if_else(model.t > model.parameter("waning_starts", 30), 0.05, 0) * model["R"])
    problem.maximize(running=-model["I"], terminal=model.parameter("worth", 0.1) * model["S"])
    return problem


@pytest.mark.parametrize("problem", [zika_host_vector.problem(), vaccination(budget=200, capacity=15), seasonal()])
@pytest.mark.slow
def test_sensitivities_equal_finite_differences(problem):
    solution, solver = ocp.solve(problem), ocp.Solver(problem, tol=1e-8)
    derivatives = solution.sensitivity()
    assert list(derivatives) == list(problem.model.parameter_names)
    for name, derivative in derivatives.items():
        value = problem.model.values[name]
        above, below = (solver.solve(**{name: value * factor}).objective for factor in (1.002, 0.998))
        assert derivative * value == pytest.approx(
            (above - below) / 0.004, rel=1e-3, abs=2e-5 * abs(solution.objective)
        )


@pytest.mark.parametrize("method", ["shooting", "sweep"])
def test_costates_equal_finite_differences_in_the_initial_state(method):
    solution, solver = solved("zika", method), ocp.Solver(zika.problem(), "collocation", tol=1e-9)
    for name in solution.state_names:
        step = 0.01 * solution.values[name]
        above, below = (solver.solve(**{name: solution.values[name] + change}).objective for change in (step, -step))
        assert solution.costate(name)[0] == pytest.approx((above - below) / (2 * step), rel=1e-3)


def test_true_is_not_a_period():
    with pytest.raises(ocp.ModelError, match="hold must be a number"):
        ocp.solve(vaccination(), hold=True)
