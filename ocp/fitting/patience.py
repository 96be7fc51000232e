"""How long a fit or a sampling may take, and whether it shows its progress."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ocp.errors import SolveError
from ocp.io.progress import live_progress
from ocp.modeling import checks
from ocp.numerics.deadline import OutOfTimeError, limited_to


@dataclass(frozen=True)
class Patience:
    """The ``time_limit`` and ``progress`` of `fit`."""

    seconds: float = math.inf
    progress: bool = False

    @classmethod
    def checked(cls, time_limit: float | None, progress: bool) -> Patience:
        """Return them as a user gives them."""
        is_unlimited = time_limit is None or time_limit == math.inf
        return cls(math.inf if is_unlimited else checks.positive(time_limit, "time_limit"), bool(progress))

    @contextmanager
    def kept(self, what: str) -> Iterator[None]:
        """Apply them to a block."""
        try:
            with limited_to(self.seconds), live_progress(self.progress):
                yield
        except OutOfTimeError:
            raise SolveError(f"{what} had no result within {self.seconds:g} s. Raise time_limit.") from None
