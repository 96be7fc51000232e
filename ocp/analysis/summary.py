"""All the analysis of one model, with the reason for each part that does not apply."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import casadi as ca

from ocp import tuning
from ocp.analysis.equilibria import Equilibrium, search_equilibria
from ocp.analysis.field import TRANSMISSION, Controls
from ocp.analysis.formula import closed_forms, largest
from ocp.analysis.indices import sensitivity_indices
from ocp.analysis.linearisation import Linearisation, NextGeneration
from ocp.analysis.reproduction import linearise
from ocp.analysis.strains import components
from ocp.analysis.thresholds import Threshold, threshold_of
from ocp.errors import ModelError
from ocp.io.names import grouped
from ocp.io.tables import Table
from ocp.modeling.model import Model

_Part = TypeVar("_Part")
_MOST_ELEMENTS, _MOST_STRAINS = 6, 12


def _usual_thresholds(found: Linearisation, indices: dict[str, float]) -> list[str]:
    """Choose the rate of transmission that R0 responds to most, or else a factor on them all; and the controls."""
    spec = found.field.model.spec
    if len(spec.states) > tuning.MANY_STATES:
        return []
    flows = found.field.transmission.flows
    infecting, other = (
        {symbol.name() for flow in flows if flow.is_infection == kind for symbol in ca.symvar(flow.rate)}
        for kind in (True, False)
    )
    rates = [name for name in indices if name in infecting - other and indices[name] > 0]
    leading = [max(rates, key=lambda name: round(indices[name], 6))] if rates else []
    if found.field.period:
        return leading  # each value of a seasonal R0 takes long
    is_alone = len(found.strains) == 1  # with several strains, the rate of one may never bring R0 to 1
    return [*(leading if leading and is_alone else [TRANSMISSION]), *spec.by_group(spec.controls)]


def _shortened(table: Table) -> Table:
    """Keep the first rows of each vector's elements."""
    names = [str(row[0]) for row in table.rows]
    kept = {name for elements in grouped(names).values() for name in elements[:_MOST_ELEMENTS]}
    rows = [row for row, name in zip(table.rows, names, strict=True) if name in kept]
    left = len(names) - len(rows)
    return replace(table, rows=rows, notes=[*table.notes, f"{left:,} more rows are left out."]) if left else table


@dataclass(frozen=True, eq=False)
class Summary:
    """The parts that apply; `refused` has the reason for each of the others."""

    generation: NextGeneration | None = None
    components: dict[tuple[str, ...], float] | None = None
    indices: dict[str, float] | None = None
    formulas: dict[tuple[str, ...], Any] | None = None
    thresholds: list[Threshold] = field(default_factory=list)
    equilibria: list[Equilibrium] | None = None
    refused: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, model: Model, controls: Controls = None, varied: Sequence[str] | None = None) -> Summary:
        """Analyse a model, with the thresholds of the `varied`: by default a rate of transmission, and each control."""
        refused: dict[str, str] = {}
        summary = cls(refused=refused)

        def attempt(name: str, analyse: Callable[..., _Part], *arguments: Any) -> _Part | None:
            try:
                return analyse(*arguments)
            except ModelError as error:
                refused[name] = str(error)
                return None

        def threshold(name: str) -> Threshold:
            return threshold_of(linearise(model, controls, varied=[name]), name)[1]

        if found := attempt("R0", linearise, model, controls):
            indices = attempt("R0 sensitivity", sensitivity_indices, found)
            if varied is None:
                varied = _usual_thresholds(found, indices or {})
            thresholds = [attempt(f"Threshold of {name.strip()}", threshold, name) for name in varied]
            summary = replace(
                summary,
                generation=found.working(),
                components=components(found),
                indices=indices,
                formulas=attempt("R0 formula", closed_forms, found),
                thresholds=list(filter(None, thresholds)),
                warnings=found.warnings,
            )
        if len(model.state_names) > tuning.MANY_STATES and model.spec.groups:
            refused["Equilibria"] = "The search is slow for so many states. ocp.equilibria runs it."
        elif searched := attempt("Equilibria", search_equilibria, model, controls):
            summary = replace(summary, equilibria=searched[0], missing=searched[1])
        return summary

    @property
    def formula(self) -> Any:
        """R0 as a formula, if it has one."""
        return None if self.formulas is None else largest(self.formulas)

    @property
    def backward(self) -> str:
        """Why R0 < 1 is not enough, if it is not."""
        return next((item.warning for item in self.thresholds if item.warning), "")

    def tables(self, with_formula: bool = True) -> list[Table]:
        """Return everything as tables."""
        tables = []
        if found := self.generation:
            notes = [f"R0 = {self.formula}"] * (with_formula and self.formula is not None)
            tables.append(replace(found.table(), notes=[*notes, *found.table().notes, *self.warnings]))
            for title, matrix in (
                (("F: new infections", found.F), ("V: transitions", found.V)) if len(found.F) <= 8 else ()
            ):
                tables.append(
                    Table(
                        title,
                        ("", *found.infected),
                        [(name, *row) for name, row in zip(found.infected, matrix.tolist(), strict=True)],
                    )
                )
        if self.components and len(self.components) > 1:
            tables.append(self._components_table(self.components, with_formula))
        if self.thresholds:
            tables.append(self._thresholds_table())
        if self.indices is not None:
            rows = sorted(
                ((name, index) for name, index in self.indices.items() if index), key=lambda row: -abs(row[1])
            )
            tables.append(
                Table(
                    "Sensitivity of R0",
                    ("parameter", "index"),
                    rows,
                    ["Other parameters have no effect."] * (len(rows) < len(self.indices)),
                )
            )
        if self.equilibria is not None:
            tables.append(self._equilibria_table(self.equilibria))
        return [_shortened(table) for table in tables] + [
            Table(f"{name}: not available", (), (), [reason]) for name, reason in self.refused.items()
        ]

    def _components_table(self, numbers: dict[tuple[str, ...], float], with_formula: bool) -> Table:
        rows = sorted(((", ".join(classes), number) for classes, number in numbers.items()), key=lambda row: -row[1])
        notes = [f"{', '.join(key)}: {item}" for key, item in (self.formulas or {}).items() if with_formula]
        if len(rows) > _MOST_STRAINS:
            notes.append(f"{len(rows) - _MOST_STRAINS:,} smaller ones are left out.")
        return Table("R0 of each strain or disease", ("infected classes", "number"), rows[:_MOST_STRAINS], notes)

    def _thresholds_table(self) -> Table:
        rows = [(item.label, item.value, item.direction, item.a, item.b, item.fold) for item in self.thresholds]
        notes = dict.fromkeys(note for item in self.thresholds for note in item.notes)
        header = ("varied", "R0 is 1 at", "direction", "a", "b", "fold")
        return Table("Thresholds", header, rows, [*filter(None, [self.backward]), *notes])

    def _equilibria_table(self, found: list[Equilibrium]) -> Table:
        if not found:
            return Table("Equilibria", (), (), ["None was found.", *self.missing])
        shapes = {0: "isolated", 1: "a line of equilibria"}
        rows: list[tuple[Any, ...]] = [(name, *(item.state[name] for item in found)) for name in found[0].state]
        rows.append(("locally stable", *(item.stable for item in found)))
        rows.append(("shape", *(shapes.get(item.dimension, f"a {item.dimension}-dimensional set") for item in found)))
        values = zip(*(item.eigenvalues.tolist() for item in found), strict=True)
        rows += [(f"eigenvalue {index}", *row) for index, row in enumerate(values, 1) if index <= 10]
        return Table(
            "Equilibria",
            ("", *(item.kind for item in found)),
            rows,
            ["Eigenvalues are taken within the conserved totals.", *self.missing],
        )

    def as_data(self) -> dict[str, Any]:
        """Return everything as plain data."""
        found = self.generation
        return {
            "r0": found and found.r0,
            "infected": found and found.infected,
            "F": found and found.F,
            "V": found and found.V,
            "disease_free": found and found.disease_free,
            "formula": None if self.formula is None else str(self.formula),
            "components": self.components
            and [{"infected": classes, "r0": number} for classes, number in self.components.items()],
            "thresholds": [vars(item) | {"parameter": item.label} for item in self.thresholds],
            "sensitivity": self.indices,
            "equilibria": self.equilibria
            and [
                vars(item) | {"eigenvalues": [[value.real, value.imag] for value in item.eigenvalues]}
                for item in self.equilibria
            ],
            "refused": self.refused,
            "warnings": [*self.warnings, *filter(None, [self.backward]), *self.missing],
        }
