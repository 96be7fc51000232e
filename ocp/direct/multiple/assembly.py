"""Assemble the sparse functions of a nonlinear programme from many small dense blocks.

Row i of the programme is the sum of the block outputs that name it, ``c_i(z) = sum g(z[variables])``, and row 0 is the
objective. The Jacobian and the Lagrangian's Hessian are the same sums of the blocks' own, as in a finite element
assembly. Variables and rows are divided by their scales, so that all are about 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array

OBJECTIVE, DROPPED = 0, -1


class Block(Protocol):
    """Many small functions of the same form. Outputs that share a row are added.

    Attributes
    ----------
    variables : array (members, inputs)
        The programme's variable behind each input.
    rows : array (members, outputs)
        The row of each output: `OBJECTIVE`, `DROPPED`, or a constraint from 1 up.
    masks : (array, array)
        The patterns of a member's Jacobian and of its Hessian, which may cover only the leading inputs.
    """

    variables: Array
    rows: Array
    masks: tuple[Array, Array]

    def evaluate(self, inputs: Array) -> Array:
        """Return the outputs."""

    def jacobian(self) -> Array:
        """Return the Jacobians at the last `evaluate`."""

    def hessian(self, multipliers: Array) -> Array:
        """Return the Hessians of the weighted outputs at the last `jacobian`."""


class _Assembly:
    """Adds entries of the blocks' dense arrays into the scaled nonzeros of one sparse matrix."""

    def __init__(self, entries: list[tuple[Array, Array, Array]], row_factor: Array, column_factor: Array) -> None:
        self._sources = [source for source, _, _ in entries]
        keys = np.concatenate([columns * len(row_factor) + rows for _, rows, columns in entries])
        keys, self._targets = np.unique(keys, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, len(row_factor))
        self._factor = row_factor[self.rows] * column_factor[self.columns]
        self._shape = len(row_factor), len(column_factor)

    def sparsity(self) -> ca.Sparsity:
        starts = np.searchsorted(self.columns, np.arange(self._shape[1] + 1))
        return ca.Sparsity(*self._shape, starts.tolist(), self.rows.tolist())

    def __call__(self, arrays: Sequence[Array]) -> Array:
        values = np.concatenate([array.take(source) for array, source in zip(arrays, self._sources, strict=True)])
        return np.bincount(self._targets, values, len(self._factor)) * self._factor


def _entries(
    mask: Array, rows: Array, columns: Array, keep: Callable[[Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """Return the flat position, row and column of each kept entry of a stack of dense matrices."""
    down, across = np.nonzero(mask)
    source = np.arange(len(rows))[:, None] * mask.size + (down * mask.shape[1] + across)
    rows, columns = rows[:, down], columns[:, across]
    kept = keep(rows, columns)
    return source[kept], rows[kept], columns[kept]


class Functions:
    """The objective and the constraints in scaled variables, with their exact derivatives."""

    def __init__(self, blocks: Sequence[Block], variable_scale: Array, row_scale: Array) -> None:
        self.blocks, self.variable_scale, self.row_scale = blocks, variable_scale, row_scale
        self._rows = np.concatenate([block.rows.ravel() for block in blocks]) + 1
        entries = [_entries(b.masks[0], b.rows - 1, b.variables, lambda rows, _: rows >= 0) for b in blocks]
        costs = [_entries(b.masks[0], b.rows, b.variables, lambda rows, _: rows == OBJECTIVE) for b in blocks]
        hessian_entries = [_entries(b.masks[1], b.variables, b.variables, np.less_equal) for b in blocks]
        self.jacobian = _Assembly(entries, 1 / row_scale[1:], variable_scale)
        self.gradient = _Assembly(costs, 1 / row_scale[:1], variable_scale)
        self.hessian = _Assembly(hessian_entries, variable_scale, variable_scale)
        self.forget()

    def forget(self) -> None:
        """Drop the cached evaluation, as is needed when the parameters change."""
        self._at, self._values = b"", np.empty(0)
        self._jacobians: list[Array] | None = None

    def values(self, x: Array) -> Array:
        """Return the objective and the constraints."""
        if (key := x.tobytes()) != self._at:
            unscaled = x * self.variable_scale
            outputs = np.concatenate([block.evaluate(unscaled[block.variables]).ravel() for block in self.blocks])
            self._values = np.bincount(self._rows, outputs, len(self.row_scale) + 1)[1:] / self.row_scale
            self._at, self._jacobians = key, None
        return self._values

    def jacobians(self, x: Array) -> list[Array]:
        """Return the blocks' Jacobians."""
        self.values(x)
        if self._jacobians is None:
            self._jacobians = [block.jacobian() for block in self.blocks]
        return self._jacobians

    def lagrangian_gradient(self, x: Array, multipliers: Array, entries: Array | None = None) -> Array:
        """Return the gradient of the objective plus the weighted constraints, whose Jacobian is `entries` if known."""
        jacobians = self.jacobians(x)
        entries = self.jacobian(jacobians) if entries is None else entries
        total = np.bincount(self.jacobian.columns, entries * multipliers[self.jacobian.rows], len(x))
        total[self.gradient.columns] += self.gradient(jacobians)
        return total

    def lagrangian_hessian(self, x: Array, multipliers: Array, weight: Array | float = 1.0) -> Array:
        """Return the nonzeros in the upper triangle of that sum's Hessian, with a `weight` on the objective."""
        self.jacobians(x)
        weights = np.append(np.append(weight, multipliers) / self.row_scale, 0)
        return self.hessian([block.hessian(weights[block.rows]) for block in self.blocks])
