import math

import numpy as np
import pytest

import ocp
from tests.examples import capped, scalar, sir_model, vaccination


def test_a_model_without_controls_or_objective_keeps_its_invariant():
    run = ocp.simulate(ocp.Problem(sir_model(), 100))
    times = np.linspace(0, 100, 777)
    np.testing.assert_allclose(run.sample("S", times), 990 * np.exp(-2 * run.sample("R", times) / 1000), rtol=1e-7)
    np.testing.assert_allclose(run["infection"], 0.5 * run["S"] * run["I"] / 1000, rtol=1e-9)


@pytest.mark.parametrize(
    ("policy", "integral"),
    [
        (0.3, 0.9),
        (math.sin, 1 - math.cos(3)),
        (lambda t: 1.0 if math.e < t < 2.9 else 0.0, 2.9 - math.e),
        (math.sqrt, 2 * math.sqrt(3)),
    ],
)
def test_policies_are_followed_exactly(policy, integral):
    problem, _, _ = scalar(lambda x, u: u, horizon=3, initial=0)
    assert ocp.simulate(problem, {"u": policy})["x"][-1] == pytest.approx(integral, rel=1e-8)


def test_a_policy_that_jumps_never_leaves_its_bounds():
    run = ocp.simulate(vaccination(), {"v": lambda t: float(t < math.pi)})
    values = run.control_series.curve.at(np.linspace(0, 1, 30))
    assert -1e-9 <= values.min() <= values.max() <= 1 + 1e-9


def test_a_tiny_seed_keeps_its_relative_accuracy():
    problem, _, _ = scalar(lambda x, u: u * x, horizon=60)
    assert ocp.simulate(problem, {"u": lambda t: -0.4 if t < 30 else 0.4})["x"][-1] == pytest.approx(1, rel=1e-7)


def test_breached_constraints_are_listed():
    run = ocp.simulate(capped())
    peak = 1000 - 500 * (1 + math.log(990 / 500))
    assert run.violations == {"cap": pytest.approx(peak - 50, rel=1e-5)}


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"w": 1}, "Unknown control 'w'"),
        ({"v": 2}, "'v' is 2, outside its bounds"),
        ({"v": lambda t: t}, "'v' at t = .* outside its bounds"),
        ({"v": lambda t: math.nan}, "must be finite"),
        ([1], "must be a dict"),
    ],
)
def test_bad_policies(controls, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.simulate(vaccination(), controls)
