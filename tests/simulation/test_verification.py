import numpy as np
import pytest

from ocp.canonical.lowering import to_canonical
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.simulation.candidate import Candidate
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Scales
from ocp.simulation.verification import verify
from tests.examples import scalar


def verified(objective=1.5, last_state=2.0, cap=3.0, price=0.0):
    """Verify a claim about x' = u = 1 from x = 1, whose true cost, the integral of x, is 1.5."""
    problem, x, _ = scalar(lambda x, u: u)
    problem.minimize(x)
    problem.terminal_constraint(x, upper=cap, name="cap")
    nodes, one, none = np.array([0.0, 1]), np.ones(1), np.empty(0)
    states, controls = Curve.linear(nodes, np.array([[1], [last_state]])), Curve.steps(nodes, np.ones((1, 1)))
    multipliers = Multipliers(Curve.linear(nodes, 1 - nodes[:, None]), none, price * one, none, np.empty((0, 0)))
    claim = Candidate("claim", states, controls, objective, 0.0, 1.5, 0.0, multipliers)
    return verify(to_canonical(problem), Options(), "shooting", claim, 0.0, Scales(2 * one, one, none, 2 * one, none))


def test_a_true_claim_is_accepted():
    answer = verified()
    assert not answer.objection
    assert answer.trajectory.objective == pytest.approx(1.5)


def test_a_wrong_objective_is_refused_and_its_error_measured():
    answer = verified(objective=1.5 * (1 - 1e-5))
    assert "objective by 1.0e-05" in answer.objection
    assert answer.error == pytest.approx(1e-5, rel=1e-2)


def test_states_that_drift_are_refused_though_the_objective_is_right():
    assert "drift by 1.0e-03" in verified(last_state=2.002).objection


def test_a_breach_is_refused_though_the_objective_and_the_states_are_right():
    answer = verified(cap=2 - 1e-5)
    assert "cap" in answer.objection
    assert [item.amount for item in answer.violations] == [pytest.approx(1e-5)]


def test_what_a_tolerated_breach_gains_counts_as_an_error():
    answer = verified(cap=2 - 1e-6, price=150)
    assert not answer.violations
    assert answer.objection
    assert answer.error == pytest.approx(150 * 1e-6 / 1.5, rel=1e-2)
