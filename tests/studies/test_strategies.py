import numpy as np
import pytest

import ocp
from ocp.studies.strategies import rank
from problems import avian_influenza, zika
from tests.examples import capped, sir, vaccination

ZIKA = {
    (): 13291.86145,
    ("u1",): 9235.7491,
    ("u2",): 2749.3188,
    ("u3",): 8848.5368,
    ("u1", "u2"): 2281.4352,
    ("u1", "u3"): 6009.3533,
    ("u2", "u3"): 1908.1886,
    ("u1", "u2", "u3"): 1596.109130,
}


def test_zika_subsets_and_an_independent_icer_table():
    table = ocp.compare_strategies(zika.problem())
    assert dict(zip(table["controls"], table["objective"], strict=True)) == pytest.approx(ZIKA, rel=1e-6)
    np.testing.assert_allclose(table["averted"], ZIKA[()] - (table["objective"] - table["effort"]), atol=1e-4)
    np.testing.assert_allclose(table["acer"][1:], (table["effort"] / table["averted"])[1:])
    # Gift wrapping: from each point on the frontier, go to whichever buys more at the lowest price.
    here, icers = table.iloc[0], {}
    while len(ahead := table[table["averted"] > here["averted"]]):
        prices = (ahead["effort"] - here["effort"]) / (ahead["averted"] - here["averted"])
        here = table.loc[prices.idxmin()]
        icers[here["controls"]] = prices.min()
    frontier = table[~table["dominated"]][1:]
    assert dict(zip(frontier["controls"], frontier["icer"], strict=True)) == pytest.approx(icers)
    assert table["icer"][table["dominated"]].isna().all()
    assert len(ocp.plot_frontier(table).axes[0].lines[0].get_xdata()) == len(icers) + 1


def test_a_table_worked_by_hand():
    icer, dominance = rank(
        np.array([0, 100, 150, 200, 250, 400, 400, np.nan]), np.array([0, 10, 8, 11, 20, 25, 25, np.nan])
    )
    assert dominance == ["", "", "strong", "extended", "", "", "strong", ""]
    np.testing.assert_allclose(icer, [np.nan, 10, np.nan, np.nan, 15, 30, np.nan, np.nan])


def test_averted_can_be_a_named_flow():
    problem = vaccination().with_interventions(ocp.Reduction("d", "infection", 0.3, 100))
    table = ocp.compare_strategies(problem, ["d"], averted="infection")
    with_d = ocp.solve(sir().with_interventions(ocp.Reduction("d", "infection", 0.3, 100)))
    assert table["controls"].tolist() == [(), ("d",)]
    assert table["averted"][1] == pytest.approx(with_d["S"][-1] - with_d.baseline["S"][-1], rel=1e-3)


def test_the_baselines_own_effort_is_not_charged_to_a_strategy():
    baseline, culling = ocp.compare_strategies(avian_influenza.problem(), [("u1",)]).itertuples()
    assert baseline.effort == pytest.approx(50 * 0.005 * 0.09**2)
    assert culling.acer == pytest.approx((culling.effort - baseline.effort) / culling.averted)


def test_a_strategy_that_fails_is_listed_with_its_reason():
    table = ocp.compare_strategies(capped(cap=5))
    assert table["status"][0] == "breaks 'cap'"
    assert "infeasible" in table["status"][1]
    assert np.isnan(table["objective"][1])


def test_bad_requests():
    with pytest.raises(ocp.ModelError, match="Unknown control"):
        ocp.compare_strategies(vaccination(), [("w",)])
    with pytest.raises(ocp.ModelError, match="same time"):
        ocp.compare_strategies(vaccination().with_horizon(ocp.Free(1, 2)))


def test_deaths_averted_are_final_values():
    problem = vaccination()
    problem.model.flow("I", problem.model.compartments(D=0)[0], 0.01 * problem.model["I"])
    solution = ocp.solve(problem)
    averted = ocp.compare_strategies(problem, averted="D")["averted"].max()
    assert averted == pytest.approx(solution.baseline["D"][-1] - solution["D"][-1], rel=1e-4)
