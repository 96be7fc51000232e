import casadi as ca
import pytest

import ocp
from tests.examples import scalar, vaccination


@pytest.mark.parametrize("limit", ["budget", "capacity"])
@pytest.mark.slow
def test_a_limit_of_zero_is_priced_by_the_first_dose(limit):
    problem = vaccination(2000, **{limit: 0})
    solution, step = ocp.solve(problem), 0.01
    assert solution.objective == pytest.approx(solution.baseline.objective, rel=1e-6)
    gain = ocp.solve(problem.with_values(**{f"v_{limit}": step})).objective - solution.objective
    assert solution.multiplier(f"v_{limit}") == pytest.approx(gain / step, rel=0.1)
    assert ocp.crosscheck(problem, solution).verdict == "passed"


def test_a_tiny_capacity_is_solved():
    solution = ocp.solve(vaccination(2000, capacity=1e-3))
    assert solution["v_flow"].max() == pytest.approx(1e-3, rel=1e-3)


def test_no_infection_needs_no_control():
    assert ocp.solve(vaccination(2000).with_values(I=0)).objective == pytest.approx(0, abs=1e-12)


def test_perfect_tracking_passes_the_check():
    problem, x, u = scalar(lambda x, u: u, horizon=3, initial=0)
    t = problem.model.t
    problem.minimize(running=(x - ca.sin(t)) ** 2 + (u - ca.cos(t)) ** 2)
    assert ocp.crosscheck(problem).ok
    assert not ocp.crosscheck(problem, ocp.simulate(problem, {"u": 0.5})).ok
