"""What to do and when, in words."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import partial
from itertools import groupby

import numpy as np

from ocp.io.calendar import unit_name
from ocp.io.names import split_name
from ocp.modeling.doses import DOSES
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Control
from ocp.numerics.arrays import Array
from ocp.report.courses import Level, course
from ocp.report.deliveries import Delivery
from ocp.report.words import MOST_LISTED, NOTHING, amount, listed, share, when
from ocp.results.solution import Solution

MOST_RANKED = 4  # groups in a sentence
JUST_BEFORE = 1e-6  # of the horizon


def control_in_words(problem: Problem, solution: Solution, name: str, nodes: Array, delivery: Delivery | None) -> str:
    """Return a sentence on one control, or on a vector of them, from its values between some `nodes`."""
    model, values = problem.model.spec, solution.sample(name, (nodes[1:] + nodes[:-1]) / 2)
    control = model.controls[model.elements(name)[0]]
    level: Level = partial(_level, control, solution.descriptions.get(name, {}).get("unit", ""))
    if name in problem.spec.deliveries and (control.lower, control.upper) == (0, 1):
        level = _strength
    told = []
    if delivery and delivery.unit == DOSES:  # as given, which may be less than was ordered
        told.append(course(solution, nodes, delivery.rates.sum(axis=1), partial(_doses, model.time_unit)))
    elif values.ndim == 1:
        told.append(course(solution, nodes, values, level))
    elif not delivery:
        told.append(_by_group(solution, name, nodes, values, level))
    if delivery and delivery.order:
        told.append(f"{amount(delivery.amounts.sum())} {delivery.unit} in all")
    return f"{model.label(name)}: {'. That is '.join(told) or 'none'}."


def _level(control: Control, unit: str, value: float) -> str:
    near = NOTHING * (control.upper - control.lower) if np.isfinite(control.upper - control.lower) else 0
    if abs(value) <= near:
        return "none"
    if abs(value - control.upper) <= near:
        return f"its highest level, {amount(control.upper)} {unit}".rstrip() + ","
    return f"{amount(float(f'{value:.2g}'))} {unit}".rstrip()


def _strength(value: float) -> str:
    if value <= NOTHING:
        return "none"
    return "full strength" if value >= 1 - NOTHING else share(round(value, 2) or value)


def _doses(time_unit: str, value: float) -> str:
    period = (unit_name(time_unit) or "unit of time").removesuffix("s")
    return f"{amount(float(f'{value:.3g}'))} doses {'an' if period == 'hour' else 'a'} {period}" if value else "none"


def _by_group(solution: Solution, name: str, nodes: Array, values: Array, level: Level) -> str:
    """Describe a vector control whose elements do not add up to anything that is delivered."""
    means, labels = np.diff(nodes) @ values / np.ptp(nodes), solution.labels(name)
    ranked = [f"{level(means[place])} for {labels[place]}" for place in np.argsort(-means, kind="stable")]
    words = f"on average {', '.join(ranked[:MOST_RANKED])}" + ", and less for the rest" * (len(ranked) > MOST_RANKED)
    first = int(np.argmax(values.max(axis=1) > NOTHING * values.max()))
    if np.ptp(values[first]) > NOTHING * values.max():
        words += f". It starts on {when(solution, nodes[first])}, highest for {labels[values[first].argmax()]}"
    return words


def named(solution: Solution, name: str) -> str:
    """Return a name's label, with the name itself after it."""
    label = solution.descriptions.get(name, {}).get("label")
    return f"{label} ({name})" if label else name


def rounds_in_words(solution: Solution) -> Iterator[str]:
    """Yield a sentence for each round of pulses."""
    given = sorted(pulse for pulse in solution.pulses if pulse[2] > NOTHING)
    rounds = [(key, list(own)) for key, own in groupby(given, lambda pulse: (pulse[0], split_name(pulse[1])[0]))]
    for (time, name), own in rounds[:MOST_LISTED]:
        own.sort(key=lambda pulse: -pulse[2])
        shares = [share(part) + (f" of {group}" if (group := split_name(label)[1]) else "") for _, label, part in own]
        words = listed(shares[:MOST_RANKED] + ["less of the others"] * (len(shares) > MOST_RANKED))
        if name in solution.state_names:  # it counts those who are moved
            earlier = time - JUST_BEFORE * np.ptp(solution.t)
            before = solution.sample(name, earlier) if earlier >= solution.t[0] else solution.values[name]
            words += f", or {amount(solution.sample(name, time) - before)} individuals"
        title = solution.descriptions.get(name, {}).get("label") or name.removesuffix("_doses")
        yield f"{title}: on {when(solution, time)}, reach {words}."
    if len(rounds) > MOST_LISTED:
        yield f"{len(rounds) - MOST_LISTED} more rounds follow; see the schedule."


def decisions_in_words(solution: Solution, periodic: Collection[str]) -> Iterator[str]:
    """Tell the decided values that no round has told, and the times that follow from them. An orbit is no action."""
    told, times = {number for time, _, part in solution.pulses for number in (time, part)}, dict(solution.events)
    names = [name for name in solution.decided if solution.values[name] not in told and name not in periodic]
    shown = []
    for name in names[:MOST_LISTED]:
        value = solution.values[name]
        shown.append(f"{named(solution, name)} = {when(solution, value) if value in times else format(value, '.4g')}")
    if shown:
        yield f"Decided: {', '.join(shown)}{', and more' * (len(names) > MOST_LISTED)}."
    if following := [
        f"{when(solution, time)} ({formula})" for time, formula in solution.events if formula not in names
    ]:
        yield f"It also changes on {listed(following[:MOST_LISTED])}."
