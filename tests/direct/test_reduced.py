import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ocp
from benchmarks import groups, outside
from benchmarks.cases import CASES, PAPERS
from ocp.canonical.evaluation import rates_at
from ocp.canonical.lowering import to_canonical
from ocp.direct.single.interior import InteriorPoint
from ocp.numerics.graphs import walk
from tests.examples import capped, solved, vaccination

METHOD = "single-shooting"


@pytest.mark.parametrize("name", PAPERS)
def test_the_papers(name):
    solution = solved(name, METHOD)
    assert solution.method == METHOD
    assert CASES[name].error(solution.objective) < 1e-6
    assert ocp.crosscheck(CASES[name].build(), solution).verdict == "passed"


def with_target():
    problem = vaccination()
    problem.terminal_constraint(problem.model["S"], 300, 300, name="target")
    return problem


@pytest.mark.parametrize(
    ("problem", "constraint"),
    [
        (capped(), "cap"),
        (vaccination(budget=200), "v_budget"),
        (vaccination(capacity=10), "v_capacity"),
        (with_target(), "target"),
    ],
)
@pytest.mark.slow
def test_constraints_and_their_prices_match_multiple_shooting(problem, constraint):
    single, multiple = ocp.solve(problem, METHOD, tol=1e-5), ocp.solve(problem)
    assert single.objective == pytest.approx(multiple.objective, rel=1e-5)
    assert single.multiplier(constraint) == pytest.approx(multiple.multiplier(constraint), rel=1e-2)
    assert ocp.crosscheck(problem, single, time_limit=0.01).ok


def test_a_cap_without_the_riccati_recursion(monkeypatch):
    monkeypatch.setattr("ocp.direct.single.riccati.RICCATI_SIZE", 0)
    assert ocp.solve(capped(), METHOD, tol=1e-3).objective == pytest.approx(ocp.solve(capped()).objective, rel=1e-3)


def test_bang_bang_held_and_fixed_meshes():
    assert CASES["lockdown"].error(ocp.solve(outside.lockdown(), METHOD, tol=1e-4).objective) < 1e-4
    held = [ocp.solve(vaccination(), method, hold=7).objective for method in (METHOD, "shooting")]
    assert held[0] == pytest.approx(held[1], rel=1e-6)
    fixed = ocp.solve(PAPERS["zika"].build(), METHOD, intervals=20)
    assert fixed.stats["intervals"] == 20
    assert PAPERS["zika"].error(fixed.objective) < 3 * fixed.error_estimate < 1e-2


@pytest.mark.slow
def test_a_linear_control_gets_a_usable_policy_unless_tol_is_given(monkeypatch):
    monkeypatch.setattr("ocp.direct.single.discretisation.MOST_GRIDS", 5)
    with pytest.warns(ocp.AccuracyWarning, match="above the default tolerance"):
        solution = ocp.solve(outside.lockdown(), METHOD)
    assert CASES["lockdown"].error(solution.objective) < 3 * solution.error_estimate < 3e-4
    with pytest.raises(ocp.SolveError, match="was not reached"):
        ocp.solve(outside.lockdown(), METHOD, tol=1e-6)


def test_a_free_horizon_is_refused():
    with pytest.raises(ocp.ModelError, match="free horizon"):
        ocp.solve(outside.tumour(), METHOD)


def test_regions():
    assert ocp.solve(groups.regions(10), METHOD).objective == pytest.approx(groups.REGIONS[10], rel=1e-6)


def test_products_stay_products():
    problem = groups.regions(40)
    kept, written_out = to_canonical(problem), to_canonical(problem, all_parameters=True)
    assert len(list(walk(kept.rates))) < len(list(walk(written_out.rates))) / 3
    points = np.random.default_rng(0).uniform(0, 1e3, (2, kept.point.numel()))
    np.testing.assert_allclose(rates_at(kept, points), rates_at(written_out, points), rtol=1e-10)


def test_a_large_model_follows_a_change_in_its_matrix():
    problem = groups.regions(20)
    solver, entry = ocp.Solver(problem, tol=1e-5), {"M[0,0]": 1.05 * problem.model.values["M[0,0]"]}
    first, second = solver.solve(), solver.solve(**entry)
    assert first.method == METHOD
    slope = (first.sensitivity()["M[0,0]"] + second.sensitivity()["M[0,0]"]) / 2
    assert second.objective - first.objective == pytest.approx(slope * entry["M[0,0]"] * 0.05 / 1.05, rel=0.1)


@pytest.mark.slow
def test_a_large_infeasible_problem_is_named():
    problem = groups.regions(13)
    problem.path_constraint(problem.model["I"], upper=150, name="cap")
    problem.integral_constraint(ca.sum1(problem.model["u"]), upper=5)
    with pytest.raises(ocp.SolveError, match="looks infeasible"):
        ocp.solve(problem)


@pytest.mark.slow
def test_a_long_input_does_not_set_the_mesh():
    times, objectives = np.linspace(0, 100, 10_000), []
    for season in (lambda m: m.input("s", times, np.sin(times / 9)), lambda m: ca.sin(m.t / 9)):
        problem = vaccination()
        problem.multiply("beta", 1 + 0.2 * season(problem.model))
        objectives.append((solution := ocp.solve(problem)).objective)
        assert solution.stats["intervals"] < 500
    assert objectives[0] == pytest.approx(objectives[1], rel=2e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's account of memory")
def test_what_would_not_fit_is_refused():
    script = """
import resource, ocp
from benchmarks.groups import regions
problems = (regions(40, 1), "shooting"), (regions(400, 1), "auto")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, resource.RLIM_INFINITY))
for problem, method in problems:
    try:
        ocp.solve(problem, method)
    except ocp.ModelError as error:
        print(error)
"""
    first, second = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert "200 states" in first
    assert "single-shooting" in first
    assert "2,000 states" in second
    assert "GB" in second


def test_the_interior_point_method_takes_one_blas_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, iterate = set(), InteriorPoint._iterate
    monkeypatch.setattr(InteriorPoint, "_iterate", lambda *arguments: seen.update(threads()) or iterate(*arguments))
    with threadpool_limits(2, "blas"):
        before = threads()
        ocp.solve(capped(), "single-shooting", tol=1e-3)
        assert before <= threads()
    assert seen <= {1} and len(seen) == (len(before) > 0)
