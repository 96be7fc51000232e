"""Lower what the user stated to the canonical form."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical, PointTerm, Row, Variables
from ocp.canonical.phases import find_phases
from ocp.canonical.products import dense_matrices, with_products
from ocp.errors import ModelError
from ocp.io.names import split_name
from ocp.modeling.problem import Problem, as_problem
from ocp.modeling.spec import Constraint, Control, Expression, ModelSpec, Parameter, State
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column

_FINAL_TIME = " final time"  # a user's name cannot start with a space


def to_canonical(problem: Problem, hold: float | None = None, *, all_parameters: bool = False) -> Canonical:
    """Take a snapshot of a problem.

    With `hold`, every control changes only at multiples of that time. A large model's dense matrices are put in as
    numbers, unless `all_parameters` must stay symbolic.
    """
    problem = copy.copy(as_problem(problem))
    model, spec = problem.model.spec, problem.spec
    if not 0 < len(model.states) <= tuning.MOST_STATES:
        raise ModelError(
            f"The model {model.name!r} has {len(model.states)} states; it needs 1 to {tuning.MOST_STATES}."
        )
    w, fixed = ca.SX.sym("w", 2 * len(model.inputs)), () if all_parameters else tuple(dense_matrices(model))
    lower = partial(_lowered, model, w, fixed)
    stated = lower(column([spec.running, spec.effort, spec.terminal, *model.rates().values()]))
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
    final = [stated[2], *(row.expression for row in rows["terminal"])]
    if any(not item.is_constant() and ca.depends_on(item, controls.symbols) for item in final):
        raise ModelError("A terminal cost or constraint depends on a control, through a named flow or quantity.")
    end: float | ca.SX = spec.horizon[1]
    statics = {}
    if spec.horizon[0] < spec.horizon[1]:
        statics[len(parameters)] = spec.horizon
        end = ca.SX.sym(_FINAL_TIME)
        parameters = parameters.extended([_FINAL_TIME], end)
    form = Canonical(
        problem=problem,
        sign=spec.sign,
        states=_variables(model.states),
        controls=controls,
        parameters=parameters,
        values=_values(problem, parameters),
        statics=statics,
        initial=_initial(model),
        free_initial=np.zeros(len(model.states), dtype=bool),
        baseline=np.array([item.baseline for item in model.controls.values()]),
        windows=np.reshape([item.window or (-math.inf, math.inf) for item in model.controls.values()], (-1, 2)),
        holds=np.full(len(controls), hold or 0.0),
        t=model.t,
        clock=model.t,
        w=w,
        inputs=list(model.inputs.values()),
        end=end,
        fixed_matrices=fixed,
        rates=with_products(stated[3:]) if large else stated[3:],
        running_cost=spec.sign * stated[0] + stated[1],
        effort=stated[1],
        path=rows["path"] + bounds,
        integral=rows["integral"],
        terminal=PointTerm(spec.sign * stated[2], rows["terminal"]),
    )
    return form.with_numbers(phases=find_phases(form))


def with_values(form: Canonical, values: Mapping[str, Expression]) -> Canonical:
    """Return a form with other parameter or initial values.

    The two share everything that has been built, unless one of the form's `fixed_matrices` changes.
    """
    if not values:
        return form
    problem = form.problem.with_values(**values)
    if any(split_name(name)[0] in form.fixed_matrices for name in values):
        return to_canonical(problem, form.holds.max(initial=0) or None)
    twin = form.with_numbers(
        problem=problem, values=_values(problem, form.parameters), initial=_initial(problem.model.spec)
    )
    return twin.with_numbers(phases=find_phases(twin))


def lowered(form: Canonical, expression: ca.SX) -> ca.SX:
    """Rewrite an expression of the user's symbols as one of the form's."""
    return _lowered(form.problem.model.spec, form.w, form.fixed_matrices, expression)


def require_objective(form: Canonical) -> None:
    """Refuse a problem in which there is nothing to optimise."""
    spec = form.problem.spec
    if not spec.has_objective and (spec.effort.is_zero() or not spec.constraints):
        raise ModelError("The problem has no objective: call problem.minimize(...) or problem.maximize(...).")
    if not form.nu:
        raise ModelError("The model has no control: add one, or run it as it is with ocp.simulate(problem).")


def _variables(items: Mapping[str, State | Control | Parameter]) -> Variables:
    return Variables(
        list(items),
        column([item.symbol for item in items.values()]),
        np.array([getattr(item, "lower", -math.inf) for item in items.values()]),
        np.array([getattr(item, "upper", math.inf) for item in items.values()]),
    )


def _values(problem: Problem, parameters: Variables) -> Array:
    stated = problem.model.spec.parameters
    return np.array([stated[name].value if name in stated else problem.spec.horizon[1] for name in parameters.names])


def _initial(model: ModelSpec) -> Array:
    return np.array([item.value for item in model.states.values()])


def _lowered(model: ModelSpec, w: ca.SX, fixed: tuple[str, ...], expression: ca.SX) -> ca.SX:
    expression = model.expand(expression)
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
