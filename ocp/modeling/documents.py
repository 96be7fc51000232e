"""A model's statement as plain data for JSON, and back. Reading it runs no code."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.modeling import spec
from ocp.numerics.graphs import walk
from ocp.numerics.operations import KINDS, NAMES, Kind, call_name

_RECORDS = {name: item for name, item in vars(spec).items() if is_dataclass(item) and isinstance(item, type)}
_OPERATIONS = {NAMES[code]: code for code, kind in KINDS.items() if kind not in (Kind.LEAF, Kind.CALL, Kind.MATRIX)}
_SEQUENCES: dict[str, Callable[[list], Any]] = {"list": list, "tuple": tuple, "array": np.array}
_CACHES = ("identities", "stated")


def to_document(value: Any) -> dict[str, Any]:
    """Return records of `ocp.modeling.spec`, and containers of those, with one table of their expressions' nodes."""
    nodes: list[list[Any]] = []
    places: dict[int, int] = {}

    def expression(item: ca.SX) -> dict[str, Any]:
        for node in walk(item, skip=lambda node: node.element_hash() in places):
            if node.is_call() or node.is_output():
                raise ModelError(
                    f"The function {call_name(node)!r} cannot be saved. State it with model.input instead."
                )
            operands = [places[node.dep(index).element_hash()] for index in range(node.n_dep())]
            places[node.element_hash()] = len(nodes)
            if node.is_symbolic() or node.is_constant():
                nodes.append(["symbol", node.name()] if node.is_symbolic() else ["number", repr(float(node))])
            else:
                nodes.append([NAMES[node.op()], *operands])
        entries = [places[node.element_hash()] for node in item.nonzeros()]
        return {"expression": entries, "shape": list(item.shape), "at": list(item.sparsity().get_triplet())}

    def plain(item: Any) -> Any:
        if isinstance(item, ca.SX):
            return expression(item)
        if is_dataclass(item):
            fields: dict[str, Any] = {key: {} if key in _CACHES else own for key, own in vars(item).items()}
            return {"record": type(item).__name__, "fields": plain(fields)["dict"]}
        if isinstance(item, dict):
            return {"dict": {key: plain(own) for key, own in item.items()}}
        if isinstance(item, list | tuple | np.ndarray):
            kind = "array" if isinstance(item, np.ndarray) else type(item).__name__
            return {kind: [plain(own) for own in (item.tolist() if isinstance(item, np.ndarray) else item)]}
        return {"number": repr(float(item))} if isinstance(item, float) and not np.isfinite(item) else item

    return {"value": plain(value), "nodes": nodes}


def from_document(document: dict[str, Any]) -> Any:
    """Reverse `to_document`."""
    nodes: list[ca.SX] = []
    for operation, *operands in document["nodes"]:
        if operation in ("symbol", "number"):
            nodes.append(ca.SX.sym(str(operands[0])) if operation == "symbol" else ca.SX(float(operands[0])))
        else:
            apply = (ca.SX.unary, ca.SX.binary)[len(operands) - 1]
            nodes.append(apply(_OPERATIONS[operation], *(nodes[place] for place in operands)))

    def restored(item: Any) -> Any:
        if not isinstance(item, dict):
            return item
        if "expression" in item:
            entries = ca.vertcat(*(nodes[place] for place in item["expression"]))
            return ca.SX(ca.Sparsity.triplet(*item["shape"], *item["at"]), ca.SX(entries))
        if "record" in item:
            record = _RECORDS[item["record"]](**restored({"dict": item["fields"]}))
            if isinstance(record, spec.ModelSpec):
                record.identify_symbols()
            return record
        ((kind, content),) = item.items()
        if kind in ("dict", "number"):
            return {key: restored(own) for key, own in content.items()} if kind == "dict" else float(content)
        return _SEQUENCES[kind]([restored(own) for own in content])

    return restored(document["value"])
