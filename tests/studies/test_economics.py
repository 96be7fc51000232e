"""Two measures that are each fully on: a averts `effect` for 100, and b averts 1 for 300."""

import numpy as np
import pytest

import ocp

EFFECTS = np.array([0.2, 0.6, 1.5, 2.5])


def programmes(has_objective=True):
    model = ocp.Model()
    a, b = model.control("a", 0, 1), model.control("b", 0, 1)
    model.ode(harm := model.state("harm", 0), 10 - model.parameter("effect", 2) * a - b)
    problem = ocp.Problem(model, 1)
    if has_objective:
        problem.minimize(terminal=harm)
    problem.outcome("money", total=100 * a + 300 * b)
    problem.outcome("dalys", final=harm)
    return problem


def test_icers_and_net_benefits():
    result = ocp.cost_effectiveness(programmes(), "money", "dalys", willingness_to_pay=200)
    table = result.to_dataframe()
    assert table["controls"].tolist() == [(), ("a",), ("b",), ("a", "b")]
    assert table["effect"].tolist() == pytest.approx([10, 8, 9, 7], rel=1e-5)
    assert table["icer"].tolist() == pytest.approx([np.nan, 50, np.nan, 300], rel=1e-4, nan_ok=True)
    assert table["net_benefit"].tolist() == pytest.approx([0, 300, -100, 200], abs=0.01)
    assert (result.evpi, result.acceptability.loc[200, "a"]) == (0, 1)
    assert "a has the largest net benefit" in str(result)


def test_each_policy_is_held_fixed_over_the_samples():
    result = ocp.cost_effectiveness(
        programmes(), "money", "dalys", ocp.grid(effect=EFFECTS), willingness_to_pay=[100, 400]
    )
    assert result.acceptability.to_numpy() == pytest.approx(np.array([[0.5, 0.5, 0, 0], [0, 0, 0.25, 0.75]]))
    gains = np.outer([100, 400], EFFECTS) - 100
    assert result.evpi.tolist() == pytest.approx(gains.clip(0).mean(axis=1) - gains.mean(axis=1), rel=1e-4)
    row = result.to_dataframe().iloc[1]
    assert row[["averted", "averted_low", "averted_high", "icer_high"]].tolist() == pytest.approx(
        [1.2, 0.2, 2.5, 500], 1e-4
    )
    assert len(result.plot().axes) == 2


def test_without_an_objective_each_policy_has_the_largest_net_benefit():
    table = ocp.cost_effectiveness(programmes(False), "money", "dalys", willingness_to_pay=200).to_dataframe()
    assert sorted(table["net_benefit"]) == pytest.approx([0, 0, 300, 300], abs=0.01)
    with pytest.raises(ocp.ModelError, match="willingness to pay"):
        ocp.cost_effectiveness(programmes(), "money", "dalys", willingness_to_pay=-1)


def test_a_measure_that_goes_unused_wins_no_tie():
    samples = ocp.grid(effect=EFFECTS)
    result = ocp.cost_effectiveness(programmes(False), "money", "dalys", samples, willingness_to_pay=200)
    assert result.acceptability.loc[200].tolist() == [0.25, 0.75, 0, 0]
