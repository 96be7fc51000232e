"""The direct method on a form that has decided variables. The optimiser sees them as constant states."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from ocp import tuning
from ocp.canonical.decisions import (
    numbers_at,
    static_bounds,
    static_coordinates,
    with_static_states,
)
from ocp.canonical.form import Canonical, built_once
from ocp.canonical.free_horizon import with_fixed_horizon
from ocp.canonical.moving_times import PRESSED, Timeline, events
from ocp.direct.method import DirectAttempt, DirectMethod
from ocp.direct.single.descent import Descent
from ocp.numerics.arrays import Array
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Violation
from ocp.simulation.maxima import simulated_start
from ocp.simulation.trajectory import BreakdownError
from ocp.simulation.verification import Answer, AttemptError

MOST_CROSSINGS = 40  # changes in the order of events, in one attempt
REACH_GROWTH = 3
START_RTOL = 1e-6  # of the simulation of a start

_UNCROSSED = "A decided time rests against another event, and might do better beyond it. That was not settled: {}."


@built_once
def _inner(form: Canonical) -> Canonical:
    """Return the form as the optimiser sees it, with its events in the order of its own values."""
    return with_static_states(Timeline(form, form.values[form.decided]).form)


def _as_states(form: Canonical, statics: Array) -> Array:
    origin, unit = static_coordinates(form)
    return (statics - origin) / unit


def _statics(form: Canonical, states: Curve) -> Array:
    origin, unit = static_coordinates(form)
    return np.clip(origin + unit * states.coefficients[0, 0, form.nx : form.nx + len(unit)], *static_bounds(form))


def _without_static_states(form: Canonical, found: Candidate, retimed: Callable[[Array], Array] = np.copy) -> Candidate:
    """Return an optimiser's candidate as one of `form`, with its times passed through `retimed`."""

    def moved(curve: Curve, width: int) -> Curve:
        curve = Curve(curve.nodes, curve.coefficients[..., :width])
        return curve.moved(retimed(curve.nodes), tuning.ROUNDED_TIME * form.horizon[1])

    if known := found.multipliers:
        terminal = known.terminal[: len(form.terminal.rows)]
        known = Multipliers(
            moved(known.costates, form.nx), known.integral, terminal, retimed(known.times), known.masses
        )
    states, controls = moved(found.states, form.nx), moved(found.controls, form.nu)
    return replace(found, states=states, controls=controls, multipliers=known, statics=_statics(form, found.states))


class DecidingMethod:
    """See `ocp.solving.run.Method`."""

    finds_closest = True

    def __init__(self, form: Canonical, options: Options) -> None:
        self._method = DirectMethod(_inner(form), options)

    def descent(self, form: Canonical, starts: Sequence[Start], recorder: Recorder) -> DecidingDescent:
        """Return the function that takes a start to a coarse local optimum."""
        return DecidingDescent(form, self._method, starts, recorder)

    def attempt(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> DecidingAttempt:
        """Begin to solve from a candidate."""
        return DecidingAttempt(form, self._method, recorder, candidate)

    def resume(self, form: Canonical, first: Answer, last: Answer, recorder: Recorder) -> Answer:
        """Solve from the `last` answer for other values."""
        start = replace(Candidate.of("the last answer", last.trajectory, first.size), statics=last.statics)
        attempt = self.attempt(form, replace(start, multipliers=last.multipliers), recorder)
        attempt.solve_roughly()
        return attempt.refine()

    def closest(self, form: Canonical, candidate: Candidate, recorder: Recorder) -> tuple[Candidate, list[Violation]]:
        """Return the policy near a candidate that comes closest to the constraints, and what it still breaches."""
        view = _View(form, candidate.statics)
        with view.explained():
            found, violations = self._method.closest(view.inner, view.inward(candidate), recorder)
        return view.outward(found), [item for item in violations if not item.row.name.startswith(" ")]


class DecidingDescent:
    """Descends with the events in the order that each start has them in. See `ocp.solving.search.Descend`."""

    screened = False

    def __init__(self, form: Canonical, method: DirectMethod, starts: Sequence[Start], recorder: Recorder) -> None:
        self._form, self._method, self._recorder = form, method, recorder
        # Where nothing moves in time, one programme serves all starts.
        self._shared = not events(form).times and not (form.is_free and form.jumps)
        # A start that is optimised may cost next to nothing, which is no measure of what is at stake.
        first = [replace(start, statics=None) if start.is_optimised else start for start in starts]
        self._descent = self._prepared(first[: tuning.AGREEING_STARTS if self._shared else 1])[1]
        self.brief, self.least_size = self._descent.brief, self._descent.least_size

    def _simulated(self, start: Start, least_size: float = 0.0) -> Candidate | None:
        try:
            return simulated_start(self._form, start, START_RTOL, least_size)
        except BreakdownError:
            return None

    def _statics(self, start: Start) -> Array:
        """Return a start's decided values, with those that stand for a maximum as a simulation shows them."""
        form = self._form
        statics = (self._simulated(start) or start).statics if form.maxima else start.statics
        return np.clip(form.values[form.decided] if statics is None else statics, *static_bounds(form))

    def _inner_start(self, start: Start, statics: Array) -> Start:
        return Start(start.name, start.controls, initial=np.append(self._form.initial, _as_states(self._form, statics)))

    def _prepared(self, starts: Sequence[Start]) -> tuple[_View, Descent, Start]:
        """Return the view from the first of some starts, the descent in that view, and that start in it."""
        form, statics = self._form, [self._statics(start) for start in starts]
        view = _View(form, statics[0])
        inner, own = view.inner, [self._inner_start(*pair) for pair in zip(starts, statics, strict=True)]
        if not self._shared:  # the initial state may depend on the values, and a pulse must keep its place
            inner = with_fixed_horizon(inner, starts[0].controls.nodes[-1])
            own = [replace(item, initial=inner.initial) for item in own]
        return view, self._method.descent(inner, own, self._recorder), own[0]

    def __call__(self, start: Start, joins: Callable[[Candidate], bool]) -> Candidate | None:
        """Descend from `start`, and stop early if the policy `joins` a known optimum."""
        form = self._form
        if start.is_optimised:
            return self._simulated(start, self.least_size)
        if self._shared:
            descent, own = self._descent, self._inner_start(start, self._statics(start))
            outward: Callable[[Candidate], Candidate] = partial(_without_static_states, form)
        else:
            view, descent, own = self._prepared([start])
            descent.least_size, outward = self.least_size, view.outward
        found = descent(own, lambda item: joins(outward(item)))
        if found is None or self._shared or view.keeps_order(found):
            return found and outward(found)
        # A phase then runs backwards, so the descent's account is false.
        reached = replace(start, controls=(found := outward(found)).controls, statics=found.statics)
        simulated = [self._simulated(item, self.least_size) for item in (start, reached)]
        return min(filter(None, simulated), key=lambda item: item.rank, default=None)


class _View:
    """A form as the optimiser sees it near some decided values, and the way there and back."""

    def __init__(self, form: Canonical, statics: Array | None) -> None:
        self._form = form
        self._statics = np.clip(form.values[form.decided] if statics is None else statics, *static_bounds(form))
        self.timeline = Timeline(form, self._statics)
        self.inner = with_static_states(self.timeline.form)

    def inward(self, candidate: Candidate) -> Candidate:
        if known := candidate.multipliers:
            terminal = np.append(known.terminal, np.zeros(self.timeline.gaps.numel()))
            known = replace(known, costates=known.costates.padded(np.zeros(len(self._statics))), terminal=terminal)
        states = candidate.states.padded(_as_states(self._form, self._statics))
        return replace(candidate, states=states, multipliers=known, statics=None)

    def outward(self, found: Candidate) -> Candidate:
        statics = self.timeline.snapped(_statics(self._form, found.states))
        return replace(
            _without_static_states(self._form, found, partial(self.timeline.true_times, statics)), statics=statics
        )

    def keeps_order(self, found: Candidate) -> bool:
        gaps = numbers_at(self._form, _statics(self._form, found.states), self.timeline.gaps)
        return bool((gaps > -PRESSED * self._form.horizon[1]).all())

    def gain_by_snapping(self, states: Curve, multipliers: Multipliers) -> float:
        """Return the change in J, to first order, as decided times give up their least gaps for their bounds."""
        timeline, statics = self.timeline, _statics(self._form, states)
        prices = multipliers.terminal[len(self._form.terminal.rows) :]
        if not prices.any():
            return 0.0
        before, after = (numbers_at(self._form, item, timeline.gaps) for item in (statics, timeline.snapped(statics)))
        return float(prices @ (before - after))

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except AttemptError as error:
            raise AttemptError(error.kind, str(error), error.last and self.outward(error.last)) from None


class DecidingAttempt:
    """Solves with the events in one order, and tries another while some press against each other.

    An event may have to pass many others, such as the corners of a daily input. So it is moved further after each
    gain, and less far after each loss.
    """

    def __init__(self, form: Canonical, method: DirectMethod, recorder: Recorder, candidate: Candidate) -> None:
        self._form, self._method, self._recorder, self.candidate = form, method, recorder, candidate
        self._doubt = ""

    def solve_roughly(self) -> Candidate:
        """Solve well enough to rank this optimum against others."""
        found = self._keep(*self._solved(self.candidate))
        reach = 1
        for _ in range(MOST_CROSSINGS):
            assert found.multipliers is not None
            prices = found.multipliers.terminal[len(self._form.terminal.rows) :]
            crossed = self._view.timeline.crossed(_statics(self._form, found.states), prices, reach)
            if crossed is None:
                return self.candidate
            try:
                view, attempt = self._solved(replace(self.candidate, statics=crossed))
                gain = (found.objective - attempt.candidate.objective) / found.size
            except AttemptError as failure:
                self._recorder.add("solve", found.name, f"failed with the events in another order: {failure}")
                self._doubt, gain = str(failure) * (reach == 1), 0.0
            if gain > tuning.NEGLIGIBLE_ERROR * tuning.ROUGH_ERROR:
                found, reach = self._keep(view, attempt), reach * REACH_GROWTH
            elif reach > 1:
                reach //= REACH_GROWTH
            else:
                return self.candidate
        self._doubt = f"it was still moving after {MOST_CROSSINGS} changes of order"
        return self.candidate

    def _solved(self, start: Candidate) -> tuple[_View, DirectAttempt]:
        view = _View(self._form, start.statics)
        attempt = self._method.attempt(view.inner, view.inward(start), self._recorder)
        with view.explained():
            attempt.solve_roughly()
        return view, attempt

    def _keep(self, view: _View, attempt: DirectAttempt) -> Candidate:
        """Make an attempt the one to refine, and return its answer as the optimiser sees it."""
        self._view, self._attempt, self.candidate = view, attempt, view.outward(attempt.candidate)
        return attempt.candidate

    def refine(self) -> Answer:
        """Return a verified answer."""
        with self._view.explained():
            answer = self._attempt.refine()
        self.candidate, trajectory = self._view.outward(self._attempt.candidate), answer.trajectory
        found = self._view.outward(replace(Candidate.of("", trajectory), multipliers=answer.multipliers))
        assert found.multipliers is not None
        objective = trajectory.objective + self._view.gain_by_snapping(trajectory.states, answer.multipliers)
        trajectory = replace(trajectory, states=found.states, controls=found.controls, objective=objective)
        notes = (*answer.notes, _UNCROSSED.format(self._doubt)) if self._doubt else answer.notes
        return replace(answer, trajectory=trajectory, multipliers=found.multipliers, statics=found.statics, notes=notes)
