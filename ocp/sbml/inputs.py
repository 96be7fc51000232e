"""Recognise a long series among a file's rules. As an input, its length costs nothing to evaluate."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.graphs import walk

LEAST_POINTS = 20  # a shorter one stays a quantity, on which interventions can act
SAME_VALUE = 1e-11  # relative to the largest

_ARITHMETIC = (
    ca.OP_ADD,
    ca.OP_SUB,
    ca.OP_MUL,
    ca.OP_DIV,
    ca.OP_NEG,
    ca.OP_TWICE,
    ca.OP_NOT,
    ca.OP_AND,
    ca.OP_IF_ELSE_ZERO,
)
_FRACTIONS = np.array([1e-3, 0.3, 0.6, 0.999])  # of each piece, at which it must be straight


def interpolated_points(value: ca.SX, t: ca.SX) -> tuple[Array, Array] | None:
    """Return the times and values that an expression joins by straight lines, and keeps beyond them, if it does."""
    found = set()
    for node in walk(value):
        if node.op() in (ca.OP_LT, ca.OP_LE):
            sides = [side for side in (node.dep(0), node.dep(1)) if not ca.is_equal(side, t)]
            if len(sides) != 1 or not sides[0].is_constant():
                return None
            found.add(float(sides[0]))
        elif not (node.op() in _ARITHMETIC or node.is_constant() or ca.is_equal(node, t)):
            return None
    if len(times := np.array(sorted(found))) < LEAST_POINTS:
        return None
    ends = np.concatenate([times[:1] - np.ptp(times), times, times[-1:] + np.ptp(times)])
    between, function = (
        (ends[:-1, None] + np.diff(ends)[:, None] * _FRACTIONS).ravel(),
        ca.Function("rule", [t], [value]),
    )
    values, others = (function(own[None]).full().ravel() for own in (times, between))
    is_straight = np.abs(np.interp(between, times, values) - others).max() <= SAME_VALUE * np.abs(values).max()
    return (times, values) if is_straight else None
