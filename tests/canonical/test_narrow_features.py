import casadi as ca
import numpy as np
import pytest

import ocp
from tests.examples import scalar

HORIZON = 3650
# Each has the area 1, to rounding.
SHAPES = {
    "gaussian": lambda s, w: ca.exp(-((s / w) ** 2)) / (w * np.sqrt(np.pi)),
    "two steps": lambda s, w: (ca.tanh((s + w) / w) - ca.tanh((s - w) / w)) / (4 * w),
    "box": lambda s, w: ca.if_else(s**2 < w**2, 0.5 / w, 0),
}


@pytest.mark.parametrize("method", ["shooting", "collocation", "sweep"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_narrow_pulse_is_not_stepped_over(shape, method):
    # The pulse adds 1 to x. Undoing it costs the least of v^2/T + (1 + v)^2, which is 1/(1 + T).
    problem, x, u = scalar(lambda x, u: u, horizon=HORIZON, initial=0)
    problem.model.ode(x, SHAPES[shape](problem.model.t - 1000.4, 0.02))
    problem.minimize(running=u**2, terminal=x**2)
    assert ocp.solve(problem, method).objective == pytest.approx(1 / (1 + HORIZON), rel=1e-6)
    assert ocp.simulate(problem)["x"][-1] == pytest.approx(1, rel=1e-8)


def test_a_brief_dip_in_a_bound_is_respected():
    problem, x, u = scalar(lambda x, u: u, horizon=365, initial=1)
    problem.minimize(running=u**2)
    problem.path_constraint(x, upper=2 - 1.5 * ca.exp(-(((problem.model.t - 123.4) / 0.1) ** 2)))
    solution = ocp.solve(problem)
    assert solution.sample("x", 123.4) < 0.5 + 1e-5
    assert solution.objective == pytest.approx(0.5**2 / 123.4, rel=1e-5)
