import warnings

import numpy as np
import pandas as pd
import pytest

import ocp
from ocp.report.subject import with_estimates


@pytest.fixture(scope="module", params=["x", "x0"])
def fit(request):
    model = ocp.Model()
    (x,) = model.compartments(x=model.parameter("x0", 50))
    model.flow(x, None, model.parameter("k", 0.5) * x)
    counts = np.random.default_rng(3).poisson(400 * np.exp(-0.1 * np.arange(12)))
    return ocp.fit(model, ocp.Observed(x, range(12), counts, "poisson"), {"k": (0.01, 1), request.param: (1, 1e4)})


def test_a_late_start_from_an_estimate_for_day_0_warns(fit):
    late = ocp.Problem(fit.model.with_values(x=fit.model["x0"], x0=7), 40, start=11)
    samples = pd.DataFrame(fit.samples(3))
    for run in (
        lambda: ocp.simulate(ocp.Problem(fit.model, 40, start=11)),
        lambda: ocp.simulate(late.with_values(**fit.values)),
        lambda: ocp.simulate(late.with_scenarios(samples)),
        lambda: ocp.evaluate(late, None, samples),
    ):
        with pytest.warns(ocp.ModelWarning, match=r"estimate for t = 0.*starting_at\(11\)"):
            run()


def test_the_right_ways_do_not_warn(fit):
    with warnings.catch_warnings(action="error"):
        ocp.simulate(ocp.Problem(fit.model, 40, start=11).with_values(x=130))
        late = ocp.simulate(ocp.Problem(fit.model, 40).starting_at(11))
    assert late["x"][0] == pytest.approx(fit.model.values["x"] * np.exp(-11 * fit.values["k"]))


def test_a_report_never_puts_an_estimate_for_day_0_in_place_of_a_late_state(fit):
    stated = fit.model.with_values(x=fit.model["x0"], x0=7, k=0.5)
    reached = fit.model.values["x"] * np.exp(-11 * fit.values["k"])
    for problem, first in ((ocp.Problem(stated, 40, start=11), 7), (ocp.Problem(stated, 40).starting_at(11), reached)):
        shown = ocp.simulate(with_estimates(problem, fit))
        assert (shown["x"][0], shown.values["k"]) == pytest.approx((first, fit.values["k"]))


def test_a_policy_that_a_fit_has_taken_in_is_not_applied_again_in_silence():
    model = ocp.Model()
    (x,), u = model.compartments(x=0), model.control("u", 0, 1)
    model.flow(None, x, (1 - u) * model.parameter("rate", 1))
    fit = ocp.fit(model, ocp.Observed("x", [2, 4, 6], [6.1, 11.8, 18.2]), {"rate": (0.1, 10)})
    problem = ocp.Problem(fit.model, 20)
    problem.minimize(x + 100 * u**2)
    with pytest.warns(ocp.ModelWarning, match="counts twice"):
        ocp.replan(problem, 8, previous=ocp.simulate(problem, {"u": 0.5}), hold=4)
    with warnings.catch_warnings(action="error"):
        ocp.replan(problem, 8, previous=ocp.simulate(problem, {"u": lambda t: 0.5 * (t >= 7)}), hold=4)
