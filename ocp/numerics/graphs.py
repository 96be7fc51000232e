"""Visit and rebuild CasADi expression graphs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import casadi as ca

from ocp.numerics.batch import column, dense
from ocp.numerics.operations import KINDS, Kind

_Result = TypeVar("_Result")


def walk(value: ca.SX, skip: Callable[[ca.SX], bool] | None = None) -> Iterator[ca.SX]:
    """Yield each node of an expression once, operands before the operations on them.

    A node for which `skip` is true is neither yielded nor looked into.
    """
    seen: set[int] = set()
    stack = [(node, False) for node in value.nonzeros()]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif (identity := node.element_hash()) not in seen:
            seen.add(identity)
            if skip is not None and skip(node):
                continue
            stack.append((node, True))
            stack.extend((node.dep(index), False) for index in range(node.n_dep()))


def fold(value: ca.SX, combine: Callable[[ca.SX, list[_Result]], _Result]) -> list[_Result]:
    """Work out a result for each entry of `value`, from each node and the results of its operands."""
    value = dense(value)
    results: dict[int, _Result] = {}
    for node in walk(value):
        operands = [results[node.dep(index).element_hash()] for index in range(node.n_dep())]
        results[node.element_hash()] = combine(node, operands)
    return [results[node.element_hash()] for node in value.nonzeros()]


def reapplied(node: ca.SX, operands: list[ca.SX]) -> ca.SX:
    """Apply a node's operation to other operands."""
    if node.is_call():
        return column(
            [item for output in node.which_function().call(_arguments(node, operands)) for item in output.nonzeros()]
        )
    if node.is_output():
        return operands[0][node.which_output()]
    return (ca.SX.unary, ca.SX.binary)[len(operands) - 1](node.op(), *operands) if operands else node


def _arguments(call: ca.SX, operands: list[ca.SX]) -> list[ca.SX]:
    function, each = call.which_function(), iter(operands)
    patterns = [function.sparsity_in(index) for index in range(function.n_in())]
    return [ca.SX(pattern, column([next(each) for _ in range(pattern.nnz())])) for pattern in patterns]


def rewrite(value: ca.SX, replacement: Callable[[ca.SX, list[ca.SX]], ca.SX | None]) -> ca.SX:
    """Rebuild a column, with each node for which `replacement` returns something replaced by that."""

    def rebuild(node: ca.SX, operands: list[ca.SX]) -> ca.SX:
        if (replaced := replacement(node, operands)) is not None:
            return replaced
        return reapplied(node, operands)

    return column(fold(value, rebuild))


def zero_in_time(value: ca.SX, t: ca.SX) -> ca.SX | None:
    """Return the time at which a scalar is zero, if it is a linear function of the time `t`."""
    slope = dense(ca.jacobian(value, t))
    if slope.is_zero() or ca.depends_on(slope, t):
        return None
    if any(KINDS[node.op()] not in (Kind.SMOOTH, Kind.LEAF) and ca.depends_on(node, t) for node in walk(value)):
        return None
    return ca.substitute(value, t, ca.SX(0)) / -slope
