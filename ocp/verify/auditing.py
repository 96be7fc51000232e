"""Compare hand-derived costate equations and control laws with the derived ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.canonical.lowering import lowered
from ocp.canonical.structure import typical_states
from ocp.derivation.conditions import Conditions, pontryagin
from ocp.errors import ModelError
from ocp.io.tables import Table, Tabular
from ocp.modeling import checks, groups
from ocp.modeling.problem import Problem
from ocp.modeling.spec import Expression
from ocp.numerics.arrays import Array, finite
from ocp.numerics.batch import Batch, column

_POINTS = 4000  # random ones, at which a given formula is compared with the derived one
_RELATIVE_TOLERANCE = 1e-7  # formulas that differ by less are the same


@dataclass(frozen=True)
class Verdict:
    """The audit of one formula. `difference` is the largest found, relative to the formulas' size there."""

    name: str
    kind: str
    right: bool
    difference: float
    explanation: str


@dataclass(frozen=True, repr=False)
class Audit(Tabular):
    """The result of `audit`; it prints as a table.

    Attributes
    ----------
    verdicts : list
        One for each formula, with its ``name``, ``kind``, whether it is ``right``, the largest relative
        ``difference`` and an ``explanation``.
    """

    verdicts: list[Verdict]

    @property
    def wrong(self) -> list[str]:
        """The states and controls whose formula differs from the derived one."""
        return [verdict.name for verdict in self.verdicts if not verdict.right]

    def table(self) -> Table:
        """Return the summary that is printed."""
        rows = [(item.kind, item.name, "right" if item.right else "WRONG") for item in self.verdicts]
        notes = [f"{item.name}: {item.explanation}" for item in self.verdicts if item.explanation]
        return Table("Audit of hand-derived formulas", ("formula", "of", "verdict"), rows, notes)


class Samples:
    """Seeded admissible points, with costates of all sizes so that each law meets both sides of its bounds."""

    def __init__(self, conditions: Conditions) -> None:
        self._form = form = conditions.form
        states, constraints = conditions.model.states.values(), conditions.spec.constraints.values()
        self.symbols = [*(item.costate for item in states), *(item.multiplier for item in constraints)]
        random = np.random.default_rng(0)

        def between(lower: Array, upper: Array, size: Array) -> Array:
            share = random.uniform(0.01, 0.99, (_POINTS, len(size)))
            reach = size * 10 ** (3 * share - 2)
            above, below, bounded = np.isfinite(lower), np.isfinite(upper), np.isfinite(upper - lower)
            with np.errstate(invalid="ignore"):
                options = [lower + share * (upper - lower), lower + reach, upper - reach]
            return np.select([bounded, above, below], options, reach * random.choice([-1, 1], share.shape))

        self.points = form.points(
            random.uniform(0, form.horizon[1], _POINTS),
            between(form.states.lower, form.states.upper, np.abs(typical_states(form))),
            between(form.controls.lower, form.controls.upper, np.maximum(np.abs(form.baseline), 1)),
        )
        self._weights = random.normal(size=(_POINTS, len(self.symbols))) * 10 ** random.uniform(-10, 10, (_POINTS, 1))
        self.adjoints = self.values([conditions.adjoint(name) for name in form.states.names])

    def values(self, expressions: list[ca.SX], points: Array | None = None) -> Array:
        """Evaluate expressions of the user's symbols."""
        form = self._form
        batch = Batch([form.point, column(self.symbols)], form.p, [lowered(form, column(expressions))])
        return batch(self.points if points is None else points, self._weights, form.values)[0]


def difference(given: Array, derived: Array, floor: Array | float) -> float:
    """Return the largest relative difference where the derived formula is defined."""
    defined = ~np.isnan(derived)
    if not defined.any():
        raise ModelError(
            "The model's equations are NaN at every point tried. Give the states bounds that keep them defined."
        )
    with np.errstate(all="ignore"):
        relative = np.abs(given - derived) / (np.maximum(np.abs(given), np.abs(derived)) + floor)
    return float(np.where(given == derived, 0, np.nan_to_num(relative, nan=1))[defined].max())


def audit(
    problem: Problem, adjoints: Mapping[str, Expression] | None = None, laws: Mapping[str, Expression] | None = None
) -> Audit:
    """Check hand-derived formulas numerically, and show the missing or extra terms of those that are wrong.

    Parameters
    ----------
    problem : Problem
        Formulas are compared at its parameter values.
    adjoints : dict
        For any states, the time derivative of the costate, written with the model's symbols and those of
        ``pontryagin(problem).costate``, in the convention ``H = L + lambda . f``.
    laws : dict
        For any controls, the law with its bounds; for a bang-bang control, the switching function will do.

    Returns
    -------
    Audit
    """
    conditions = pontryagin(problem)
    model, samples = conditions.model, Samples(conditions)

    def checked(formulas: Mapping[str, Expression] | None, options: Mapping, kind: str) -> dict[str, ca.SX]:
        named = {checks.name_of(key, model, options, kind): value for key, value in (formulas or {}).items()}
        return {
            name: checks.expression(value, model, f"The formula for {name!r}", samples.symbols)
            for name, value in named.items()
        }

    adjoints, laws = (
        groups.by_element(model, given) if isinstance(given, Mapping) else given for given in (adjoints, laws)
    )
    adjoints, laws = checked(adjoints, model.states, "state"), checked(laws, model.controls, "control")
    verdicts = [_adjoint_verdict(conditions, samples, name, formula) for name, formula in adjoints.items()]
    return Audit(verdicts + _law_verdicts(conditions, samples, laws))


def _adjoint_verdict(conditions: Conditions, samples: Samples, name: str, formula: ca.SX) -> Verdict:
    derived, given = samples.adjoints, samples.values([formula])[:, 0]
    # Terms that cancel exactly on paper leave rounding of the size of the other equations' terms.
    floor = 1e-6 * np.abs(finite(derived)).max(axis=1)
    gap, why = difference(given, derived[:, conditions.form.states.names.index(name)], floor), ""
    if gap > _RELATIVE_TOLERANCE:
        from ocp.verify.explaining import explain_adjoint

        def matches(other: ca.SX) -> bool:
            return difference(given, samples.values([other])[:, 0], floor) <= _RELATIVE_TOLERANCE

        why = explain_adjoint(conditions, name, formula, matches)
    return Verdict(name, "costate equation", gap <= _RELATIVE_TOLERANCE, gap, why)


def _law_verdicts(conditions: Conditions, samples: Samples, laws: Mapping[str, ca.SX]) -> list[Verdict]:
    if not laws:
        return []
    form, verdicts = conditions.form, []
    # A law may mention the other controls, which must then be optimal too.
    optimal, best = samples.points.copy(), samples.values([conditions.law(name) for name in form.controls.names])
    optimal[:, form.layout.controls] = np.where(np.isfinite(best), best, form.baseline)
    lower, upper = form.control_bounds(optimal[:, form.layout.time])
    for name, formula in laws.items():
        index, given = form.controls.names.index(name), samples.values([formula], optimal)[:, 0]
        wanted, span = best[:, index], form.controls.upper[index] - form.controls.lower[index]
        is_open = lower[:, index] < upper[:, index] if span else slice(None)
        gap, why = difference(given[is_open], wanted[is_open], span if np.isfinite(span) else 1e-6), ""
        if conditions.kind(name) == "switching":
            gap = min(gap, difference(given, samples.values([conditions.switching_function(name)], optimal)[:, 0], 0))
        if gap > _RELATIVE_TOLERANCE:
            from ocp.verify.explaining import explain_law

            why = explain_law(conditions, name, formula, given[is_open], wanted[is_open])
        verdicts.append(Verdict(name, "control law", gap <= _RELATIVE_TOLERANCE, gap, why))
    return verdicts
