"""Notice a fit's estimates where they do not belong: at another start, or under a policy that the data already show.

Estimates travel as plain numbers, through dicts, tables and models. All the digits of one identify it, so the latest
are remembered by name and value.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from itertools import chain, islice

import casadi as ca
import numpy as np

from ocp.errors import warn
from ocp.modeling.spec import ModelSpec, Past, ProblemSpec
from ocp.numerics.batch import column

MOST_REMEMBERED = 100_000
IDLE = 1e-6  # a control so near its baseline is the optimiser's noise
ROWS_LOOKED_AT = 20  # of some samples, which as a rule come from one source

_spans: OrderedDict[tuple[str, float], tuple[float, float]] = OrderedDict()  # a fit's start, and its data's end


def initial_names(model: ModelSpec) -> set[str]:
    """Return the states, and the parameters that their initial values are made of."""
    stated = [item.initial for item in model.states.values() if isinstance(item.initial, ca.SX)]
    return {*model.states, *(symbol.name() for item in stated for symbol in ca.symvar(item))}


def _running_names(model: ModelSpec) -> set[str]:
    """Return the parameters in the equations."""
    rates = model.expand(column([term.rate for term in model.terms]))
    return {symbol.name() for symbol in ca.symvar(rates)}.intersection(model.parameters)


def remember_estimates(spec: ProblemSpec, rows: Iterable[Mapping[str, float]]) -> None:
    """Note the rows of values that were estimated for a problem. One on a bound is no number of the fit's own."""
    for row in islice(rows, MOST_REMEMBERED // (2 * len(spec.decided))):
        for name, bounds in spec.decided.items():
            if all(abs(row[name] - bound) > 1e-12 * abs(bound) for bound in bounds):
                _spans[name, row[name]] = spec.start, spec.horizon[1]
    while len(_spans) > MOST_REMEMBERED:
        _spans.popitem(last=False)


def warn_of_misplaced_estimates(
    model: ModelSpec, spec: ProblemSpec, samples: Iterable[Mapping[str, float]] = ()
) -> None:
    """Warn if a problem, or one of its scenarios or `samples`, has estimates that do not suit its start or its past."""
    if not _spans:
        return
    own = {name: item.value for items in (model.states, model.parameters) for name, item in items.items()}
    rows = list(islice(chain(samples, spec.scenarios.samples if spec.scenarios else ()), ROWS_LOOKED_AT)) or [{}]
    used = [{name: x for name, x in own.items() if not all(name in row for row in rows)}, *rows]
    spans = {name: _spans[name, x] for row in used for name, x in row.items() if (name, x) in _spans}
    if not spans:
        return
    running = _running_names(model)
    for name in sorted((initial_names(model) - running) & spans.keys()):
        if (time := spans[name][0]) != spec.origin:
            warn(
                f"This problem starts at t = {spec.origin:g}, but its value of {name!r} is a fit's estimate for "
                f"t = {time:g}. To start from the state that the fit leads to, state the problem from "
                f"t = {time:g} and call starting_at({spec.start:g}) on it."
            )
            break
    for name in sorted(running & spans.keys()):
        if spec.past and _acts_between(spec.past, *spans[name]):
            warn(
                f"{name!r} was fitted to data up to t = {spans[name][1]:g} with the controls at their baseline, but "
                "they act before then in this problem's past. If that policy was enacted, it now counts twice. State "
                "it in the model that you fit, and plan by starting_at without a past; or give replan today's state."
            )
            break


def _acts_between(past: Past, start: float, end: float) -> bool:
    policy, baselines = past.policy, [item.baseline for item in past.model.controls.values()]
    is_within = (policy.nodes[1:] > start) & (policy.nodes[:-1] < end)
    acts = not np.allclose(policy.means()[is_within], baselines, atol=IDLE)
    return acts or (past.earlier is not None and _acts_between(past.earlier, start, end))
