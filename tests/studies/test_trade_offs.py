"""Frontiers with closed forms: a constant u in [0, 1] leaves x = 1 - u."""

import casadi as ca
import numpy as np
import pytest

import ocp


def spending(cost, idle=False):
    model = ocp.Model()
    x, u = model.state("x", 1), model.control("u", 0, 1)
    model.ode(x, -model.parameter("effect", 1) * u)
    problem = ocp.Problem(model, 1)
    problem.outcome("cost", total=cost(u) + (model.control("waste", 0, 1) if idle else 0), unit="$")
    problem.outcome("left", final=x)
    problem.outcome("strictest", peak=u)
    return problem


@pytest.mark.parametrize("cost", [lambda u: u**2, lambda u: 2 * u - u**2 + 0.01 * u**4], ids=["convex", "concave"])
def test_the_points_lie_on_the_frontier_and_are_spread_along_it(cost):
    table = ocp.trade_off(spending(cost), "cost", "left", 6, hold=1)
    assert (list(table), len(table)) == (["cost", "left", "solution"], 6)
    assert table["cost"].to_numpy() == pytest.approx(cost(1 - table["left"].to_numpy()), abs=1e-4)
    assert table["left"].iloc[[0, -1]].tolist() == pytest.approx([1, 0], abs=1e-3)
    gaps = np.hypot(*np.diff(table[["cost", "left"]], axis=0).T)
    assert gaps.max() < 2 * gaps.min()
    assert table["solution"][2].outcomes["left"] == table["left"][2]
    assert ocp.plot_trade_off(table).axes[0].get_xlabel() == r"cost (\$)"


def test_an_end_wastes_nothing():
    with pytest.warns(ocp.ModelWarning, match="affects nothing"):
        table = ocp.trade_off(spending(lambda u: u**2, idle=True), "left", "cost", 2, hold=1)
    assert table["cost"].tolist() == pytest.approx([1, 0], abs=1e-2)


def test_a_peak_and_scenarios():
    table = ocp.trade_off(spending(ca.sin), "strictest", "left", 3, hold=0.5)
    assert table["strictest"].tolist() == pytest.approx([0, 0.5, 1], abs=1e-3)
    table = ocp.trade_off(spending(lambda u: u**2).with_scenarios(ocp.grid(effect=[0.4, 0.6])), "cost", "left", 4)
    assert table["cost"].to_numpy() == pytest.approx((2 * (1 - table["left"].to_numpy())) ** 2, abs=1e-4)


def test_outcomes_that_agree_have_one_point():
    with pytest.warns(ocp.ModelWarning, match="no trade-off"):
        assert len(ocp.trade_off(spending(lambda u: 2 - u), "cost", "left", hold=1)) == 1
    with pytest.raises(ocp.ModelError, match="Unknown outcome"):
        ocp.trade_off(spending(ca.sin), "cost", "deaths")


@pytest.mark.slow
def test_on_levels_each_point_is_the_best_of_those_that_cost_as_much():
    model = ocp.Model()
    x, u = model.state("x", 0), model.control("u", 0, 1)
    model.ode(x, (1 - u) * 2 ** ca.floor(model.t))
    problem = ocp.Problem(model, 4)
    problem.restrict(u, levels=[0, 1], hold=1)
    problem.outcome("days", total=u)
    problem.outcome("harm", final=x)
    table = ocp.trade_off(problem, "days", "harm", 4)
    assert table["harm"].to_numpy() == pytest.approx(2 ** (4 - table["days"].to_numpy()) - 1, abs=1e-4)


@pytest.mark.slow
def test_on_levels_no_point_is_missed_beside_a_gap():
    model = ocp.Model()
    x, u = model.state("x", 0), model.control("u", 0, 1)
    model.ode(x, (1 - u) * 10 ** ca.floor(model.t))
    problem = ocp.Problem(model, 3)
    problem.restrict(u, levels=[0, 1], hold=1)
    problem.outcome("cost", total=u * 8 ** ca.floor(model.t))
    problem.outcome("harm", final=x)
    table = ocp.trade_off(problem, "cost", "harm", 8, tol=1e-4)
    assert table["harm"].tolist() == pytest.approx([111, 110, 101, 100, 11, 10, 1, 0], abs=1e-3)
