"""The errors that ocp raises, and the warnings that it issues."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class Error(Exception):
    """Base class of every error that ocp raises."""


class ModelError(Error, ValueError):
    """A model, problem, option or file is ill-formed."""


class UnknownNameError(ModelError, KeyError):
    """A name is not among those on offer."""

    __str__ = Exception.__str__


class SolveError(Error):
    """There is no answer to trust.

    Attributes
    ----------
    solution : Solution or None
        The last iterate, for inspection. ``None`` if the solver did not get as far as one.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class ModelWarning(UserWarning):
    """Something is legal, but is probably a slip or needs care in reading.

    For example, a term or constraint was added twice, a state has no equation, a control affects nothing, a file has
    gaps, or an R0 rests on an assumption.
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than the default tolerance, by as much as its ``error_estimate`` says.

    This happens to a policy that chatters, and to a sweep under a binding constraint. It also tells of a step that
    failed, so that a better policy may have been missed.
    """


class Doubt(str):
    """A note on a result that is also issued as an `AccuracyWarning`."""


def warn(message: str, category: type[Warning] = ModelWarning) -> None:
    """Issue a warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown_name(name: object, known: Iterable[str], kind: str) -> UnknownNameError:
    """Make the error for an unknown name, suggesting the nearest known one."""
    names = list(dict.fromkeys(known))
    if not isinstance(name, str) and str(name) in names:
        return UnknownNameError(f"Give the {kind} by its name, {str(name)!r}, not by its symbol.")
    folded = {option.casefold(): option for option in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        hint = f"Did you mean {folded[nearest[0]]!r}?"
    elif names:
        hint = f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
    else:
        hint = "There are none."
    return UnknownNameError(f"Unknown {kind} {name!r}. {hint}")
