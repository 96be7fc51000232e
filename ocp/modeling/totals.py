"""Recognise population totals that were written out, such as the ``S + I + R`` in ``beta*S*I/(S + I + R)``."""

from __future__ import annotations

import casadi as ca

from ocp.modeling.spec import ModelSpec, Quantity
from ocp.modeling.text import expression_text
from ocp.numerics.batch import column
from ocp.numerics.graphs import rewrite


def name_totals(model: ModelSpec, expression: ca.SX) -> ca.SX:
    """Replace each sum of states that `expression` divides by with a new named quantity, which is added to `model`."""
    states = column([state.symbol for state in model.states.values()])

    def named(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if node.op() != ca.OP_DIV or not operands[1].is_op(ca.OP_ADD):
            return None
        total = operands[1]
        slopes = ca.jacobian(total, states)
        if slopes.nnz() < 2 or not slopes.is_constant():
            return None
        name = f"({expression_text(total)})"
        return operands[0] / model.quantities.setdefault(name, Quantity(ca.SX.sym(name), total)).symbol

    return rewrite(expression, named)
