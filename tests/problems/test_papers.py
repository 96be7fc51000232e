"""Reference values are from a separate fourth-order sweep on 8,000 intervals, and from DOP853 at rtol 1e-12."""

from importlib import import_module

import numpy as np
import pytest

import ocp
from benchmarks.cases import PAPERS
from problems import avian_influenza, sir_immigration, zika, zika_host_vector
from tests.examples import solved

METHODS = ["shooting", "collocation", "sweep"]
BASELINES = {
    "zika": 13291.86145,
    "zika-per-capita": 25958.20854,
    "sir-immigration": 103.6186764,
    "avian-influenza": 63.99856025,
    "zika-host-vector": 24077.70819,
}
COSTATES = {
    "zika": [0.0242659, 4.952684, 5.107279, -0.210887, 0.00322142, 0.356400],
    "sir-immigration": [39.02825, 261.4205, 0],
    "avian-influenza": [0.0164711, 0.0204948, 0.839901, 0.0044735, -0.0249603, 1.040031],
}
CONTROLS = {
    "zika": (40, [0.3569, 0.8489, 0.2014]),
    "sir-immigration": (2, [1.3748, 1, 0.6523]),
    "zika-host-vector": (24, [0.5731, 0.5022, 0.6470]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PAPERS)
def test_optimum_is_met_and_the_estimate_is_honest(name, method):
    solution = solved(name, method)
    error = PAPERS[name].error(solution.objective)
    assert solution.method == method
    assert error < 1e-6
    assert solution.error_estimate <= 1e-6
    assert error <= max(3 * solution.error_estimate, 1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_tolerance_is_honoured(method, tol):
    solution = solved("avian-influenza", method, tol)
    assert PAPERS["avian-influenza"].error(solution.objective) <= min(tol, 3 * solution.error_estimate)


@pytest.mark.parametrize("name", PAPERS)
def test_baseline(name):
    assert ocp.simulate(PAPERS[name].build()).objective == pytest.approx(BASELINES[name], rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", COSTATES)
def test_initial_costates(name, method):
    solution = solved(name, method)
    costates = [solution.costate(state)[0] for state in solution.state_names]
    np.testing.assert_allclose(costates, COSTATES[name], atol=1e-4 * max(COSTATES[name]), rtol=0)


@pytest.mark.parametrize("name", CONTROLS)
def test_controls_match_and_keep_their_bounds_exactly(name):
    solution, (time, expected) = solved(name), CONTROLS[name]
    np.testing.assert_allclose([solution.sample(u, time) for u in solution.control_names], expected, atol=5e-3)
    for u, control in PAPERS[name].build().model.spec.controls.items():
        values = solution.sample(u, np.linspace(0, solution.t[-1], 5001))
        assert control.lower <= values.min() <= values.max() <= control.upper


def test_avian_leaves_its_bounds_on_time():
    solution = solved("avian-influenza", tol=1e-8)
    assert [solution.switching_times(u)[0] for u in ("u1", "u2")] == pytest.approx([5.68, 4.42], abs=0.02)
    assert [solution.sample(x, 10) for x in ("I_h", "I_b")] == pytest.approx([4.909e-4, 3.816e-4], rel=1e-3)


def test_avian_with_held_controls():
    solution = ocp.solve(avian_influenza.problem(), hold=5)
    assert solution.objective == pytest.approx(1.966279309, rel=1e-7)
    assert solution.sample("u1", [0, 4.99, 5, 9.99]) == pytest.approx([1, 1, 0.6714, 0.6714], abs=2e-4)
    assert solution.sample("u2", [0, 4.99, 5, 9.99]) == pytest.approx([1, 1, 0.3647, 0.3647], abs=2e-4)


@pytest.mark.parametrize("method", ["shooting", "sweep"])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_do_not_change_the_controls(factor, method):
    problem, reference = zika.problem(), solved("zika", method)
    sized = [*problem.model.state_names, "Lambda_H", "Lambda_V", "C1", "C2", "C3"]
    scaled = ocp.solve(problem.with_values(**{name: problem.model.values[name] * factor for name in sized}), method)
    assert scaled.objective == pytest.approx(factor * reference.objective, rel=1e-9)
    for u in scaled.control_names:
        np.testing.assert_allclose(scaled.sample(u, reference.t), reference[u], atol=1e-5)


@pytest.mark.parametrize(
    ("module", "wrong"),
    [
        (zika, ["S_H", "A_H", "I_H", "R_H", "u3"]),
        (avian_influenza, ["S_h", "V_h", "I_h", "R_h", "S_b", "I_b"]),
        (sir_immigration, []),
        (zika_host_vector, []),
    ],
)
def test_the_audit_finds_exactly_the_known_errata(module, wrong):
    problem = module.problem()
    assert ocp.audit(problem, **module.formulas(problem, corrected=False)).wrong == wrong
    corrected = ocp.audit(problem, **module.formulas(problem))
    assert corrected.wrong == []
    assert len(corrected.verdicts) == len(problem.model.state_names) + len(problem.model.control_names)


def claims(paper):
    return {claim.what: claim for claim in import_module(f"problems.reproduce.{paper}").claims()}


def test_avian_table_2_is_reproduced_to_its_digits():
    table = [claim for what, claim in claims("avian_influenza").items() if what.startswith("Table 2")]
    assert [claim.agrees for claim in table] == [True] * 10


def test_zika_claims():
    found = claims("zika")
    assert found["R0, by the printed formula"].computed == pytest.approx(0.4478, abs=5e-5)
    assert not found["R0, by the next-generation matrix"].agrees
    for state, value in {"A_H": 80.2, "I_H": 309.0, "S_V": 9511, "I_V": 989}.items():
        assert found[f"per capita: {state} on day 100"].computed == pytest.approx(value, rel=1e-3)
        assert found[f"per capita: {state} on day 100"].agrees
        assert not found[f"as printed: {state} on day 100"].agrees
