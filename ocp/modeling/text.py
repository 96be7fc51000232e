"""Write an expression as plain text."""

from __future__ import annotations

import casadi as ca

from ocp.modeling.spec import Expression
from ocp.numerics.graphs import fold
from ocp.numerics.operations import call_name

_SUM, _PRODUCT, _POWER, _ATOM = 1, 2, 3, 4
_INFIX = {
    ca.OP_LT: (" < ", 0),
    ca.OP_LE: (" <= ", 0),
    ca.OP_EQ: (" == ", 0),
    ca.OP_ADD: (" + ", _SUM),
    ca.OP_SUB: (" - ", _SUM),
    ca.OP_MUL: ("*", _PRODUCT),
    ca.OP_DIV: ("/", _PRODUCT),
    ca.OP_POW: ("^", _POWER),
    ca.OP_CONSTPOW: ("^", _POWER),
}
_UNARY = {
    ca.OP_NEG: ("-{}", _SUM, _PRODUCT),
    ca.OP_SQ: ("{}^2", _POWER, _ATOM),
    ca.OP_TWICE: ("2*{}", _PRODUCT, _PRODUCT),
    ca.OP_INV: ("1/{}", _PRODUCT, _POWER),
}


def expression_text(value: Expression) -> str:
    """Write an expression as the user would, without CasADi's temporaries and spare brackets."""
    return fold(ca.SX(value), _written)[0][0]


def _written(node: ca.SX, operands: list[tuple[str, int]]) -> tuple[str, int]:
    """Return a node's text, and how tightly it binds."""

    def operand(index: int, binding: int) -> str:
        text, strength = operands[index]
        return text if strength >= binding else f"({text})"

    operation = node.op()
    if node.is_symbolic():
        return node.name(), _ATOM
    if node.is_constant():
        return f"{float(node):.10g}", _ATOM if float(node) >= 0 else _SUM
    if operation in _INFIX:
        sign, strength = _INFIX[operation]
        right = strength if operation in (ca.OP_ADD, ca.OP_MUL) else strength + 1
        return operand(0, strength + (strength == _POWER)) + sign + operand(1, right), strength
    if operation in _UNARY:
        form, strength, binding = _UNARY[operation]
        return form.format(operand(0, binding)), strength
    if node.is_output():
        return operands[0]
    return f"{call_name(node)}({', '.join(text for text, _ in operands)})", _ATOM
