"""Follow the times of changes and pulses as estimated values move them.

`find_phases` searches for every change of branch, which takes far longer than a simulation. A comparison of ``a + b t``
with 0, such as a stepwise value has, changes at ``-a / b``.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp import tuning
from ocp.canonical.decisions import with_parameters
from ocp.canonical.form import Canonical
from ocp.canonical.phases import Phases, acting_times, time_modes, with_pulses
from ocp.numerics.arrays import Array, merge_times
from ocp.numerics.batch import Batch, column
from ocp.numerics.graphs import walk

# What a form and its steps cost, in operations that take as long.
FORMULA_OPERATIONS, SEARCH_OPERATIONS = 150_000, 1_200_000

_ARITHMETIC = ca.OP_PARAMETER, ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE


class Timing:
    """The phases of a `form` at other values of its parameters."""

    def __init__(self, form: Canonical) -> None:
        self._form, self._times = form, None
        roots = [_root(form, mode) for mode in time_modes(form).nonzeros()]
        known = [root for root in roots if root is not None]
        if len(known) == len(roots):
            self._times = Batch([form.t], form.p, [column(known), column([jump.time for jump in form.jumps])])
        self.operations = SEARCH_OPERATIONS if self._times is None else FORMULA_OPERATIONS

    def form_at(self, values: Array) -> Canonical:
        """Return a form with breakpoints and pulses for these `values`. It may keep needless breakpoints."""
        if self._times is None:
            return with_parameters(self._form, values)
        (switches,), (pulses,) = self._times(np.zeros((1, 1)), values)
        end = self._form.horizon[1]
        nodes, pulses, same = np.array([0, end]), acting_times(pulses, end), tuning.SAME_TIME * end
        for times in (pulses, switches, self._form.phases.breakpoints):
            times = np.unique(times[(times > 0) & (times < end)])
            nodes = merge_times(nodes, times[np.diff(times, prepend=-np.inf) > same], same)
        return self._form.with_numbers(phases=with_pulses(Phases(nodes[1:-1]), list(pulses[:, None]), end))


def _root(form: Canonical, mode: ca.SX) -> ca.SX | None:
    """Return the time at which a comparison changes, if its sides are linear in time."""
    if not (mode.is_op(ca.OP_LT) or mode.is_op(ca.OP_LE)):
        return None
    gap = mode.dep(0) - mode.dep(1)
    slope = ca.jacobian(gap, form.t)
    is_arithmetic = all(node.op() in _ARITHMETIC or not ca.depends_on(node, form.t) for node in walk(gap))
    if not is_arithmetic or ca.depends_on(slope, form.t) or (form.w.numel() and ca.depends_on(gap, form.w)):
        return None
    return -ca.substitute(gap, form.t, ca.SX(0)) / slope
