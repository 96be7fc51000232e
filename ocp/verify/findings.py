"""The result of a cross-check."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ocp.io.tables import Table, Tabular
from ocp.numerics.arrays import Array
from ocp.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# How the reason begins, where a second method has no answer to compare.
INAPPLICABLE = "does not apply"
UNCONVERGED = "did not converge"
UNCONFIRMED = "did not confirm"


@dataclass(frozen=True)
class Finding:
    """A measured gap beside its tolerance."""

    value: float
    tolerance: float

    @property
    def passed(self) -> bool:
        """Whether the gap is within the tolerance; NaN is not."""
        return bool(self.value <= self.tolerance)


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck(Tabular):
    """The result of `crosscheck`; it prints as a table.

    Attributes
    ----------
    findings : dict
        Each check that was made, by name, with its ``value``, its ``tolerance`` and whether it ``passed``.
    skipped : dict
        Each check that was not made, with the reason. These never count as passed. For the other method the reason
        begins "does not apply", "did not converge" or "did not confirm".
    notes : list of str
        What the findings mean, such as which of two local optima is better.
    solution : Solution
        What was checked.
    other : Solution or None
        The answer of the other method: the sweep, or the direct method if `solution` is the sweep's.
    objective_gap, control_gap, state_gap, costate_gap : float or None
        Between those two: relative for the objective, and a distance over range or size for the others.
        ``None`` if that comparison was skipped.
    law_gap : float or None
        The RMS distance of the controls from their laws, over their range.
    """

    findings: Mapping[str, Finding]
    skipped: Mapping[str, str]
    notes: Sequence[str]
    solution: Solution
    other: Solution | None
    objective_gap: float | None
    control_gap: float | None
    state_gap: float | None
    costate_gap: float | None
    law_gap: float | None
    _laws: tuple[Array, Mapping[str, Array]]

    @property
    def ok(self) -> bool:
        """Whether every check that was made passed."""
        return all(finding.passed for finding in self.findings.values())

    @property
    def verdict(self) -> str:
        """``"passed"``, ``"failed"``, or ``"partial"`` if no check failed but no second method confirmed the answer."""
        if not self.ok:
            return "failed"
        return "passed" if {"sweep: objective", "direct method: objective"} & set(self.findings) else "partial"

    def plot(self, *, axes: Sequence[Axes] | None = None) -> Figure:
        """Overlay each control from both methods and from its law, a panel each."""
        from ocp.results.plots import plot_overlay

        return plot_overlay(self.solution, self.other, *self._laws, axes)

    def table(self) -> Table:
        """Return the summary that is printed."""
        rows = [
            (name, f"{item.value:.1e}", f"{item.tolerance:.1e}", "pass" if item.passed else "FAIL")
            for name, item in self.findings.items()
        ]
        for name, reason in self.skipped.items():
            kind = reason.partition(":")[0]
            rows.append((name, "", "", kind if kind in (UNCONVERGED, UNCONFIRMED) else INAPPLICABLE))
        notes = [*self.notes, *(f"Skipped {name}: {reason}" for name, reason in self.skipped.items())]
        notes.append("These are necessary conditions. They do not prove a global optimum.")
        wording = {"failed": "FAILED", "partial": "partial (no check failed, but no second method confirmed it)"}
        title = f"Cross-check of {self.solution.name}: {wording.get(self.verdict, self.verdict)}"
        return Table(title, ("check", "gap", "tolerance", "result"), rows, notes)
