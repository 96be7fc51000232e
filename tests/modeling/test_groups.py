import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import sympy as sp

import ocp
from ocp.derivation.vector_conditions import VectorConditions
from ocp.modeling.vector_form import Product, Total, Transposed
from tests.examples import AGES, CONTACTS, SIZES, by_age, by_age_in_scalars


def test_vectors_and_scalars_agree():
    vector, scalar = ocp.solve(by_age()), ocp.solve(by_age_in_scalars())
    assert vector.objective == pytest.approx(scalar.objective, rel=1e-6)
    expected = np.abs(np.linalg.eigvals(0.05 * CONTACTS.to_numpy() / 0.25)).max()
    assert [ocp.r0(by_age()), ocp.r0(by_age_in_scalars())] == pytest.approx([expected] * 2)
    times = np.linspace(0, 60, 7)
    for place, age in enumerate(AGES):
        np.testing.assert_allclose(vector.costate("I", times)[:, place], scalar.costate(f"I{place}", times), atol=1e-2)
        assert vector[f"I[{age}]"].tolist() == vector["I"][:, place].tolist()
    assert vector.labels("I") == AGES
    assert ocp.crosscheck(by_age(), vector).verdict == "passed"


def test_labels_align_whatever_their_order():
    shuffled = by_age(CONTACTS.iloc[[2, 0, 1], [1, 2, 0]])
    assert shuffled.model.values == by_age().model.values
    changed = by_age().with_values(N=SIZES[::-1] * 2, **{"I[65+]": 7})
    assert [changed.model.values[name] for name in ("N[0-19]", "I[65+]", "I[0-19]")] == [6000, 7, 10]
    assert ocp.r0(by_age().with_values(C=CONTACTS.iloc[::-1] * 2)) == pytest.approx(2 * ocp.r0(by_age()))


def test_a_multiindex_gives_age_by_region():
    model, index = ocp.Model(), pd.MultiIndex.from_product([["young", "old"], ["north", "south"]])
    (I,) = model.compartments(I=pd.Series([1, 2, 3, 4], index))
    model.flow(I, None, model.parameter("gamma", pd.Series([0.1, 0.2, 0.3, 0.4], index)[::-1]) * I)
    assert ocp.simulate(ocp.Problem(model, 1))["I[old,north]"][-1] == pytest.approx(3 * np.exp(-0.3))


def test_slices_and_single_states_as_the_ends_of_a_flow():
    model = ocp.Model()
    (S,), (D,) = model.compartments(S=[100, 0, 0]), model.compartments(D=0)
    model.flow(S[:-1], S[1:], S[:-1])
    model.flow(S, D, 0.1 * S, name="deaths")
    solution = ocp.simulate(ocp.Problem(model, 2))
    assert solution["S[1]"][-1] == pytest.approx(200 * np.exp(-2.2))
    assert solution["D"][-1] == pytest.approx(100 * (1 - np.exp(-0.2)))
    assert "S[1]' += " in str(model)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda p, m: m.compartments(A=[1, 2], B=[1, 2, 3]), "'B' has 3 elements, but the initial value of 'A' has 2"),
        (lambda p, m: m.parameter("k", SIZES.rename({"65+": "65"})), r"labels '65' where .* has '65\+'"),
        (lambda p, m: m.flow("S", m.state("X", [0, 0]), m["S"]), "'S', of 3 elements, to 'X', of 2"),
        (lambda p, m: m.flow("S", None, m["S"][:2]), "has 2 elements, but 'S' has 3"),
        (lambda p, m: m.flow("S", None, m.parameter("k", pd.Series([1, 2, 3], [*"abc"])) * m["S"]), "pairs"),
        (lambda p, m: m["I"] * SIZES[::-1], "would lose its labels"),
        (lambda p, m: SIZES - m["I"], "would lose its labels"),
        (lambda p, m: p.minimize(m["I"]), "casadi.sum1"),
        (lambda p, m: p.path_constraint(m["I"], upper=[1, 2]), "has 2 elements, but the constraint has 3"),
        (lambda p, m: p.with_values(N=[1, 2]), "has 2 elements, but the model's 'N' has 3"),
        (lambda p, m: p.with_values(C=np.eye(2)), "'C' has 2 elements"),
        (lambda p, m: p.with_interventions(ocp.Transfer("w", "S", "R", [1, 2], 1)), "has 2 elements, but 'S' has 3"),
        (lambda p, m: ocp.Transfer("w", "S", "R", 1, 1, budget=[1, 2, 3]), "total over the groups"),
    ],
)
def test_what_does_not_fit_is_refused_with_names_and_sizes(state, message):
    problem = by_age()
    with pytest.raises(ocp.ModelError, match=message):
        state(problem, problem.model)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.slow
def test_builders_total_their_limits(shared):
    problem = by_age().with_interventions(ocp.Transfer("w", "S", "R", 0.05, 20, capacity=60, budget=900, shared=shared))
    solution = ocp.solve(problem, tol=1e-4)
    doses = solution["w_flow"].sum(axis=1)
    assert solution["w"].ndim == 2 - shared
    assert (doses.max(), np.trapezoid(doses, solution.t)) == pytest.approx((60, 900), rel=2e-3)


@pytest.mark.parametrize("target", ["infection", "C"])
def test_a_reduction_acts_on_each_group(target):
    problem = by_age().with_interventions(ocp.Reduction("w", target, SIZES * 0 + 0.5, 1))
    rates = ocp.simulate(problem, {"w": [0, 1, 0.5]}).sample("infection", 0)
    assert rates == pytest.approx(ocp.simulate(problem).sample("infection", 0) * [1, 0.5, 0.75])


def test_vector_constraints_have_a_multiplier_each():
    problem = by_age()
    problem.path_constraint(problem.model["I"], upper=(SIZES * [1, 0.018, 1])[::-1], name="cap")
    solution = ocp.solve(problem, tol=1e-4)
    assert solution["I[20-64]"].max() == pytest.approx(90, rel=1e-3)
    assert (solution.multiplier("cap") < -1e-6).tolist() == [False, True, False]


@pytest.mark.slow
def test_studies_files_and_plots(tmp_path):
    problem = pickle.loads(pickle.dumps(by_age()))
    solution = ocp.solve(problem, guess={"v": 0.2})
    solution.save(tmp_path / "s.json")
    assert ocp.load(tmp_path / "s.json")["I"].tolist() == solution["I"].tolist()
    assert "I[65+]" in solution.to_dataframe()
    assert len([axes for axes in solution.plot().axes if axes.get_label() != "<colorbar>"]) == 8
    assert ocp.effective_r(solution, 0) == pytest.approx(ocp.r0(problem), rel=0.02)
    assert sum(index for name, index in ocp.r0_sensitivity(problem).items() if name[0] == "C") == pytest.approx(1)
    assert ocp.compare_strategies(problem, averted="infection")["controls"].tolist() == [(), ("v",)]
    table = ocp.scan(problem, [{"I": 10}, {"I": [10, 10, 10]}, {"I[65+]": 10}], workers=1)
    assert table["objective"].tolist() == pytest.approx([solution.objective] * 3, rel=2e-6)
    assert len(ocp.plot_bands(table).axes) == 1
    assert "Cross-check of ages: passed" in ocp.write_report(problem, tmp_path).read_text()


def test_formulas_for_whole_vectors_can_be_checked():
    problem = by_age()
    conditions = ocp.pontryagin(problem)
    assert ocp.crosscheck(problem, laws={"v": conditions.law("v")}).verdict == "passed"
    assert ocp.audit(problem, {"I": conditions.adjoint("I"), "S": 2 * conditions.adjoint("S")}).wrong == [
        f"S[{age}]" for age in AGES
    ]


def test_equations_print_once():
    text = f"{by_age()}\n{ocp.pontryagin(by_age())}"
    assert "(C @ (I/N))" in text
    assert "C.T @" in text
    assert "[" not in text + by_age()._repr_latex_().replace(r"\left[", "")


def test_printed_costate_equations_are_the_true_ones():
    problem, random = by_age(), np.random.default_rng(0)
    model = problem.model
    everyone = model.define("everyone", ca.sum1(model["S"] + model["R"]))
    model.flow("R", "S", 0.1 * model["R"] * (CONTACTS.to_numpy() @ model["I"]) / everyone)
    problem.path_constraint(model["I"] / model["N"], upper=0.5, name="cap")
    conditions = ocp.pontryagin(problem)
    symbols = {name: model[name] for name in (*"SIRNCv", "beta", "v_rate", "v_weight")}
    symbols |= {f"lambda_{name}": conditions.costate(name) for name in "SIR"} | {"mu_cap": conditions.multiplier("cap")}
    values = {name: random.uniform(1, 2, symbol.shape).squeeze() for name, symbol in symbols.items()}
    true = ca.Function("f", list(symbols.values()), [conditions.adjoint(name) for name in "SIR"])(*values.values())
    values |= {"A_1": CONTACTS.to_numpy(), "everyone": (values["S"] + values["R"]).sum()}
    functions = {Total.name: np.sum, Product.name: np.matmul, Transposed.name: np.transpose}
    for (*_, terms), expected in zip(VectorConditions(conditions).sections()["Costate equations"], true, strict=True):
        printed = sp.lambdify(sp.symbols(list(values)), sp.Add(*terms), [functions, "numpy"])(*values.values())
        np.testing.assert_allclose(printed, np.ravel(expected), rtol=1e-10)
