"""Say what is wrong with a hand-derived formula, once the numbers have shown that it is."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import casadi as ca
import numpy as np
import sympy as sp

from ocp.derivation.conditions import Conditions
from ocp.derivation.system import total_derivative
from ocp.modeling.formulas import to_sympy
from ocp.modeling.spec import ModelSpec
from ocp.modeling.text import expression_text
from ocp.modeling.totals import name_totals
from ocp.numerics.arrays import Array

_MOST_HELD = 2  # named quantities that a wrong derivative is tried with holding constant
_MOST_OPERATIONS = 80  # beyond this, cancelling fractions takes too long


def _terms(expression: sp.Expr) -> set[sp.Expr]:
    return set(sp.Add.make_args(sp.expand(expression))) - {0}


def _compact(terms: sp.Expr) -> str:
    """Write a sum with the costates that share a factor gathered in one bracket."""
    costates = sorted((symbol for symbol in terms.free_symbols if symbol.name.startswith("lambda_")), key=str)
    shared: dict[sp.Expr, sp.Expr] = {}
    for costate, factor in sp.collect(sp.expand(terms), costates, evaluate=False).items():
        sign = -1 if factor.could_extract_minus_sign() else 1
        shared[sign * factor] = shared.get(sign * factor, 0) + sign * costate
    return str(sp.sstr(sp.Add(*(sp.Mul(sp.factor(factor), costate) for factor, costate in shared.items()))))


def _difference(model: ModelSpec, derived: ca.SX, given: ca.SX) -> tuple[set[sp.Expr], set[sp.Expr]]:
    """Return the terms that `given` lacks, and its extra ones, in whichever form makes them fewest."""
    right, written = (to_sympy(model.expand(item, flows_only=True), exact=True) for item in (derived, given))
    options = [(_terms(right) - _terms(written), _terms(written) - _terms(right))]
    if sum(map(len, options[0])) > 2:  # the two may only spell a named quantity differently
        right, written = (to_sympy(model.expand(item), exact=True) for item in (derived, given))
        if sp.count_ops(right - written) < _MOST_OPERATIONS:
            terms = _terms(sp.factor(sp.together(right - written)))
            extra = {-term for term in terms} & _terms(written)
            options.append((terms - {-term for term in extra}, extra))
    return min(options, key=lambda option: sum(map(sp.count_ops, option[0] | option[1])))


def _missing_and_extra(difference: tuple[set[sp.Expr], set[sp.Expr]]) -> str:
    lacking, extra = difference
    flipped = {term for term in lacking if -term in extra}
    groups = flipped, lacking - flipped, {term for term in extra if -term not in flipped}
    parts = zip(("has the wrong sign on what should be", "lacks", "has an extra"), groups, strict=True)
    return "; ".join(f"{verb} {_compact(sp.Add(*terms))}" for verb, terms in parts if terms)


def explain_adjoint(conditions: Conditions, name: str, formula: ca.SX, matches: Callable[[ca.SX], bool]) -> str:
    """Find the quantities that were held constant, and the terms that are missing or extra besides."""
    model = conditions.model.copy()
    hamiltonian, formula = (
        name_totals(model, model.expand(item, flows_only=True)) for item in (conditions.named_hamiltonian, formula)
    )
    state = model.symbols[name]

    def derived(held: tuple[str, ...]) -> ca.SX:
        return -total_derivative(model, hamiltonian, state, held)

    if matches(model.expand(-derived(()))):
        return "the sign is reversed: the costate's derivative is -dH/dx"
    moving = [
        key
        for key, item in model.quantities.items()
        if not item.is_flow and ca.depends_on(model.expand(item.symbol), state)
    ]
    moving = moving[:6]
    choices = [held for count in range(min(len(moving), _MOST_HELD) + 1) for held in combinations(moving, count)]
    for held in choices[1:]:
        if matches(model.expand(derived(held))):
            terms = _compact(to_sympy(derived(()) - derived(held), exact=True))
            return f"right only if {_listed(held)} held constant; it lacks {terms}"
    differences = {held: _difference(model, derived(held), formula) for held in choices}
    held = min(choices, key=lambda held: sum(map(len, differences[held])))
    terms = _missing_and_extra(differences[held])
    return f"it {terms}" + (f"; apart from that, right only if {_listed(held)} held constant" if held else "")


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(names) + (" is" if len(names) == 1 else " are")


def explain_law(conditions: Conditions, name: str, formula: ca.SX, given: Array, wanted: Array) -> str:
    """Tell a missing bound from a wrong formula between the bounds."""
    model, control = conditions.model, conditions.model.controls[name]
    beyond = {"lower": (given < control.lower).any(), "upper": (given > control.upper).any()}
    bounds = " and ".join(f"its {side} bound {getattr(control, side):g}" for side, crossed in beyond.items() if crossed)
    if np.allclose(np.clip(given, control.lower, control.upper), wanted, rtol=1e-7, atol=1e-9, equal_nan=True):
        return f"right between the bounds, but it omits {bounds}"
    slope = total_derivative(model, conditions.named_hamiltonian, control.symbol)
    if conditions.kind(name) != "projection":
        return f"it does not optimise H, for which dH/d{name} = {sp.sstr(sp.factor_terms(to_sympy(slope)))}"
    root = -ca.substitute(slope, control.symbol, ca.SX(0)) / total_derivative(model, slope, control.symbol)
    while formula.op() in (ca.OP_FMIN, ca.OP_FMAX) and any(formula.dep(side).is_constant() for side in (0, 1)):
        formula = formula.dep(int(formula.dep(0).is_constant()))
    terms = _missing_and_extra(_difference(model, root, formula))
    if not terms:
        return (
            f"right between the bounds, which should be {expression_text(control.lower)} and "
            f"{expression_text(control.upper)}"
        )
    return f"between the bounds it {terms}" + (f"; it also omits {bounds}" if bounds else "")
