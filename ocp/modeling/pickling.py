"""Pickle objects that hold CasADi expressions, keeping shared symbols shared."""

from __future__ import annotations

import io
import pickle
from typing import Any

import casadi as ca


def pack(value: Any) -> tuple[bytes, str]:
    """Return `value` as a pickle with its expressions left out, and those expressions serialised together."""
    expressions: list[ca.SX] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, ca.SX):
                return None
            expressions.append(item)
            return len(expressions) - 1

    stream = io.BytesIO()
    Pickler(stream).dump(value)
    serializer = ca.StringSerializer()
    serializer.pack(expressions)
    return stream.getvalue(), serializer.encode()


def unpack(packed: tuple[bytes, str]) -> Any:
    """Reverse `pack`."""
    expressions = ca.StringDeserializer(packed[1]).unpack()

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> ca.SX:
            return expressions[index]

    return Unpickler(io.BytesIO(packed[0])).load()
