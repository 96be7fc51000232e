"""Make the errors of Python's operators on a model's symbols say what to write.

An expression is a plain ``casadi.SX``, so the methods are wrapped on that class. Each wrapper acts only on one that
has a symbol of an ocp model, and only where CasADi would raise an error or ignore pandas's labels. Anything else goes
to CasADi's own method unchanged.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import casadi as ca

from ocp.errors import ModelError
from ocp.modeling import groups
from ocp.modeling.spec import model_symbols

_DECLARE = "Declare it first, as in C = model.parameter('C', table), which aligns it by its labels."
_ABOVE_PANDAS = 5000  # a priority at which pandas leaves ``series * symbol`` to the symbol

Method = Callable[..., Any]


class TruthValueError(ModelError, RuntimeError):
    """Python needed a symbol to be true or false. Also a `RuntimeError`, which is what CasADi raises."""


class PowerError(ModelError, TypeError):
    """A symbol met ``^``. Also a `TypeError`, which is what Python raises."""


def _caret(value: ca.SX, other: Any) -> Any:
    if model_symbols(value):
        raise PowerError("In Python, ^ is not a power. Write ** instead, as in u**2.")
    return NotImplemented


def _pandas_priority(value: ca.SX) -> int:
    if not model_symbols(value):
        raise AttributeError("__pandas_priority__")
    return _ABOVE_PANDAS


def _refusing_labels(operator: Method) -> Method:
    """Keep CasADi from pairing a labelled pandas object with a model's groups by position."""

    @wraps(operator)
    def checked(value: ca.SX, *others: Any, **keywords: Any) -> Any:
        is_table = bool(others) and hasattr(type(others[0]), "axes")
        if is_table and any("[" in name for name in model_symbols(value)) and groups.has_labels(others[0]):
            raise ModelError(f"A {type(others[0]).__name__} in an expression would lose its labels. {_DECLARE}")
        return operator(value, *others, **keywords)

    return checked


def _with_table_hint(to_array: Method) -> Method:
    @wraps(to_array)
    def converted(value: ca.SX, *arguments: Any, **keywords: Any) -> Any:
        try:
            return to_array(value, *arguments, **keywords)
        except TypeError as error:
            if model_symbols(value):
                error.add_note(f"To multiply by a DataFrame: {_DECLARE}")
            raise

    return converted


def _with_remedy(to_bool: Method) -> Method:
    @wraps(to_bool)
    def truth_value(value: ca.SX) -> Any:
        try:
            return to_bool(value)
        except RuntimeError as error:
            if "truth value" not in str(error) or not value.is_scalar() or not model_symbols(value):
                raise
            raise TruthValueError(
                f"Cannot compute the truth value of the symbolic expression {value}, which Python's if, and, or, max "
                "and min need. Use casadi.if_else, casadi.logic_and, casadi.logic_or, casadi.fmax or casadi.fmin."
            ) from None

    return truth_value


def explain_operator_errors() -> None:
    """Reword the errors for ``if x > 0``, ``max(x, 0)`` and ``x^2``, and refuse labels that would be ignored."""
    for name in ("add", "sub", "mul", "truediv", "matmul", "pow"):
        for method in filter(partial(hasattr, ca.SX), (f"__{name}__", f"__r{name}__", f"__i{name}__")):
            setattr(ca.SX, method, _refusing_labels(getattr(ca.SX, method)))
    ca.SX.__pandas_priority__ = property(_pandas_priority)
    ca.SX.__array__ = _with_table_hint(ca.SX.__array__)
    ca.SX.__bool__ = _with_remedy(ca.SX.__bool__)
    ca.SX.__xor__ = ca.SX.__rxor__ = _caret
