"""The mesh: where intervals end, and what may happen to the controls there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ocp.modeling.system import System
from ocp.numerics.arrays import Array, merge_times, subdivide


class Node(IntEnum):
    """The kinds of mesh point. All but `PLAIN` are anchors; plain points keep their place between two anchors."""

    PLAIN = 0
    KINK = 1  # fixed in time
    JUMP = 2  # fixed in time, and controls may jump
    FREE = 3  # moved by the optimiser, and controls may jump


@dataclass(frozen=True, eq=False)
class Mesh:
    """Intervals with a quadratic control on each, continuous except where a node allows a jump.

    Attributes
    ----------
    nodes, kinds : array
        The times, and the `Node` kind of each.
    substeps : int
        RK4 steps in each interval; a multiple of 4.
    held : bool
        All controls are constant from one jump to the next.
    stepped : array of bool or None
        Controls that are constant on each interval, which shows the structure of a bang-bang control most clearly.
    """

    nodes: Array
    kinds: Array
    substeps: int = 4
    held: bool = False
    stepped: Array | None = None

    @classmethod
    def between(cls, nodes: Array, free_end: bool) -> Mesh:
        """Make a mesh whose only anchors are its ends."""
        kinds = np.zeros(len(nodes), dtype=int)
        kinds[0], kinds[-1] = Node.JUMP, Node.FREE if free_end else Node.JUMP
        return cls(nodes, kinds)

    @property
    def size(self) -> int:
        """The number of intervals."""
        return len(self.nodes) - 1

    @property
    def moves(self) -> bool:
        """Whether some times are variables."""
        return bool((self.kinds == Node.FREE).any())

    def control_index(self, controls: int) -> Array:
        """Return the index of each control variable: an array (intervals, 3 Bernstein points, controls)."""
        starts = self.kinds[:-1] >= Node.JUMP
        if self.held:
            slots: Array = np.repeat(np.cumsum(starts * 1)[:, None], 3, axis=1)
        else:
            slots = (2 * np.arange(self.size) + np.cumsum(starts))[:, None] + np.arange(3)
        index = slots[..., None] * controls + np.arange(controls)
        if self.stepped is not None and not self.held:
            index[..., self.stepped] = index[:, 1:2, self.stepped]
        return np.unique(index, return_inverse=True)[1].reshape(index.shape)

    def phases(self) -> tuple[Array, Array, Array]:
        """Return the anchors' times, the anchor before each interval, and its ends as fractions of that phase."""
        anchored = self.kinds != Node.PLAIN
        anchors, phase = self.nodes[anchored], np.cumsum(anchored)[:-1] - 1
        ends = np.column_stack([self.nodes[:-1], self.nodes[1:]])
        return anchors, phase, (ends - anchors[phase, None]) / np.diff(anchors)[phase, None]

    def moved(self, anchors: Array) -> Mesh:
        """Return the mesh with its anchors at other times."""
        _, phase, fractions = self.phases()
        starts = anchors[phase] + fractions[:, 0] * np.diff(anchors)[phase]
        return replace(self, nodes=np.append(starts, anchors[-1]))

    def split(self, parts: Array | int) -> Mesh:
        """Split each interval into equal parts."""
        return self.on(subdivide(self.nodes, parts))

    def on(self, nodes: Array) -> Mesh:
        """Return a mesh on `nodes`, which include this one's anchors."""
        anchored = self.kinds != Node.PLAIN
        kinds = np.zeros(len(nodes), dtype=int)
        kinds[np.searchsorted(nodes, self.nodes[anchored])] = self.kinds[anchored]
        return replace(self, nodes=nodes, kinds=kinds)

    def with_nodes(self, times: Array, kind: Node) -> Mesh:
        """Add nodes of one kind, in place of plain nodes that would leave slivers beside them."""
        if not times.size:
            return self
        anchors = self.nodes[self.kinds != Node.PLAIN]
        kept = merge_times(anchors, times, 1e-10 * self.nodes[-1])
        widths = np.diff(self.nodes)
        room = 0.25 * np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
        mesh = self.on(merge_times(kept, self.nodes, room))
        added = np.searchsorted((mesh.nodes[1:] + mesh.nodes[:-1]) / 2, times)
        fresh = (mesh.kinds[added] == Node.PLAIN) | ((mesh.kinds[added] == Node.KINK) & (kind == Node.JUMP))
        mesh.kinds[added[fresh]] = kind
        return mesh


def fixed_times(system: System, hold: float | None) -> tuple[Array, Array]:
    """Return the times that must be mesh points: all of them, and those at which the controls may jump."""
    end, breaks = system.horizon[1], system.breaks
    if hold is None:
        return breaks.times, breaks.jumps
    periods = np.arange(1, np.ceil(end / hold * (1 - 1e-10))) * hold
    return np.union1d(breaks.times, periods), periods


def pin(system: System, mesh: Mesh, hold: float | None) -> Mesh:
    """Add to a mesh the fixed times that come before its end."""
    every, jumps = fixed_times(system, hold)
    last = mesh.nodes[-1] * (1 - 1e-9)
    return (
        replace(mesh, held=hold is not None)
        .with_nodes(jumps[jumps < last], Node.JUMP)
        .with_nodes(every[every < last], Node.KINK)
    )
