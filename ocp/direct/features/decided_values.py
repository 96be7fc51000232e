"""The direct method on a form that has decided variables. The optimiser sees them as constant states."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from ocp import tuning
from ocp.canonical.decisions import (
    deciding,
    numbers_at,
    static_bounds,
    static_coordinates,
    values_with,
    with_static_states,
)
from ocp.canonical.form import Canonical, built_once
from ocp.canonical.moving_times import Timeline, blurred
from ocp.direct.method import DirectMethod
from ocp.direct.single.descent import Descent
from ocp.numerics.arrays import Array, inside
from ocp.numerics.curves import Curve
from ocp.options import Options
from ocp.record import Recorder
from ocp.simulation.candidate import Candidate, Start
from ocp.simulation.estimates import Multipliers
from ocp.simulation.feasibility import Violation
from ocp.simulation.trajectory import largest, split_at_breakpoints
from ocp.simulation.verification import Answer, AttemptError

MOST_CROSSINGS = 40  # changes in the order of events, in one attempt


@built_once
def _search_form(form: Canonical) -> Canonical:
    return with_static_states(blurred(form))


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
        self._method = DirectMethod(_search_form(form), options)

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
        view = _View(form, candidate)
        with view.explained():
            found, violations = self._method.closest(view.inner, view.start, recorder)
        return view.outward(found), [item for item in violations if not item.row.name.startswith(" ")]


class DecidingDescent:
    """Descends on the form in which moving times are blurred. See `ocp.solving.search.Descend`."""

    screened = False

    def __init__(self, form: Canonical, method: DirectMethod, starts: Sequence[Start], recorder: Recorder) -> None:
        self._form, inner = form, _search_form(form)
        first = [self._inner_start(start, self._rows(start)[0]) for start in starts[: tuning.AGREEING_STARTS]]
        self._descent: Descent = method.descent(inner, first, recorder)
        if form.maxima:  # their sizes set the scales of the search, and only a trial shows them
            first = [self._chosen(start) for start in starts[: tuning.AGREEING_STARTS]]
            self._descent = method.descent(inner.with_numbers(initial=first[0].initial), first, recorder)
        self.brief, self.least_size = self._descent.brief, self._descent.least_size

    def _rows(self, start: Start) -> Array:
        return self._form.values[None, self._form.decided] if start.statics is None else start.statics

    def _inner_start(self, start: Start, statics: Array) -> Start:
        statics = _as_states(self._form, np.clip(statics, *static_bounds(self._form)))
        return Start(start.name, start.controls, initial=np.append(self._form.initial, statics))

    def _chosen(self, start: Start) -> Start:
        """Return the start with the most promising of its sets of decided values."""
        starts = [self._inner_start(start, self._tightened(start, statics)) for statics in self._rows(start)]
        if len(starts) == 1:
            return starts[0]
        ranks = np.nan_to_num([self._descent.trial(item).rank for item in starts], nan=np.inf)
        return starts[np.lexsort(ranks.T[::-1])[0]]

    def _tightened(self, start: Start, statics: Array) -> Array:
        """Give each static variable that stands for a maximum the value that it has under a start."""
        if not self._form.maxima:
            return statics
        trial = _without_static_states(self._form, self._descent.trial(self._inner_start(start, statics)))
        form, end, known = self._form.with_numbers(values=values_with(self._form, statics)), trial.states.nodes[-1:], {}
        for position, item in form.maxima.items():
            if (key := ("maximum", item.values[0].element_hash())) not in known:
                final = Curve.steps(end * np.array([1 - tuning.SAME_TIME, 1]), trial.states(end))
                known[key] = largest(form, key, item.values, trial.states if item.over_time else final, trial.controls)
            if np.isfinite(known[key]):
                form.values[position] = known[key]
        return form.values[form.decided]

    def __call__(self, start: Start, joins: Callable[[Candidate], bool]) -> Candidate | None:
        """Descend from `start`, and stop early if the policy `joins` a known optimum."""
        form = self._form
        found = self._descent(self._chosen(start), lambda item: joins(_without_static_states(form, item)))
        if found is None:
            return None
        found = _without_static_states(form, found)
        if not form.windows_from:
            return found
        decided = deciding(form, found.statics)
        nodes = split_at_breakpoints(decided, found.controls.nodes)
        middles = inside(nodes, np.array([0.5]))[:, 0]
        values = np.clip(found.controls(middles), *decided.control_bounds(middles))
        return replace(found, controls=Curve.steps(nodes, values))


class _View:
    """A form as the optimiser sees it near a candidate, and the way back."""

    def __init__(self, form: Canonical, candidate: Candidate) -> None:
        statics = form.values[form.decided] if candidate.statics is None else candidate.statics
        self._form, statics = form, np.clip(statics, *static_bounds(form))
        self.timeline = Timeline(form, statics)
        self.inner = with_static_states(self.timeline.form)
        if known := candidate.multipliers:
            terminal = np.append(known.terminal, np.zeros(self.timeline.gaps.numel()))
            known = replace(known, costates=known.costates.padded(np.zeros(len(statics))), terminal=terminal)
        states = candidate.states.padded(_as_states(form, statics))
        self.start = replace(candidate, states=states, multipliers=known, statics=None)

    def outward(self, found: Candidate) -> Candidate:
        statics = self.timeline.snapped(_statics(self._form, found.states))
        return replace(
            _without_static_states(self._form, found, partial(self.timeline.true_times, statics)), statics=statics
        )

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
    """Solves with the events in one order, and tries another while some press against each other."""

    def __init__(self, form: Canonical, method: DirectMethod, recorder: Recorder, candidate: Candidate) -> None:
        self._form, self._method, self._recorder, self.candidate = form, method, recorder, candidate

    def solve_roughly(self) -> Candidate:
        """Solve well enough to rank this optimum against others."""
        start, reached = self.candidate, np.inf
        for _ in range(MOST_CROSSINGS):
            view = _View(self._form, start)
            attempt = self._method.attempt(view.inner, view.start, self._recorder)
            try:
                with view.explained():
                    found = attempt.solve_roughly()
            except AttemptError:
                if np.isinf(reached):
                    raise
                break
            if found.objective > reached - tuning.NEGLIGIBLE_ERROR * tuning.ROUGH_ERROR * found.size:
                break
            self._view, self._attempt, self.candidate, reached = view, attempt, view.outward(found), found.objective
            assert found.multipliers is not None
            prices = found.multipliers.terminal[len(self._form.terminal.rows) :]
            if (crossed := view.timeline.crossed(_statics(self._form, found.states), prices)) is None:
                break
            start = replace(self.candidate, statics=crossed)
        return self.candidate

    def refine(self) -> Answer:
        """Return a verified answer."""
        with self._view.explained():
            answer = self._attempt.refine()
        self.candidate, trajectory = self._view.outward(self._attempt.candidate), answer.trajectory
        found = self._view.outward(replace(Candidate.of("", trajectory), multipliers=answer.multipliers))
        assert found.multipliers is not None
        objective = trajectory.objective + self._view.gain_by_snapping(trajectory.states, answer.multipliers)
        trajectory = replace(trajectory, states=found.states, controls=found.controls, objective=objective)
        return replace(answer, trajectory=trajectory, multipliers=found.multipliers, statics=found.statics)
