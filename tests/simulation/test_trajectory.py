import numpy as np
import pytest

import ocp


def test_a_state_whose_rate_the_control_cancels_is_integrated_as_far_as_rounding_allows():
    model = ocp.Model()
    model.ode(model.state("x", 0), 1.3 - model.control("u", 0, 3))
    run = ocp.simulate(ocp.Problem(model, 1), {"u": lambda t: 1.3 + 1e-9 * np.cos(9 * t)})
    assert run["x"][-1] == pytest.approx(-1e-9 * np.sin(9) / 9, abs=1e-12)
