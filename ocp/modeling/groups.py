"""Read vectors and matrices over age groups or regions, and align them by their labels."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.io.names import element_name, split_name
from ocp.modeling.spec import Group, ModelSpec
from ocp.numerics.arrays import Array
from ocp.numerics.batch import column, dense

Labels = tuple[str, ...]

_SPARSE_FROM = 1000  # entries, beyond which the zeros of a matrix are no parameters
_SHOWN = 4  # labels in a message


@dataclass(frozen=True, eq=False)
class Vector:
    """The numbers or expressions that the user gave, and their labels if they had any."""

    items: list[Any]
    labels: Labels | None


def _is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _labels(index: Any, what: str) -> Labels | None:
    """Return a pandas index as text. One that only counts from 0 labels nothing."""
    labels = tuple(",".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in index)
    if len(set(labels)) < len(labels):
        raise ModelError(f"{what} has the label {next(key for key in labels if labels.count(key) > 1)!r} twice.")
    if not all(label.isprintable() for label in labels):
        raise ModelError(f"{what} has a label that is not text on one line.")
    return None if labels == numbered(len(labels)) else labels


def has_labels(value: Any) -> bool:
    """Tell whether `value` is a pandas object with an axis that does more than count."""
    is_pandas = _is_pandas(value, "Series") or _is_pandas(value, "DataFrame")
    return is_pandas and any(_labels(axis, "It") for axis in value.axes)


def numbered(count: int) -> Labels:
    """Return the labels of a vector that was given none."""
    return tuple(map(str, range(count)))


def is_matrix(value: Any) -> bool:
    """Tell whether `value` is a table of numbers."""
    if _is_pandas(value, "DataFrame") or hasattr(value, "tocsc"):
        return True
    if isinstance(value, ca.DM):
        return not value.is_vector()
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(row, list | tuple | np.ndarray) for row in value)
    return isinstance(value, np.ndarray) and value.ndim == 2 and value.size > 1


def as_vector(value: Any, what: str) -> Vector | None:
    """Return `value` as a vector, or ``None`` if it is one number or expression."""
    if isinstance(value, Vector):
        return value
    if _is_pandas(value, "Series"):
        found = Vector(value.tolist(), _labels(value.index, what))
    elif isinstance(value, ca.SX | ca.DM):
        if value.is_scalar():
            return None
        if not value.is_vector():
            raise ModelError(f"{what} must be a vector, not a {value.size1()} by {value.size2()} matrix.")
        found = Vector(dense(value).nonzeros(), None)
    elif is_matrix(value) or getattr(value, "ndim", 0) > 2:
        raise ModelError(f"{what} must be a vector, not a table. For age by region, use a Series with a MultiIndex.")
    elif isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim == 1):
        found = Vector(list(value), None)
    else:
        return None
    if not found.items:
        raise ModelError(f"{what} is empty.")
    return found


def _listed(labels: Iterable[str]) -> str:
    labels = list(labels)
    return ", ".join(map(repr, labels[:_SHOWN])) + (", ..." if labels[_SHOWN:] else "")


def _order(labels: Labels | None, count: int, what: str, wanted: Labels, other: str) -> list[int]:
    """Return where each of the `wanted` labels is among `labels`."""
    if count != len(wanted):
        raise ModelError(f"{what} has {count} elements, but {other} has {len(wanted)}.")
    if labels is None:
        return list(range(count))
    places = {label: place for place, label in enumerate(labels)}
    if missing := [label for label in wanted if label not in places]:
        extra = [label for label in labels if label not in set(wanted)]
        raise ModelError(f"{what} has the labels {_listed(extra)} where {other} has {_listed(missing)}.")
    return [places[label] for label in wanted]


def aligned(value: Any, what: str, labels: Labels, other: str) -> list[Any]:
    """Return an item of `value` for each of the `labels` of something `other`. A single one is repeated."""
    vector = as_vector(value, what)
    if vector is None:
        return [value] * len(labels)
    return [vector.items[place] for place in _order(vector.labels, len(vector.items), what, labels, other)]


def _model_labels(model: ModelSpec, labels: Labels | None, count: int, what: str) -> Labels:
    """Return the model's own order of these labels. Unlabelled values take its only labels of their number."""
    axes = {axis: name for name, group in reversed(model.groups.items()) for axis in (group.labels, group.columns)}
    known = [axis for axis in axes if len(axis) == count and axis != numbered(count)]
    if labels is None:
        return known[0] if len(known) == 1 else numbered(count)
    if sorted(labels) == sorted(numbered(count)):
        return numbered(count)
    known.sort(key=lambda axis: -len(set(axis) & set(labels)))
    if known and set(known[0]) & set(labels):  # most likely the same groups, so any other label is a slip
        _order(labels, count, what, known[0], repr(axes[known[0]]))
        return known[0]
    return labels


def broadcast(model: ModelSpec, values: Mapping[str, Any]) -> tuple[Labels | None, list[list[Any]]]:
    """Return the common labels of values, each under its description, and the items of each. Scalars have no labels."""
    vectors = {what: vector for what, value in values.items() if (vector := as_vector(value, what))}
    if not vectors:
        return None, [[value] for value in values.values()]
    what, first = next((pair for pair in vectors.items() if pair[1].labels), next(iter(vectors.items())))
    labels = _model_labels(model, first.labels or _labels_in(model, first.items), len(first.items), what)
    other = what[0].lower() + what[1:]
    return labels, [aligned(value, key, labels, other) for key, value in values.items()]


def _labels_in(model: ModelSpec, items: Sequence[Any]) -> Labels | None:
    """Return the labels of the groups that expressions take one element of each."""
    found = elementwise(model, items)
    return model.groups[found[0]].labels if found else None


def elementwise(model: ModelSpec, items: Sequence[Any]) -> list[str]:
    """Return the vectors, as long as `items`, of which the first and last item each use their own element alone."""
    found: list[list[str]] = []
    for place in (0, -1):
        used = [symbol.name() for symbol in ca.symvar(items[place])] if isinstance(items[place], ca.SX) else []
        owners = [split_name(name)[0] for name in used]
        found.append(
            [
                owner
                for owner in dict.fromkeys(owners)
                if (group := model.groups.get(owner))
                and not group.columns
                and len(group.labels) == len(items)
                and group.elements[place] in used
                and owners.count(owner) == 1
            ]
        )
    return [name for name in found[0] if name in found[1]]


def require_same_labels(model: ModelSpec, names: Sequence[str], what: str) -> None:
    """Refuse vectors with different labels that meet element by element, which would pair them by position."""
    labelled = {model.groups[name].labels: name for name in names}
    labelled = {labels: name for labels, name in labelled.items() if labels != numbered(len(labels))}
    if len(labelled) > 1:
        (one, first), (other, second) = list(labelled.items())[:2]
        raise ModelError(
            f"{what} pairs {first!r}, whose groups are {_listed(one)}, with {second!r}, whose groups are "
            f"{_listed(other)}. Give them the same labels."
        )


def element_names(name: str, labels: Labels | None) -> list[str]:
    """Return the names of a vector's elements, or the name of a scalar."""
    if labels is not None and "[" in name:
        raise ModelError(f"The name of a vector cannot contain '[', which is kept for its elements; got {name!r}.")
    return [name] if labels is None else [element_name(name, label) for label in labels]


def joined(model: ModelSpec, name: str, labels: Labels | None) -> ca.SX:
    """Return the symbol for a name whose elements have been added, and record its group."""
    if labels is None:
        return model.symbols[name]
    elements = element_names(name, labels)
    model.groups[name] = Group(column([model.symbols[element] for element in elements]), tuple(elements), labels)
    return ca.SX(model.groups[name].symbol)


@dataclass(frozen=True, eq=False)
class Matrix:
    """The entries of a table by the names of its elements, in the order of its `sparsity`."""

    entries: dict[str, float]
    sparsity: ca.Sparsity
    labels: Labels
    columns: Labels


def as_matrix(model: ModelSpec, name: str, value: Any) -> Matrix:
    """Read a matrix parameter, with its rows and columns in the model's order."""
    what, group = f"The parameter {name!r}", model.groups.get(name)
    given = (
        [_labels(axis, what) for axis in (value.index, value.columns)] if _is_pandas(value, "DataFrame") else [None] * 2
    )
    try:
        table = np.array(value.toarray() if hasattr(value, "tocsc") else value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a table of numbers, with rows of one length.") from None
    if group:
        rows, columns = group.labels, group.columns
    else:
        rows, columns = (_model_labels(model, *axis, what) for axis in zip(given, table.shape, strict=True))
    if not group and len(rows) == len(columns) and (set(rows) & set(columns) or given.count(None) == 1):
        rows = columns = rows if given[0] else columns
    across = "the model's" if group else "each column"
    first = _order(given[0], len(table), f"Each column of {name!r}", rows, "the model's")
    table = table[np.ix_(first, _order(given[1], table.shape[1], f"Each row of {name!r}", columns, across))]
    kept = _kept(table, group)
    if (lost := np.argwhere((table != 0) & ~kept)).size:
        raise ModelError(
            f"{what} was stated with a zero at {rows[lost[0, 0]]!r}, {columns[lost[0, 1]]!r}. In a matrix this large, "
            "zeros are fixed: state the model again with the new matrix."
        )
    across_at, down_at = np.nonzero(kept.T)
    labels = tuple(f"{rows[i]},{columns[j]}" for i, j in zip(down_at.tolist(), across_at.tolist(), strict=True))
    entries = dict(zip(element_names(name, labels), table[down_at, across_at].tolist(), strict=True))
    return Matrix(entries, ca.Sparsity.triplet(*table.shape, down_at.tolist(), across_at.tolist()), rows, columns)


def _kept(table: Array, group: Group | None) -> Array:
    if group is None:
        return (table != 0) | (table.size <= _SPARSE_FROM)
    kept = np.zeros(table.shape, dtype=bool)
    kept[group.symbol.sparsity().get_triplet()] = True
    return kept


def by_element(model: ModelSpec, values: Mapping[str, Any]) -> dict[str, Any]:
    """Replace each value that is given for a whole group by values for its elements. Those given singly win."""
    spread: dict[str, Any] = {}
    for name, value in values.items():
        if (group := model.groups.get(name)) is None:
            continue
        if group.columns and is_matrix(value):
            spread |= as_matrix(model, name, value).entries
        elif group.columns and as_vector(value, f"The value for {name!r}"):
            raise ModelError(
                f"{name!r} is a {len(group.labels)} by {len(group.columns)} matrix, but a vector was given."
            )
        else:
            labels = group.elements if group.columns else group.labels
            items = aligned(value, f"The value for {name!r}", labels, f"the model's {name!r}")
            spread |= zip(group.elements, items, strict=True)
    return spread | {name: value for name, value in values.items() if name not in model.groups}


def functions_by_element(
    model: ModelSpec, name: str, function: Callable[[float], Any]
) -> dict[str, Callable[[float], Any]]:
    """Split a function of time that gives a whole group into one for each element."""
    if name not in model.groups:
        return {name: function}
    whole = cache(lambda time: by_element(model, {name: function(time)}))
    return {element: partial(lambda key, time: whole(time)[key], element) for element in model.elements(name)}
