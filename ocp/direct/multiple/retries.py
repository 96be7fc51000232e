"""Get one programme to converge, by trying IPOPT's settings in turn."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical.structure import linear_controls
from ocp.direct.multiple.transcription import Guess, Iterate, Transcription
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.diagnosis import describe_point

# A small barrier keeps to the basin that the search found.
NEARBY_START: dict[str, Any] = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3, "max_iter": 200}
COLD_START: dict[str, Any] = {"mu_strategy": "adaptive", "bound_push": 1e-2, "bound_frac": 1e-2, "max_iter": 200}
CAUTIOUS_START: dict[str, Any] = {"mu_init": 0.1, "mumps_scaling": 77, "min_refinement_steps": 1, "max_iter": 400}
# A start that is left hard against its bounds jams there, however close it is.
WARM_START = (
    COLD_START
    | {"warm_start_init_point": "yes", "max_iter": 100}
    | {
        f"warm_start_{name}": 1e-3
        for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    }
)
# IPOPT's line search crawls along a curved valley, which full Newton steps follow.
FULL_STEPS = WARM_START | {"accept_every_trial_step": "yes"}
BRIEF: dict[str, Any] = {"max_iter": 40}  # a warm solve that takes longer is wandering
# IPOPT's filter accepts steps that leap to and fro across a smoothed corner; its merit function does not.
AT_CORNERS = {
    "line_search_method": "penalty",
    "mu_strategy": "monotone",
    "watchdog_shortened_iter_trigger": 0,
    "max_iter": 300,
}
CORNER_ACCURACY = 0.03  # that share where corners are smoothed
STALL = 100  # times the accuracy: stopping this near may be a stall at the optimum

Trial = tuple[dict[str, Any], Guess]


class Optimiser:
    """Solves the programmes of one attempt.

    Attributes
    ----------
    work : int
        Iterations times intervals so far.
    keep_switches : bool
        Whether to leave switches where they are, since moving them has proved futile.
    """

    def __init__(self, options: Options, recorder: Recorder, name: str) -> None:
        self._options, self._recorder, self._name = options, recorder, name
        self.work, self.keep_switches = 0, False

    def cold(self, transcription: Transcription, guess: Guess, accuracy: float, nearby: bool) -> Iterate:
        """Solve from a guess that is `nearby` an optimum, or from any."""
        settings = [NEARBY_START, COLD_START] if nearby else [COLD_START, CAUTIOUS_START]
        return self._first_to_converge(transcription, [(item, guess) for item in settings], accuracy)

    def warm(self, transcription: Transcription, guess: Guess, accuracy: float, persist: bool = True) -> Iterate:
        """Solve from the answer of a like programme; if that fails and we `persist`, as if from cold.

        What the objective barely feels can wander for ever: a switch, or the timing of a wave. After a brief try it is
        held, and the error estimate tells whether that mattered.
        """
        setup = transcription.setup
        free = WARM_START if linear_controls(setup.form).any() or setup.form.smoothed else FULL_STEPS
        trials = [] if self.keep_switches and setup.mesh.moves else [(free | BRIEF, guess)]
        trials += [(WARM_START | BRIEF, replace(guess, frozen=True))] * setup.mesh.moves
        trials += [(WARM_START, replace(guess, frozen=True, proximal=True))]
        loose = replace(guess, sharp=False)  # resting on a bound beside a switch may be what is infeasible
        trials += [(COLD_START, loose), (CAUTIOUS_START, loose)] * persist
        return self._first_to_converge(transcription, trials, accuracy)

    def _first_to_converge(self, transcription: Transcription, trials: list[Trial], accuracy: float) -> Iterate:
        setup, options = transcription.setup, self._options
        if setup.form.smoothed:
            trials = [(trials[0][0] | AT_CORNERS, trials[0][1]), *trials]
            accuracy = max(accuracy, CORNER_ACCURACY * options.tol)
        relaxation = max(tuning.ACCURACY_SHARE * options.feasibility, accuracy / STALL)
        tolerances = {"tol": accuracy, "acceptable_tol": min(accuracy / tuning.ACCURACY_SHARE, tuning.ACCURACY_SHARE)}
        last: Iterate | None = None
        for settings, guess in trials:
            if (
                guess.proximal
                and last
                and not linear_controls(setup.form).any()
                and last.outcome.report.infeasibility < tuning.COARSE_ERROR
            ):
                guess = replace(last, proximal=True)  # which keeps the way made along a valley
            newton = last is None and not options.ipopt
            last = transcription.solve(guess, settings | tolerances | dict(options.ipopt), relaxation, newton)
            self._recorder.iterations += last.outcome.report.iterations
            self.work += last.outcome.report.iterations * setup.mesh.size
            self.keep_switches |= guess.frozen and setup.mesh.size > tuning.LARGE_MESH
            if self._has_converged(transcription, last, accuracy, "accept_every_trial_step" not in settings):
                return last
        assert last is not None
        raise NotConvergedError("optimiser", f"the optimiser stopped with {_status(last)!r}", last)

    def _has_converged(self, transcription: Transcription, iterate: Iterate, accuracy: float, searched: bool) -> bool:
        """Judge a solve. Divergence says something about the problem only if its steps were line-`searched`."""
        outcome, setup = iterate.outcome.report, transcription.setup
        diverged = outcome.status == "Diverging_Iterates" or -np.inf < iterate.objective < -tuning.DIVERGED * setup.cost
        if diverged and not setup.form.controls.bounded.all() and searched:
            raise NotConvergedError("unbounded", "the objective improves without limit", iterate)
        # What IPOPT calls a failure may be a stall at the optimum. The error estimate decides, not the status.
        stalled = max(outcome.infeasibility, outcome.stationarity / STALL) < STALL * accuracy
        solved = outcome.status.startswith("Solve") or (stalled and accuracy < tuning.SWITCHING_ACCURACY)
        if solved and np.isfinite(iterate.objective):
            return True
        self._recorder.add("solve", self._name, _status(iterate), setup.mesh.size)
        if outcome.status == "Invalid_Number_Detected" and (
            cause := describe_point(setup.form, transcription.stage_points())
        ):
            raise NotConvergedError("nan", cause, iterate)
        return False


class NotConvergedError(Exception):
    """No setting made the programme converge. `kind` is as for `AttemptError`, and `iterate` is the last."""

    def __init__(self, kind: str, message: str, iterate: Iterate) -> None:
        super().__init__(message)
        self.kind, self.iterate = kind, iterate


def _status(iterate: Iterate) -> str:
    return iterate.outcome.report.status.replace("_", " ").lower()
