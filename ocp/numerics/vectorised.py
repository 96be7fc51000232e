"""Run a CasADi function's instructions on whole NumPy rows.

CasADi's interpreter pays for every instruction at every point. Here each instruction is paid for once, which is
several times faster from a few hundred points on, and needs no compiler.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array

_UFUNCS: dict[int, Any] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda a, out: np.add(a, a, out),
    ca.OP_SQRT: np.sqrt,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_EXP: np.exp,
    ca.OP_LOG: np.log,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_FABS: np.fabs,
}
_Place = tuple[int, int]  # a bank (work, constants, then each argument) and a row in it
_WORK, _CONSTANTS, _ARGUMENTS = 0, 1, 2


class Program:
    """The instructions of a function with one result, whose last argument is shared by all points.

    Attributes
    ----------
    supported : bool
        False if the function has an operation that is left to CasADi.
    """

    def __init__(self, function: ca.Function) -> None:
        self.supported = function.n_out() == 1
        self.steps: list[tuple[Any, list[_Place]]] = []
        self.constants: list[float] = []
        self.results: dict[int, _Place] = {}
        self.widths = [function.nnz_in(index) for index in range(function.n_in())]
        self.rows = 0
        holds: dict[int, _Place] = {}
        kept: set[_Place] = set()
        free: list[_Place] = []
        for index in range(function.n_instructions() if self.supported else 0):
            operation, reads = function.instruction_id(index), function.instruction_input(index)
            writes = function.instruction_output(index)
            if operation == ca.OP_OUTPUT:
                kept.add(holds[reads[0]])
                self.results[writes[1]] = holds[reads[0]]
                continue
            operands = [] if operation == ca.OP_INPUT else [holds[register] for register in reads]
            if (old := holds.get(writes[0])) and old[0] == _WORK and old not in kept:
                free.append(old)
            if operation == ca.OP_INPUT:
                holds[writes[0]] = _ARGUMENTS + reads[0], reads[1]
            elif operation == ca.OP_CONST:
                holds[writes[0]] = _CONSTANTS, len(self.constants)
                self.constants.append(function.instruction_constant(index))
            elif operation in _UFUNCS:
                if not free:
                    free.append((_WORK, self.rows))
                    self.rows += 1
                holds[writes[0]] = free.pop()
                self.steps.append((_UFUNCS[operation], [*operands, holds[writes[0]]]))
            else:
                self.supported = False
                return


class Bound:
    """A `Program` tied to buffers for a number of points. It is called like a `Call`."""

    def __init__(self, program: Program, count: int) -> None:
        shared = len(program.widths) - 1
        heights = [program.rows, len(program.constants), *program.widths]
        starts = np.cumsum([0, *heights]).tolist()
        self._rows = np.empty((starts[-1], count))
        self._rows[starts[_CONSTANTS] : starts[_ARGUMENTS]] = np.reshape(program.constants, (-1, 1))
        self._arguments = [
            self._rows[starts[bank] : starts[bank + 1]] for bank in range(_ARGUMENTS, _ARGUMENTS + shared + 1)
        ]
        rows = list(self._rows)
        self._steps = [(run, tuple(rows[starts[bank] + row] for bank, row in places)) for run, places in program.steps]
        self._results = [starts[bank] + row for _, (bank, row) in sorted(program.results.items())]

    def __call__(self, arguments: Sequence[Array], results: Sequence[Array]) -> bool:
        """Fill `results`."""
        for rows, values in zip(self._arguments, arguments, strict=True):
            if rows.size:
                rows[:] = values.reshape(-1, len(rows)).T
        with np.errstate(all="ignore"):
            for run, operands in self._steps:
                run(*operands)
        if self._results:
            results[0].reshape(-1, len(self._results))[:] = self._rows[self._results].T
        return True
