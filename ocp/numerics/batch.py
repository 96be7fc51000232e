"""Evaluate CasADi expressions at many points, straight into NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array

_SIZES_KEPT = 8  # numbers of points whose uses are remembered
_CHUNK = 96  # points in a call of the mapping that all large sizes share
_USES_FOR_OWN_CALL = 3  # before a size gets a mapping of its own, which costs as much as a few calls


class Call:
    """A CasADi function called on NumPy buffers, which avoids CasADi's slow matrix conversions."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffer, self.run = function.buffer()

    def bind(self, arguments: Sequence[Array | None], results: Sequence[Array | None]) -> None:
        """Have `run` use these contiguous arrays, which the caller keeps alive."""
        for attach, arrays in ((self._buffer.set_arg, arguments), (self._buffer.set_res, results)):
            for index, array in enumerate(arrays):
                if array is not None and array.size:
                    attach(index, array.data)

    def __call__(self, arguments: Sequence[Array | None], results: Sequence[Array | None]) -> bool:
        """Fill `results`; return whether the function succeeded."""
        held = [None if value is None else np.ascontiguousarray(value, dtype=float) for value in arguments]
        self.bind(held, results)
        self.run()
        return bool(self._buffer.ret() == 0)

    def stats(self) -> dict:
        """Return the statistics of the last call."""
        return dict(self._buffer.stats())


class Batch:
    """Expressions of some per-point vectors and one shared vector of parameters.

    Each argument has the points along its leading axes. So has each result, which holds an expression's nonzeros.
    """

    def __init__(self, per_point: Sequence[ca.SX], shared: ca.SX, outputs: Sequence[ca.SX]) -> None:
        self.function = ca.Function("batch", [*per_point, shared], list(outputs))
        self._widths = [output.nnz() for output in outputs]
        self._calls: dict[int, Call] = {}
        self._uses: dict[int, int] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        """Evaluate at all points; the last argument is the shared vector."""
        shape = arguments[0].shape[:-1]
        count = math.prod(shape)
        results = [np.empty((*shape, width)) for width in self._widths]
        self._uses[count] = uses = self._uses.pop(count, 0) + 1
        if len(self._uses) > _SIZES_KEPT:
            del self._uses[oldest := next(iter(self._uses))]
            self._calls.pop(oldest, None)
        if count >= _CHUNK and uses <= _USES_FOR_OWN_CALL:
            self._in_chunks(count, arguments, results)
        elif count:
            if count not in self._calls:
                self._calls[count] = self._mapped(count)
            self._calls[count](arguments, results)
        return results

    def _in_chunks(self, count: int, arguments: Sequence[Array], results: list[Array]) -> None:
        """Serve a size that may not come again with one fixed size, the last chunk overlapping the one before."""
        rows = [np.ascontiguousarray(item).reshape(count, item.shape[-1]) for item in (*arguments[:-1], *results)]
        for start in [*range(0, count - _CHUNK, _CHUNK), count - _CHUNK]:
            chunk = [item[start : start + _CHUNK] for item in rows]
            self._chunk([*chunk[: -len(results)], arguments[-1]], chunk[-len(results) :])

    def _mapped(self, count: int) -> Call:
        if count == 1:
            return Call(self.function)
        return Call(
            self.function.map(count, [False] * (self.function.n_in() - 1) + [True], [False] * len(self._widths))
        )

    @cached_property
    def _chunk(self) -> Call:
        return self._mapped(_CHUNK)


def dense(expression: ca.SX) -> ca.SX:
    """Fill in structural zeros. Asking first is far quicker than CasADi's own call."""
    return expression if expression.is_dense() else ca.densify(expression)


def column(items: Sequence[ca.SX | float]) -> ca.SX:
    """Stack scalars into a dense column, which may be empty."""
    if not len(items):
        return ca.SX(0, 1)
    stacked = ca.SX(items[0]) if len(items) == 1 else ca.vertcat(*items)
    return dense(stacked if isinstance(stacked, ca.SX) else ca.SX(stacked))


def gradient(expression: ca.SX, variables: ca.SX) -> ca.SX:
    """Return the dense gradient of a scalar."""
    return dense(ca.gradient(dense(expression), variables))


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
