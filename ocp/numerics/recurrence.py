"""Run a CasADi step along many rows of data."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.batch import Call, dense

_CHUNK = 16


class Recurrence:
    """``(state, data, shared) -> (next state, outputs)``, a fixed chunk at a time so that it is built only once."""

    def __init__(self, state: ca.SX, data: ca.SX, shared: ca.SX, following: ca.SX, outputs: ca.SX) -> None:
        step = ca.Function("step", [state, data, shared], [dense(following), dense(outputs)])
        self._call = Call(step.mapaccum("steps", _CHUNK, {"base": -1}))
        self._width = outputs.numel()

    def __call__(self, first: Array, data: Array, shared: Array) -> tuple[Array, Array]:
        """Return the states, with `first` at the head, and the outputs of each row."""
        count = len(data)
        padded = np.zeros((-(-count // _CHUNK) * _CHUNK, data.shape[1]))
        padded[:count], shared = data, np.tile(shared, _CHUNK)
        states, outputs = np.empty((len(padded) + 1, len(first))), np.empty((len(padded), self._width))
        states[0] = first
        for start in range(0, count, _CHUNK):
            rows = slice(start, start + _CHUNK)
            self._call([states[start], padded[rows], shared], [states[1:][rows], outputs[rows]])
        return states[: count + 1], outputs[:count]
