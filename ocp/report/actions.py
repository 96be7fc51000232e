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
MOST_COURSES, MOST_COMPARED = 3, 50  # that are told group by group; and groups among which equal ones are sought
JUST_BEFORE = 1e-6  # of the horizon


def control_in_words(problem: Problem, solution: Solution, name: str, nodes: Array, delivery: Delivery | None) -> str:
    """Return a sentence on one control, or on a vector of them, from its values between some `nodes`."""
    model, values = problem.model.spec, solution.sample(name, (nodes[1:] + nodes[:-1]) / 2)
    control = model.controls[model.elements(name)[0]]
    level: Level = partial(_level, control, solution.descriptions.get(name, {}).get("unit", ""))
    if name in problem.spec.deliveries and (control.lower, control.upper) == (0, 1):
        level = _strength
    told = []
    if delivery is None:
        told.append((course if values.ndim == 1 else partial(_by_group, name))(solution, nodes, values, level))
    else:
        rates, per_period = delivery.rates.sum(axis=1), partial(_per_period, delivery.unit, model.time_unit)
        whole = f"{amount(delivery.total)} {delivery.unit} in all"
        if delivery.unit == DOSES or values.ndim > 1:  # as given, which may be less than was ordered
            told.append(course(solution, nodes, rates, per_period))
        else:
            told.append(course(solution, nodes, values, level))
            whole += f", and at most {per_period(rates.max())}"
        told += [whole] * bool(delivery.order)
    return f"{model.label(name)}: {'. That is '.join(told)}."


def _level(control: Control, unit: str, value: float) -> str:
    near = NOTHING * (control.upper - control.lower) if np.isfinite(control.upper - control.lower) else 0
    if abs(value) <= near:
        return "none"
    if abs(value - control.upper) <= near:
        return f"its maximum of {amount(control.upper)} {unit}".rstrip()
    return f"{amount(float(f'{value:.2g}'))} {unit}".rstrip()


def _strength(value: float) -> str:
    if value <= NOTHING:
        return "none"
    return "full strength" if value >= 1 - NOTHING else share(round(value, 2) or value)


def _per_period(unit: str, time_unit: str, value: float) -> str:
    period = (unit_name(time_unit) or "unit of time").removesuffix("s")
    counted = unit.split()[0]
    return (
        f"{amount(float(f'{value:.3g}'))} {counted} {'an' if period == 'hour' else 'a'} {period}" if value else "none"
    )


def _by_group(name: str, solution: Solution, nodes: Array, values: Array, level: Level) -> str:
    """Describe a vector control whose elements do not add up to anything that is delivered."""
    labels, alike = solution.labels(name), dict[str, list[str]]()
    for label, own in zip(labels, values.T, strict=True) if len(labels) <= MOST_COMPARED else ():
        alike.setdefault(course(solution, nodes, own, level), []).append(label)
    if len(alike) == 1:
        return f"for all groups, {next(iter(alike))}"
    if 0 < len(alike) <= MOST_COURSES and max(map(len, alike.values())) <= MOST_LISTED:
        return "for " + ". For ".join(f"{listed(groups)}, {words}" for words, groups in alike.items())
    acting = np.flatnonzero(np.abs(values).max(axis=1) > NOTHING * np.abs(values).max())
    first, last = (acting[0], acting[-1] + 1) if acting.size else (0, len(values))
    means = np.average(values[first:last], axis=0, weights=np.diff(nodes)[first:last])
    ranked = [f"{level(means[place])} for {labels[place]}" for place in np.argsort(-means, kind="stable")]
    words = f"from {when(solution, nodes[first])} to {when(solution, nodes[last])}, on average "
    words += ", ".join(ranked[:MOST_RANKED]) + ", and no more for the rest" * (len(ranked) > MOST_RANKED)
    if np.ptp(values[first]) > NOTHING * values.max():
        words += f". At first it is highest for {labels[values[first].argmax()]}"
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
