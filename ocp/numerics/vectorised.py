"""Evaluate CasADi expressions for many members at once, with one NumPy call for each operation.

CasADi's own loop reads its instructions again for every member. Running each instruction over all members instead is
several times as quick, once there are enough of them to pay for NumPy's calls. It needs no compiler.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.batch import Batch, dense

MANY_MEMBERS = 100  # with fewer, CasADi's loop is quicker

_NOTHING = np.empty(0)


def _as_number(test: Callable[..., Any]) -> Callable[..., Array]:
    """Make a test return 0.0 or 1.0, since NumPy adds booleans as a logical or."""
    return lambda *operands: test(*operands).astype(float)


_OPERATIONS: dict[int, Callable[..., Array]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda value: value + value,
    ca.OP_SQ: np.square,
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_LOG1P: np.log1p,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TAN: np.tan,
    ca.OP_ATAN: np.arctan,
    ca.OP_SINH: np.sinh,
    ca.OP_COSH: np.cosh,
    ca.OP_TANH: np.tanh,
    ca.OP_HYPOT: np.hypot,
    ca.OP_FABS: np.abs,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_SIGN: np.sign,
    ca.OP_FLOOR: np.floor,
    ca.OP_CEIL: np.ceil,
    ca.OP_FMOD: np.fmod,
    ca.OP_LT: _as_number(np.less),
    ca.OP_LE: _as_number(np.less_equal),
    ca.OP_EQ: _as_number(np.equal),
    ca.OP_NE: _as_number(np.not_equal),
    ca.OP_NOT: _as_number(np.logical_not),
    ca.OP_AND: _as_number(np.logical_and),
    ca.OP_OR: _as_number(np.logical_or),
    ca.OP_IF_ELSE_ZERO: lambda condition, value: np.where(condition != 0, value, 0.0),
}


@dataclass(frozen=True)
class _Program:
    """Works on a list of places: the inputs, followed by `others`, which are work space and constants.

    An instruction is an operation, the places of its operands, and that of its result. Without an operation, it copies
    a place to a row of the output.
    """

    instructions: list[tuple[Callable[..., Array] | None, int, int | None, int]]
    others: list[np.float64 | None]

    def run(self, inputs: list[Any], out: Array) -> Array:
        """Put the outputs into the rows of `out`, and return that."""
        places = [*inputs, *self.others]
        for operation, first, second, target in self.instructions:
            if operation is None:
                out[target] = places[first]
            elif second is None:
                places[target] = operation(places[first])
            else:
                places[target] = operation(places[first], places[second])
        return out


def _translated(function: ca.Function) -> _Program | None:
    """Return the instructions of a function of two columns; ``None`` if NumPy cannot run them all."""
    program, inputs = _Program([], [None] * function.sz_w()), function.nnz_in()
    held: dict[int, int] = {}  # the place of what each of CasADi's registers holds, so that loading one costs nothing
    for number in range(function.n_instructions()):
        code = function.instruction_id(number)
        if code not in _OPERATIONS and code not in (ca.OP_INPUT, ca.OP_CONST, ca.OP_OUTPUT):
            return None
        operands, target = function.instruction_input(number), function.instruction_output(number)[-1]
        if code == ca.OP_INPUT:
            held[target] = operands[0] * function.nnz_in(0) + operands[1]
        elif code == ca.OP_CONST:
            held[target] = inputs + len(program.others)
            program.others.append(np.float64(function.instruction_constant(number)))
        elif code == ca.OP_OUTPUT:
            program.instructions.append((None, held[operands[0]], None, target))
        else:
            second = held[operands[1]] if len(operands) > 1 else None
            program.instructions.append((_OPERATIONS[code], held[operands[0]], second, inputs + target))
            held[target] = inputs + target
    return program


class Vectorised:
    """A column of expressions of some columns of symbols. Each argument, and the result, has a column for each member.

    CasADi evaluates it if the members are few, or if it has an operation that is not in the table here, such as a call.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: ca.SX, shared: ca.SX | None = None) -> None:
        self._batch = Batch([ca.vertcat(*inputs)], ca.SX(0, 1) if shared is None else shared, [dense(outputs)])
        self.height = outputs.numel()

    @property
    def operations(self) -> int:
        """How many it takes for one member, with the inputs and outputs."""
        return int(self._batch.function.n_instructions())

    def __call__(self, *arguments: Array, shared: Array = _NOTHING, out: Array | None = None) -> Array:
        """Evaluate, into `out` if that is given. The `shared` values are the same for all members."""
        count = arguments[0].shape[1]
        out = np.empty((self.height, count)) if out is None else out
        if not self.height:
            return out
        if count < MANY_MEMBERS or self._program is None:
            points = np.ascontiguousarray(np.concatenate(arguments).T)
            out[:] = self._batch(points, shared)[0].T
            return out
        return self._program.run([*(row for argument in arguments for row in argument), *shared], out)

    def broadcast(self, *arguments: Array) -> Array:
        """Evaluate for arguments whose rows broadcast together, so that what few of them affect is worked out once."""
        shape = np.broadcast_shapes(*(argument.shape[1:] for argument in arguments))
        if (count := math.prod(shape)) < MANY_MEMBERS or self._program is None:
            columns = (np.broadcast_to(item, (len(item), *shape)).reshape(len(item), count) for item in arguments)
            return self(*columns).reshape(self.height, *shape)
        return self._program.run([row for argument in arguments for row in argument], np.empty((self.height, *shape)))

    @cached_property
    def _program(self) -> _Program | None:
        return _translated(self._batch.function)
