"""All the analysis of one model, with the reason for each part that does not apply."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ocp import tuning
from ocp.analysis.equilibria import Equilibrium, equilibria
from ocp.analysis.field import Controls
from ocp.analysis.formula import closed_form
from ocp.analysis.linearisation import NextGeneration
from ocp.analysis.reproduction import linearise
from ocp.errors import ModelError
from ocp.io.names import grouped
from ocp.io.tables import Table
from ocp.modeling.model import Model

_Part = TypeVar("_Part")
_MOST_ELEMENTS = 6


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

    generation: NextGeneration | None
    indices: dict[str, float] | None
    formula: Any
    equilibria: list[Equilibrium] | None
    refused: dict[str, str]
    warnings: list[str]

    @classmethod
    def of(cls, model: Model, controls: Controls = None) -> Summary:
        """Analyse a model."""
        refused: dict[str, str] = {}

        def attempt(name: str, analyse: Callable[[], _Part]) -> _Part | None:
            try:
                return analyse()
            except ModelError as error:
                refused[name] = str(error)
                return None

        generation = indices = formula = None
        if found := attempt("R0", lambda: linearise(model, controls)):
            generation, indices = found.working(), attempt("R0 sensitivity", found.sensitivity)
            formula = attempt("R0 formula", lambda: closed_form(found))
        resting = None
        if len(model.state_names) > tuning.MANY_STATES and model.spec.groups:
            refused["Equilibria"] = "The search is slow for so many states. ocp.equilibria runs it."
        else:
            resting = attempt("Equilibria", lambda: equilibria(model, controls))
        return cls(generation, indices, formula, resting, refused, found.warnings if found else [])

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

    @staticmethod
    def _equilibria_table(found: list[Equilibrium]) -> Table:
        if not found:
            return Table("Equilibria", (), (), ["None was found."])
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
            ["Eigenvalues are taken within the conserved totals."],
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
            "sensitivity": self.indices,
            "equilibria": self.equilibria
            and [
                vars(item) | {"eigenvalues": [[value.real, value.imag] for value in item.eigenvalues]}
                for item in self.equilibria
            ],
            "refused": self.refused,
            "warnings": self.warnings,
        }
