import casadi as ca
import pytest

import ocp
from ocp.numerics.operations import KINDS, NAMES
from tests.examples import vaccination


def test_every_casadi_operation_is_classified():
    assert [name for code, name in NAMES.items() if code not in KINDS] == []


@pytest.mark.parametrize("jump", [lambda x: ca.copysign(1, x - 11), lambda x: ca.fmod(x, 11), ca.floor])
def test_a_jump_in_a_state_is_refused(jump):
    problem = vaccination()
    problem.model.flow("I", "R", 1e-3 * jump(problem.model["I"]))
    with pytest.raises(ocp.Error, match="jump"):
        ocp.solve(problem)


def test_any_nonzero_condition_is_printed_as_true():
    problem = vaccination()
    model = problem.model
    model.flow("I", "R", ca.if_else(model.parameter("on", 2), 0.7, 1) * model["I"])
    assert ocp.r0(model) == pytest.approx(float(ocp.r0_formula(model).subs(model.values))) == pytest.approx(0.5 / 0.95)


def test_an_interpolant_prints_by_its_name():
    problem = vaccination()
    season = ca.interpolant("season", "linear", [[0, 50, 100]], [0.1, 0.2, 0.1])
    problem.model.flow("I", "R", season(problem.model.t) * problem.model["I"])
    conditions = ocp.pontryagin(problem)
    assert all("season" in text for text in (str(problem.model), str(conditions), conditions.latex()))
