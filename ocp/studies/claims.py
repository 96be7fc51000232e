"""A paper's printed numbers beside the computed ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from ocp.io.tables import Table


@dataclass(frozen=True)
class Claim:
    """One numeric claim of a paper.

    Attributes
    ----------
    what : str
        The quantity, and where the paper gives it.
    printed : str
        The number with the digits that were printed.
    computed : float
        What we get.
    cause : str
        Why the two differ, where that is known.
    within : float, optional
        The difference allowed, for a number that is described as approximate. By default the computed number must
        round to the printed one.
    """

    what: str
    printed: str
    computed: float
    cause: str = ""
    within: float | None = None

    @property
    def agrees(self) -> bool:
        """Whether the computed number matches the printed one."""
        last_digit = 10.0 ** int(Decimal(self.printed).as_tuple().exponent)
        return bool(
            abs(self.computed - float(self.printed)) <= (last_digit / 2 if self.within is None else self.within)
        )


def claims_table(paper: str, claims: Sequence[Claim]) -> Table:
    """Tabulate claims, with each cause stated once under the table."""
    causes = list(dict.fromkeys(claim.cause for claim in claims if claim.cause and not claim.agrees))
    rows = [
        (
            claim.what,
            claim.printed,
            f"{claim.computed:.5g}",
            claim.agrees,
            "" if claim.agrees else f"({causes.index(claim.cause) + 1})" if claim.cause else "not known",
        )
        for claim in claims
    ]
    return Table(
        f"Claims of {paper}",
        ("claim", "printed", "computed", "agrees", "cause"),
        rows,
        [f"({number}) {cause}" for number, cause in enumerate(causes, 1)],
    )
