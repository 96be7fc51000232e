"""Find the times, in what the user has stated, that depend on decided values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import casadi as ca

from ocp.modeling.spec import ModelSpec, ProblemSpec
from ocp.modeling.text import expression_text
from ocp.modeling.values import evaluated
from ocp.numerics.batch import column
from ocp.numerics.graphs import walk, zero_in_time

_COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX)


def decided_in(problem: ProblemSpec, expressions: Iterable[ca.SX | float | None]) -> list[str]:
    """Return the decided values that some expressions depend on."""
    used = {symbol.name() for item in expressions if isinstance(item, ca.SX) for symbol in ca.symvar(item)}
    return [name for name in problem.decided if name in used]


def running_expressions(model: ModelSpec, problem: ProblemSpec) -> ca.SX:
    """Return the equations, the running costs and the constrained expressions, with named quantities written out."""
    constrained = [item.expression for item in problem.constraints.values()]
    return model.expand(column([*model.rates().values(), problem.running, problem.effort, problem.peak, *constrained]))


def decided_times(model: ModelSpec, problem: ProblemSpec) -> dict[str, ca.SX]:
    """Return each decided time by its formula, but for those of the pulses that move a share.

    These are the ends of windows, the times of imported events, and any time that ``t`` is compared with or counted
    from, as in ``t < start + 21`` or ``tanh(t - start)``.
    """
    times = [end for item in model.controls.values() for end in item.window or ()]
    times += [pulse.time for pulse in model.pulses if pulse.share is None]
    if problem.decided and ca.depends_on(expressions := running_expressions(model, problem), model.t):
        times += [_time_in(model, node) for node in walk(expressions)]
    return {expression_text(time): time for time in times if decided_in(problem, [time])}


def decided_events(
    model: ModelSpec, problem: ProblemSpec, values: Mapping[str, float], span: tuple[float, float]
) -> tuple[tuple[float, str], ...]:
    """Return the `decided_times` at some `values`: each decided value, and the others within a `span`."""
    times = sorted((evaluated(model, formula, values), name) for name, formula in decided_times(model, problem).items())
    return tuple((time, name) for time, name in times if name in problem.decided or span[0] <= time <= span[1])


def _time_in(model: ModelSpec, node: ca.SX) -> ca.SX | None:
    """Return the time at which an operation's operands are equal, if it compares time or subtracts from it."""
    if node.op() not in (*_COMPARISONS, ca.OP_SUB):
        return None
    first, second = node.dep(0), node.dep(1)
    if {symbol.name() for symbol in ca.symvar(node)} - model.parameters.keys() != {model.t.name()}:
        return None
    for time, other in ((first, second), (second, first)):
        if ca.is_equal(time, model.t) and not ca.depends_on(other, model.t):
            return other
    return zero_in_time(first - second, model.t) if node.op() in _COMPARISONS else None
