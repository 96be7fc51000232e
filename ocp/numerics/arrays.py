"""Array types and small helpers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
NUDGE = 1024  # units in the last place; enough to survive adding a start time that is many times larger


def subdivide(nodes: Array, parts: Array | int) -> Array:
    """Split each interval of `nodes` into its number of equal `parts`, keeping the nodes exactly."""
    counts = np.broadcast_to(parts, len(nodes) - 1)
    owner = np.repeat(np.arange(len(counts)), counts)
    position = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return np.append(nodes[owner] + np.diff(nodes)[owner] * position / counts[owner], nodes[-1])


def merge_times(kept: Array, others: Array, distance: Array | float) -> Array:
    """Add to the sorted times `kept` those of `others` that are further than `distance` from all of them."""
    right = np.clip(np.searchsorted(kept, others), 1, len(kept) - 1)
    nearest = np.minimum(np.abs(others - kept[right - 1]), np.abs(others - kept[right]))
    return np.union1d(kept, others[nearest > distance])


def inside(nodes: Array, fractions: Array) -> Array:
    """Return times at `fractions` of each interval, nudged off its ends so that a jump is seen from within."""
    widths = (nodes[1:] - nodes[:-1])[:, None]
    margin = np.minimum(NUDGE * np.spacing(nodes[1:, None]), widths / 4)
    return nodes[:-1, None] + np.minimum(np.maximum(widths * fractions, margin), widths - margin)


def sizes(values: Array, fallback: Array | float = 1.0) -> Array:
    """Return each column's largest magnitude, or `fallback` where that is zero or not finite."""
    largest = np.abs(values).max(axis=0)
    return np.where(np.isfinite(largest) & (largest > 0), largest, fallback)


def finite(values: Array) -> Array:
    """Return `values` with zero in place of NaN and infinities; several times as quick as `numpy.nan_to_num`."""
    return np.where(np.isfinite(values), values, 0.0)


def read_only(values: Array) -> Array:
    """Return a copy that cannot be written to."""
    frozen = np.array(values)
    frozen.flags.writeable = False
    return frozen


def bisect(modes: Callable[[Array], Array], before: Array, after: Array, which: Array) -> tuple[Array, Array]:
    """Narrow each bracket down to rounding, around the time at which its own column of `modes` changes."""
    each = np.arange(len(which))
    first = modes(before)[each, which]
    for _ in range(60):
        middle = (before + after) / 2
        unchanged = modes(middle)[each, which] == first
        before, after = np.where(unchanged, middle, before), np.where(unchanged, after, middle)
    return before, after


def changes(modes: Callable[[Array], Array], grid: Array) -> Array:
    """Return the sorted times at which any column of `modes` changes, as far as `grid` shows."""
    values = modes(grid)
    cell, mode = np.nonzero(values[1:] != values[:-1])
    return np.sort(bisect(modes, grid[cell], grid[cell + 1], mode)[1]) if cell.size else np.empty(0)


def paired(values: Array) -> Array:
    """Return the `values` at the nodes as those at both ends of each interval."""
    return np.stack([values[:-1], values[1:]], axis=1)


def nearest(nodes: Array, times: Array) -> Array:
    """Return the index of the node that is nearest to each of `times`."""
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, times)


def peak_between(samples: Array) -> tuple[Array, Array]:
    """Return where, from 0 to 1, and how high evenly spaced `samples` (intervals, places, columns) peak.

    The peak is that of the parabola through the highest sample and its neighbours, or else that sample itself.
    """
    last, highest = samples.shape[1] - 1, samples.argmax(axis=1)
    middle = highest.clip(1, last - 1)
    before, at, after = (np.take_along_axis(samples, middle[:, None] + shift, axis=1)[:, 0] for shift in (-1, 0, 1))
    with np.errstate(all="ignore"):
        bend = 2 * at - before - after
        offset = (after - before) / (2 * bend)
        has_vertex = (bend > 0) & (np.abs(offset) < 1)
        height = np.where(has_vertex, at + bend * offset**2 / 2, samples.max(axis=1))
    return np.where(has_vertex, middle + offset, highest) / last, height
