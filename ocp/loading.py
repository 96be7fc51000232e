"""Open what was saved: a solution or a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from ocp.errors import ModelError
from ocp.io import storage

_DAMAGE = (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError)


def _decoder(is_fit: bool) -> Callable[[Mapping[str, Any]], Any]:
    """Import only what the file needs."""
    if is_fit:
        from ocp.fitting.saved import decode as decode_fit

        return decode_fit
    from ocp.results.saved import decode

    return decode


def load(path: str | PathLike[str]) -> Any:
    """Open a file that `Solution.save` or `Fit.save` wrote.

    Returns
    -------
    Solution or Fit

    Raises
    ------
    ModelError
        If the file is missing, damaged, foreign or from a newer release.
    """
    document = storage.read_document(path)
    is_fit = document["format"] == storage.FIT_FORMAT
    decode = _decoder(is_fit)
    try:
        return decode(document)
    except _DAMAGE as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error)
        raise ModelError(f"The saved {'fit' if is_fit else 'solution'} {path} is damaged: {cause}.") from None
