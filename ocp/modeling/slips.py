"""Warn of what is legal but is probably a slip."""

from __future__ import annotations

import zlib
from collections.abc import Iterable

import casadi as ca

from ocp.errors import warn
from ocp.modeling.spec import ModelSpec, ProblemSpec
from ocp.numerics.batch import column

_DEPTH = 50  # to which two expressions are compared


def note_statement(stated: dict[str, ca.SX], place: str, expression: ca.SX, what: str) -> None:
    """Remember that `expression` was stated in some `place`, and warn if it had been before."""
    key = f"{place}: {zlib.crc32(str(expression).encode())}"
    if key in stated and not expression.is_zero() and ca.is_equal(stated[key], expression, _DEPTH):
        warn(
            f"{what} was added twice, and counts twice. If a notebook cell was run again, run it from where the "
            "model is made."
        )
    stated[key] = expression


def warn_of_states_without_equation(model: ModelSpec) -> None:
    """Warn of a state that others use but that never changes."""
    moved = {name for term in model.terms for name in (term.source, term.target)}
    moved |= {name for pulse in model.pulses for name in pulse.changes}
    if idle := [name for name in model.states if name not in moved]:
        used = _names(model, [term.rate for term in model.terms])
        if idle := [name for name in idle if name in used]:
            warn(
                f"The state {_listed(idle)} is used by others but has no equation, so it stays at its initial value. "
                "Add its flows, or make it a parameter."
            )


def warn_of_idle_controls(model: ModelSpec, problem: ProblemSpec) -> None:
    """Warn of a control that changes nothing but its own cost."""
    acting = [problem.peak, *(term.rate for term in model.terms)]
    acting += [
        ca.SX(part) for item in problem.constraints.values() for part in (item.expression, item.lower, item.upper)
    ]
    used, cost = _names(model, acting), model.expand(problem.running + problem.sign * problem.effort)
    idle = [
        name
        for name, control in model.controls.items()
        if name not in used and _names(model, [ca.gradient(cost, control.symbol)]) <= {name, *model.parameters}
    ]
    if idle:
        warn(f"The control {_listed(idle)} affects nothing: it is in no equation and no constraint.")


def warn_of_overridden_values(model: ModelSpec, problem: ProblemSpec, names: Iterable[str]) -> None:
    """Warn of a value that is given for a name which every scenario sets."""
    samples = problem.scenarios.samples if problem.scenarios else ()
    overridden = [
        element
        for name in names
        for element in model.elements(name)
        if samples and all(element in row for row in samples)
    ]
    if overridden:
        warn(
            f"Every scenario sets {_listed(overridden)}, so the scenarios override this value and it changes no "
            "result. Change it in the samples, or leave it out of them."
        )


def _names(model: ModelSpec, expressions: list[ca.SX]) -> set[str]:
    return {symbol.name() for symbol in ca.symvar(model.expand(column(expressions)))}


def _listed(names: list[str]) -> str:
    return repr(names[0]) + (f" (like {len(names) - 1} more)" if names[1:] else "")
