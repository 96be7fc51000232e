"""Build and solve the programmes of one attempt, each from the answer of the one before."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.direct.features.final_time import retimed
from ocp.direct.mesh import Mesh
from ocp.direct.multiple.error_estimate import ErrorEstimate
from ocp.direct.multiple.iterates import Guess, Iterate, Setup
from ocp.direct.multiple.planning import Formulation, most_intervals
from ocp.direct.multiple.retries import NotConvergedError, Retries
from ocp.direct.multiple.shooting import Shooting
from ocp.direct.multiple.transcription import Transcription
from ocp.direct.progress import Round
from ocp.options import Options
from ocp.record import OPTIMISERS, Recorder
from ocp.simulation.candidate import Candidate
from ocp.simulation.feasibility import Scales
from ocp.simulation.verification import AttemptError

MOST_SUBSTEPS = 256  # RK4 steps in an interval
# The weights of the regularisation, in units of the tolerance.
ROUGHNESS_COST = 0.05  # what the roughness of the last answer's linear controls would cost
MOST_SMOOTHING = 3  # the largest weight on roughness
HOLDING = 3  # the weight that holds a switch to its time


@dataclass(frozen=True, eq=False)
class Solved(Round):
    """A round with its programme, that one's answer, and the estimate of its errors."""

    transcription: Transcription
    iterate: Iterate
    estimate: ErrorEstimate


class Rounds:
    """The state that the rounds of one attempt share.

    Attributes
    ----------
    candidate : Candidate
        The latest answer, in the terms of the original problem.
    latest : Solved
    coarser : Solved or None
        A round to compare with. The change in J since then counts as an error.
    reference : float
        See `Candidate`.
    first_scales : Scales or None
        Those of the first programme.
    """

    latest: Solved

    def __init__(self, original: Canonical, options: Options, recorder: Recorder, candidate: Candidate) -> None:
        self.options, self.recorder, self.candidate = options, recorder, candidate
        self.formulation, self.reference = Formulation.along(original, candidate), candidate.reference
        self.retries = Retries(options, recorder, candidate.name)
        self.coarser: Solved | None = None
        self.first_scales: Scales | None = None

    def transcribe(self, setup: Setup, guess: Guess) -> Transcription:
        """Make the programme, unless it would be too large."""
        mesh, shooting = setup.mesh, setup.scheme is Shooting
        too_many_steps = shooting and mesh.substeps > MOST_SUBSTEPS
        if too_many_steps or mesh.size > most_intervals(setup.form, setup.scheme, mesh.substeps):
            steps = f" of {mesh.substeps} RK4 steps" if shooting else ""
            reason = f"the next mesh, with {mesh.size} intervals{steps}, would pass the size limit"
            raise AttemptError("tolerance", reason, self.candidate)
        self.first_scales = self.first_scales or setup.scales
        started = time.perf_counter() - setup.form.built.seconds
        transcription = Transcription(setup, guess)
        self.recorder.build_seconds += time.perf_counter() - setup.form.built.seconds - started
        return transcription

    def plan(self, mesh: Mesh, guess: Guess | None = None, end: float | None = None, **changes: Any) -> None:
        """Set the next programme: on `mesh`, scaled by the latest answer, and in its time if that has stretched.

        It starts from that answer unless there is a `guess`. `end` is a new final time; `changes` are to its `Setup`.
        """
        iterate, estimate, tol = self.latest.iterate, self.latest.estimate, self.options.tol
        guess = guess or iterate
        if self.formulation.original.is_free:
            mesh, guess = retimed(self.formulation.original, iterate, mesh, guess, end)
        # A rough control can exploit the integration error, so the cost of roughness must stay ahead of that.
        level = max(tol, min(float(estimate.integration.sum()), tuning.ROUGH_ERROR))
        weight = min(MOST_SMOOTHING, ROUGHNESS_COST / estimate.roughness) if estimate.roughness else MOST_SMOOTHING
        setup = replace(
            iterate.setup,
            form=self.formulation.form(mesh.nodes[-1]),
            mesh=mesh,
            scales=estimate.scales,
            cost=estimate.size,
            conditioning=estimate.conditioning,
            smoothing=level * weight if mesh.stepped is None else 0.0,
            holding=HOLDING * tol,
            **changes,
        )
        self.planned = self.transcribe(setup, guess), guess

    def solve_planned(self, accuracy: float) -> Solved:
        """Solve the next programme, from its warm start."""
        transcription, guess = self.planned
        with self.explained():
            iterate = self.retries.warm(transcription, guess, accuracy)
        return self.judge(transcription, iterate, "refine")

    def judge(
        self, transcription: Transcription, iterate: Iterate, stage: str, estimate: ErrorEstimate | None = None
    ) -> Solved:
        """Make an iterate the latest round, with its error estimated unless that is known, and record it."""
        estimate = estimate or ErrorEstimate(iterate, self.options, self.reference)
        size, objective, intervals = estimate.size, iterate.objective, iterate.mesh.size
        error = estimate.total
        if self.coarser:
            error += abs(objective - self.coarser.objective) / size
        breach_gain = estimate.cost_of_margins(estimate.overshoot)
        self.latest = Solved(intervals, objective, size, error, breach_gain, transcription, iterate, estimate)
        self.candidate = self._claim(iterate, size, error)
        how = f"{iterate.setup.scheme.name} by {OPTIMISERS[iterate.optimiser]}"
        self.recorder.add(stage, self.candidate.name, how, intervals, objective, error)
        return self.latest

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn the failure of a programme into that of the attempt."""
        try:
            yield
        except NotConvergedError as error:
            if error.kind == "optimiser" and np.isfinite(self.candidate.error):
                reason = "the optimiser did not converge on the next mesh"
                raise AttemptError("tolerance", reason, self.candidate) from None
            last = self._claim(error.iterate, error.iterate.setup.cost, np.inf)
            raise AttemptError(error.kind, str(error), last) from None

    def _claim(self, iterate: Iterate, size: float, error: float) -> Candidate:
        states, controls, multipliers = self.formulation.recover(iterate)
        return Candidate(self.candidate.name, states, controls, iterate.objective, 0.0, size, error, multipliers)
