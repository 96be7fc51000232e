"""Who chooses the mesh: the error estimate, or the user."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

from ocp.direct.discretisation import Discretisation
from ocp.direct.progress import Progress, Round
from ocp.simulation.verification import Answer

MOST_OBJECTIONS = 5  # that are met by integrating more finely everywhere, with no estimate to say where


class Meshing(Protocol):
    """Chooses each next programme of one refinement. A method that returns a bool tells whether there is one.

    Attributes
    ----------
    adapts : bool
        Whether it adds intervals until the tolerance is met.
    """

    adapts: bool

    def improve(self, discretisation: Discretisation, progress: Progress[Round]) -> bool:
        """Change the programme for the first thing that is wanting in its answer."""

    def meet_objection(self, discretisation: Discretisation, answer: Answer) -> bool:
        """Change the programme after its answer has failed verification."""

    def with_mesh_error(self, discretisation: Discretisation, answer: Answer) -> Answer:
        """Add to a verified answer's error what has not been counted yet."""


class AdaptiveMesh:
    """Adds intervals where the error estimate asks for them.

    The estimate of the integration error only steers: verification measures that error. So once a finer mesh has left
    J as it was, verification is asked first, and the mesh grows further only if it objects.
    """

    adapts = True

    def __init__(self) -> None:
        self._objections = 0

    def begin(self, discretisation: Discretisation) -> None:
        """Choose the first programme after the rough solve."""
        discretisation.begin_adaptive()

    def improve(self, discretisation: Discretisation, progress: Progress[Round]) -> bool:
        """See `Meshing`."""
        tol = discretisation.options.tol
        if discretisation.reshape():
            return True
        if not progress.is_repeating(tol) and discretisation.correct():
            return True
        return discretisation.add_intervals(integration=not progress.has_converged(tol))

    def meet_objection(self, discretisation: Discretisation, answer: Answer) -> bool:
        """See `Meshing`."""
        if discretisation.mend(answer) or discretisation.add_intervals(integration=True):
            return True
        self._objections += 1
        if self._objections > MOST_OBJECTIONS:
            return False
        if not discretisation.add_steps():
            discretisation.halve_intervals()
        return True

    def with_mesh_error(self, discretisation: Discretisation, answer: Answer) -> Answer:
        """Return the answer, whose mesh was refined until its error was known."""
        return answer


class FixedMesh:
    """Keeps to the user's uniform mesh, on which only the integration can be made finer."""

    adapts = False

    def __init__(self, intervals: int) -> None:
        self._intervals, self._objections = intervals, 0

    def begin(self, discretisation: Discretisation) -> None:
        """Choose the first programme after the rough solve."""
        discretisation.begin_uniform(self._intervals)

    def improve(self, discretisation: Discretisation, progress: Progress[Round]) -> bool:
        """See `Meshing`."""
        if not progress.is_repeating(discretisation.options.tol) and discretisation.correct():
            return True
        return discretisation.needs_steps() and discretisation.add_steps()

    def meet_objection(self, discretisation: Discretisation, answer: Answer) -> bool:
        """See `Meshing`."""
        if discretisation.mend(answer):
            return True
        self._objections += 1
        return self._objections <= MOST_OBJECTIONS and discretisation.add_steps()

    def with_mesh_error(self, discretisation: Discretisation, answer: Answer) -> Answer:
        """Measure the error against a solve on a halved mesh, which is then discarded.

        If halving at least halves the error, then that is at most ``2 |J_halved - J|`` (Richardson).
        """
        if not discretisation.needs_comparison(answer):
            return answer
        claim = discretisation.candidate
        discretisation.halve_intervals()
        change = abs(discretisation.solve().objective - claim.objective) / claim.size
        discretisation.candidate = claim
        return replace(answer, error=answer.error + 2 * change)
