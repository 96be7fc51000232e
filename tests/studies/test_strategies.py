import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp
from ocp.studies.measures import measures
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


def with_a_campaign(coverage=(0, 0.5)):
    model = ocp.Model("campaign")
    S, I, R = model.compartments(S=999_000, I=1000, R=0)
    new = model.infection(S, I, 0.44 * S * I / 1e6, name="infection")
    model.flow(I, R, 0.2 * I)
    problem = ocp.Problem(model, 112)
    problem.minimize(new)
    campaign = ocp.Campaign("round", S, R, [10], coverage=coverage, cost=0.1)
    return problem.with_interventions(ocp.Reduction("distancing", "infection", 0.001, 1e4), campaign)


def infections(coverage):
    def rates(t, y):
        new = 0.44 * y[0] * y[1] / 1e6
        return -new, new - 0.2 * y[1], new

    first = solve_ivp(rates, (0, 10), [999_000, 1000, 0], rtol=1e-10, atol=1e-8).y[:, -1]
    return solve_ivp(rates, (10, 112), first * [1 - coverage, 1, 1], rtol=1e-10, atol=1e-8).y[2, -1]


@pytest.mark.parametrize("coverage", [(0, 0.5), (0.2, 0.5), 0.5])
def test_a_campaign_is_a_strategy_of_its_own(coverage):
    table = ocp.compare_strategies(with_a_campaign(coverage))
    averted = dict(zip(table["controls"], table["averted"], strict=True))
    assert averted.keys() == {(), ("distancing",), ("round",), ("distancing", "round")}
    assert averted["round",] == pytest.approx(infections(0) - infections(0.5), rel=1e-5)
    assert 0 < averted["distancing",] < 1000
    assert table["effort"][0] == 0 and set(table["status"]) == {"ok"}


def test_decided_values_that_serve_one_purpose_are_one_measure():
    problem = with_a_campaign()
    model, t = problem.model, problem.model.t
    names = ("start", "length", "strength", "again", "opens", "day", "share", "dose")
    start, length, strength, again, opens, day, share, dose = model.parameters(**dict.fromkeys(names, 0))
    problem.multiply("infection", (1 - strength * (t >= start) * (t < start + length)) * (1 - 0.3 * (t > again)))
    model.flow("S", "R", dose * model.control("v", 0, 1, window=(opens, opens + 9)) * model["S"])
    model.pulse(day, "I", "R", share)
    for name in names:
        problem.decide(name, 0, 1)
    assert {name: item.decided for name, item in measures(problem).items()} == {
        "distancing": (),
        "v": ("opens",),
        "round": ("round_coverage_1",),
        "start": ("start", "length", "strength"),
        "again": ("again",),
        "day": ("day", "share"),
        "dose": ("dose",),
    }
    assert ocp.compare_strategies(problem, ["share"])["controls"].tolist() == [(), ("day",)]
    with pytest.raises(ocp.ModelError, match="Did you mean 'round'"):
        ocp.compare_strategies(problem, ["rounds"])


def test_a_yearly_campaign_is_compared_with_the_orbit_without_it():
    model = ocp.Model()
    x = model.state("x", 0.1)
    model.ode(x, 1 - x)
    problem = ocp.Problem(model, 1)
    problem.minimize(x)
    problem.periodic(x)
    table = ocp.compare_strategies(
        problem.with_interventions(ocp.Campaign("cull", x, None, [0.5], coverage=0.6, cost=0.1))
    )
    removed = 0.6 * (1 - 1 / np.e) / (1 - 0.4 / np.e)  # on the orbit, which is what the integral of 1 - x makes up for
    assert table["objective"].tolist() == pytest.approx([1, 1 - 0.9 * removed], rel=1e-6)


def test_plots_show_the_labels_of_measures_and_parameters():
    problem = vaccination()
    name = problem.model.control_names[0]
    problem.model.describe(name, "Jabs")
    problem.model.describe("beta", "Contacts")
    legend = ocp.plot_frontier(ocp.compare_strategies(problem, tol=1e-3)).legends[0]
    assert "2  Jabs" in [text.get_text() for text in legend.get_texts()]
    indices = ocp.global_sensitivity(problem, {"beta": (0.3, 0.6), "gamma": (0.1, 0.2)}, count=30)
    for figure in (ocp.plot_tornado(indices), ocp.plot_r0_sensitivity(problem)):
        assert "Contacts" in [text.get_text() for text in figure.axes[0].get_yticklabels()]
