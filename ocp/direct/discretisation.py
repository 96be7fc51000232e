"""What the refinement loop asks of a direct method."""

from __future__ import annotations

from typing import Any, Protocol

from ocp.direct.progress import Progress, Round
from ocp.options import Options
from ocp.simulation.candidate import Candidate
from ocp.simulation.verification import Answer


class Discretisation(Protocol):
    """A problem as a sequence of finite programmes, from one candidate on.

    It always holds the programme that `solve` will take next. Each method that returns a bool replaces that programme
    if it sees a reason to, and tells whether it did. Which of them are called, and when, is for the loop and the
    `Meshing` to say.

    Attributes
    ----------
    candidate : Candidate
        The latest answer, not yet verified.
    options : Options
    shortfall : str
        The warning for an answer whose tolerance was loosened, with a place for its error.
    """

    candidate: Candidate
    options: Options
    shortfall: str

    def solve_roughly(self) -> Candidate:
        """Solve on a coarse mesh, well enough to rank this optimum against others."""

    def begin_adaptive(self) -> None:
        """Go on from the rough answer to the mesh that its errors call for."""

    def begin_uniform(self, intervals: int) -> None:
        """Go on from the rough answer to a uniform mesh."""

    def solve(self) -> Round:
        """Solve the programme, and estimate its answer's error."""

    def reshape(self) -> bool:
        """Put nodes where the answer's shape needs them before anything else is worth doing, as at a switch."""

    def correct(self) -> bool:
        """Mend what no finer mesh would: a wrong scale, or something that a limit of ours still holds back."""

    def add_intervals(self, integration: bool) -> bool:
        """Split the intervals whose errors are too large; those of `integration` count only if that is set."""

    def needs_steps(self) -> bool:
        """Tell whether the integration, rather than the controls' mesh, limits the answer."""

    def add_steps(self) -> bool:
        """Take twice the integration steps in each interval."""

    def halve_intervals(self) -> None:
        """Split every interval in two."""

    def verify(self) -> Answer:
        """Give the latest answer its last touches, and re-simulate it."""

    def mend(self, answer: Answer) -> bool:
        """Remove the cause of an objection, if that is in the formulation and not in the mesh."""

    def needs_comparison(self, answer: Answer) -> bool:
        """Tell whether only a solve on a finer mesh can show the answer's error."""

    def has_stopped_paying(self, progress: Progress[Any]) -> bool:
        """Tell whether this problem converges so slowly that a looser tolerance is the better offer."""

    def loosen(self, options: Options, progress: Progress[Any]) -> None:
        """Take looser `options`, and go back to the most accurate round."""
