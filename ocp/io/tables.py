"""Tables as text, HTML and CSV. Whatever the user wrote stays text in all three."""

from __future__ import annotations

import csv
import io
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, Any

from ocp.io.storage import write_atomically

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def cell_text(value: Any) -> str:
    """Format one cell for reading."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, complex):
        return f"{value:.6g}" if value.imag else f"{value.real:.6g}"
    if isinstance(value, float):
        return f"{value + 0.0:.6g}"
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, tuple):
        return " + ".join(value) or "(none)"
    return str(value)


@dataclass(frozen=True)
class Table:
    """A titled table, with notes under it."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    @classmethod
    def of_frame(cls, title: str, frame: pd.DataFrame, notes: Sequence[str] = ()) -> Table:
        """Show a DataFrame's columns."""
        return cls(title, [str(name) for name in frame.columns], frame.astype(object).to_numpy().tolist(), notes)

    def cells(self) -> list[list[str]]:
        """Return the rows as text."""
        return [[cell_text(value) for value in row] for row in self.rows]

    def __str__(self) -> str:
        grid = [list(self.header), *self.cells()] if self.rows else []
        widths = [max(map(len, cells)) for cells in zip(*grid, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in grid]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        """Return the table as escaped HTML."""

        def row(cells: Iterable[str], tag: str) -> str:
            return (
                "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"
            )

        body = "".join(row(cells, "td") for cells in self.cells())
        table = f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>" if self.rows else ""
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<p><strong>{escape(self.title)}</strong></p>{table}{notes}"


class Tabular(ABC):
    """Something that shows itself as a table, in a terminal and in a notebook."""

    @abstractmethod
    def table(self) -> Table:
        """Return the table."""

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table().html()


def _csv_cell(value: Any) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    if isinstance(value, datetime) or getattr(value, "dtype", None) == "datetime64[s]":
        return str(value).replace("T", " ")  # which spreadsheets read as a date
    text = cell_text(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r")) else text


def write_csv(path: str | PathLike[str], columns: Mapping[str, Iterable[Any]] | pd.DataFrame) -> None:
    """Write columns at full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow([_csv_cell(str(name)) for name in columns])
    writer.writerows(zip(*([_csv_cell(value) for value in columns[name]] for name in columns), strict=True))
    text = stream.getvalue()
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # Excel needs the mark
