"""Notice an initial value that a fit estimated for one time in a problem that starts at another.

Estimates travel as plain numbers, through dicts, tables and models. All the digits of one identify it, so the latest
are remembered by name and value.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from itertools import chain, islice

import casadi as ca

from ocp.errors import warn
from ocp.modeling.spec import ModelSpec, ProblemSpec

MOST_REMEMBERED = 50_000
ROWS_LOOKED_AT = 20  # of some samples, which as a rule come from one source

_times: OrderedDict[tuple[str, float], float] = OrderedDict()


def initial_names(model: ModelSpec) -> set[str]:
    """Return the states, and the parameters that their initial values are made of."""
    stated = [item.initial for item in model.states.values() if isinstance(item.initial, ca.SX)]
    return {*model.states, *(symbol.name() for item in stated for symbol in ca.symvar(item))}


def remember_estimates(model: ModelSpec, spec: ProblemSpec, rows: Iterable[Mapping[str, float]]) -> None:
    """Note the rows of values that were estimated for a problem. One on a bound is no number of the fit's own."""
    running = {symbol.name() for term in model.terms for symbol in ca.symvar(model.expand(term.rate))}
    names = (initial_names(model) - running.difference(model.states)) & spec.decided.keys()
    for row in islice(rows, MOST_REMEMBERED // (2 * len(names))) if names else ():
        for name in names:
            if all(abs(row[name] - bound) > 1e-12 * abs(bound) for bound in spec.decided[name]):
                _times[name, row[name]] = spec.start
    while len(_times) > MOST_REMEMBERED:
        _times.popitem(last=False)


def warn_of_estimates_for_another_time(
    model: ModelSpec, spec: ProblemSpec, samples: Iterable[Mapping[str, float]] = ()
) -> None:
    """Warn if a problem, or one of its scenarios or `samples`, would start from a state that is not of its start."""
    if not _times:
        return
    own = {name: (model.states.get(name) or model.parameters[name]).value for name in initial_names(model)}
    rows = list(islice(chain(samples, spec.scenarios.samples if spec.scenarios else ()), ROWS_LOOKED_AT)) or [{}]
    for row in rows:
        for name in sorted(own):
            if (time := _times.get((name, row.get(name, own[name])), spec.origin)) != spec.origin:
                warn(
                    f"This problem starts at t = {spec.origin:g}, but its value of {name!r} is a fit's estimate for "
                    f"t = {time:g}. To start from the state that the fit leads to, state the problem from "
                    f"t = {time:g} and call starting_at({spec.start:g}) on it."
                )
                return
