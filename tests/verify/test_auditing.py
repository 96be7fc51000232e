import casadi as ca
import pytest

import ocp
from problems import zika
from tests.examples import vaccination

PROBLEM = vaccination()
S, I, R, beta, gamma, v, rate, weight = (
    PROBLEM.model[name] for name in ("S", "I", "R", "beta", "gamma", "v", "v_rate", "v_weight")
)
l_S, l_I, l_R = (ocp.pontryagin(PROBLEM).costate(name) for name in "SIR")
N = S + I + R
ADJOINT = -1 + (l_S - l_I) * beta * S * (N - I) / N**2 + gamma * (l_I - l_R)
LAW = rate * S * (l_S - l_R) / weight


def test_right_formulas_pass_in_any_arrangement():
    assert ocp.audit(PROBLEM, {"I": ADJOINT}, {"v": ca.fmax(ca.fmin(LAW, 1), 0)}).wrong == []


@pytest.mark.parametrize(
    ("formula", "explanation"),
    [
        (ADJOINT + 1, "it lacks -1"),
        (ADJOINT + gamma * l_S, "has an extra gamma*lambda_S"),
        (-ADJOINT, "the sign is reversed"),
        (-1 + (l_S - l_I) * beta * S / N + gamma * (l_I - l_R), "right only if (S + I + R) is held constant"),
    ],
)
def test_a_wrong_costate_equation_is_explained(formula, explanation):
    audit = ocp.audit(PROBLEM, {"I": formula})
    assert audit.wrong == ["I"]
    assert explanation in str(audit)


@pytest.mark.parametrize(
    ("formula", "explanation"),
    [
        (ca.fmax(LAW, 0), "omits its upper bound 1"),
        (ca.fmin(LAW, 1), "omits its lower bound 0"),
        (ca.fmin(0.9, ca.fmax(LAW, 0)), "should be 0 and 1"),
        (ca.fmin(1, ca.fmax(0, rate * S * l_S / weight)), "lacks -S*lambda_R*v_rate/v_weight"),
        (ca.fmin(1, ca.fmax(0, 1.001 * LAW)), "lacks"),
    ],
)
def test_a_wrong_law_is_explained(formula, explanation):
    audit = ocp.audit(PROBLEM, laws={"v": formula})
    assert audit.wrong == ["v"]
    assert explanation in str(audit)


def test_a_named_total_is_recognised_also_beside_another_slip():
    problem = zika.problem()
    notes = {item.name: item.explanation for item in ocp.audit(problem, **zika.formulas(problem, False)).verdicts}
    assert notes["S_H"].startswith("right only if N_H is held constant")
    assert notes["I_H"] == "it lacks -1; apart from that, right only if N_H is held constant"


def test_unknown_names_and_foreign_symbols():
    with pytest.raises(ocp.ModelError, match="Unknown state 'E'"):
        ocp.audit(PROBLEM, {"E": 0})
    with pytest.raises(ocp.ModelError, match="another model"):
        ocp.audit(PROBLEM, {"S": ca.SX.sym("lambda_S")})


def test_a_term_with_the_wrong_sign_is_called_that():
    problem = vaccination()
    model, conditions = problem.model, ocp.pontryagin(problem)
    slipped = conditions.adjoint("I") + 2 * model["gamma"] * conditions.costate("R")
    assert "wrong sign" in str(ocp.audit(problem, {"I": slipped}))
