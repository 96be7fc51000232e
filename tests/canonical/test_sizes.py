import pytest

from ocp.canonical.lowering import to_canonical
from ocp.canonical.sizes import control_sizes
from tests.examples import scalar


def size_of_a_removal_rate(upper):
    problem, x, u = scalar(lambda x, u: -(1 + u) * x, lower=0, upper=upper)
    problem.minimize(x + u**2)
    return control_sizes(to_canonical(problem))[0]


def test_a_control_is_measured_by_its_bounds_unless_they_are_absurdly_wide():
    assert size_of_a_removal_rate(20) == 20
    assert size_of_a_removal_rate(1e12) == pytest.approx(size_of_a_removal_rate(1e6))
    assert 1 < size_of_a_removal_rate(1e12) < 100
