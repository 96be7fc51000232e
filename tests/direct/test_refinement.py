import numpy as np
import pytest

import ocp
from benchmarks.cases import CASES
from ocp.canonical.lowering import to_canonical
from ocp.direct.features.switches import restructure
from ocp.direct.mesh import Mesh, Node
from ocp.direct.multiple.discretisation import MultipleDiscretisation
from ocp.direct.multiple.error_estimate import ErrorEstimate
from ocp.numerics.curves import Curve
from tests.examples import scalar, vaccination


def overstating(monkeypatch, **errors):
    estimate = ErrorEstimate.__init__

    def overstated(self, *arguments):
        estimate(self, *arguments)
        for name, error in errors.items():
            getattr(self, name)[0] += error

    monkeypatch.setattr(ErrorEstimate, "__init__", overstated)


def test_an_integration_error_that_is_not_there_ends_with_the_convergence_of_j(monkeypatch):
    overstating(monkeypatch, integration=1e-5)
    solution = ocp.solve(CASES["zika"].build())
    assert CASES["zika"].error(solution.objective) < 1e-6
    assert solution.error_estimate < 1e-6
    assert len({step.intervals for step in solution.record.steps if step.stage == "refine"}) <= 3


def test_an_error_that_simulation_cannot_measure_is_never_waved_through(monkeypatch):
    overstating(monkeypatch, control=1e-5)
    with pytest.raises(ocp.SolveError, match="tolerance 1e-06 was not reached"):
        ocp.solve(CASES["stock"].build(), tol=1e-6)


@pytest.mark.parametrize("options", [{}, {"intervals": 40}])
def test_a_correction_that_changes_nothing_is_not_repeated(options, monkeypatch):
    monkeypatch.setattr(MultipleDiscretisation, "correct", lambda self: not self.plan(self.latest.iterate.mesh))
    assert len(ocp.solve(vaccination(), **options).record) < 20


def test_no_interval_is_split_until_it_vanishes():
    mesh = Mesh.between(np.array([0.0, 13, 14]))
    for _ in range(30):
        mesh = mesh.split(np.append(np.ones(mesh.size - 1, dtype=int), 8))
    assert np.diff(mesh.nodes).min() > 1e-9


def test_the_optimisers_residual_is_not_taken_for_an_error_of_the_mesh():
    # The control is a state here, which stays at exactly zero for a week.
    model = ocp.Model("sihr")
    S, I, H = model.compartments(S=999_000, I=1000, H=0)
    u = model.control("u", 0, 0.6)
    model.infection(S, I, 0.44 * (1 - u) * S * I / 1e6)
    for source, target, rate in ((I, H, 0.004), (I, None, 0.196), (H, None, 0.1)):
        model.flow(source, target, rate * source)
    problem = ocp.Problem(model, 112)
    problem.minimize(peak=I / 1e6)
    problem.integral_constraint(u, upper=15)
    problem.restrict("u", max_rate=0.03, initial=0, hold=7)
    steps = [step for step in ocp.solve(problem, starts=1).record.steps if step.stage == "refine"]
    assert max(step.error_estimate for step in steps) < 1e-6
    assert max(step.intervals for step in steps) < 130


@pytest.mark.parametrize(
    ("kind", "jumps"), [(Node.PLAIN, False), (Node.KINK, False), (Node.JUMP, True), (Node.FREE, True)]
)
def test_a_control_can_jump_only_at_a_node_that_allows_it(kind, jumps):
    mesh = Mesh(np.array([0.0, 50, 100]), np.array([Node.JUMP, kind, Node.JUMP]))
    before, after = mesh.control_index(to_canonical(vaccination()))[..., 0]
    assert (before[-1] != after[0]) == jumps


def test_a_smeared_switch_gets_a_free_node_where_it_keeps_the_controls_integral():
    problem, x, _ = scalar(lambda x, u: u, horizon=5, lower=0, upper=1)
    problem.minimize(x)
    mesh = Mesh.between(np.arange(6.0))
    smeared = Curve.steps(mesh.nodes, np.array([[1], [1], [0.3], [0], [0]]))
    mesh, sharp = restructure(to_canonical(problem), mesh, smeared, np.ones(1))
    assert mesh.nodes[mesh.kinds == Node.FREE] == pytest.approx([2.3])
    assert sharp(np.array([2.29, 2.31]))[:, 0] == pytest.approx([1, 0])
