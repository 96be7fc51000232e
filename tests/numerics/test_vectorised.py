import casadi as ca
import numpy as np
import pytest

from ocp.numerics import vectorised
from ocp.numerics.dormand_prince import Step, horner
from ocp.numerics.operations import NAMES
from ocp.numerics.vectorised import MANY_MEMBERS, Vectorised

VALUES = np.array([-2.5, -1, -0.3, 0, 0.3, 0.5, 1, 2, 3, 7.25, np.inf])
PAIRS = np.array(np.meshgrid(VALUES, VALUES)).reshape(2, -1)
UNARY = [
    "neg",
    "inv",
    "twice",
    "sq",
    "sqrt",
    "exp",
    "expm1",
    "log",
    "log1p",
    "sin",
    "cos",
    "tan",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "fabs",
    "sign",
    "floor",
    "ceil",
    "not",
]


@pytest.mark.parametrize("code", vectorised._OPERATIONS, ids=NAMES.get)
def test_each_operation_gives_what_casadi_does(code):
    x = ca.SX.sym("x", 2)
    value = ca.SX.unary(code, x[0]) if NAMES[code] in UNARY else ca.SX.binary(code, x[0], x[1])
    outputs = ca.vertcat(value, value + (x[0] < x[1]), 3, x[1])
    function = Vectorised([x], outputs)
    assert PAIRS.shape[1] >= MANY_MEMBERS and function._program
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(function(PAIRS), ca.Function("f", [x], [outputs])(PAIRS).full(), rtol=1e-14)


@pytest.mark.parametrize("count", [1, 3 * MANY_MEMBERS])
def test_a_call_is_left_to_casadi(count):
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    table = ca.interpolant("table", "linear", [[0, 1, 2]], [0, 10, 0])
    points = np.linspace(0.25, 2, count)[None]
    found = Vectorised([x, y], table(x) * y)(points, 2 * points)
    np.testing.assert_allclose(found, np.interp(points, [0, 1, 2], [0, 10, 0]) * 2 * points, atol=1e-14)


def test_a_step_its_error_and_its_quartic_have_their_orders():
    lengths = np.array([0.04, 0.02])

    def rates(time, states, out):
        out[:] = states * time

    step = Step.take(rates, 1, np.ones(2), lengths, np.ones((1, 2)), np.ones((1, 2)), np.empty(16))
    errors = [
        step.last - np.exp(((1 + lengths) ** 2 - 1) / 2),
        step.error,
        horner(step.quartic(1), 0.4) - np.exp(((1 + 0.4 * lengths) ** 2 - 1) / 2),
    ]
    assert [int(np.log2(error[0, 0] / error[0, 1]) + 0.2) for error in errors] == [6, 5, 5]
