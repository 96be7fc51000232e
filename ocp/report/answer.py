"""What a decision maker needs of a solution: the policy in words, what it averts, and what holds it back."""

from __future__ import annotations

from contextlib import suppress
from itertools import pairwise

import numpy as np

from ocp.analysis.linearisation import incidence
from ocp.errors import ModelError
from ocp.io.calendar import unit_name
from ocp.io.names import grouped
from ocp.io.tables import Table
from ocp.modeling.transmission import infected_names, transmission
from ocp.numerics.curves import quadrature
from ocp.results.schedule import periods
from ocp.results.solution import Solution

_MOST_PERIODS, _MOST_ROWS = 4, 8


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def _change(before: float, after: float) -> str:
    return f"{after / before - 1:+.1%}".replace("-", "−") if before > 0 and after >= 0 else ""


def _when(solution: Solution, time: float, digits: int = 3) -> str:
    if solution.start_date:
        return solution.calendar.text(time)
    unit = unit_name(solution.calendar.unit)
    return f"{unit.removesuffix('s') if unit else 't ='} {time:.{digits}g}"


def _named(solution: Solution, name: str) -> str:
    label = solution.descriptions.get(name, {}).get("label")
    return f"{label} ({name})" if label else name


def headline(solution: Solution) -> str:
    """Say in a sentence what the policy is worth."""
    over = f", as the {solution.risk} of {len(solution.scenarios)} scenarios" * bool(solution.scenarios)
    if (baseline := solution.baseline) is None:
        return f"The best policy found has the objective J = {_amount(solution.objective)}{over}."
    if (form := solution.extras.form) is not None and np.ptp(form.problem.spec.horizon) > 0:
        # The baseline stops at the policy's final time, so its J is not that of doing nothing to the end.
        ends = _when(solution, solution.t[-1], 4)
        return f"The best policy found ends at {ends}, with the objective J = {_amount(solution.objective)}{over}."
    change = _change(baseline.objective, solution.objective)
    before, after = _amount(baseline.objective), _amount(solution.objective)
    text = f"The best policy found takes the objective J from {before} to {after}"
    text += f" ({change})" * bool(change) + f"{over}."
    if baseline.violations:
        where = f" in {solution.confidence:.1%} of those scenarios" if solution.scenarios else ""
        breached = ", ".join(grouped(baseline.violations))
        text += f" It meets every constraint{where}, where doing nothing breaches {breached}."
    return text


def _course(solution: Solution, name: str, start: float, end: float) -> str:
    """Describe a control over a period in which it varies, by its ends and the extremes between them."""
    times = start + (end - start) * np.linspace(1e-6, 1 - 1e-6, 1001)
    values = solution.sample(name, times)
    shown = [f"{round(value, 3) + 0.0:.2g}" for value in values]
    extremes = [place for place in (values.argmin(), values.argmax()) if shown[place] not in (shown[0], shown[-1])]
    stops = [0, *sorted(extremes), len(times) - 1]
    if not extremes and shown[0] == shown[-1]:
        return f"at about {shown[0]} until {_when(solution, end)}"
    legs = [
        f"{'up' if values[last] > values[first] else 'down'} to {shown[last]} by {_when(solution, times[last])}"
        for first, last in pairwise(stops)
    ]
    return f"from {shown[0]} {' and '.join(legs)}"


def _control_in_words(solution: Solution, name: str) -> str:
    upper = solution.control_series.upper[solution.control_names.index(name)]
    own, phrases = periods(solution, name), []
    for start, end, level, varies in own[:_MOST_PERIODS]:
        when = f"until {_when(solution, end)}" if len(own) > 1 else "throughout"
        if varies:
            phrases.append(_course(solution, name, start, end))
        elif np.isclose(level, upper, rtol=1e-6, atol=0):
            phrases.append(f"at its highest, {level:.3g}, {when}")
        else:
            phrases.append(f"{'off' if abs(level) < 1e-9 else f'at {level:.3g}'} {when}")
    if len(own) > _MOST_PERIODS:
        phrases.append("on as the picture shows")
    return ", then ".join(phrases)


def policy_in_words(solution: Solution) -> list[str]:
    """Return a sentence for each control, and for the pulses and the decided values."""
    sentences = []
    for name, elements in grouped(solution.control_names).items():
        if elements == [name]:
            words = _control_in_words(solution, name)
        else:
            means = np.trapezoid(solution[name], solution.t, axis=0) / np.ptp(solution.t)
            labels = solution.labels(name)
            ranked = [f"{round(means[place], 4) + 0.0:.2g} for {labels[place]}" for place in np.argsort(-means)]
            words = f"on average {', '.join(ranked[:_MOST_PERIODS])}"
            if len(ranked) > _MOST_PERIODS:
                words += ", and less for the rest"
        sentences.append(f"{_named(solution, name)}: {words}.")
    given = [pulse for pulse in solution.pulses if pulse[2] > 1e-6]
    if pulses := [f"{share:.1%} on {_when(solution, time)} ({name})" for time, name, share in given]:
        sentences.append(f"Pulses: {', '.join(pulses[:_MOST_ROWS])}{', and more' * (len(pulses) > _MOST_ROWS)}.")
    if 0 < len(solution.decided) <= _MOST_ROWS:
        sentences.append(f"Decided: {', '.join(_decided(solution, name) for name in solution.decided)}.")
    return sentences


def _decided(solution: Solution, name: str) -> str:
    value = solution.values[name]
    is_dated = solution.start_date and any(value == time for time, *_ in (*solution.pulses, *solution.events))
    return f"{name} = {value:.4g}" + (f" ({_when(solution, value)})" if is_dated else "")


def _burdens(solution: Solution) -> dict[str, float]:
    """Return the new infections in each class and the peak of each infected one, by what to call them."""
    if solution.scenarios:
        each = [_burdens(item) for item in solution.scenarios]
        return {key: float(np.dot(solution.weights, [own[key] for own in each])) for key in each[0]}
    form, found = solution.extras.form, {}
    assert form is not None
    model = form.problem.model.spec
    with suppress(ModelError):
        rates = incidence(form, transmission(model), None)
        times, weights = quadrature(solution.state_series.curve.nodes)
        points = form.points(
            times - form.start, solution.state_series.curve(times), solution.control_series.curve(times)
        )
        totals = np.tensordot(weights, form.evaluate("incidence", lambda: [rates], points)[0], 2)
        for name, elements in model.by_group(model.states).items():
            if not rates[places := [form.states.index[item] for item in elements]].is_zero():
                found[f"New infections in {_named(solution, name)}"] = float(totals[places].sum())
    for name, elements in list(model.by_group(infected_names(model)).items())[:_MOST_ROWS]:
        found[f"Peak of {_named(solution, name)}"] = float(np.sum([solution[item] for item in elements], axis=0).max())
    return found | ({} if solution.peak is None else {"The peak in J": solution.peak})


def outcomes(solution: Solution) -> Table | None:
    """Compare infections and peaks with and without the policy."""
    if not (own := _burdens(solution)) or solution.baseline is None:
        return None
    idle = _burdens(solution.baseline)
    rows = [(key, _amount(idle[key]), _amount(value), _change(idle[key], value)) for key, value in own.items()]
    notes = ["These are means over the scenarios."] * bool(solution.scenarios)
    return Table("What it changes", ("", "without", "with the policy", "change"), rows, notes)


def binding(solution: Solution) -> Table | None:
    """List the constraints that bind, with their prices; ``None`` if the problem has no constraint."""
    form = solution.extras.form
    prices = {name: price for name, price in solution.multipliers.items() if price}
    if not prices and not (form and form.problem.spec.constraints):
        return None
    rows = sorted(prices.items(), key=lambda row: -abs(row[1]))[:_MOST_ROWS]
    note = "A price is the change in J for one more unit of the bound." if rows else "None binds."
    return Table(
        "Constraints that bind", ("constraint", "price"), [(name, _amount(price)) for name, price in rows], [note]
    )
