"""Let a problem that is stated again, as it was or for a later time, use all that has been built for it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.canonical.form import Canonical, PointTerm, built_once
from ocp.errors import ModelError
from ocp.modeling.documents import to_document
from ocp.numerics.batch import column

_NUMBERS = ("problem", "values", "initial", "baseline", "windows", "holds", "start", "end", "inputs", "phases")
_INCURRED = " cost so far"


def are_alike(first: Canonical, second: Canonical) -> bool:
    """Tell whether two forms are of the same statement, values and all. Labels and outcomes change no answer."""
    try:
        documents = [
            to_document([replace(item.problem.model.spec, descriptions={}), replace(item.problem.spec, outcomes={})])
            for item in (first, second)
        ]
    except ModelError:  # a statement that no document can hold cannot be compared
        return False
    return documents[0] == documents[1]


def sharing(form: Canonical, earlier: Canonical | None) -> Canonical:
    """Return a form that shares what has been built for an `earlier` one, if they differ only in their numbers.

    They differ in more if time appears in the equations, or if a budget has been drawn on.
    """
    if earlier is None or form.statics or _expressions(form) != _expressions(earlier):
        return form
    return earlier.with_numbers(**{name: getattr(form, name) for name in _NUMBERS})


@built_once
def _expressions(form: Canonical) -> tuple[Any, ...]:
    rows = [*form.path, *form.integral, *form.terminal.rows]
    parts = [form.rates, form.running_cost, form.effort, form.final_effort, form.terminal.cost, form.peak]
    parts += [part for row in rows for part in (row.expression, row.offset)]
    parts += [part for jump in form.jumps for part in (jump.time, jump.changes)]
    parts += [*form.initial_from.values(), *form.windows_from.values()]
    return (
        ca.Function("form", [form.point, form.p], [column(parts)]).serialize(),
        [(row.name, row.lower, row.upper) for row in rows],
        [[jump.states for jump in form.jumps], list(form.initial_from), list(form.windows_from), list(form.statics)],
        [form.controls.lower.tolist(), form.controls.upper.tolist()],
    )


def with_cost_so_far(form: Canonical, cost: float) -> Canonical:
    """Return a form whose terminal cost has a further constant, as a parameter so that the next can be `sharing` it."""
    symbol = ca.SX.sym(_INCURRED)
    return replace(
        form,
        parameters=form.parameters.extended([_INCURRED], symbol),
        values=np.append(form.values, cost),
        terminal=PointTerm(form.terminal.cost + form.sign * symbol, form.terminal.rows),
    )
