"""The mesh: where intervals end, and what may happen to the controls there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ocp import tuning
from ocp.canonical.form import Canonical
from ocp.numerics.arrays import Array, merge_times, subdivide

SLIVER = 0.25  # a plain node that is nearer to a breakpoint than this share of its interval makes way


class Node(IntEnum):
    """The kinds of mesh point. All but `PLAIN` are breakpoints; plain ones keep their place between two of those."""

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
    stepped : array of bool or None
        Controls that are constant on each interval, which shows the structure of a bang-bang control most clearly.
    """

    nodes: Array
    kinds: Array
    substeps: int = 4
    stepped: Array | None = None

    @classmethod
    def between(cls, nodes: Array) -> Mesh:
        """Make a mesh whose only breakpoints are its ends."""
        kinds = np.zeros(len(nodes), dtype=int)
        kinds[0], kinds[-1] = Node.JUMP, Node.JUMP
        return cls(nodes, kinds)

    @property
    def size(self) -> int:
        """The number of intervals."""
        return len(self.nodes) - 1

    @property
    def moves(self) -> bool:
        """Whether some times are variables."""
        return bool((self.kinds == Node.FREE).any())

    def control_index(self, form: Canonical) -> Array:
        """Return the index of each control variable: an array (intervals, 3 Bernstein points, controls)."""
        starts = self.kinds[:-1] >= Node.JUMP
        slots = (2 * np.arange(self.size) + np.cumsum(starts))[:, None, None] + np.arange(3)[:, None]
        slots = np.repeat(slots, form.nu, axis=2)
        if self.stepped is not None:
            slots[..., self.stepped] = slots[:, 1:2, self.stepped]
        return numbered_controls(form, slots, self.middles[:, None])

    @property
    def middles(self) -> Array:
        """The middle of each interval."""
        return (self.nodes[1:] + self.nodes[:-1]) / 2

    def phases(self) -> tuple[Array, Array, Array]:
        """Return the breakpoints, the one before each interval, and that interval's ends as shares of its phase."""
        is_breakpoint = self.kinds != Node.PLAIN
        breakpoints, phase = self.nodes[is_breakpoint], np.cumsum(is_breakpoint)[:-1] - 1
        ends = np.column_stack([self.nodes[:-1], self.nodes[1:]])
        return breakpoints, phase, (ends - breakpoints[phase, None]) / np.diff(breakpoints)[phase, None]

    def moved(self, breakpoints: Array) -> Mesh:
        """Return the mesh with its breakpoints at other times."""
        _, phase, fractions = self.phases()
        starts = breakpoints[phase] + fractions[:, 0] * np.diff(breakpoints)[phase]
        return replace(self, nodes=np.append(starts, breakpoints[-1]))

    def split(self, parts: Array | int) -> Mesh:
        """Split each interval into equal parts, but never so finely that two nodes would count as one."""
        most = np.floor(np.diff(self.nodes) / (tuning.SAME_TIME * self.nodes[-1])).astype(int)
        return self.on(subdivide(self.nodes, np.minimum(parts, most.clip(1))))

    def on(self, nodes: Array) -> Mesh:
        """Return a mesh on `nodes`, which include this one's breakpoints."""
        is_breakpoint = self.kinds != Node.PLAIN
        kinds = np.zeros(len(nodes), dtype=int)
        kinds[np.searchsorted(nodes, self.nodes[is_breakpoint])] = self.kinds[is_breakpoint]
        return replace(self, nodes=nodes, kinds=kinds)

    def with_nodes(self, times: Array, kind: Node) -> Mesh:
        """Add nodes of one kind, in place of plain nodes that would leave slivers beside them."""
        if not times.size:
            return self
        breakpoints = self.nodes[self.kinds != Node.PLAIN]
        kept = merge_times(breakpoints, times, tuning.SAME_TIME * self.nodes[-1])
        widths = np.diff(self.nodes)
        room = SLIVER * np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
        mesh = self.on(merge_times(kept, self.nodes, room))
        added = np.searchsorted((mesh.nodes[1:] + mesh.nodes[:-1]) / 2, times)
        fresh = (mesh.kinds[added] == Node.PLAIN) | ((mesh.kinds[added] == Node.KINK) & (kind == Node.JUMP))
        mesh.kinds[added[fresh]] = kind
        return mesh


def numbered_controls(form: Canonical, slots: Array, times: Array) -> Array:
    """Give an index to each distinct slot of each control, on the last axis; to each hold, if it is held."""
    slots = np.where(form.holds > 0, form.hold_numbers(times), slots)
    return np.unique(slots * form.nu + np.arange(form.nu), return_inverse=True)[1].reshape(slots.shape)


def with_phases(form: Canonical, mesh: Mesh) -> Mesh:
    """Add to a mesh the form's breakpoints that come before its end."""
    every, jumps = form.phases.breakpoints, form.phases.jumps
    last = mesh.nodes[-1] * (1 - tuning.SAME_TIME)
    return mesh.with_nodes(jumps[jumps < last], Node.JUMP).with_nodes(every[every < last], Node.KINK)
