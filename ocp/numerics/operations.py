"""What kind of function each CasADi operation is. Whatever looks for corners or jumps reads this table."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum

import casadi as ca


class Kind(Enum):
    """How an operation depends on its operands."""

    SMOOTH = "has derivatives wherever it is defined"
    CORNER = "is continuous, but its derivative jumps"
    STEP = "jumps"
    LOGIC = "is 0 or 1, and changes only where an operand jumps or at a single point"
    LEAF = "has no operands"
    CALL = "calls a function that cannot be looked into, such as an interpolant"
    MATRIX = "belongs to MX graphs, and never appears in an SX expression"


OUTPUT = -1  # CasADi's code for one output of a call
_NAMES = {
    Kind.SMOOTH: (
        "acos acosh add asin asinh assign atan atanh constpow cos cosh div erf erfinv exp expm1 hypot if_else_zero inv "
        "lift log log1p mul neg pow printme sin sinh sq sqrt sub tan tanh twice"
    ),
    Kind.CORNER: "fabs fmax fmin",
    Kind.STEP: "atan2 ceil copysign floor fmod le lt remainder sign",
    Kind.LOGIC: "and eq ne not or",
    Kind.LEAF: "const input output parameter",
    Kind.CALL: "call",
    Kind.MATRIX: (
        "addnonzeros addnonzeros_param assertion bilin bspline convexify determinant diagcat diagsplit dot dump "
        "einstein find getnonzeros getnonzeros_param horzcat horzrepmat horzrepsum horzsplit inverse kron "
        "kron_contract logsumexp low map mmax mmin monitor mtimes norm1 norm2 normf norminf project rank1 reshape "
        "setnonzeros setnonzeros_param solve sparsity_cast subassign subref transpose vertcat vertsplit"
    ),
}
KINDS = {getattr(ca, f"OP_{name.upper()}"): kind for kind, names in _NAMES.items() for name in names.split()}
KINDS[OUTPUT] = Kind.CALL
NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
BOOLEAN = (ca.OP_LT, ca.OP_LE, *(operation for operation, kind in KINDS.items() if kind is Kind.LOGIC))

_BRANCHES: dict[int, Callable[..., ca.SX]] = {
    ca.OP_FABS: lambda a: a < 0,
    ca.OP_FMIN: lambda a, b: a < b,
    ca.OP_FMAX: lambda a, b: a < b,
    ca.OP_COPYSIGN: lambda a, b: ca.copysign(1 + (a < 0), b),
    ca.OP_FMOD: lambda a, b: ca.floor(a / b),
    ca.OP_REMAINDER: lambda a, b: ca.floor(a / b + 0.5),
    ca.OP_ATAN2: lambda a, b: ca.logic_and(a < 0, b < 0),
}


def branch(node: ca.SX) -> ca.SX:
    """Return a step function that changes wherever a corner or a step passes from one smooth piece to another."""
    if node.op() not in _BRANCHES:
        return node
    return _BRANCHES[node.op()](*(node.dep(index) for index in range(node.n_dep())))


def may_contain(expressions: ca.SX, kind: Kind) -> bool:
    """Tell from the text of `expressions` whether they can have a corner or a step. That spares a slow walk."""
    text = str(expressions)
    return any(("<" if name in ("lt", "le") else f"{name}(") in text for name in _NAMES[kind].split())


def call_name(node: ca.SX) -> str:
    """Return the name of a node's operation, or of the function that it calls."""
    return str(node.which_function().name()) if node.is_call() else NAMES[node.op()]
