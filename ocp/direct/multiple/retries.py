"""Get one programme to converge, by trying IPOPT's settings in turn."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ocp import tuning
from ocp.canonical.structure import linear_controls
from ocp.direct.multiple.iterates import Guess, Iterate, Setup
from ocp.direct.multiple.newton import LOOSENESS
from ocp.direct.multiple.transcription import Transcription
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.diagnosis import describe_point

Settings = dict[str, Any]
Trial = tuple[Settings, Guess]


def _warm_start(push: float) -> Settings:
    """Return the options to start from given multipliers, with everything so far inside its bounds."""
    names = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    return {"warm_start_init_point": "yes"} | {f"warm_start_{name}": push for name in names}


# A small barrier keeps to the basin that the search found.
NEARBY_START: Settings = {"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3, "max_iter": 200}
COLD_START: Settings = {"mu_strategy": "adaptive", "bound_push": 1e-2, "bound_frac": 1e-2, "max_iter": 200}
CAUTIOUS_START: Settings = {"mu_init": 0.1, "mumps_scaling": 77, "min_refinement_steps": 1, "max_iter": 400}
# A start that is left hard against its bounds jams there, however close it is, unless it is the optimum itself.
WARM_START = COLD_START | _warm_start(1e-3) | {"max_iter": 100}
AT_OPTIMUM = _warm_start(1e-9) | {"mu_init": 1e-10, "max_iter": 10}
# IPOPT's line search crawls along a curved valley, which full Newton steps follow.
FULL_STEPS = WARM_START | {"accept_every_trial_step": "yes"}
BRIEF: Settings = {"max_iter": 40}  # a warm solve that takes longer is wandering
# IPOPT's filter accepts steps that leap to and fro across a smoothed corner; its merit function does not.
AT_CORNERS: Settings = {
    "line_search_method": "penalty",
    "mu_strategy": "monotone",
    "watchdog_shortened_iter_trigger": 0,
    "max_iter": 300,
}

ACCURACY_SHARE = 1e-3  # IPOPT's tolerance, as a share of the user's
TIGHTEST_ACCURACY = 1e-13  # rounding allows no more
CORNER_ACCURACY = 0.03  # the least such share where corners are smoothed
SWITCHING_ACCURACY = 1e-6  # IPOPT's tolerance when it has only to show a pattern of switches
STALL = 100  # times the accuracy: stopping this near may be a stall at the optimum
NEARLY_CONSISTENT = 2e-2  # the infeasibility up to which a solve that failed is worth going on from
LARGE_MESH = 200  # from so many intervals on, moving switches costs more than refining around them


class Retries:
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
        """Solve from the answer of a like programme; if that fails and we `persist`, as if from cold."""
        trials = self._warm_trials(transcription.setup, guess)
        if persist:
            loose = replace(guess, sharp=False)  # resting on a bound beside a switch may be what is infeasible
            trials += [(COLD_START, loose), (CAUTIOUS_START, loose)]
        return self._first_to_converge(transcription, trials, accuracy)

    def finish(self, transcription: Transcription, newton: Iterate, accuracy: float) -> Iterate:
        """Run IPOPT from where Newton steps ended, to the accuracy that they were held to."""
        tol = 2 * LOOSENESS * max(accuracy / transcription.setup.tightening, TIGHTEST_ACCURACY)
        iterate = transcription.finish(newton, AT_OPTIMUM | {"tol": tol})
        self._recorder.iterations += iterate.outcome.report.iterations
        if self._has_converged(transcription, iterate, accuracy, searched=True):
            return iterate
        trials = self._warm_trials(transcription.setup, newton)
        return self._first_to_converge(transcription, trials, accuracy, newton=False)

    def _warm_trials(self, setup: Setup, guess: Guess) -> list[Trial]:
        """List what to try from a good start.

        What the objective barely feels can wander for ever: a switch, or the timing of a wave. After a brief try it is
        held, and the error estimate tells whether that mattered.
        """
        trials: list[Trial] = []
        if not (setup.mesh.moves and self.keep_switches):
            needs_line_search = linear_controls(setup.form).any() or setup.form.smoothed
            trials.append(((WARM_START if needs_line_search else FULL_STEPS) | BRIEF, guess))
        if setup.mesh.moves:
            trials.append((WARM_START | BRIEF, replace(guess, frozen=True)))
        trials.append((WARM_START, replace(guess, frozen=True, proximal=True)))
        return trials

    def _first_to_converge(
        self, transcription: Transcription, trials: list[Trial], accuracy: float, newton: bool = True
    ) -> Iterate:
        """Run the trials until one converges. `newton` steps come before the first, unless the user set options."""
        setup, options = transcription.setup, self._options
        if setup.form.smoothed:
            settings, guess = trials[0]
            trials = [(settings | AT_CORNERS, guess), *trials]
            accuracy = max(accuracy, CORNER_ACCURACY * options.tol)
        relaxation = max(ACCURACY_SHARE * options.feasibility, accuracy / STALL) / setup.tightening
        accuracy = max(accuracy / setup.tightening, TIGHTEST_ACCURACY)
        tolerances = {"tol": accuracy, "acceptable_tol": min(accuracy / ACCURACY_SHARE, ACCURACY_SHARE)}
        last: Iterate | None = None
        for settings, guess in trials:
            if guess.proximal and last and _is_along_a_valley(last):
                guess = replace(last, proximal=True)  # which keeps the way that it has made
            try_newton = newton and last is None and not options.ipopt
            last = transcription.solve(guess, tolerances | settings | dict(options.ipopt), relaxation, try_newton)
            self._recorder.iterations += last.outcome.report.iterations
            self.work += last.outcome.report.iterations * setup.mesh.size
            self.keep_switches |= guess.frozen and setup.mesh.size > LARGE_MESH
            if self._has_converged(transcription, last, accuracy, "accept_every_trial_step" not in settings):
                return last
        assert last is not None
        raise NotConvergedError("optimiser", f"the optimiser stopped with {_status(last)!r}", last)

    def _has_converged(self, transcription: Transcription, iterate: Iterate, accuracy: float, searched: bool) -> bool:
        """Judge a solve. Divergence says something about the problem only if its steps were line-`searched`."""
        report, setup = iterate.outcome.report, transcription.setup
        diverged = report.status == "Diverging_Iterates" or -np.inf < iterate.objective < -tuning.DIVERGED * setup.cost
        if diverged and not setup.form.controls.bounded.all() and searched:
            raise NotConvergedError("unbounded", "the objective improves without limit", iterate)
        # What IPOPT calls a failure may be a stall at the optimum. The error estimate decides, not the status.
        stalled = max(report.infeasibility, report.stationarity / STALL) < STALL * accuracy
        solved = report.status.startswith("Solve") or (stalled and accuracy < SWITCHING_ACCURACY)
        if solved and np.isfinite(iterate.objective):
            return True
        self._recorder.add("solve", self._name, _status(iterate), setup.mesh.size)
        if report.status == "Invalid_Number_Detected" and (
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


def _is_along_a_valley(iterate: Iterate) -> bool:
    """Tell whether a solve that did not converge was making its way through policies that nearly obey the equations."""
    return iterate.outcome.report.infeasibility < NEARLY_CONSISTENT and not linear_controls(iterate.setup.form).any()
