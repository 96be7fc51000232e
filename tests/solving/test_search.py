import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import ocp
from ocp.canonical.lowering import to_canonical
from ocp.direct.method import DirectAttempt
from ocp.simulation.candidate import Candidate
from ocp.simulation.trajectory import constant_policy, integrate
from ocp.solving.search import Search
from tests.examples import scalar


def outbreak(beta=0.4, efficacy=0.75, weight=70.0, onset=0.3):
    """Distancing can suppress this outbreak or soften it, and each way is a local optimum."""
    model = ocp.Model("outbreak")
    S, E, I, R = model.compartments(S=990, E=5, I=0, R=0)
    beta, weight = model.parameters(beta=beta, weight=weight)
    u = model.control("u", 0, 1)
    model.infection(S, E, beta * (1 - efficacy * u) * S * I / 1000)
    model.flow(E, I, onset * E)
    model.flow(I, R, 0.14 * I)
    model.mark_infected(E, I)
    problem = ocp.Problem(model, 130)
    problem.minimize(I)
    problem.add_effort(weight * u**2)
    return problem


def best_of_both_basins(problem, method):
    optima = [ocp.solve(problem, method, guess={"u": level}).objective for level in (0.05, 0.75, 0.9)]
    assert max(optima) > 1.02 * min(optima)
    return min(optima)


@pytest.mark.parametrize(
    ("method", "other", "values"),
    [
        ("sweep", "collocation", {"weight": 75}),
        ("shooting", "sweep", {"weight": 75}),
        ("auto", "collocation", {"weight": 60, "onset": 1e4}),
        ("auto", "collocation", {"efficacy": 0.85, "weight": 75, "onset": 1e4}),
    ],
)
@pytest.mark.slow
def test_the_better_basin_is_found_unaided(method, other, values):
    problem = outbreak(**values)
    assert ocp.solve(problem, method).objective == pytest.approx(best_of_both_basins(problem, other), rel=1e-5)


@pytest.mark.parametrize("method", ["shooting", "sweep"])
@pytest.mark.parametrize(("first", "second"), [(90, 75), (75, 90), (300, 75)])
def test_a_re_solve_changes_basin_when_the_other_becomes_better(method, first, second):
    solver = ocp.Solver(outbreak(weight=first), method)
    solver.solve()
    expected = best_of_both_basins(outbreak(weight=second), "collocation")
    assert solver.solve(weight=second).objective == pytest.approx(expected, rel=1e-5)


def test_a_guess_chooses_the_basin_in_re_solves_too():
    solver = ocp.Solver(outbreak(weight=90), guess={"u": 0.05})
    solver.solve()
    assert solver.solve(weight=75).objective > 1.02 * ocp.solve(outbreak(weight=75), "sweep").objective


def claim_to_do_nothing(monkeypatch, attempts):
    """Make so many refinements end at u = 0, where J = 1. The optimum of the problem returned is 11/12."""
    problem, x, u = scalar(lambda x, u: u, lower=-1, upper=1)
    problem.minimize(x + u**2)
    form, refine, count = to_canonical(problem), DirectAttempt.refine, itertools.count()
    idle = integrate(form, constant_policy(form, np.zeros(1), 1.0), 1e-8)

    def astray(self):
        answer = refine(self)
        return replace(answer, trajectory=idle) if next(count) < attempts else answer

    monkeypatch.setattr(DirectAttempt, "refine", astray)
    return problem


def test_an_answer_that_is_worse_than_a_policy_seen_is_solved_again_from_that_policy(monkeypatch):
    assert ocp.solve(claim_to_do_nothing(monkeypatch, 1), starts=1).objective == pytest.approx(11 / 12, rel=1e-6)


def test_an_answer_that_stays_worse_than_a_policy_seen_is_refused(monkeypatch):
    with pytest.raises(ocp.SolveError, match="J = 1, is worse than a feasible policy") as caught:
        ocp.solve(claim_to_do_nothing(monkeypatch, np.inf), tol=1e-6, starts=1)
    assert caught.value.solution.objective == pytest.approx(11 / 12, rel=1e-3)


def test_a_close_runner_up_of_the_search_is_solved_too_and_may_win(monkeypatch):
    # Each sign of x(1) is a local optimum, and the search is made to rank the worse one first.
    problem, x, u = scalar(lambda x, u: u, initial=0, lower=-2, upper=2)
    problem.minimize(running=u**2, terminal=(x**2 - 1) ** 2 + 0.002 * x)
    form = to_canonical(problem)
    runs = [integrate(form, constant_policy(form, np.array([level]), 1.0), 1e-8) for level in (0.707, -0.66)]
    assert runs[0].objective < runs[1].objective
    monkeypatch.setattr(Search, "run", lambda self: [Candidate.of(str(i), run) for i, run in enumerate(runs)])
    best = minimize_scalar(lambda end: end**2 + (end**2 - 1) ** 2 + 0.002 * end, bounds=(-2, 0))
    assert ocp.solve(problem).objective == pytest.approx(best.fun, rel=1e-6)
