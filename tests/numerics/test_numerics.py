import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp.numerics.batch import Batch
from ocp.numerics.curves import Curve
from ocp.numerics.embedded import EmbeddedPair


@given(st.lists(st.floats(0, 1), min_size=3, max_size=3))
def test_a_bernstein_piece_stays_within_its_points(points):
    values = Curve.bernstein(np.array([0.0, 1.0]), np.reshape(points, (1, 3, 1)))(np.linspace(0, 1, 50))
    assert min(points) - 1e-15 <= values.min() <= values.max() <= max(points) + 1e-15


@pytest.mark.parametrize("count", [0, 1, 95, 96, 97, 300, 5000])
@pytest.mark.parametrize("branching", [False, True])
def test_a_batch_is_right_at_every_size_and_on_every_call(count, branching):
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    batch = Batch([x], p, [ca.if_else(x > 0, p * x, 0) if branching else p * x])
    for factor in range(1, 20):
        points = np.linspace(-1, 1, count)[:, None] + 0.01 * factor
        np.testing.assert_allclose(
            batch(points, np.array([factor]))[0], factor * points * (points > 0 if branching else 1)
        )


def test_the_embedded_pair_is_of_fifth_order_and_meets_its_tolerance():
    point = ca.SX.sym("point", 2)
    pair = EmbeddedPair(ca.Function("f", [point, ca.SX.sym("p", 0)], [point[0] * ca.cos(point[1])]), 1)

    def error(steps, rtol):
        end = pair(
            np.ones(1),
            lambda times: times[..., None],
            np.linspace(0, 5, steps + 1),
            np.empty(0),
            np.ones(1, dtype=bool),
            rtol,
        )[-1, 0]
        return abs(end - np.exp(np.sin(5)))

    assert np.log2(error(96, 1) / error(192, 1)) > 4.7
    assert error(24, 1e-10) < 1e-9 < error(24, 1)


@pytest.mark.parametrize("rtol", [1e-5, 1e-6, 1e-7, 1e-8, 1e-9])
def test_the_embedded_pair_splits_a_grid_that_only_just_misses_its_tolerance(rtol):
    point, grid = ca.SX.sym("point", 2), np.linspace(0, 5, 11)
    pair = EmbeddedPair(ca.Function("f", [point, ca.SX.sym("p", 0)], [point[0]]), 1)
    values = pair(np.ones(1), lambda times: times[..., None], grid, np.empty(0), np.ones(1, dtype=bool), rtol)
    np.testing.assert_allclose(values[:, 0], np.exp(grid), rtol=2 * rtol)
