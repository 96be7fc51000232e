import casadi as ca
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocp
from benchmarks import outside
from ocp.direct.multiple.transcription import Transcription
from ocp.direct.single.integration import Integration
from problems import avian_influenza, zika
from tests.examples import capped, scalar, sir, vaccination


def coupled():
    return sir().with_interventions(
        ocp.Reduction("a", "infection", 0.5, 300), ocp.Reduction("b", "infection", 0.4, 200)
    )


def not_quadratic():
    problem = vaccination(weight=0)
    problem.add_effort(100 * problem.model["v"] ** 4 + 20 * ca.exp(problem.model["v"]))
    return problem


def discounted():
    problem = vaccination()
    model = problem.model
    problem.maximize(running=-ca.exp(-0.02 * model.t) * model["I"], terminal=model["S"] / 10)
    return problem


PROBLEMS = {
    "long horizon": zika.problem().with_horizon(1000),
    "cheap controls": avian_influenza.problem().with_values(A1=1e-5, A2=1e-5).with_horizon(200),
    "coupled": coupled(),
    "not quadratic": not_quadratic(),
    "maximised, terminal and time-varying": discounted(),
    "budget": vaccination(budget=200),
    "slack budget": vaccination(budget=5000),
    "bang-bang": vaccination(20, cost="linear"),
    "bang-bang with a budget": outside.lockdown(),
    "unbounded control": outside.stock(),
}


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_the_sweep_agrees_without_touching_the_direct_method(problem, monkeypatch):
    direct = ocp.solve(problem)
    monkeypatch.delattr(Transcription, "solve")
    monkeypatch.delattr(Integration, "shoot")
    swept = ocp.solve(problem, "sweep")
    assert swept.objective == pytest.approx(direct.objective, rel=2e-6)
    for name in problem.spec.constraints:
        assert swept.multiplier(name) == pytest.approx(direct.multiplier(name), rel=5e-3)


def targeted():
    problem = vaccination(2000)
    problem.terminal_constraint(problem.model["S"], upper=120, name="cap")
    return problem


@pytest.mark.parametrize("problem", [capped(), targeted(), vaccination(capacity=15)], ids=["cap", "target", "mixed"])
def test_binding_constraints_are_met_to_the_sweeps_own_tolerance(problem):
    direct, (name,) = ocp.solve(problem), problem.spec.constraints
    with pytest.warns(ocp.AccuracyWarning, match="own tolerance of 0.001"):
        swept = ocp.solve(problem, "sweep")
    assert swept.objective == pytest.approx(direct.objective, rel=swept.stats["tol"])
    assert swept.multiplier(name) == pytest.approx(direct.multiplier(name), rel=0.1)  # a few times sqrt(tol)


def test_a_cap_that_is_never_reached_costs_no_accuracy():
    problem = vaccination()
    problem.path_constraint(problem.model["I"], upper=900)
    swept = ocp.solve(problem, "sweep")
    assert (swept.notes, swept.objective) == ((), pytest.approx(ocp.solve(vaccination()).objective, rel=2e-6))


def running_out():
    model = ocp.Model()
    (S,), u = model.compartments(S=1), model.control("u", 0, 1)
    model.flow(S, None, u)
    problem = ocp.Problem(model, 4)
    problem.maximize(u - u**2)
    return problem


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (outside.tumour(), {}, "free horizon"),
        (outside.fishing(), {}, "singular arc of 'u'"),
        (vaccination(), {"hold": 7}, "held controls"),
        (running_out(), {}, "state constraint on 'S'"),
    ],
)
def test_what_it_cannot_treat_is_refused_by_name(problem, options, message):
    with pytest.raises(ocp.SolveError, match=message):
        ocp.solve(problem, "sweep", **options)


def test_an_impossible_budget_is_not_ignored():
    problem, x, u = scalar(lambda x, u: u, lower=0, upper=1)
    problem.minimize(x**2 + u**2)
    problem.integral_constraint(u, lower=2, name="quota")
    with pytest.raises(ocp.SolveError, match="'quota'"):
        ocp.solve(problem, "sweep")


@given(
    stages=st.integers(1, 3),
    reproduction=st.floats(1.2, 4),
    recovery=st.floats(0.1, 0.4),
    waning=st.sampled_from([0, 0.02]),
    decades=st.integers(0, 7),
    weights=st.lists(st.floats(-2, 0), min_size=2, max_size=2),
)
@pytest.mark.slow
def test_direct_and_sweep_agree_on_random_compartment_models(stages, reproduction, recovery, waning, decades, weights):
    model, size = ocp.Model(), 10.0**decades
    S, R = model.compartments(S=0.98 * size, R=0)
    chain = model.compartments(**{f"I{stage}": 0.02 * size / stages for stage in range(stages)})
    model.infection(S, chain[0], reproduction * recovery * S * sum(chain) / (S + R + sum(chain)))
    for source, target in zip(chain, [*chain[1:], R], strict=True):
        model.flow(source, target, stages * recovery * source)
    model.flow(R, S, waning * R)
    problem = ocp.Problem(model, 60)
    problem.minimize(sum(chain))
    problem = problem.with_interventions(
        ocp.Transfer("vaccinate", S, R, 0.05, size * 10 ** weights[0]),
        ocp.Transfer("treat", chain[-1], R, 0.1, size * 10 ** weights[1]),
    )
    check = ocp.crosscheck(problem)
    assert check.ok, check
    assert check.objective_gap < 2e-6
