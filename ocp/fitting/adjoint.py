"""The gradient of weighted means in all estimated values, by one sweep back through the steps.

Steps ``x' = F(x, d, p)`` have outputs ``y = G(x, d, p)``, and the means are a matrix times all outputs. With weights
v that its transpose gives the outputs, and the costate c = 0 after the last step, ``H = c.F + v.G`` gives the costate
``dH/dx`` before a step and adds ``dH/dp`` to the gradient (Griewank and Walther, Evaluating Derivatives, 2008, ch. 3).
The cost does not grow with the number of values, as that of carrying derivatives forward does.
"""

from __future__ import annotations

import os
from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from ocp.numerics.arrays import Array
from ocp.numerics.batch import Call, dense, gradient
from ocp.numerics.deadline import check_deadline

THREAD_OPERATIONS = 100_000  # the least in one sweep that repay starting a thread


class Adjoint:
    """Sweeps for `count` sets of values at once.

    The `symbols` are x, d and p; the `results` are the initial state, F and G. `rows` has d for each step.
    """

    def __init__(
        self, symbols: Sequence[ca.SX], results: Sequence[ca.SX], rows: Array, gather: sparse.csr_array, count: int
    ) -> None:
        (state, data, values), (initial, following, outputs) = symbols, map(dense, results)
        costate, weights = ca.SX.sym("costate", state.numel()), ca.SX.sym("weights", outputs.numel())
        slopes = gradient(ca.dot(costate, following) + ca.dot(weights, outputs), ca.vertcat(state, values))
        step = ca.Function("step", [state, data, values], [following, outputs])
        back = ca.Function(
            "back", [costate, state, data, values, weights], ca.vertsplit(slopes, [0, state.numel(), slopes.numel()])
        )
        first = ca.Function("first", [values], [initial])
        last = ca.Function("last", [costate, values], [gradient(ca.dot(costate, initial), values)])

        steps, reverse = len(rows), list(range(len(rows)))[::-1]
        own, known = ca.MX.sym("values", values.numel()), ca.DM(rows.T)
        after, shown = step.mapaccum(steps)(first(own), known, own)
        forward = ca.Function("forward", [own], [ca.horzcat(first(own), after)[:, reverse], shown])
        states, seeds = ca.MX.sym("states", state.numel(), steps), ca.MX.sym("seeds", outputs.numel(), steps)
        costates, parts = back.mapaccum(steps)(
            ca.DM.zeros(state.numel()), states, known[:, reverse], own, seeds[:, reverse]
        )
        backward = ca.Function("backward", [own, states, seeds], [ca.sum2(parts) + last(costates[:, -1], own)])

        operations = count * steps * step.n_instructions()
        threads = max(min(os.cpu_count() or 1, count, operations // THREAD_OPERATIONS), 1)
        self._forward, self._backward = (
            Call(item.map(count, "thread", threads) if threads > 1 else item.map(count)) for item in (forward, backward)
        )
        self._gather, self._scatter = gather, gather.T.tocsr()
        self._values, self._states = np.empty((count, values.numel())), np.empty((count, steps, state.numel()))

    def forward(self, values: Array) -> Array:
        """Return a row of means for each row of `values`."""
        check_deadline()
        self._values, outputs = values, np.empty((len(values), self._gather.shape[1]))
        self._forward([values], [self._states, outputs])
        return (self._gather @ outputs.T).T

    def backward(self, weights: Array) -> Array:
        """Return the gradients of the weighted means of the last `forward`."""
        gradients = np.empty(self._values.shape)
        self._backward([self._values, self._states, (self._scatter @ weights.T).T], [gradients])
        return gradients
