import pytest

import ocp
from tests.examples import sir, vaccination


@pytest.mark.parametrize(
    "state",
    [
        lambda p, m: m.ode("R", -0.01 * m["R"]),
        lambda p, m: m.flow("R", "S", 0.01 * m["R"]),
        lambda p, m: p.add_effort(m["v"] ** 2),
        lambda p, m: p.path_constraint(m["I"], upper=500),
        lambda p, m: p.integral_constraint(m["v"], upper=5),
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_is_stated_twice(state):
    problem = vaccination()
    state(problem, problem.model)
    with pytest.warns(ocp.ModelWarning, match="added twice") as caught:
        state(problem, problem.model)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("use", [ocp.simulate, ocp.solve, ocp.r0])
def test_a_state_without_an_equation(use):
    problem = vaccination()
    problem.model.flow("I", "R", 0.01 * problem.model.state("nurses", 5) * problem.model["I"])
    with pytest.warns(ocp.ModelWarning, match="'nurses' is used by others but has no equation"):
        use(problem)


def test_a_control_that_affects_nothing():
    problem = vaccination()
    problem.add_effort(problem.model.control("masks", 0, 1) ** 2)
    with pytest.warns(ocp.ModelWarning, match="'masks' affects nothing"):
        ocp.solve(problem)


def test_a_caret_is_not_a_power():
    with pytest.raises(TypeError, match=r"Write \*\*"):
        sir().model["I"] ^ 2
