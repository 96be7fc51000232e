"""R0 in closed form, where there is a readable one."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import sympy as sp

from ocp.analysis.disease_free import Given
from ocp.analysis.field import Controls, implied_equations, reachable
from ocp.analysis.linearisation import Linearisation, NewInfections
from ocp.analysis.reproduction import announced, linearise
from ocp.errors import ModelError
from ocp.modeling.formulas import to_sympy
from ocp.modeling.model import Model
from ocp.modeling.problem import Problem
from ocp.numerics.batch import Batch, dense

# Beyond these, computer algebra takes minutes and gives pages.
_LARGEST_LOOP = 4
_MOST_INFECTED = 24
_MOST_OPERATIONS = 300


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

    Raises
    ------
    ModelError
        Unless the next-generation matrix, reduced to the states that new infections enter, is at most 2 by 2 or
        has rank one.
    """
    return closed_form(announced(linearise(model, controls, disease_free, new_infections)))


def closed_form(found: Linearisation) -> sp.Expr:
    """Return the R0 of a linearisation as a formula, or refuse with the reason."""
    form, count = found.field.form, len(found.names)
    if found.field.period:
        _refuse("the model is seasonal")
    entered = sorted(set(found.gains.sparsity().get_triplet()[0]))
    linked = reachable(np.abs(found.V) > 1e-12 * np.abs(found.V).max())
    if len(entered) > 2 and _generic_rank(found) > 1:
        _refuse(f"new infections enter {len(entered)} states, and the next-generation matrix has a rank above one")
    if count > _MOST_INFECTED or (linked & linked.T).sum(axis=1).max() > _LARGEST_LOOP:
        _refuse("the infected classes are too many, or too interlinked")

    values = {
        sp.Symbol(name): value for name, value in zip(found.field.model.parameter_names, form.values, strict=True)
    }
    zeros, rates = _empty_states(found)
    gains, losses = (
        sp.Matrix(count, count, lambda i, j, m=matrix: to_sympy(m[int(i), int(j)], exact=True).subs(zeros))
        for matrix in (found.gains, found.losses)
    )
    losses = losses.applyfunc(lambda entry: min(sp.expand(entry), entry, key=sp.count_ops))  # the infections cancel
    reduced = gains[entered, :] * losses.LUsolve(sp.eye(count)[:, entered])
    reduced = reduced.applyfunc(_tidy)
    reduced = reduced.subs(_solve_state(found, reduced.free_symbols, zeros, rates, values)).applyfunc(_tidy)
    formula = sp.Add(*reduced.diagonal())
    if len(entered) == 2 and _generic_rank(found) > 1:
        a, b, c, d = reduced
        formula = (
            sp.Max(a, d)
            if b * c == 0
            else sp.sqrt(b * c)
            if a == d == 0
            else (a + d) / 2 + sp.sqrt((a - d) ** 2 + 4 * b * c) / 2
        )
    value = formula.subs(values)
    if not (value.is_real and value.is_number and np.isclose(float(value), found.r0, rtol=1e-8)):
        _refuse("the disease-free state could not be written in closed form")
    return formula


def _tidy(entry: sp.Expr) -> sp.Expr:
    options = [entry, sp.factor_terms(entry)]
    if sp.count_ops(entry) <= _MOST_OPERATIONS / 4:
        options.append(sp.factor(entry))
    return min(options, key=sp.count_ops)


def _generic_rank(found: Linearisation) -> int:
    """Return the rank of F at slightly random values, so that a coincidence among them does not count."""
    form, random = found.field.form, np.random.default_rng(0)
    state = found.state * random.uniform(0.9, 1.1, form.nx)
    values = (form.values + 0.01 * (form.values == 0)) * random.uniform(0.9, 1.1, len(form.values))
    gains = Batch([form.x], form.p, [dense(found.gains)])(state[None], values)[0].reshape(found.F.shape)
    gains /= np.maximum(np.abs(gains).max(axis=0), 1e-300)
    return int(np.linalg.matrix_rank(gains, 1e-10))


def _empty_states(found: Linearisation) -> tuple[dict[sp.Symbol, int], list[sp.Expr]]:
    """Return the states that are 0 whatever the parameters, and the derivatives with those put in."""
    field, free = found.field, found.free
    # A state that the user gave, and that is no equilibrium, is treated as one that does not move.
    rates = [to_sympy(rate, exact=True) for rate in dense(free.field.rates * free.at_rest).nonzeros()]
    infected = {sp.Symbol(name): 0 for name in found.names}
    for index in (index for members in free.held for index in members):
        rates[index] = sp.cancel(rates[index].subs(infected))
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
    free = found.free.free
    symbols = [sp.Symbol(found.field.names[index]) for index in free]
    unknown = set(symbols) - set(zeros)
    implied = implied_equations(found.free.totals)
    equations = [sp.numer(sp.together(rates[index])) for place, index in enumerate(free) if place not in implied]
    for weights in found.free.totals:
        kept = (
            sp.nsimplify(weight, tolerance=1e-9, rational=True)
            * (symbol - to_sympy(found.free.start[int(index)], exact=True))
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
