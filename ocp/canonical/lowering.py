"""Lower what the user stated to the canonical form."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical, Jump, PointTerm, Row, Variables
from ocp.canonical.periodicity import with_periodicity
from ocp.canonical.phases import find_phases
from ocp.canonical.products import dense_matrices, with_products
from ocp.errors import ModelError
from ocp.io.names import split_name
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem, as_problem, changed
from ocp.modeling.rationing import rationed
from ocp.modeling.spec import (
    Constraint,
    Control,
    Expression,
    ModelSpec,
    Parameter,
    Past,
    ProblemSpec,
    Restriction,
    State,
)
from ocp.modeling.values import evaluated
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column
from ocp.simulation.trajectory import BreakdownError, followed, integrate

MOST_STATES = 10_000
REMEMBERED_STATES = 1024  # that pasts have led to, since a solve asks for that of each scenario many times

_FINAL_TIME = " final time"  # a user's name cannot start with a space
INITIAL = " initial "  # and then the name of a state whose initial value is a static variable


def to_canonical(problem: Problem, hold: float | None = None, *, all_parameters: bool = False) -> Canonical:
    """Take a snapshot of a problem.

    With `hold`, every control that has none of its own changes only at multiples of that time. A large model's dense
    matrices are put in as numbers, unless `all_parameters` must stay symbolic.
    """
    problem = copy.copy(as_problem(problem))
    model, spec = problem.model.spec, problem.spec
    if not 0 < len(model.states) <= MOST_STATES:
        raise ModelError(f"The model {model.name!r} has {len(model.states)} states; it needs 1 to {MOST_STATES}.")
    w, fixed = ca.SX.sym("w", 2 * len(model.inputs)), () if all_parameters else tuple(dense_matrices(model))
    varied = {*spec.decided, *(spec.scenarios.names if spec.scenarios else ())}
    fixed = tuple(name for name in fixed if varied.isdisjoint(model.elements(name)))
    lower = partial(_lowered, model, w, fixed, spec.start)
    stated = lower(column([spec.running, spec.effort, spec.terminal, spec.final_effort, *model.rates().values()]))
    large = len(model.states) >= tuning.MANY_STATES and not all_parameters
    rows: dict[str, list[Row]] = {"path": [], "terminal": [], "integral": []}
    for name, constraint in spec.constraints.items():
        rows[constraint.kind] += _rows(lower, name, constraint)
    bounds = [
        Row(name, item.symbol, ca.SX(0), item.lower, item.upper, index)
        for index, (name, item) in enumerate(model.states.items())
        if math.isfinite(item.lower) or math.isfinite(item.upper)
    ]
    numeric = {element for name in fixed for element in model.elements(name)}
    controls = _variables(model.controls)
    parameters = _variables({name: item for name, item in model.parameters.items() if name not in numeric})
    final = [stated[2], stated[3], *(row.expression for row in rows["terminal"])]
    if any(not item.is_constant() and ca.depends_on(item, controls.symbols) for item in final):
        raise ModelError("A terminal cost or constraint depends on a control, through a named flow or quantity.")
    statics = {parameters.index[name]: bounds for name, bounds in spec.decided.items() if name in model.parameters}
    for name in dict.fromkeys(name for name in (*spec.decided, *spec.periodic) if name in model.states):
        statics[len(parameters)] = spec.decided.get(name, (model.states[name].lower, model.states[name].upper))
        parameters = parameters.extended([INITIAL + name], ca.SX.sym(INITIAL + name))
    end: float | ca.SX = spec.horizon[1] - spec.start
    if spec.horizon[0] < spec.horizon[1]:
        statics[len(parameters)] = spec.horizon[0] - spec.start, end
        end = ca.SX.sym(_FINAL_TIME)
        parameters = parameters.extended([_FINAL_TIME], end)
    form = Canonical(
        problem=problem,
        sign=spec.sign,
        states=(states := _variables(model.states)),
        controls=controls,
        parameters=parameters,
        values=_values(problem, parameters),
        statics=statics,
        initial=first_state(problem),
        free_initial=np.zeros(len(model.states), dtype=bool),
        baseline=np.array([item.baseline for item in model.controls.values()]),
        windows=_windows(problem),
        holds=np.array([spec.restrictions.get(name, Restriction()).hold or hold or 0.0 for name in controls.names]),
        start=spec.start,
        initial_from=_initial_from(problem, parameters, lower),
        windows_from={
            (index, side): lower(time - spec.start)
            for index, item in enumerate(model.controls.values())
            for side, time in enumerate(item.window or ())
            if isinstance(time, ca.SX)
        },
        jumps=[
            Jump(
                lower(item.time - spec.start),
                [states.index[name] for name in item.changes],
                lower(column(list(item.changes.values()))),
                None if item.share is None else lower(item.share),
            )
            for item in model.pulses
        ],
        peak=lower(spec.peak),
        t=model.t,
        clock=model.t,
        w=w,
        inputs=[replace(item, times=item.times - spec.start) for item in model.inputs.values()],
        end=end,
        fixed_matrices=fixed,
        rates=with_products(stated[4:]) if large else stated[4:],
        running_cost=spec.sign * stated[0] + stated[1],
        effort=stated[1],
        final_effort=stated[3],
        path=rows["path"] + bounds,
        integral=rows["integral"],
        terminal=PointTerm(spec.sign * stated[2] + stated[3], rows["terminal"]),
    )
    if spec.periodic:
        form = with_periodicity(form, [states.index[name] for name in spec.periodic])
    return form.with_numbers(phases=find_phases(form))


def with_values(form: Canonical, values: Mapping[str, Expression]) -> Canonical:
    """Return a form with other parameter or initial values.

    The two share everything that has been built, unless one of the form's `fixed_matrices` changes, or a total that
    periodic states keep may.
    """
    if not values:
        return form
    problem = changed(form.problem, values)
    if problem.spec.periodic or any(split_name(name)[0] in form.fixed_matrices for name in values):
        return _lowered_again(form, problem)
    twin = form.with_numbers(
        problem=problem,
        values=_values(problem, form.parameters),
        initial=first_state(problem),
        initial_from=_initial_from(problem, form.parameters, partial(lowered, form)),
        windows=_windows(problem),
    )
    return twin.with_numbers(phases=find_phases(twin))


def _lowered_again(form: Canonical, problem: Problem) -> Canonical:
    restrictions = problem.spec.restrictions
    own = [restrictions.get(name, Restriction()).hold is not None for name in form.controls.names]
    return to_canonical(problem, form.holds[np.logical_not(own)].max(initial=0) or None)


def lowered(form: Canonical, expression: ca.SX) -> ca.SX:
    """Rewrite an expression of the user's symbols as one of the form's."""
    return _lowered(form.problem.model.spec, form.w, form.fixed_matrices, form.start, expression)


def require_objective(form: Canonical) -> None:
    """Refuse a problem in which there is nothing to optimise."""
    spec = form.problem.spec
    if not spec.has_objective and ((spec.effort + spec.final_effort).is_zero() or not spec.constraints):
        raise ModelError("The problem has no objective: call problem.minimize(...) or problem.maximize(...).")
    if not form.nu and not form.decided:
        raise ModelError(
            "The model has no control: add one, decide a value with problem.decide(...), or run it as it is with "
            "ocp.simulate(problem)."
        )


def _variables(items: Mapping[str, State | Control | Parameter]) -> Variables:
    return Variables(
        list(items),
        column([item.symbol for item in items.values()]),
        np.array([getattr(item, "lower", -math.inf) for item in items.values()]),
        np.array([getattr(item, "upper", math.inf) for item in items.values()]),
    )


def _values(problem: Problem, parameters: Variables) -> Array:
    stated, final = problem.model.values, problem.spec.horizon[1] - problem.start
    return np.array([stated.get(name.removeprefix(INITIAL), final) for name in parameters.names])


def _windows(problem: Problem) -> Array:
    model = problem.model.spec
    ends = [evaluated(model, end) for item in model.controls.values() for end in item.window or (-math.inf, math.inf)]
    return np.reshape(ends, (-1, 2)) - problem.start


def _initial_from(problem: Problem, parameters: Variables, lower: Callable[[ca.SX], ca.SX]) -> dict[int, ca.SX]:
    found, past = {}, problem.spec.past
    for index, (name, item) in enumerate(problem.model.spec.states.items()):
        if past and name in past.model.states:
            if INITIAL + name in parameters.index:
                raise ModelError(
                    f"The past gives {name!r} its first value, so that can be neither decided nor periodic."
                )
        elif INITIAL + name in parameters.index:
            found[index] = parameters.symbols[parameters.index[INITIAL + name]]
        elif isinstance(item.initial, ca.SX):
            found[index] = lower(item.initial)
    return found


def first_state(problem: Problem) -> Array:
    """Return the states at the start: as stated, or where the problem's past leads."""
    states = {name: item.value for name, item in problem.model.spec.states.items()}
    if past := problem.spec.past:
        states |= zip(past.model.states, _reached(past, past_values(problem)), strict=True)
    return np.array(list(states.values()))


def past_names(problem: Problem) -> list[str]:
    """Return the parameters and states whose values the problem's past takes from it."""
    if (past := problem.spec.past) is None:
        return []
    fixed = {*past.kept, *problem.spec.decided}
    return [name for name in (*past.model.parameters, *past.model.states) if name not in fixed]


def past_values(problem: Problem) -> tuple[tuple[str, float], ...]:
    """Return those of them that the snapshot has otherwise, and all the states, which might follow those."""
    assert problem.spec.past is not None
    values, stated = problem.model.values, problem.spec.past.model.parameters
    return tuple(
        (name, values[name]) for name in past_names(problem) if name not in stated or stated[name].value != values[name]
    )


@lru_cache(maxsize=4)
def past_form(past: Past) -> Canonical:
    """Return the form of a past. Its horizon outlasts the policy, or a pulse at the late start would act twice."""
    start, end = past.policy.nodes[[0, -1]].tolist()
    problem = Problem(Model(), 1.0)
    problem.model.spec, problem.spec = past.model, ProblemSpec((2 * end - start,) * 2, start=start, past=past.earlier)
    return to_canonical(rationed(problem))


@lru_cache(maxsize=REMEMBERED_STATES)
def _reached(past: Past, values: tuple[tuple[str, float], ...]) -> Array:
    form = with_values(past_form(past), dict(values))
    policy = past.policy.shifted(-form.start)
    try:
        run = integrate(form, followed(form, policy, policy.nodes[-1], True), tuning.SIMULATION_RTOL, dense=False)
    except BreakdownError as error:
        raise BreakdownError(f"There is no state to start from at t = {past.policy.nodes[-1]:g}. {error}") from None
    states = run.states(run.states.nodes)
    return without_rounding(form, states[-1], np.abs(states).max(axis=0))


def without_rounding(form: Canonical, states: Array, sizes: Array, share: float = tuning.NOISE_SHARE) -> Array:
    """Put rows of states back within their bounds, where they are out by at most a `share` of their `sizes`."""
    allowed = np.clip(states, form.states.lower, form.states.upper)
    return np.where(np.abs(allowed - states) <= share * sizes, allowed, states)


def _lowered(model: ModelSpec, w: ca.SX, fixed: tuple[str, ...], start: float, expression: ca.SX) -> ca.SX:
    if not expression.nnz():
        return expression
    expression = model.expand(expression)
    if start:
        expression = ca.substitute(expression, model.t, model.t + start)
    for group in (model.groups[name] for name in fixed):
        if ca.depends_on(expression, entries := ca.vec(group.symbol.nz[:])):
            numbers = ca.DM([model.parameters[element].value for element in group.elements])
            expression = ca.substitute(expression, entries, ca.SX(numbers))
    if not model.inputs:
        return expression
    inputs = column([item.symbol for item in model.inputs.values()])
    return ca.substitute(expression, inputs, w[0::2] + w[1::2] * model.t)


def _rows(rewrite: Callable[[ca.SX], ca.SX], name: str, constraint: Constraint) -> list[Row]:
    expression, lower, upper = rewrite(constraint.expression), constraint.lower, constraint.upper
    if isinstance(lower, float) and isinstance(upper, float):
        return [Row(name, expression, ca.SX(0), lower, upper)]
    if ca.is_equal(ca.SX(lower), ca.SX(upper), 8):
        return [Row(name, expression, rewrite(lower), 0.0, 0.0)]
    sides = [(lower, 0.0, math.inf), (upper, -math.inf, 0.0)]
    return [
        Row(name, expression, rewrite(ca.SX(bound)), low, high)
        for bound, low, high in sides
        if not (isinstance(bound, float) and math.isinf(bound))
    ]
