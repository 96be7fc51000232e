"""Evaluate CasADi expressions at many points, straight into NumPy arrays."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array

_SIZES_KEPT = 8


class Call:
    """A CasADi function called on NumPy buffers, which avoids CasADi's slow matrix conversions."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self._run = function.buffer()

    def __call__(self, arguments: Sequence[Array | None], results: Sequence[Array | None]) -> bool:
        """Fill `results`; return whether the function succeeded."""
        held = [None if value is None else np.ascontiguousarray(value, dtype=float) for value in arguments]
        for bind, arrays in ((self._buffer.set_arg, held), (self._buffer.set_res, results)):
            for index, array in enumerate(arrays):
                if array is not None and array.size:
                    bind(index, array.data)
        self._run()
        return bool(self._buffer.ret() == 0)

    def stats(self) -> dict:
        """Return the statistics of the last call."""
        return dict(self._buffer.stats())


class Batch:
    """Expressions of some per-point vectors and one shared vector of parameters.

    Each argument has the points along its leading axes. So has each result, which holds an expression's nonzeros.
    """

    def __init__(self, per_point: Sequence[ca.SX], shared: ca.SX, outputs: Sequence[ca.SX]) -> None:
        self.function = ca.Function("batch", [*per_point, shared], list(outputs), {"cse": True})
        self._widths = [output.nnz() for output in outputs]
        self._calls: dict[int, Call] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        """Evaluate at all points; the last argument is the shared vector."""
        shape = arguments[0].shape[:-1]
        count = int(np.prod(shape)) if len(shape) != 1 else shape[0]
        results = [np.empty((*shape, width)) for width in self._widths]
        if count:
            self._call_for(count, len(arguments))(arguments, results)
        return results

    def _call_for(self, count: int, arguments: int) -> Call:
        if count not in self._calls:
            if len(self._calls) >= _SIZES_KEPT:
                self._calls.clear()
            shared = [False] * (arguments - 1) + [True]
            self._calls[count] = Call(self.function.map(count, shared, [False] * len(self._widths)))
        return self._calls[count]


def column(items: Sequence[ca.SX | float]) -> ca.SX:
    """Stack scalars into a dense column, which may be empty."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *items))


def gradient(expression: ca.SX, variables: ca.SX) -> ca.SX:
    """Return the dense gradient of a scalar."""
    return ca.densify(ca.gradient(ca.densify(expression), variables))


class Pattern:
    """The positions of a CasADi matrix's nonzeros."""

    def __init__(self, matrix: ca.SX) -> None:
        rows, columns = matrix.sparsity().get_triplet()
        self.shape: tuple[int, int] = matrix.shape
        self.rows, self.columns = np.array(rows, dtype=int), np.array(columns, dtype=int)

    def mask(self) -> Array:
        """Return the pattern as a boolean matrix."""
        return self.dense(np.ones(len(self.rows))) > 0

    def dense(self, nonzeros: Array, out: Array | None = None) -> Array:
        """Scatter a stack of nonzero vectors into a stack of dense matrices."""
        if out is None:
            out = np.zeros((*nonzeros.shape[:-1], *self.shape))
        out[..., self.rows, self.columns] = nonzeros
        return out
