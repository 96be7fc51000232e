"""The one loop of the direct methods: solve, estimate the error, improve the programme, and verify.

It is the usual cycle of mesh refinement (Betts 2010, section 4.7), except that no answer leaves it on an estimate
alone: each must hold up under an independent re-simulation.
"""

from __future__ import annotations

from dataclasses import replace

from ocp import tuning
from ocp.direct.discretisation import Discretisation
from ocp.direct.meshing import Meshing
from ocp.direct.progress import Progress, Round
from ocp.record import Recorder
from ocp.simulation.verification import Answer, AttemptError


def refine(discretisation: Discretisation, meshing: Meshing, recorder: Recorder) -> Answer:
    """Go on from the programme that `discretisation` holds until its answer can be returned.

    Raises
    ------
    AttemptError
        If the optimiser fails, or nothing is left that could reach the tolerance.
    """
    progress: Progress[Round] = Progress()
    may_loosen = meshing.adapts and not discretisation.options.strict
    loosened = False
    while True:
        progress.add(discretisation.solve())
        if reason := progress.reason_to_give_up(discretisation.options.tol):
            raise AttemptError("tolerance", reason, discretisation.candidate)
        if may_loosen and not loosened and discretisation.has_stopped_paying(progress):
            discretisation.loosen(replace(discretisation.options, tol=tuning.CHATTERING_TOL), progress)
            loosened = True
        if meshing.improve(discretisation, progress):
            continue

        answer = discretisation.verify()
        if not answer.objection:
            answer = meshing.with_mesh_error(discretisation, answer)
        _record(answer, discretisation, recorder)
        if not answer.objection:
            break
        if not meshing.meet_objection(discretisation, answer):
            raise AttemptError("tolerance", answer.objection, discretisation.candidate)

    if loosened and answer.error > tuning.DEFAULT_TOL:
        return replace(answer, notes=(discretisation.shortfall.format(answer.error),))
    return answer


def _record(answer: Answer, discretisation: Discretisation, recorder: Recorder) -> None:
    claim = discretisation.candidate
    intervals, outcome = len(claim.controls.nodes) - 1, answer.objection or "accepted"
    recorder.add("verify", claim.name, outcome, intervals, answer.trajectory.objective, answer.error)
