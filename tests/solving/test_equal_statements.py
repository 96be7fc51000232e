"""However a problem is stated, it has the same J and takes about the same work."""

from functools import cache

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from ocp.canonical.lowering import to_canonical
from ocp.canonical.sizes import control_sizes

# The optimal rate of treatment stays below 0.2 in each.
KINDS = ("plain", "capped", "budget")
quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def treatment(kind, people=1.0, day=1.0, money=1.0, dose=1.0, order="SIR", named=False, flows=True, upper=1.0, idle=()):
    """Return SIR under treatment in so many `people` to the whole, days to the `day`, and so on for J and u."""
    model = ocp.Model("treatment")
    initial = {"S": 0.99 * people, "I": 0.01 * people, "R": 0}
    model.compartments(**{name: initial[name] for name in order})
    S, I, R = (model[name] for name in "SIR")
    numbers = {"beta": 0.5 / people / day, "gamma": 0.2 / day}
    beta, gamma = model.parameters(**numbers) if named else numbers.values()
    u = model.control("u", 0, upper and upper * dose) / dose
    infection, recovery = beta * S * I, (gamma + u / day) * I
    if flows:
        model.flow(S, I, infection)
        model.flow(I, R, recovery)
    else:
        for state, rate in ((S, -infection), (I, infection - recovery), (R, recovery)):
            model.ode(state, rate)
    problem = ocp.Problem(model, 40 * day)
    problem.minimize(money / day * (I / people + 4 * u**2))
    if kind == "capped":
        problem.path_constraint(I, upper=0.12 * people)
    if kind == "budget":
        problem.integral_constraint(u / day, upper=0.5)
    if "path" in idle:
        problem.path_constraint(I + R, upper=1.5 * people)
    if "terminal" in idle:
        problem.terminal_constraint(S, lower=1e-3 * people)
    if "integral" in idle:
        problem.integral_constraint(I / people / day, upper=50)
    return problem


@cache
def plainly(kind):
    return ocp.solve(treatment(kind))


def assert_alike(kind, work, **statement):
    solution = ocp.solve(treatment(kind, **statement))
    assert solution.objective / statement.get("money", 1) == pytest.approx(plainly(kind).objective, rel=2e-6)
    assert solution.stats["iterations"] <= work * plainly(kind).stats["iterations"]


def powers_of_ten(least, most):
    return st.floats(least, most).map(lambda power: 10.0**power)


@pytest.mark.parametrize("kind", KINDS)
@quick
@given(
    people=powers_of_ten(0, 9),
    day=powers_of_ten(-2.6, 1.4),
    money=powers_of_ten(-6, 9),
    dose=powers_of_ten(-3, 6),
    order=st.permutations("SIR"),
    named=st.booleans(),
    flows=st.booleans(),
)
@pytest.mark.slow
def test_units_order_parameters_and_flows(kind, people, day, money, dose, order, named, flows):
    assert_alike(kind, 1.2, people=people, day=day, money=money, dose=dose, order=order, named=named, flows=flows)


@pytest.mark.parametrize("kind", KINDS)
@settings(quick, max_examples=5)
@given(upper=st.none() | powers_of_ten(3, 12))
@pytest.mark.slow
def test_a_bound_that_never_binds(kind, upper):
    assert_alike(kind, 2, upper=upper)


@pytest.mark.parametrize("kind", KINDS)
@settings(quick, max_examples=4)
@given(idle=st.sets(st.sampled_from(["path", "terminal", "integral"]), min_size=1))
def test_constraints_that_never_bind(kind, idle):
    assert_alike(kind, 3, idle=idle)


def shared_supply(upper):
    sizes, model = np.array([1e4, 3e4, 1e5, 3e5, 1e6, 3e6]), ocp.Model("supply")
    S, doses = model.state("S", sizes), model.control("doses", np.zeros(6), upper)
    model.ode(S, -doses)
    problem = ocp.Problem(model, 100)
    problem.minimize(terminal=ca.sum1(S**2 / sizes))
    problem.path_constraint(ca.sum1(doses), upper=0.005 * sizes.sum())
    return problem


@pytest.mark.slow
def test_a_bound_that_a_shared_supply_implies():
    # Each group ends with the same share left: a half.
    free, bounded = shared_supply(None), shared_supply(22_200)
    np.testing.assert_allclose(control_sizes(to_canonical(bounded))[:5], control_sizes(to_canonical(free))[:5])
    free, bounded = ocp.solve(free), ocp.solve(bounded)
    assert [free.objective, bounded.objective] == pytest.approx([4.44e6 / 4] * 2, rel=2e-6)
    assert bounded.stats["iterations"] <= 1.5 * free.stats["iterations"]


def test_a_bound_that_never_binds_under_the_interior_point_method():
    solution = ocp.solve(treatment("capped", upper=1e4), "single-shooting", tol=1e-4)
    assert solution.objective == pytest.approx(plainly("capped").objective, rel=1e-4)
