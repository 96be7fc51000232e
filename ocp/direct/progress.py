"""Judge whether refinement is getting anywhere."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp import tuning
from ocp.direct.multiple.error_estimate import ErrorEstimate
from ocp.direct.multiple.transcription import Iterate, Transcription

MOST_MESHES, MOST_ROUNDS = 32, 400  # a round that only moves switches, or follows a valley, keeps its mesh
FUTILE_GROWTH, FUTILE_MESH = 20, 500  # give up on a mesh this large, grown so much without halving the error
CHATTERING_WORK = 25_000  # iterations times intervals; counting work, not seconds, keeps the answer repeatable
PAYING = 3  # refinement pays while two rounds cut the error by this factor, for up to so many times that work
CLEARLY_FINER = 1.2  # a mesh that has grown by this factor can be compared with the one before

CHATTERS = (
    "The optimal control chatters, and finer meshes had stopped paying. This policy meets the constraints, and its J "
    "is within about {:.0e} of the optimum. Pass tol= to insist on a tolerance, or hold= for a policy that can be "
    "followed."
)


@dataclass(frozen=True, eq=False)
class Round:
    """One programme, its answer, and that answer's errors; `change` is that in the objective since a coarser mesh."""

    transcription: Transcription
    iterate: Iterate
    estimate: ErrorEstimate
    change: float = 0.0

    @property
    def error(self) -> float:
        """The objective's estimated relative error."""
        return self.estimate.total + self.change

    def against(self, coarser: Round | None) -> Round:
        """Return this round with its change from a `coarser` one."""
        if coarser is None:
            return self
        return replace(self, change=abs(self.iterate.objective - coarser.iterate.objective) / self.estimate.size)


class Progress:
    """The history of one refinement.

    Attributes
    ----------
    best : Round or None
        The most accurate round so far, counting what it gains by breaches between checks as an error.
    earlier : Round or None
        The last round on a mesh that was clearly coarser than the `best` one's.
    """

    def __init__(self) -> None:
        self._sizes: list[int] = []
        self._errors: list[float] = []
        self._last: Round | None = None
        self._coarser: Round | None = None
        self.best: Round | None = None
        self.earlier: Round | None = None

    def add(self, latest: Round) -> None:
        """Note a round."""
        if self._last and latest.iterate.mesh.size > CLEARLY_FINER * self._last.iterate.mesh.size:
            self._coarser = self._last
        error = latest.error + float(latest.estimate.cost_of_margins(latest.estimate.overshoot))
        if error <= min(self._errors, default=np.inf):
            self.best, self.earlier = latest, self._coarser
        self._sizes.append(latest.iterate.mesh.size)
        self._errors.append(error)
        self._last = latest

    def has_stopped_paying(self, work: int) -> bool:
        """Tell whether much `work` has gone in, for little gain of late, and the best round is nearly good enough."""
        recent, before = min(self._errors[-2:]), min(self._errors[:-2], default=np.inf)
        allowed = CHATTERING_WORK * (PAYING if tuning.DEFAULT_TOL < recent < before / PAYING else 1)
        return work > allowed and min(recent, before) < tuning.AIM * tuning.CHATTERING_TOL

    def reason_to_give_up(self, tol: float) -> str:
        """Return why to go no further, or nothing."""
        if len(set(self._sizes)) > MOST_MESHES or len(self._sizes) > MOST_ROUNDS:
            return f"{len(self._sizes)} refinements did not get there"
        stalled = [
            size
            for size, error in zip(self._sizes, self._errors, strict=True)
            if self._errors[-1] > max(error / 2, tol)
        ]
        if stalled and self._sizes[-1] > max(FUTILE_GROWTH * stalled[0], FUTILE_MESH):
            return "finer meshes do not reduce the error"
        return ""
