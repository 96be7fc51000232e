"""Array types and small helpers."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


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
    margin = np.minimum(16 * np.spacing(nodes[1:, None]), widths / 4)
    return nodes[:-1, None] + np.minimum(np.maximum(widths * fractions, margin), widths - margin)


def sizes(values: Array, fallback: Array | float = 1.0) -> Array:
    """Return each column's largest magnitude, or `fallback` where that is zero or not finite."""
    largest = np.abs(values).max(axis=0)
    return np.where(np.isfinite(largest) & (largest > 0), largest, fallback)


def read_only(values: Array) -> Array:
    """Return a copy that cannot be written to."""
    frozen = np.array(values)
    frozen.flags.writeable = False
    return frozen
