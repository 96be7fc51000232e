"""Read values and samples from the user's spreadsheets."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from os import PathLike
from typing import Any, Protocol

from ocp.errors import ModelError, warn
from ocp.io.names import Matcher
from ocp.readers.headings import words
from ocp.readers.sheets import Row, Sheet

_VALUE_HEADING = re.compile(
    r"((initial|parameter|baseline) )?(values?|nilai( awal| parameter)?|valor|valeur|wert)", re.IGNORECASE
)
LABEL_HEADING = re.compile(r"|#|no\.?|id|index|row|run|sample|scenario|label|name|unnamed: 0", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(totale?s?|sum|summe|suma|gesamt|jumlah|mean|average|rata rata)")
_RESULT_HEADINGS = ("objective", "effort", "error_estimate", "R0")


class ModelLike(Protocol):
    """What a reader needs of a `Model`."""

    @property
    def values(self) -> dict[str, Any]:
        """The parameter and initial values, by name."""


class ProblemLike(Protocol):
    """What a reader needs of a `Problem`."""

    @property
    def model(self) -> ModelLike:
        """The model."""


def _matcher(model: ModelLike | ProblemLike) -> Matcher:
    values = getattr(getattr(model, "model", model), "values", None)
    if not isinstance(values, dict):
        raise ModelError(f"Expected an ocp.Model or ocp.Problem after the path, not a {type(model).__name__}.")
    return Matcher(values)


def _named(row: Row, names: Matcher) -> list[int]:
    return [column for column, cell in enumerate(row.cells) if isinstance(cell, str) and names.candidates(cell)]


def read_values(
    path: str | PathLike[str], model: ModelLike | ProblemLike, *, decimal: str | None = None, sheet: str | None = None
) -> dict[str, float]:
    """Read parameter and initial values, for ``problem.with_values(**values)``.

    Parameters
    ----------
    path : path
        A CSV, TSV or xlsx file of at most 10 MB: names in one column and values in another, or a row of names over
        one row of values.
    model : Model or Problem
        Whose names to expect.
    decimal : {".", ","}, optional
        The decimal mark, if the file has numbers such as ``1,000`` that would otherwise be refused.
    sheet : str, optional
        The sheet of a workbook, if several hold data.

    Raises
    ------
    ModelError
        With the line, for anything unknown, repeated or ambiguous.
    """
    names = _matcher(model)
    table = Sheet(path, names, 2, decimal, sheet)
    first = next((row for row in table.rows if row.numbers()), table.rows[-1])
    if (
        not any(_named(row, names) for row in table.rows if row.numbers())
        and any(_named(row, names) for row in table.rows if row.line < first.line)
        and len(first.numbers()) > len(first.cells) / 2
    ):
        samples = _samples(table, names, ())
        if len(samples) > 1:
            raise ModelError(f"{path} has {len(samples)} rows of values under its names. Keep one, or scan over them.")
        return samples[0]

    counts = Counter(column for row in table.rows for column in _named(row, names))
    counts = counts or Counter(
        column
        for row in table.rows
        if row.numbers()
        for column, cell in enumerate(row.cells)
        if cell != "" and not row.is_number(column)
    )
    if not counts:
        raise ModelError(f"{path} has no names beside its values. Expected rows such as '{names.names[0]},0.5'.")
    name_column = max(sorted(counts), key=counts.__getitem__)
    # A misspelt name in the first rows must count as data, not pass for a title.
    start = next(
        index
        for index, row in enumerate(table.rows)
        if name_column in _named(row, names)
        or (
            row[name_column] != ""
            and not row.is_number(name_column)
            and (row.numbers() or (len(row.cells) > 1 and names.resembles(row.text(name_column))))
        )
    )
    header, body = table.rows[start - 1] if start and len(table.rows[start - 1].cells) > 1 else None, table.rows[start:]
    column = _value_column(table, header, body, name_column)

    values: dict[str, float] = {}
    lines: dict[str, int] = {}
    for row in body:
        if _is_remark(row, name_column, column, names) or (header and row.cells == header.cells):
            continue
        with table.at(row):
            name = names(row.text(name_column))
            if name in values:
                raise ModelError(f"{name!r} is repeated; it was first given on line {lines[name]}.")
        table.refuse_split_numbers(row, [column], header)
        values[name], lines[name] = table.number(row, column, repr(name)), row.line
    return values


def _value_column(table: Sheet, header: Row | None, body: list[Row], name_column: int) -> int:
    labelled = (
        [column for column, cell in enumerate(header.cells) if _VALUE_HEADING.fullmatch(str(cell))] if header else []
    )
    counts = Counter(column for row in body for column in row.numbers())
    full = sorted(column for column, count in counts.items() if count > max(counts.values()) / 2)
    options = labelled or [column for column in full if column > name_column] or full or [name_column + 1]
    if len(options) > 1:
        for row in body:
            table.refuse_split_numbers(row, options[:1], header)
        with table.at(header or body[0]):
            raise ModelError(
                f"Columns {' and '.join(str(column + 1) for column in options)} could each hold the values. "
                "Head just one of them 'value'."
            )
    return options[0]


def _is_remark(row: Row, name_column: int, value_column: int, names: Matcher) -> bool:
    """Tell a subheading or a footnote from an entry that lost its value or its separator."""
    if row[value_column] != "" or row.numbers() or _named(row, names):
        return False
    text = " ".join(map(str, row.cells)).strip()
    entry = re.fullmatch(r"(\S+?)\s*([;,\t=: ])\s*[-+.0-9][-+.,/0-9eE]*", text)
    return not (
        names.resembles(row.text(name_column)) or (entry and (entry[2] in ";,\t=" or names.resembles(entry[1])))
    )


def is_footnote(row: Row) -> bool:
    """Tell whether a row is a single cell of several words."""
    return len(row.cells) == 1 and bool(re.search(r"[^\W\d]{3}.*\s|\s.*[^\W\d]{3}", row.text(0)))


def _body_rows(table: Sheet, header: Row, columns: list[int]) -> list[Row]:
    """Return the rows under `header`, without repeats of it or the totals and footnotes at the end."""
    body = [row for row in table.rows if row.line > header.line and row.cells != header.cells]
    while body and is_footnote(body[-1]):
        body.pop()
    while body and any(_SUMMARY.fullmatch(words(cell)) for cell in body[-1].cells if isinstance(cell, str)):
        warn(f"{table.path}, line {body.pop().line}: a total or a mean of the rows above, which is passed over.")
    if not body:
        raise ModelError(f"{table.path} has no rows of numbers.")
    for row in body:
        table.refuse_split_numbers(row, columns, header)
    return body


def _samples(table: Sheet, names: Matcher, ignore: Collection[str]) -> list[dict[str, float]]:
    header = max(table.rows[:50], key=lambda row: len(_named(row, names)))
    if not _named(header, names):
        header = next((row for row in table.rows if len(row.cells) == len(table.rows[-1].cells)), header)
    below = [row for row in table.rows if row.line > header.line]
    columns: dict[str, int] = {}
    for column, heading in enumerate(map(str, header.cells)):
        numeric = any(row.is_number(column) for row in below)
        aside = (
            LABEL_HEADING.fullmatch(heading) or heading in _RESULT_HEADINGS or not (numeric or names.resembles(heading))
        )
        if heading in ignore or (aside and not names.candidates(heading)):
            continue
        with table.at(header):
            if (name := names(heading)) in columns:
                raise ModelError(f"{name!r} is repeated, in columns {columns[name] + 1} and {column + 1}.")
        columns[name] = column
    if not columns:
        raise ModelError(f"{table.path} has no heading with a parameter or state, such as {names.names[0]!r}.")
    body = _body_rows(table, header, list(columns.values()))
    return [
        {name: table.number(row, column, repr(name), uniform=True) for name, column in columns.items()} for row in body
    ]


def read_samples(
    path: str | PathLike[str],
    model: ModelLike | ProblemLike,
    *,
    ignore: Collection[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
) -> list[dict[str, float]]:
    """Read samples for `scan`: a heading of names, then a row for each sample.

    Columns of text are passed over. A column of numbers under an unknown heading is refused, since it may be a
    misspelt name, unless that heading is in `ignore`. The other arguments are those of `read_values`.
    """
    names = _matcher(model)
    return _samples(Sheet(path, names, 1, decimal, sheet), names, ignore)
