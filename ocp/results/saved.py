"""Open a saved solution. The pickles of earlier releases name `decode`, so it stays in this module."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ocp.results.encoding import decode_as
from ocp.results.many import ManyScenarios
from ocp.results.solution import Solution


def decode(document: Mapping[str, Any]) -> Solution:
    """Return the solution that a document holds."""
    return decode_as(Solution, document, None, ManyScenarios)
