"""What a cross-check has found so far."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ocp.numerics.arrays import Array
from ocp.verify.findings import INCONCLUSIVE, Finding


@dataclass
class Ledger:
    """See `CrossCheck`.

    Attributes
    ----------
    hints : set of str
        The findings that only suggest that a better policy exists. Alone, they fail nothing.
    """

    findings: dict[str, Finding] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    hints: set[str] = field(default_factory=set)

    def add(self, name: str, values: Array | float, tolerances: Array | float, *, hint: bool = False) -> float:
        """Record the entry that is worst against its tolerance, and return the largest."""
        values, tolerances = np.broadcast_arrays(np.atleast_1d(values), tolerances)
        worst = np.argmax(values / tolerances)
        self.findings[name] = Finding(float(values[worst]), float(tolerances[worst]))
        if hint:
            self.hints.add(name)
        return float(values.max())

    @property
    def is_sound(self) -> bool:
        """Whether nothing has failed but hints."""
        return all(finding.passed for name, finding in self.findings.items() if name not in self.hints)

    @property
    def raised_hints(self) -> list[str]:
        """The hints that are beyond their tolerance."""
        return [name for name, finding in self.findings.items() if name in self.hints and not finding.passed]

    def set_hints_aside(self, reason: str) -> None:
        """List the `raised_hints` as checks that decided nothing."""
        for name in self.raised_hints:
            gap = self.findings.pop(name)
            self.skipped[name] = f"{INCONCLUSIVE}: the gap is {gap.value:.1e}, above {gap.tolerance:.1e}, but {reason}."
