import pytest

from ocp.direct.progress import Progress, Round


def after(*rounds):
    progress = Progress()
    for intervals, objective, error in rounds:
        progress.add(Round(intervals, objective, 1.0, error, 0.0))
    return progress


@pytest.mark.parametrize(("intervals", "change", "converged"), [(20, 1e-8, True), (20, 2e-6, False), (10, 0, False)])
def test_convergence_takes_a_finer_mesh_and_the_same_objective(intervals, change, converged):
    assert after((10, 1, 1e-3), (intervals, 1 + change, 1e-3)).has_converged(1e-6) == converged


@pytest.mark.parametrize(("intervals", "error", "futile"), [(1000, 9e-4, True), (1000, 1e-5, False), (40, 9e-4, False)])
def test_refinement_gives_up_once_a_far_finer_mesh_is_no_more_accurate(intervals, error, futile):
    assert bool(after((10, 1, 1e-3), (intervals, 1, error)).reason_to_give_up(1e-6)) == futile
