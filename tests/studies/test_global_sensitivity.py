import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ocp
from tests.analysis.models import typed
from tests.examples import sir, sir_model

RANGES = {"beta": (0.3, 0.9), "gamma": (0.1, 0.3), "S": (500, 1500)}


def by_inverse(inputs, output):
    inverse = np.linalg.inv(stats.spearmanr(np.column_stack([inputs, output])).statistic)
    return -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:-1])


def test_prcc_of_r0_and_its_p_values():
    table = ocp.global_sensitivity(sir_model(), RANGES, count=40, seed=3)
    samples = pd.DataFrame(ocp.latin_hypercube(RANGES, 40, seed=3))
    r0 = samples["beta"] / samples["gamma"]
    np.testing.assert_allclose(table["prcc"], by_inverse(samples, r0))
    # The same test, as that of a coefficient in the regression of the ranks.
    design = np.column_stack([samples.rank(), np.ones(40)])
    slopes, (squares,), *_ = np.linalg.lstsq(design, r0.rank())
    errors = np.sqrt(squares / 36 * np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(table["p_value"], 2 * stats.t.sf(np.abs(slopes / errors), 36)[:3], rtol=1e-6)
    assert (list(table.index), list(table)) == (list(RANGES), ["prcc", "p_value"])
    assert [bar.get_width() for bar in ocp.plot_tornado(table).axes[0].patches] == sorted(table["prcc"], key=abs)


@pytest.mark.slow
def test_sobol_indices_of_a_product():
    problem = sir().with_interventions(ocp.Reduction("u", "beta", 1, 1))
    table = ocp.global_sensitivity(problem, {"beta": stats.uniform(0.2, 0.6), "u": (0, 1)}, method="sobol")
    alone, together = np.array([0.03 * 0.25, 0.25 / 12]), 0.03 / 12
    np.testing.assert_allclose(table["first"], alone / (alone.sum() + together), atol=0.02)
    np.testing.assert_allclose(table["total"], (alone + together) / (alone.sum() + together), atol=0.02)
    assert len(ocp.plot_tornado(table).axes[0].patches) == 4


def test_too_few_samples_for_sobol_indices_get_a_warning():
    with pytest.warns(ocp.ModelWarning, match="may be off by"):
        ocp.global_sensitivity(sir(), {"beta": (0.3, 0.9)}, method="sobol", count=8)


def decay():
    model = ocp.Model()
    x, rate, u = model.state("x", np.array([1.0, 2])), model.parameter("rate", 1), model.control("u", 0, 1)
    model.ode(x, (model.parameter("gain", 0) - rate - u) * x)
    problem = ocp.Problem(model, 2)
    problem.minimize(x[0])
    return problem


@pytest.mark.parametrize("of", ["objective", "x"])
def test_a_simulated_output_under_a_policy(of):
    ranges = {"rate": (0.1, 1), "gain": (1.6, 2), "x[0]": (1, 3)}
    samples = pd.DataFrame(ocp.latin_hypercube(ranges, 30))
    growth = samples["gain"] - samples["rate"] - 0.5
    exact = {
        "objective": samples["x[0]"] * np.expm1(2 * growth) / growth,
        "x": (samples["x[0]"] + 2) * np.exp(2 * growth),
    }
    table = ocp.global_sensitivity(decay(), ranges, of, count=30, policy={"u": 0.5})
    np.testing.assert_allclose(table["prcc"], by_inverse(samples, exact[of]))


def test_prcc_takes_the_table_of_evaluate():
    samples = ocp.latin_hypercube(RANGES, 30)
    table = ocp.evaluate(sir(), None, samples)
    found = ocp.prcc(table)
    for output in ("objective", "peak"):
        np.testing.assert_allclose(found[output], by_inverse(pd.DataFrame(samples), table[output]))
        np.testing.assert_allclose(found[output], ocp.global_sensitivity(sir(), RANGES, output, count=30)["prcc"])


def test_samples_without_an_r0_are_never_passed_over_in_silence():
    model = typed({"S": 990, "I": 10}, lambda S, I, b, g: (-b * S * I, b * S * I - g * I), b=1e-3, g=0.2)
    ranges = {"b": (1e-4, 1e-3), "g": (-0.1, 0.3)}
    with pytest.warns(ocp.ModelWarning, match="10 of 40 samples have no value of R0.*never empties"):
        ocp.global_sensitivity(model, ranges, count=40)
    with pytest.raises(ocp.ModelError, match="whole of the ranges"):
        ocp.global_sensitivity(model, ranges, method="sobol", count=8)


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({}, {}, "at least one name"),
        ({"bta": (0, 1)}, {}, "beta"),
        ({"beta": 0.3}, {}, "must be a pair"),
        ({"beta": (0.3, 0.3)}, {}, "no width"),
        ({"beta": stats.beta}, {}, "parameters given"),
        ({"S": (500, 900)}, {}, "R0 is 2 in every sample"),
        (RANGES, {"method": "morris"}, "sobol"),
        (RANGES, {"of": "objectve"}, "objective"),
        (RANGES, {"count": 4}, "at least 6"),
        (RANGES, {"policy": lambda t: 0}, "constant controls"),
    ],
)
def test_bad_input(ranges, options, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.global_sensitivity(sir(), ranges, **{"count": 10} | options)
