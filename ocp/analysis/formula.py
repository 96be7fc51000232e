"""R0 in closed form, where there is a readable one."""

from __future__ import annotations

from typing import NoReturn

import casadi as ca
import numpy as np
import sympy as sp

from ocp.analysis.disease_free import Given
from ocp.analysis.field import Controls, implied_equations, strong_components
from ocp.analysis.linearisation import Linearisation, NewInfections
from ocp.analysis.reproduction import announced, linearise
from ocp.analysis.strains import classes_of, generic_matrices
from ocp.errors import ModelError
from ocp.modeling.formulas import to_sympy
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.numerics.arrays import Array
from ocp.numerics.batch import dense

# Beyond these, computer algebra takes minutes and gives pages.
_LARGEST_LOOP = 4
_MOST_INFECTED, _MOST_STRAINS = 24, 4
_MOST_OPERATIONS = 300

_LARGEST_DENOMINATOR = 10**7
_NEARBY = 1e-3  # relative: how far the values are moved for a second check


def _refuse(reason: str) -> NoReturn:
    raise ModelError(f"R0 has no readable closed form: {reason}. ocp.r0 gives its value.")


def r0_formula(
    model: Model | Problem,
    controls: Controls = None,
    *,
    disease_free: Given = None,
    new_infections: NewInfections = None,
) -> sp.Expr:
    """Return R0 as a SymPy expression in plain symbols named like the parameters. The arguments are those of `r0`.

    With several strains or diseases, it is the ``Max`` of their formulas.

    Raises
    ------
    ModelError
        Unless each one's next-generation matrix, reduced to the states that new infections enter, is at most 2 by 2 or
        has rank one.
    """
    return largest(closed_forms(announced(linearise(model, controls, disease_free, new_infections))))


def largest(formulas: dict[tuple[str, ...], sp.Expr]) -> sp.Expr:
    """Return R0 from the formula of each strain."""
    distinct = set(formulas.values()) or {sp.Integer(0)}
    # SymPy would take long to find that it cannot order them.
    return distinct.pop() if len(distinct) == 1 else sp.Max(*distinct, evaluate=all(x.is_number for x in distinct))


def closed_forms(found: Linearisation) -> dict[tuple[str, ...], sp.Expr]:
    """Return each strain's number as a formula, by its classes, or refuse with the reason."""
    if found.field.period:
        _refuse("the model is seasonal")
    if len(found.names) > _MOST_INFECTED * _MOST_STRAINS:
        _refuse("the infected classes are too many")
    gains, losses = generic_matrices(found)
    blocks = found.blocks(gains, losses)
    for block in blocks:
        _refuse_if_involved(gains[np.ix_(block, block)], losses[np.ix_(block, block)])
    symbolic, (zeros, rates) = found.symbolic_matrices(), _empty_states(found)
    values = _by_symbol(found, found.field.form.values)
    formulas = []
    for block in blocks:
        own = gains[np.ix_(block, block)]
        reduced = _reduced([matrix[block.tolist(), block.tolist()] for matrix in symbolic], own.any(axis=1), zeros)
        reduced = reduced.subs(_solve_state(found, reduced.free_symbols, zeros, rates, values)).applyfunc(_tidy)
        formulas.append(_with_decimals(_spectral_radius(reduced, _rank(own))))
        _check(found, block, formulas[-1])
    return dict(zip(classes_of(found, blocks, gains, losses), formulas, strict=True))


def _refuse_if_involved(gains: Array, losses: Array) -> None:
    if (entered := gains.any(axis=1).sum()) > 2 and _rank(gains) > 1:
        _refuse(f"new infections enter {entered} states, and the next-generation matrix has a rank above one")
    loops = strong_components(np.abs(losses) > 1e-12 * np.abs(losses).max())
    if len(gains) > _MOST_INFECTED or max(map(len, loops)) > _LARGEST_LOOP:
        _refuse("the infected classes are too many, or too interlinked")


def _rank(gains: Array) -> int:
    return int(np.linalg.matrix_rank(gains / np.maximum(np.abs(gains).max(axis=0), 1e-300), 1e-10))


def _reduced(matrices: list[ca.SX], is_entered: Array, zeros: dict[sp.Symbol, int]) -> sp.Matrix:
    """Return the next-generation matrix of F and V, for the states that new infections enter."""
    count, entered = len(is_entered), np.flatnonzero(is_entered).tolist()
    gains, losses = (
        sp.Matrix(count, count, lambda i, j, m=matrix: to_sympy(m[int(i), int(j)], exact=True).subs(zeros))
        for matrix in matrices
    )
    losses = losses.applyfunc(lambda entry: min(sp.expand(entry), entry, key=sp.count_ops))  # the infections cancel
    return (gains[entered, :] * losses.LUsolve(sp.eye(count)[:, entered])).applyfunc(_tidy)


def _spectral_radius(matrix: sp.Matrix, rank: int) -> sp.Expr:
    if rank == 1:
        return sp.Add(*matrix.diagonal())
    a, b, c, d = matrix
    if b * c == 0:
        return sp.Max(a, d)
    return sp.sqrt(b * c) if a == d == 0 else (a + d) / 2 + sp.sqrt((a - d) ** 2 + 4 * b * c) / 2


def _with_decimals(formula: sp.Expr) -> sp.Expr:
    """Write a fraction that stands for a long decimal, such as a sum of initial values, as that decimal."""
    long = [number for number in formula.atoms(sp.Rational) if number.q > _LARGEST_DENOMINATOR]
    return formula.xreplace({number: sp.Float(number) for number in long})


def _by_symbol(found: Linearisation, values: Array) -> dict[sp.Symbol, float]:
    return dict(zip(map(sp.Symbol, found.field.form.parameters.names), values.tolist(), strict=True))


def _check(found: Linearisation, block: Array, formula: sp.Expr) -> None:
    """Compare a formula with the strain's number, at the stated values and at others nearby if it has one there."""
    stated = found.field.form.values
    for values in (stated, stated * np.random.default_rng(0).uniform(1 - _NEARBY, 1, len(stated))):
        value, number = formula.subs(_by_symbol(found, values)), found.number_at(values, block)
        if not np.isnan(number) and not (value.is_real and value.is_number and np.isclose(float(value), number, 1e-8)):
            _refuse("the disease-free state could not be written in closed form")


def _tidy(entry: sp.Expr) -> sp.Expr:
    options = [entry, sp.factor_terms(entry)]
    if sp.count_ops(entry) <= _MOST_OPERATIONS / 4:
        options.append(sp.factor(entry))
    return min(options, key=sp.count_ops)


def _empty_states(found: Linearisation) -> tuple[dict[sp.Symbol, int], list[sp.Expr]]:
    """Return the states that are 0 whatever the parameters, and the derivatives with those put in."""
    field, free = found.field, found.free
    # A state that the user gave, and that is no equilibrium, is treated as one that does not move.
    rates = [to_sympy(rate, exact=True) for rate in dense(free.steady.rates * free.at_rest).nonzeros()]
    for index in (index for members in free.held for index in members):
        rates[index] = sp.cancel(rates[index])
    empty = {index for index in range(len(rates)) if found.state[index] == 0}
    while True:
        zeros = {sp.Symbol(field.names[index]): 0 for index in empty}
        fed = {index for index in empty - set(field.infected) if sp.expand(rates[index].subs(zeros)) != 0}
        if not fed:
            return zeros, [rate.subs(zeros) for rate in rates]
        empty -= fed


def _solve_state(
    found: Linearisation, needed: set[sp.Symbol], zeros: dict, rates: list[sp.Expr], values: dict
) -> dict[sp.Symbol, sp.Expr]:
    """Solve for the `needed` disease-free values, one independent population at a time."""
    free = found.field.uninfected
    symbols = [sp.Symbol(found.field.names[index]) for index in free]
    unknown = set(symbols) - set(zeros)
    implied = implied_equations(found.free.totals)
    equations = [sp.numer(sp.together(rates[index])) for place, index in enumerate(free) if place not in implied]
    for weights in found.free.totals:
        kept = (
            sp.nsimplify(weight, tolerance=1e-9, rational=True)
            * (symbol - to_sympy(found.free.start_expression[int(index)], exact=True))
            for weight, symbol, index in zip(weights, symbols, free, strict=True)
        )
        equations.append(sp.Add(*kept).subs(zeros))
    equations = [equation for equation in map(sp.expand, equations) if equation.free_symbols & unknown]
    solved: dict[sp.Symbol, sp.Expr] = {}
    while waiting := sorted(needed & unknown - set(solved), key=str):
        group = {waiting[0]}
        while (
            wider := group.union(*(item.free_symbols & unknown for item in equations if item.free_symbols & group))
        ) != group:
            group = wider
        own, names = [item for item in equations if item.free_symbols & group], sorted(group, key=str)
        degree = max(
            (sp.Poly(item, *names).total_degree() if item.is_polynomial(*names) else 99 for item in own), default=99
        )
        if degree > 2 or len(names) > (8 if degree == 1 else 2) or sp.count_ops(own) > _MOST_OPERATIONS:
            _refuse(f"the disease-free values of {', '.join(map(str, names))} solve equations that are too involved")
        wanted = [found.state[found.field.names.index(name.name)] for name in names]
        for root in sp.solve(own, names, dict=True, simplify=False, check=False):
            numbers = [root.get(name, name).subs(values) for name in names]
            if all(number.is_number and number.is_real for number in numbers) and np.allclose(
                np.array(numbers, dtype=float), wanted, rtol=1e-7
            ):
                solved |= {name: _tidy(root[name]) for name in names}
                break
        else:
            _refuse("the disease-free state could not be written in closed form")
    return solved
