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
INCONCLUSIVE = "inconclusive"  # the same for a residual that no better policy bears out
# How the first note begins, if another policy is better.
BETTER = ("A better policy exists", "The methods found different local optima")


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
        Each check that was not made, with the reason. These never count as passed. For another method the reason
        begins "does not apply", "did not converge" or "did not confirm". For a residual in the conditions that no
        better policy bears out, it begins "inconclusive".
    notes : list of str
        What the findings mean: how much the second method shows, or by how much another policy is better.
    second_method : str or None
        The method that confirmed the solution: "sweep", "collocation", "shooting", "single-shooting",
        "differential evolution" or "enumeration".
    solution : Solution
        What was checked.
    other : Solution or None
        A better policy, if one was found; else the answer of the other method.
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
    second_method: str | None = None

    @property
    def ok(self) -> bool:
        """Whether every check that was made passed."""
        return all(finding.passed for finding in self.findings.values())

    @property
    def verdict(self) -> str:
        """``"passed"``, ``"failed"``, or ``"partial"`` if no check failed but no second method confirmed the answer."""
        if not self.ok:
            return "failed"
        return "passed" if self.second_method else "partial"

    def plot(self, *, axes: Sequence[Axes] | None = None) -> Figure:
        """Overlay each control from both methods and from its law, a panel each; with no control, each state."""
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
            rows.append((name, "", "", kind if kind in (UNCONVERGED, UNCONFIRMED, INCONCLUSIVE) else INAPPLICABLE))
        notes = [*self.notes, *(f"Skipped {name}: {reason}" for name, reason in self.skipped.items())]
        if self.second_method != "enumeration":
            notes.append("None of this proves a global optimum.")
        wording = {
            "failed": "FAILED",
            "partial": "partial (no check failed, but no second method confirmed it)",
            "passed": f"passed (second method: {self.second_method})",
        }
        title = f"Cross-check of {self.solution.name}: {wording[self.verdict]}"
        return Table(title, ("check", "gap", "tolerance", "result"), rows, notes)
