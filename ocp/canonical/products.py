"""Keep the matrix products of a large model as products.

CasADi writes ``C @ x`` out as one sum for each row. Every copy of the equations, in each stage of an integrator and in
each derivative, would then hold all of those terms. Here they become one call to a function that multiplies.
"""

from __future__ import annotations

import casadi as ca

from ocp import tuning
from ocp.modeling.spec import ModelSpec
from ocp.numerics.batch import column
from ocp.numerics.graphs import reapplied, walk

LONG_SUM = 16  # terms in a row, from which a matrix product is worth a call

_Terms = list[tuple[float, ca.SX]]


def dense_matrices(model: ModelSpec) -> list[str]:
    """Return the matrix parameters whose products are worth keeping. The form holds those as numbers."""
    if len(model.states) < tuning.MANY_STATES:
        return []
    matrices = {name: group for name, group in model.groups.items() if group.columns}
    return [name for name, group in matrices.items() if len(group.elements) >= LONG_SUM * len(group.labels)]


def with_products(rates: ca.SX) -> ca.SX:
    """Return `rates` with their long weighted sums taken from one matrix product."""
    sums: dict[int, _Terms] = {}

    def collect(node: ca.SX) -> bool:
        if terms := _long_sum(node):
            sums[node.element_hash()] = terms
        return bool(terms)

    order = list(walk(rates, skip=collect))
    if len(sums) < LONG_SUM:
        return rates
    rebuilt = dict(zip(sums, _product(list(sums.values())).nonzeros(), strict=True))
    for node in order:
        operands = [rebuilt[node.dep(index).element_hash()] for index in range(node.n_dep())]
        rebuilt[node.element_hash()] = reapplied(node, operands)
    return column([rebuilt[node.element_hash()] for node in rates.nonzeros()])


def _long_sum(node: ca.SX) -> _Terms:
    """Return the weights and terms of a sum that was built from the left, if it has many with numbers as weights."""
    terms: _Terms = []
    while node.op() == ca.OP_ADD and (weighted := _weighted(node.dep(1)) or (terms and (1.0, node.dep(1)))):
        terms.append(weighted)
        node = node.dep(0)
    return [*terms, _weighted(node) or (1.0, node)] if len(terms) >= LONG_SUM else []


def _weighted(term: ca.SX) -> tuple[float, ca.SX] | None:
    if term.op() == ca.OP_MUL:
        first, second = term.dep(0), term.dep(1)
        if first.is_constant():
            return float(first), second
        if second.is_constant():
            return float(second), first
    return None


def _product(sums: list[_Terms]) -> ca.SX:
    inputs: dict[int, tuple[int, ca.SX]] = {}
    entries: dict[tuple[int, int], float] = {}
    for row, terms in enumerate(sums):
        for weight, term in terms:
            place = inputs.setdefault(term.element_hash(), (len(inputs), term))[0]
            entries[row, place] = entries.get((row, place), 0.0) + weight
    rows, columns = zip(*entries, strict=True)
    matrix = ca.DM.triplet(list(rows), list(columns), ca.DM(list(entries.values())), len(sums), len(inputs))
    vector = ca.MX.sym("vector", len(inputs))
    function = ca.Function("product", [vector], [matrix @ vector], {"never_inline": True})
    return function(column([term for _, term in inputs.values()]))
