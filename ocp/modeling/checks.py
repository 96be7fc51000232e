"""Checks on what the user passes in, with errors in the user's terms."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError, unknown_name
from ocp.io.names import grouped, split_name
from ocp.modeling import groups
from ocp.modeling.spec import ModelSpec
from ocp.numerics.arrays import Array, read_only
from ocp.numerics.batch import column, dense
from ocp.numerics.graphs import walk

_NOT_FINITE = re.compile(r"(nan|inf)\b")


def number(value: Any, what: str) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, ca.SX) and not value.is_constant():
        raise ModelError(f"{what} must be a number, not the expression {value}.")
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise ModelError(f"{what} must be a number, not {value!r}.") from None
    if not math.isfinite(result):
        raise ModelError(f"{what} must be finite, not {result}.")
    return result


def positive(value: Any, what: str) -> float:
    """Return `value` as a finite float above zero."""
    result = number(value, what)
    if isinstance(value, bool):
        raise ModelError(f"{what} must be a number, not {value}.")
    if result <= 0:
        raise ModelError(f"{what} must be positive, not {result:g}.")
    return result


def count(value: Any, what: str) -> int:
    """Return `value` as a whole number above zero."""
    result = positive(value, what)
    if not result.is_integer():
        raise ModelError(f"{what} must be a whole number, not {result:g}.")
    return int(result)


def seed(value: Any) -> int:
    """Return `value` if it can seed random numbers."""
    if not isinstance(value, int | np.integer) or value < 0:
        raise ModelError(f"The seed must be a whole number from 0 up, not {value!r}.")
    return int(value)


def bounds(lower: Any, upper: Any, name: str) -> tuple[float, float]:
    """Return ordered bounds; ``None`` becomes infinite."""

    def read(value: Any, side: str, unbounded: float) -> float:
        if value is None or (isinstance(value, float) and value == unbounded):
            return unbounded
        return number(value, f"The {side} bound of {name!r}")

    low, high = read(lower, "lower", -math.inf), read(upper, "upper", math.inf)
    if low > high:
        raise ModelError(f"The bounds of {name!r} are crossed: lower {low:g} is above upper {high:g}.")
    return low, high


def within(value: float, lower: float, upper: float, what: str) -> float:
    """Return `value` if it lies within the bounds."""
    if not lower <= value <= upper:
        raise ModelError(f"{what} is {value:g}, outside its bounds [{lower:g}, {upper:g}].")
    return value


def series(times: Any, values: Any, name: str) -> tuple[Array, Array]:
    """Return a finite series whose times increase."""
    try:
        times, values = np.array(times, dtype=float), np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"The times and values of {name!r} must be sequences of numbers.") from None
    if times.ndim != 1 or times.shape != values.shape or not times.size:
        raise ModelError(f"{name!r} needs one value for each time; got {times.size} times and {values.size} values.")
    if not (finite := np.isfinite(times) & np.isfinite(values)).all():
        raise ModelError(f"Point {finite.argmin() + 1} of {name!r} is NaN or infinite.")
    if not (rising := np.diff(times) > 0).all():
        at = rising.argmin()
        raise ModelError(f"The times of {name!r} must increase, but {times[at + 1]:g} follows {times[at]:g}.")
    return read_only(times), read_only(values)


def new_name(name: Any, taken: Collection[str]) -> str:
    """Return `name` if it is usable and free."""
    if not isinstance(name, str) or not name or not name.isprintable() or name != name.strip():
        raise ModelError(f"A name must be text on one line, with no space at either end; got {name!r}.")
    if name in taken:
        raise ModelError(f"The name {name!r} is already in use{': it is time' if name == 't' else ''}.")
    return name


def _belongs_elsewhere(symbol: ca.SX, spec: ModelSpec) -> str:
    words = f"belongs to another model, not to {spec.name!r}."
    if symbol.name() not in spec.symbols:
        return words
    name = split_name(symbol.name())[0]
    return f"{words} A model that was loaded or stated again has symbols of its own, such as model[{name!r}]."


def name_of(item: Any, spec: ModelSpec, options: Collection[str], kind: str) -> str:
    """Return the name of `item`, a symbol or a name, if it is among `options`."""
    if isinstance(item, ca.SX) and item.is_scalar() and item.is_symbolic():
        if not spec.owns(item):
            raise ModelError(f"The symbol {item.name()!r} {_belongs_elsewhere(item, spec)}")
        item = item.name()
    if not isinstance(item, str):
        raise ModelError(f"Expected a {kind} or its name, not {item!r}.")
    if item not in options:
        if item in spec.groups and spec.groups[item].elements[0] in options:
            raise ModelError(f"{item!r} is a vector. Name one of its elements, such as {spec.elements(item)[0]!r}.")
        raise unknown_name(item, [*grouped(options), *options], kind)
    return item


def names_of(item: Any, spec: ModelSpec, options: Collection[str], kind: str) -> list[str]:
    """Return the name of `item` as `name_of` does, or the names of its elements if it is a vector."""
    if isinstance(item, str) and spec.elements(item)[0] in options:
        return list(spec.elements(item))
    if isinstance(item, ca.SX) and not item.is_scalar() and item.is_valid_input():
        return [name_of(element, spec, options, kind) for element in item.nonzeros()]
    return [name_of(item, spec, options, kind)]


def expressions(value: Any, spec: ModelSpec, what: str) -> ca.SX:
    """Return `value` as an `expression`, or as a column of them in the order of the model's labels."""
    if isinstance(value, ca.SX) and value.is_vector() and value.numel() > 1:
        items = dense(ca.vec(value))
    elif groups.as_vector(value, what):
        (listed,) = groups.broadcast(spec, {what: value})[1]
        items = column([expression(item, spec, what) for item in listed])
    else:
        return expression(value, spec, what)
    groups.require_same_labels(spec, groups.elementwise(spec, items.nonzeros()), what)
    return _own_and_finite(items, spec, what, ())


def expression(value: Any, spec: ModelSpec, what: str, extra: Collection[ca.SX] = ()) -> ca.SX:
    """Return `value` as a finite scalar expression of the model's own symbols, or of `extra` ones."""
    if not isinstance(value, ca.SX):
        try:
            value = ca.SX(value) if isinstance(value, int | float | np.number | ca.DM) else ca.SX(number(value, what))
        except ModelError:
            raise ModelError(
                f"{what} must be a number or an expression of the model's symbols, not {value!r}."
            ) from None
    if not value.is_scalar():
        raise ModelError(
            f"{what} must be a single expression, not a {value.size1()} by {value.size2()} matrix."
            + " To add up over groups, use casadi.sum1." * value.is_vector()
        )
    return _own_and_finite(dense(value), spec, what, extra)


def _own_and_finite(value: ca.SX, spec: ModelSpec, what: str, extra: Collection[ca.SX]) -> ca.SX:
    for symbol in () if value.is_constant() else ca.symvar(value):
        if not spec.owns(symbol) and not any(ca.is_equal(symbol, other) for other in extra):
            raise ModelError(f"{what} uses the symbol {symbol.name()!r}, which {_belongs_elsewhere(symbol, spec)}")
    suspect = _NOT_FINITE.search(str(value))  # far quicker than a walk, which only has to rule out such names
    if suspect and any(node.is_constant() and not node.is_regular() for node in walk(value)):
        raise ModelError(
            f"{what} contains NaN or an infinite value. Python's math.exp, math.log and float() turn a symbol "
            "into NaN: use casadi.exp, casadi.log and so on."
        )
    return value


def depends_only_on(value: ca.SX, spec: ModelSpec, allowed: Collection[str], what: str, rule: str) -> None:
    """Refuse an expression that involves any symbol outside `allowed`."""
    for symbol in ca.symvar(spec.expand(value)):
        if symbol.name() not in allowed:
            raise ModelError(f"{what} depends on {symbol.name()!r}, but {rule}.")
