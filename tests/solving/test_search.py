import pytest

import ocp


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
