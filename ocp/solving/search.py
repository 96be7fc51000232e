"""Multi-start: descend from several starts, and keep each distinct local optimum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.structure import linear_controls
from ocp.numerics.arrays import Array, sizes
from ocp.numerics.curves import Curve
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate, Start

LEAST_STARTS, SEARCH_WORK = 6, 1200  # after so many starts, a search stops once it has taken so many iterations
LARGE_SEARCH_STARTS, LARGE_SEARCH_WORK = 3, 200  # the same for a large model
# More starts must agree where timing can matter: with constraints, with linear controls, or in an outbreak.
AGREEING_IF_TIMED = 5
OUTBREAK = 50  # the factor by which a state then grows
SAME_CONTROLS, SAME_STATES = 0.05, 0.1  # relative distances, within which two candidates are alike
CONTESTED = 1.5  # an unlike policy that costs less than this much more than the best hints at another optimum
FAR_OUTCOME = 0.25  # the relative distance at which two epidemics are unlike

Joins = Callable[[Candidate], bool]


class Descend(Protocol):
    """Takes a start to a coarse local optimum.

    Attributes
    ----------
    screened : bool
        Whether to pass over the starts that do not look like leading anywhere new.
    brief : bool
        Whether the problem is so large that the search must make do with few starts.
    least_size : float
        What the objective is measured by, should it vanish.
    """

    screened: bool
    brief: bool
    least_size: float

    def __call__(self, start: Start, joins: Joins) -> Candidate | None:
        """Descend, and stop as soon as the policy `joins` what is known. ``None`` if the equations break down."""


_SHARES = (np.arange(48) + 0.5) / 48


def _outcome(curve: Curve) -> Array:
    """Sample a curve evenly over its horizon."""
    return curve(_SHARES * curve.nodes[-1])


def distances(first: Curve, second: Curve) -> Array:
    """Return the RMS difference in each component of two curves, relative to that component's size."""
    one, other = _outcome(first), _outcome(second)
    return np.sqrt(np.mean((one - other) ** 2, axis=0)) / sizes(np.vstack([one, other]))


def _relative_distance(first: Curve, second: Curve) -> float:
    """Compare states relative to their values at each time, so that two troughs of different depths differ."""
    one, other = _outcome(first), _outcome(second)
    both = np.vstack([one, other])
    floor = np.where(both.min(axis=0) < 0, sizes(both), tuning.SMALLEST_VALUE)
    return float(np.sqrt(np.mean(((one - other) / (np.abs(one) + np.abs(other) + floor)) ** 2, axis=0)).max())


def are_unlike(form: Canonical, first: Curve, second: Curve) -> bool:
    """Tell whether two epidemics differ in half of the states or more. The infected ones count, if any are marked."""
    infected = form.problem.model.spec.infected or form.states.names
    far = distances(first, second)[[form.states.index[name] for name in infected]] > FAR_OUTCOME
    return bool(far.mean() >= 0.5)


def same_optimum(first: Candidate, second: Candidate) -> bool:
    """Tell whether two candidates are so alike, in cost and in controls or states, that they share one optimum."""
    return (
        abs(first.objective - second.objective) < tuning.SAME_OBJECTIVE * second.size
        and abs(first.violation - second.violation) < tuning.NEARLY_FEASIBLE * (1 + second.violation)
        and (_same_policy(first, second) or _relative_distance(first.states, second.states) < SAME_STATES)
    )


def _same_policy(first: Candidate, second: Candidate) -> bool:
    if first.statics is not None and second.statics is not None:
        both = np.array([first.statics, second.statics])
        if (np.ptp(both, axis=0) > SAME_CONTROLS * sizes(both)).any():
            return False
    return bool(distances(first.controls, second.controls).max() < SAME_CONTROLS)


class Search:
    """The local optima that the `starts` lead to. Unless `exhaustive`, it stops if the first starts all agree.

    Attributes
    ----------
    optima : list of Candidate
        The most promising first.
    best_feasible : Candidate or None
        The best policy met on the way that breaches nothing at all.
    contested : bool
        Whether it met another optimum, or a policy not far worse than the best whose epidemic is unlike it. Such a
        policy can become an optimum when the values change a little.
    """

    def __init__(
        self, form: Canonical, descend: Descend, starts: Sequence[Start], recorder: Recorder, exhaustive: bool = False
    ) -> None:
        self._form, self._descend, self._starts = form, descend, starts
        self._recorder, self._exhaustive = recorder, exhaustive
        self.best_feasible: Candidate | None = None
        self.optima: list[Candidate] = []
        self._met: list[Candidate] = []
        self.contested = False

    def run(self) -> list[Candidate]:
        """Descend from the starts, and return the `optima`."""
        descend, recorder, exhaustive = self._descend, self._recorder, self._exhaustive
        before, least, work = recorder.iterations, LEAST_STARTS, SEARCH_WORK
        if descend.brief:
            least, work = LARGE_SEARCH_STARTS, LARGE_SEARCH_WORK
        for number, start in enumerate(self._starts, 1):
            self._screening, self._passed_over = descend.screened and bool(self.optima) and not exhaustive, False
            self._add(start, descend(start, self._joins))
            if number == self._enough() and not exhaustive and not self._is_contested():
                return self.optima
            agreed = descend.brief and len(self.optima) == 1 and number >= AGREEING_IF_TIMED
            if not exhaustive and number >= least and (agreed or recorder.iterations - before > work):
                break
        self.contested = self._is_contested()
        return self.optima

    def _enough(self) -> int:
        """Return how many starts must agree."""
        form, present = self._form, self._form.initial > 0
        peaks = [candidate.states.coefficients[:, 0].max(axis=0) for candidate in self._met]
        outbreak = any((peak > OUTBREAK * form.initial)[present].any() for peak in peaks)
        timed = outbreak or form.problem.spec.constraints or form.maxima or linear_controls(form).any()
        return AGREEING_IF_TIMED if timed else tuning.AGREEING_STARTS

    def _joins(self, candidate: Candidate) -> bool:
        if not candidate.violation and (not self.best_feasible or candidate.objective < self.best_feasible.objective):
            self.best_feasible = candidate
        if self._screening and (best := self.optima[0]).is_feasible and candidate.is_feasible:
            excess = (candidate.objective - best.objective) / best.size
            unlike = all(are_unlike(self._form, candidate.states, known.states) for known in self.optima)
            self._passed_over = excess > CONTESTED or (excess > 0 and not unlike)
        self._screening = False
        if self._passed_over:
            return True
        if candidate.is_feasible and len(self.optima) < 2:
            self._met.append(candidate)
        return any(candidate.rank >= known.rank and same_optimum(candidate, known) for known in self.optima)

    def _add(self, start: Start, found: Candidate | None) -> None:
        if found is None or self._passed_over:
            self._recorder.add("search", start.name, "passed over" if found else "the equations break down")
            return
        known = next((known for known in self.optima if same_optimum(found, known)), None)
        verdict = "a new optimum" if found.is_feasible else "breaches a constraint"
        verdict = verdict if known is None else f"joins {known.name}"
        self._recorder.add("search", start.name, verdict, len(found.controls.nodes) - 1, found.objective)
        if known is None or found.rank < known.rank:
            others = [other for other in self.optima if other is not known]
            self.optima = sorted([*others, found], key=lambda candidate: candidate.rank)

    def _is_contested(self) -> bool:
        if len(self.optima) != 1 or not (best := self.optima[0]).is_feasible:
            return True
        near = [other for other in self._met if other.objective < best.objective + CONTESTED * best.size]
        return any(are_unlike(self._form, other.states, best.states) for other in near)
