"""From the relaxed optimum to a policy on discrete levels: round, search, and solve for all that is left."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.canonical.policies import Steps
from ocp.canonical.scenarios import scenario_forms
from ocp.direct.features.levels import LevelSearch
from ocp.errors import Doubt, SolveError
from ocp.numerics.arrays import Array
from ocp.numerics.deadline import OutOfTimeError, limited_to, unlimited
from ocp.record import Record, Recorder
from ocp.results.policies import policy_of, with_decisions_of
from ocp.results.solution import Solution
from ocp.solving.failures import GRACE_SECONDS, InfeasibleError, TimeLimitError

LEVEL_ROUNDS = 4  # the most searches
LEVEL_FINALISTS = 2  # the most of a search's best policies that are solved for
MENDED_ROUNDINGS = 2  # the most faithful roundings, which are solved for too if anything else could mend them
FINALIST_GAP = 3e-3  # relative: a policy this close behind the best may overtake it once its switches move
LEVEL_MARGIN = 1e-3  # relative: is added to the margin on the constraints after a search with no verified policy
MARGIN_GROWTH = 2  # the factor on the margin after such a search

Finish = Callable[[Mapping[int, Steps], Solution], Solution]
_HEURISTIC = "This is the best policy on the levels that a local search found."
_BOUNDED = " No such policy can beat the relaxed J, if that is the global optimum."
_LOST = "A policy on the levels that promised J of about {:.4g} could not be confirmed. What failed: {}"
_UNMOVED = (
    "The switches could not be moved to their best times, so they lie on a coarse grid, and J may be well above what "
    "this order of levels allows. What failed: {}"
)
_UNLIMITED = (
    "{!r} has no hold, min_duration or max_switches, so it was given at most {} switches. With more, J may come "
    "closer to the relaxed one."
)


def on_levels(form: Canonical, relaxed: Solution, recorder: Recorder, finish: Finish) -> Solution:
    """Return the best verified policy that takes the levels. `finish` solves for the rest, near a solution."""
    best: Solution | None = None
    tried: set[bytes] = set()
    failure = None
    lost: list[tuple[float, SolveError]] = []  # what a search promised, and why that was not confirmed
    margin = 0.0
    for _ in range(LEVEL_ROUNDS):
        near = best or relaxed
        search = search_near(form, near)
        roundings = search.roundings()
        if not len(roundings):
            raise InfeasibleError("No policy on the levels keeps to the initial value and to the limits on switching.")
        try:
            policies, objectives, tempting = search.best(roundings, margin)
        except OutOfTimeError:
            best = best or _in_grace(search, roundings[0] if search.leader is None else search.leader, near, finish)
            message = "The time limit ran out in the search among the levels. Raise time_limit."
            raise TimeLimitError(message, best) from None
        recorder.add("search", "the relaxed optimum", "the best on the levels", 0, objectives[0])
        # Other controls and decided values can mend a rounding in ways that the search does not see.
        others = len(search.slots) < form.nu or bool(form.decided) or form.is_free
        mendable = list(tempting) if others else []
        if others and not tried:
            mendable += list(roundings[:MENDED_ROUNDINGS])
        finalists = _finalists(search, policies, objectives)
        for policy in [*finalists, *mendable]:
            if policy.tobytes() in tried:
                continue
            tried.add(policy.tobytes())
            try:
                found = _finished(search.steps(policy), near, finish)
            except SolveError as error:
                failure = error
                if policy is finalists[0] and not isinstance(error, InfeasibleError):
                    lost.append((objectives[0], error))
            else:
                best = min(best or found, found, key=lambda item: form.sign * item.objective)
        if best is not None and (best is near or not others):
            break
        margin = 0.0 if best else MARGIN_GROWTH * margin + LEVEL_MARGIN
    if best is None:
        assert failure is not None
        message = "No policy on the levels was found that meets the constraints, though a relaxed one does."
        raise InfeasibleError(f"{message} Add a level, or allow more switches.", failure.solution)
    reached = form.sign * best.objective - tuning.ROUGH_ERROR * abs(best.objective)
    notes: list[str] = [Doubt(_LOST.format(form.sign * J, error)) for J, error in lost[:1] if reached > J]
    relaxed, bounds = _no_worse(form, relaxed, best, finish)
    notes.append(_HEURISTIC + (_BOUNDED if bounds else ""))
    for slots in search.slots:
        name = form.controls.names[slots.index]
        if slots.most_switches != form.problem.spec.restrictions[name].max_switches:
            notes.append(_UNLIMITED.format(name, slots.most_switches))
    return replace(
        best,
        relaxed=relaxed,
        notes=(*best.notes, *notes),
        record=Record(tuple(recorder.steps), [best.objective]),
        stats=dict(best.stats) | {"seconds": recorder.seconds},
    )


def _no_worse(form: Canonical, relaxed: Solution, best: Solution, finish: Finish) -> tuple[Solution, bool]:
    """Return the relaxed optimum, solved again from the `best` on the levels if that beats it; and whether it leads."""

    def leads(solution: Solution) -> bool:
        return form.sign * (solution.objective - best.objective) < 2 * solution.stats["tol"] * abs(best.objective)

    if not leads(relaxed):
        with suppress(SolveError):  # the note then claims nothing for it
            relaxed = min(relaxed, finish({}, best), key=lambda item: form.sign * item.objective)
    return relaxed, leads(relaxed) and relaxed.optimiser != "search"


def _in_grace(search: LevelSearch, policy: Array, near: Solution, finish: Finish) -> Solution | None:
    """Verify a policy as it stands, after the time limit; ``None`` unless it holds up."""
    steps = {index: replace(item, moving=False) for index, item in search.steps(policy).items()}
    with unlimited(), limited_to(GRACE_SECONDS), suppress(SolveError):
        return finish(steps, near)
    return None


def search_near(form: Canonical, near: Solution) -> LevelSearch:
    """Return the search among the levels, with all else as a solution has it."""
    forms = [with_decisions_of(item, near, number) for number, item in enumerate(scenario_forms(form))]
    states = [item.state_series.curve.shifted(-form.start) for item in near.scenarios or [near]]
    size = max(abs(near.objective), abs(near.effort), abs(near.peak or 0)) or 1.0
    return LevelSearch(forms, states, policy_of(form, near), size, form.problem.spec.scenarios)


def _finalists(search: LevelSearch, policies: Array, objectives: Array) -> list[Array]:
    """Return the best policy. If switches will move, add those close behind it that have another order of levels."""
    found: dict[bytes, Array] = {}
    for policy, objective in zip(policies, objectives, strict=True):
        steps = search.steps(policy).values()
        is_close = objective - objectives[0] < FINALIST_GAP * abs(objective)
        if not found or (is_close and any(item.moving for item in steps)):
            found.setdefault(b"|".join(item.levels.tobytes() for item in steps), policy)
    return list(found.values())[:LEVEL_FINALISTS]


def _finished(steps: Mapping[int, Steps], near: Solution, finish: Finish) -> Solution:
    """Solve with the switches free to move; or else with them where they are, and a note that says so."""
    try:
        return finish(steps, near)
    except SolveError as error:
        if not any(item.moving for item in steps.values()):
            raise
        found = finish({index: replace(item, moving=False) for index, item in steps.items()}, near)
        return replace(found, notes=(*found.notes, Doubt(_UNMOVED.format(error))))
