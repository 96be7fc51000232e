"""What to do and when, in words."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from ocp.io.calendar import unit_name
from ocp.io.names import split_name
from ocp.io.tables import Table
from ocp.modeling.doses import DOSES
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array
from ocp.report.words import amount, listed, share, when
from ocp.results.solution import Solution

MOST_PERIODS, MOST_LEGS = 6, 5  # of a policy in steps, and of any other, in a sentence
SLIGHT = 0.04  # of a control's largest value: a smaller change is not told
ROUGH = 0.2  # the same: an outline that misses by more would mislead
SUDDEN = 0.01  # of the horizon: a change within so short a time is a jump
UNEVEN = 0.2  # of a leg: one that is halfway so much before or after its middle is not told as straight
NOTHING = 1e-3  # of the largest value or of the whole: less is told as none
IN_LINE = 0.05  # of all that is given at a time: a group's turn has come once it gets so much
MOST_GROUPS, MOST_LISTED = 8, 8


@dataclass(frozen=True, eq=False)
class Delivery:
    """What a builder delivers to each of its groups: the `rates` (times, groups) on pieces between some `nodes`."""

    name: str
    unit: str
    labels: list[str]
    nodes: Array
    rates: Array

    @property
    def amounts(self) -> Array:
        """What each group gets on each piece."""
        return self.rates * np.diff(self.nodes)[:, None]

    @property
    def turns(self) -> Array:
        """The piece on which each group first gets a fair share of all that is given, or of its own most."""
        total = self.rates.sum(axis=1, keepdims=True)
        has_turn = (self.rates >= np.minimum(IN_LINE * total, self.rates.max(axis=0) / 2)) & (
            total > NOTHING * total.max()
        )
        return np.asarray(has_turn.argmax(axis=0))

    @property
    def order(self) -> list[int]:
        """The groups that get anything, by when their turn comes, and then by how much they get at that time."""
        totals, first = self.amounts.sum(axis=0), self.turns
        served = np.flatnonzero(totals > NOTHING * totals.sum()).tolist()
        return sorted(served, key=lambda group: (first[group], -self.rates[first[group], group], -totals[group]))

    def table(self, solution: Solution, title: str) -> Table:
        """Return who gets how much and when, the first in line first."""
        so_far, order = np.vstack([np.zeros(len(self.labels)), self.amounts.cumsum(axis=0)]), self.order
        rows = []
        for group in order[:MOST_GROUPS]:
            first = self.nodes[self.turns[group]]
            last = self.nodes[np.searchsorted(so_far[:, group], (1 - 5 * NOTHING) * so_far[-1, group])]
            rows.append((self.labels[group], amount(so_far[-1, group]), when(solution, first), when(solution, last)))
        notes = []
        if later := order[MOST_GROUPS:]:
            others = listed([self.labels[group] for group in later]) if len(later) <= MOST_LISTED else "the others"
            first = when(solution, self.nodes[self.turns[later[0]]])
            notes.append(f"Next, from {first}, come {others}: {amount(so_far[-1, later].sum())} in all.")
        if left_out := [label for group, label in enumerate(self.labels) if group not in order]:
            notes.append(f"Next to none for {listed(left_out) if len(left_out) <= MOST_LISTED else 'any other group'}.")
        return Table(
            f"{title}: who is first in line", ("group", self.unit, "starts", "done by"), rows, [" ".join(notes)]
        )


def course(solution: Solution, nodes: Array, values: Array, level: Callable[[float], str]) -> str:
    """Describe the `values` on the pieces between some `nodes`, as `level` words each of them."""
    size = np.abs(values).max()
    values = np.where(np.abs(values) < NOTHING * size, 0, values)
    jumps = np.flatnonzero(np.abs(np.diff(values)) > NOTHING * size / 10) + 1
    steps = [(level(values[first]), nodes[last]) for first, last in pairwise([0, *jumps, len(values)])]
    phrases = _merged(steps)
    if len(phrases) > MOST_PERIODS:
        outline = _legs((nodes[1:] + nodes[:-1]) / 2, values * (np.abs(values) > SLIGHT * size / 4), level)
        if outline is None:
            return _switching(solution, phrases, values, level)
        phrases = _merged(outline)
    *earlier, (last, _) = phrases
    told = [f"{words} {'by' if ' to ' in words else 'until'} {when(solution, time)}" for words, time in earlier]
    return "; then ".join(
        [*told, f"{last} {'by the end' if ' to ' in last else 'to the end' if told else 'throughout'}"]
    )


def _switching(
    solution: Solution, periods: list[tuple[str, float]], values: Array, level: Callable[[float], str]
) -> str:
    """Describe a policy that goes to and fro: by the periods in which it acts or, if those are many, in sum."""
    starts = [solution.t[0], *(end for _, end in periods)]
    acting = [(words, start, end) for (words, end), start in zip(periods, starts, strict=False) if words != level(0)]
    if len(acting) > MOST_PERIODS:
        lowest, highest = (level(value).rstrip(",") for value in (values.min(), values.max()))
        first, last = when(solution, starts[1]), when(solution, starts[-2])
        return f"goes up and down between {lowest} and {highest}, from {first} to {last}; the picture shows when"
    told = [
        f"{words} " + listed([f"from {when(solution, start)} to {when(solution, end)}" for _, start, end in same])
        for words, same in groupby(acting, lambda period: period[0])
    ]
    return f"{'; '.join(told)}; otherwise {level(0)}"


def _merged(phrases: list[tuple[str, float]]) -> list[tuple[str, float]]:
    """Join neighbours that read the same."""
    return [list(same)[-1] for _, same in groupby(phrases, lambda phrase: phrase[0])]


def _legs(times: Array, values: Array, level: Callable[[float], str]) -> list[tuple[str, float]] | None:
    """Outline a curve by a few straight legs, splitting at the point furthest from them (Douglas and Peucker, 1973).

    ``None`` if no few legs come near it.
    """
    corners, slight, sudden = [0, len(times) - 1], SLIGHT * np.abs(values).max(), SUDDEN * np.ptp(times)
    while True:
        misses = np.abs(values - np.interp(times, times[corners], values[corners]))
        long = [(first, last) for first, last in pairwise(corners) if times[last] - times[first] > sudden]
        if misses.max() <= slight or len(long) >= MOST_LEGS:
            break
        corners = sorted([*corners, int(misses.argmax())])
    if misses.max() > ROUGH * np.abs(values).max() or not long:
        return None
    legs: list[tuple[int, int, float]] = []  # those that go the same way are one
    for first, last in long:
        rise = values[last] - values[first]
        way = np.sign(rise) * (abs(rise) > slight and level(values[first]) != level(values[last]))
        if legs and way and legs[-1][1:] == (first, way):
            first = legs.pop()[0]
        legs.append((first, last, way))
    phrases, reached = [], ""
    for first, last, way in legs:
        words = level(float(np.median(values[first : last + 1])))
        if way:
            since = "" if level(values[first]) == reached else f" from {level(values[first])}"
            words = f"{'rising' if way > 0 else 'falling'}{since} to {level(values[last]).rstrip(',')}"
            halfway = times[first + np.argmax(way * (2 * values[first : last + 1] - values[first] - values[last]) >= 0)]
            if abs((halfway - times[first]) / (times[last] - times[first]) - 0.5) > UNEVEN:
                words = words.replace(
                    "ing ",
                    f"ing {'steeply at first' if 2 * halfway < times[first] + times[last] else 'slowly at first'}, ",
                    1,
                )
        phrases.append((words, times[last]))
        reached = level(values[last]) if way else words
    return phrases


def control_in_words(problem: Problem, solution: Solution, name: str, nodes: Array, delivery: Delivery | None) -> str:
    """Return a sentence on one control, or on a vector of them."""
    model, middles = problem.model.spec, (nodes[1:] + nodes[:-1]) / 2
    values, first = solution.sample(name, middles), model.controls[model.elements(name)[0]]
    unit = solution.descriptions.get(name, {}).get("unit", "")
    is_strength = (first.lower, first.upper) == (0, 1) and name in problem.spec.deliveries
    is_doses = delivery is not None and delivery.unit == DOSES
    if delivery and is_doses:
        period = unit_name(model.time_unit)
        unit = (
            f"doses {'an' if period == 'hours' else 'a'} {period.removesuffix('s')}"
            if period
            else "doses in a unit of time"
        )
        values = delivery.rates.sum(axis=1)  # as given, which may be less than was ordered

    def level(value: float) -> str:
        span = first.upper - first.lower if np.isfinite(first.upper - first.lower) else 0
        if abs(value) <= NOTHING * span:
            return "none"
        if abs(value - first.upper) <= NOTHING * span:
            return (
                "full strength"
                if is_strength
                else "its highest level, " + f"{amount(first.upper)} {unit}".strip() + ","
            )
        return (
            share(round(value, 2) or value)
            if is_strength
            else f"{amount(float(f'{value:.{2 + is_doses}g}'))} {unit}".strip()
        )

    if values.ndim == 1:
        words = course(solution, nodes, values, level)
    elif delivery:
        words = ""
    else:
        means, labels = np.diff(nodes) @ values / np.ptp(nodes), solution.labels(name)
        ranked = [f"{level(means[place])} for {labels[place]}" for place in np.argsort(-means, kind="stable")]
        words = f"on average {', '.join(ranked[:4])}" + ", and less for the rest" * (len(ranked) > 4)
        if len(acting := np.flatnonzero(values.max(axis=1) > NOTHING * values.max())) and np.ptp(values[acting[0]]):
            words += (
                f". It starts on {when(solution, nodes[acting[0]])}, highest for {labels[values[acting[0]].argmax()]}"
            )
    total = f"{amount(delivery.amounts.sum())} {delivery.unit} in all" if delivery and delivery.order else ""
    return f"{model.label(name)}: {'. That is '.join(filter(None, [words, total])) or 'none'}."


def named(solution: Solution, name: str) -> str:
    """Return a name's label, with the name itself after it."""
    label = solution.descriptions.get(name, {}).get("label")
    return f"{label} ({name})" if label else name


def decisions_in_words(solution: Solution, periodic: Collection[str]) -> Iterator[str]:
    """Yield a sentence for each round of pulses, and one for the other decided values."""
    given = [pulse for pulse in solution.pulses if pulse[2] > NOTHING]
    rounds = [
        (key, list(own)) for key, own in groupby(sorted(given), lambda pulse: (pulse[0], split_name(pulse[1])[0]))
    ]
    for (time, name), own in rounds[:MOST_LISTED]:
        own.sort(key=lambda pulse: -pulse[2])
        shares = [share(part) + (f" of {group}" if (group := split_name(label)[1]) else "") for _, label, part in own]
        words = listed(shares[:4] + ["less of the others"] * (len(shares) > 4))
        if name in solution.state_series.places:  # it counts those who are moved
            before, after = solution.sample(
                name, np.clip([time - 1e-6 * np.ptp(solution.t), time], *solution.t[[0, -1]])
            )
            words += f", or {amount(np.sum(after - before * (time > solution.t[0])))} individuals"
        title = solution.descriptions.get(name, {}).get("label") or name.removesuffix("_doses")
        yield f"{title}: on {when(solution, time)}, reach {words}."
    if len(rounds) > MOST_LISTED:
        yield f"{len(rounds) - MOST_LISTED} more rounds follow; see the schedule."
    told = {number for pulse in solution.pulses for number in (pulse[0], pulse[2])}
    times = {time for time, _ in solution.events}
    others = {
        name: solution.values[name]
        for name in solution.decided
        if solution.values[name] not in told and name not in periodic
    }
    if 0 < len(others) <= MOST_LISTED:
        values = (
            f"{named(solution, name)} = {when(solution, x) if x in times else f'{x:.4g}'}" for name, x in others.items()
        )
        yield f"Decided: {', '.join(values)}."
    if derived := [f"{when(solution, time)} ({formula})" for time, formula in solution.events if formula not in others]:
        yield f"The next change{' is' if len(derived) == 1 else 's are'} then on {listed(derived[:MOST_LISTED])}."
