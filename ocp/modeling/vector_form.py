"""Write the expressions of a model with groups once, for whole vectors.

The model holds an expression for each element. Where those are alike they are folded back into one, in which a
vector's symbol stands for all its elements, and sums over the groups are `Total` and `Product`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import casadi as ca
import sympy as sp

from ocp.io.names import split_name
from ocp.modeling.formulas import converted, to_sympy
from ocp.modeling.spec import ModelSpec

Total, Product, Transposed = (sp.Function(name) for name in ("total", "product", "transposed"))
_MOST_ADDED = 20  # terms after a total, within which it is looked for
_Summand = tuple[ca.SX | None, ca.SX]  # a weight, and what it weighs


class UnlikeError(Exception):
    """The elements of a vector have expressions of different forms."""


class VectorForm:
    """Folds expressions of one model.

    Attributes
    ----------
    vectors : set of sympy.Symbol
        The symbols that stand for vectors.
    numbers : dict
        What each symbol means that was made up for an array of plain numbers.
    """

    def __init__(self, model: ModelSpec) -> None:
        self._model, self.numbers = model, dict[sp.Symbol, str]()
        vectors = {name: group for name, group in model.groups.items() if not group.columns}
        self.vectors = {sp.Symbol(name) for name in vectors}
        self._places = {name: place for group in vectors.values() for place, name in enumerate(group.elements)}
        self._homes: dict[int, frozenset[int]] = {}
        self._kept: list[ca.SX] = []
        self._arrays: dict[tuple, sp.Symbol] = {}

    def __call__(self, expressions: ca.SX | Sequence[ca.SX | float]) -> sp.Expr:
        """Return one expression for all of `expressions`, or raise `UnlikeError`."""
        nodes = expressions.nonzeros() if isinstance(expressions, ca.SX) else [ca.SX(item) for item in expressions]
        self._kept += nodes  # a node's hash is its address, so it must stay alive
        try:
            return self._fold(nodes)
        except RecursionError:
            raise UnlikeError from None

    def _fold(self, nodes: list[ca.SX]) -> sp.Expr:
        first = nodes[0]
        if all(node.is_constant() for node in nodes):
            values = tuple(map(float, nodes))
            return to_sympy(first) if len(set(values)) == 1 else self._array(values, f"{len(values)} given numbers")
        if all(node.element_hash() == first.element_hash() for node in nodes):
            return self._scalar(first)
        if all(node.is_symbolic() for node in nodes):
            if self._model.elements(group := split_name(first.name())[0]) == tuple(node.name() for node in nodes):
                return sp.Symbol(group)
            raise UnlikeError
        if (product := self._product(nodes)) is not None:
            return product
        if any(node.op() != first.op() for node in nodes) or not first.n_dep():
            raise UnlikeError
        return converted(first, [self._fold([node.dep(side) for node in nodes]) for side in range(first.n_dep())])

    def _scalar(self, node: ca.SX) -> sp.Expr:
        """Convert one expression, with each sum over all elements of a vector as a `Total`."""
        added: list[sp.Expr] = []
        while node.op() == ca.OP_ADD:
            if len(added) <= _MOST_ADDED and (total := self._total(node)) is not None:
                return sp.Add(total, *added)
            added.append(self._scalar(node.dep(1)))
            node = node.dep(0)
        return sp.Add(converted(node, [self._scalar(node.dep(side)) for side in range(node.n_dep())]), *added)

    def _total(self, node: ca.SX) -> sp.Expr | None:
        for count in sorted({len(group.labels) for group in self._model.groups.values()} - {1}, reverse=True):
            if len(terms := _terms(node, count)) == count:
                with suppress(UnlikeError):
                    if self.is_vector(each := self._fold(terms)):
                        return Total(each)
        return None

    def _home(self, node: ca.SX) -> frozenset[int]:
        """Return the positions of the vectors' elements that an expression uses."""
        if (key := node.element_hash()) not in self._homes:
            names = (symbol.name() for symbol in ca.symvar(node))
            self._homes[key] = frozenset(self._places[name] for name in names if name in self._places)
        return self._homes[key]

    def _summand(self, term: ca.SX) -> _Summand:
        for side in (0, 1) if term.op() == ca.OP_MUL else ():
            weight = term.dep(side)
            group = self._model.groups.get(split_name(weight.name())[0]) if weight.is_symbolic() else None
            if weight.is_constant() or (group and group.columns):
                return weight, term.dep(1 - side)
        return (ca.SX(2), term.dep(0)) if term.op() == ca.OP_TWICE else (None, term)

    def _product(self, nodes: list[ca.SX]) -> sp.Expr | None:
        """Recognise weighted sums of the elements of one vector."""
        if all(node.op() != ca.OP_ADD for node in nodes):
            return None
        vector: dict[int, ca.SX] = {}
        weights: dict[tuple[int, int], str] = {}
        for row, node in enumerate(nodes):
            for weight, item in map(self._summand, _terms(node)):
                place, *others = self._home(item) or (-1, -1)
                if (
                    others
                    or vector.setdefault(place, item).element_hash() != item.element_hash()
                    or (row, place) in weights
                ):
                    return None
                weights[row, place] = "1" if weight is None else str(weight)
        if sorted(vector) != list(range(len(vector))) or len(vector) < 2:
            return None
        return Product(self._matrix(weights, len(nodes)), self._fold([vector[place] for place in sorted(vector)]))

    def _matrix(self, weights: dict[tuple[int, int], str], rows: int) -> sp.Expr:
        name = split_name(next(iter(weights.values())))[0]
        if (group := self._model.groups.get(name)) is None:
            return self._array(tuple(weights.items()), f"a given matrix of {rows} rows", is_vector=False)
        down, across = group.symbol.sparsity().get_triplet()
        for form, places in ((sp.Symbol(name), (down, across)), (Transposed(sp.Symbol(name)), (across, down))):
            if weights == dict(zip(zip(*places, strict=True), group.elements, strict=True)):
                return form
        raise UnlikeError

    def _array(self, values: tuple, meaning: str, is_vector: bool = True) -> sp.Symbol:
        if values not in self._arrays:
            name = f"{'a' if is_vector else 'A'}_{len(self._arrays) + 1}"
            while name in self._model.names:
                name += "n"
            self._arrays[values] = symbol = sp.Symbol(name)
            self.numbers[symbol] = meaning
            self.vectors |= {symbol} if is_vector else set()
        return self._arrays[values]

    def is_vector(self, value: sp.Expr) -> bool:
        """Tell whether an expression has an element for each group."""
        if value.func in (Total, Product):
            return bool(value.func == Product)
        return value in self.vectors or any(map(self.is_vector, value.args))

    def gradient(
        self, value: sp.Expr, weight: sp.Expr, variable: sp.Symbol, meanings: dict[sp.Symbol, sp.Expr]
    ) -> sp.Expr:
        """Differentiate ``weight * value``, added up over its elements, in `variable`. The weight is held constant.

        `meanings` has what each named quantity stands for.
        """
        inner = {item: sp.Dummy() for item in _outermost(value, meanings)}
        plain, back = value.xreplace(inner), {dummy: item for item, dummy in inner.items()}
        spread = self.is_vector(weight) or self.is_vector(value)

        def slope(item: sp.Expr, symbol: sp.Expr) -> sp.Expr:
            part = weight * plain.diff(symbol).xreplace(back)
            return Total(part) if spread and part != 0 and not self.is_vector(item) else part

        total = slope(variable, variable)
        for item, dummy in inner.items():
            pulled = slope(item, dummy)
            if item.func == Product:
                matrix = item.args[0]
                pulled = Product(matrix.args[0] if matrix.func == Transposed else Transposed(matrix), pulled)
            total += self.gradient(meanings[item] if item in meanings else item.args[-1], pulled, variable, meanings)
        return total


def _terms(node: ca.SX, most: float = math.inf) -> list[ca.SX]:
    """Return the terms of a sum that was built from the left."""
    terms: list[ca.SX] = []
    while node.op() == ca.OP_ADD and len(terms) < most - 1:
        terms.append(node.dep(1))
        node = node.dep(0)
    return [node, *terms[::-1]]


def _outermost(value: sp.Expr, meanings: dict[sp.Symbol, sp.Expr]) -> set[sp.Expr]:
    if value.func in (Total, Product) or value in meanings:
        return {value}
    return set().union(*(_outermost(argument, meanings) for argument in value.args))
