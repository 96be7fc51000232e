"""Run a CasADi step along many rows of data."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.batch import Call, dense
from ocp.numerics.deadline import check_deadline

_CHUNK = 12  # steps in one call, so that one function serves any number of them


class Recurrence:
    """``(state, data, shared) -> (next state, outputs)``, a fixed chunk at a time so that it is built only once."""

    def __init__(self, state: ca.SX, data: ca.SX, shared: ca.SX, following: ca.SX, outputs: ca.SX) -> None:
        step = ca.Function("step", [state, data, shared], [dense(following), dense(outputs)])
        self.operations: int = step.n_instructions()
        self._call = Call(step.mapaccum("steps", _CHUNK, {"base": -1}))
        # Copying a chunk in and out is quicker than binding new buffers for it.
        self._first = np.empty(state.numel())
        self._data, self._shared, self._states, self._outputs = (
            np.zeros((_CHUNK, item.numel())) for item in (data, shared, state, outputs)
        )
        self._call.bind([self._first, self._data, self._shared], [self._states, self._outputs])

    def __call__(self, first: Array, data: Array, shared: Array) -> tuple[Array, Array]:
        """Return the states, with `first` at the head, and the outputs of each row."""
        count = len(data)
        states, outputs = np.empty((count + _CHUNK, len(first))), np.empty((count + _CHUNK, self._outputs.shape[1]))
        states[0], self._shared[:] = first, shared
        for start in range(0, count, _CHUNK):
            check_deadline()
            end = start + _CHUNK
            self._first[:], self._data[: count - start] = states[start], data[start:end]
            self._call.run()
            states[start + 1 : end + 1], outputs[start:end] = self._states, self._outputs
        return states[: count + 1], outputs[:count]
