import numpy as np
import pytest

from ocp.canonical.lowering import to_canonical
from ocp.numerics.curves import Curve
from ocp.simulation.estimates import Multipliers, local_errors, parts_for
from tests.examples import scalar

NODES = np.array([0, 0.5, 1])


def errors_of_doing_nothing(lower=None, drift=0.0):
    """Judge u = 0 and x = 1 + drift t, for x' = u with the cost x + u^2. The costate is 1 - t under any policy."""
    problem, x, u = scalar(lambda x, u: u, lower=lower)
    problem.minimize(x + u**2)
    states = Curve.linear(NODES, 1 + drift * NODES[:, None])
    none = np.empty(0)
    multipliers = Multipliers(Curve.linear(NODES, 1 - NODES[:, None]), none, none, none, np.empty((0, 0)))
    controls, totals = Curve.steps(NODES, np.zeros((2, 1))), states.means() / 2
    return local_errors(to_canonical(problem), states, controls, multipliers, totals, np.array([10.0]))


@pytest.mark.parametrize(("lower", "gains"), [(None, [7 / 96, 1 / 96]), (-0.25, [1 / 16, 1 / 96]), (0, [0, 0])])
def test_the_control_error_is_what_the_best_control_within_its_bounds_would_gain(lower, gains):
    # H falls by (1 - t)^2 / 4 at u = -(1 - t) / 2, and by (1 - t) / 4 - 1 / 16 at u = -1 / 4.
    errors = errors_of_doing_nothing(lower)
    np.testing.assert_allclose(errors.control, gains, atol=1e-12)
    np.testing.assert_allclose(errors.integration, 0, atol=1e-12)


def test_the_integration_error_is_the_residual_weighted_by_the_costate():
    np.testing.assert_allclose(errors_of_doing_nothing(drift=0.08).integration, [-0.03, -0.01])


def test_only_the_interval_with_the_error_is_split_and_no_further_than_it_needs():
    # At second order, three parts leave 1/9 of the error and four leave 1/16.
    assert parts_for([(np.array([1e-9, 1, 1e-9]), 2)], 0.1).tolist() == [1, 4, 1]
