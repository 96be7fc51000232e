"""Read a contact or mobility matrix from the user's spreadsheet."""

from __future__ import annotations

import re
from collections import Counter
from datetime import date
from os import PathLike

import pandas as pd

from ocp.errors import ModelError
from ocp.io.names import Matcher
from ocp.readers.sheets import Row, Sheet

_TOTAL = re.compile(r"(grand |row |column )?(totals?|sum)|all( ages)?", re.IGNORECASE)


class _MatrixSheet(Sheet):
    """A sheet that may also be laid out with spaces, as NumPy and MATLAB write matrices."""

    _separators = "\t;,| "


def read_matrix(
    path: str | PathLike[str], *, labels: bool | None = None, decimal: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read a matrix, for ``model.parameter(name, matrix)``.

    Parameters
    ----------
    path, decimal, sheet
        As for `read_values`. Labels may head the columns, the rows, both or neither. A last row or column of totals is
        passed over.
    labels : bool, optional
        Whether the first row and column are labels, if they are numbers such as 0, 5, 10 with a number in the corner.

    Returns
    -------
    pandas.DataFrame
        A square matrix with labels on one side has them on both. One without labels counts from 0.
    """
    table = _MatrixSheet(path, Matcher(()), 2, decimal, sheet)
    widths = Counter(len(row.cells) for row in table.rows if len(row.numbers()) > 1)
    if not widths:
        raise ModelError(f"{path} has no row with two numbers or more.")
    width = max(sorted(widths), key=widths.__getitem__)
    places = [index for index, row in enumerate(table.rows) if len(row.numbers()) > 1]
    first = places[0]
    if first > 1 and table.rows[first - 1].numbers() and len(table.rows[first - 2].cells) > 1:
        first -= 1  # a row under the heading that has a bad cell, which must not pass for the heading
    body, above = table.rows[first : places[-1] + 1], table.rows[:first]
    body += [row for row in table.rows[places[-1] + 1 :] if row.numbers()]
    margin = min(next(index for index, cell in enumerate(row.cells) if cell != "") for row in body)
    header = above[-1] if above and sum(cell != "" for cell in above[-1].cells) > 1 else None
    if header is None and (labels or _is_heading(body, margin, width)):
        header, body = body[0], body[1:]
    body = [row for row in body if header is None or row.cells != header.cells]
    one_over = width - margin == len(body) + 1 and (header is not None or labels is None)
    named = bool(labels) or sum(not row.is_number(margin) for row in body) > len(body) / 2
    named = named or (one_over and header is not None and _follows(header, body, margin))
    columns = range(margin + named, width)
    for row in body:
        if len(row.cells) > width:
            with table.at(row):
                raise ModelError(f"This row has {len(row.cells)} cells, where the others have {width}.")
    if not named and header is None and labels is None and len(columns) == 2 * len(body) and table.separator == ",":
        for row in body:
            table.refuse_split_numbers(row, [margin], None)
    values = [[table.number(row, column, f"Column {column + 1}", uniform=True) for column in columns] for row in body]
    down = [_label(table, row, margin) for row in body] if named else None
    across = None
    if header is not None:
        first = len(header.cells) - len(columns)  # R leaves out the corner cell
        if len(header.cells) > width:
            with table.at(header):
                raise ModelError(f"The column {header.text(width)!r} has no values.")
        if first < 0 or "" in header.cells[first:]:
            with table.at(header):
                raise ModelError(f"The heading needs a label for each of the {len(columns)} columns of numbers.")
        across = [_label(table, header, column) for column in range(first, len(header.cells))]
        across = None if _are_placeholders(across) else across
    down = None if down and across is None and _are_placeholders(down) else down
    if down and _TOTAL.fullmatch(down[-1]):
        down, values = down[:-1], values[:-1]
    if across and _TOTAL.fullmatch(across[-1]):
        across, values = across[:-1], [row[:-1] for row in values]
    if values and len(values) == len(values[0]):
        down, across = down or across, across or down
    for side in (down, across):
        if side and (repeated := [label for label, count in Counter(side).items() if count > 1]):
            raise ModelError(f"{path} has the label {repeated[0]!r} twice.")
    return pd.DataFrame(values, index=down, columns=across)


def _is_heading(body: list[Row], margin: int, width: int) -> bool:
    """Tell whether the first row is labels though it has numbers: it has words too, or is one row too many."""
    first, labelled = body[0], not any(row.is_number(margin) for row in body[1:])
    words = [column for column in range(margin + labelled, width) if not first.is_number(column)]
    if words and (words[0] == margin or first[words[0]] != ""):
        return words[0] == margin or len(body) > width - margin - labelled
    return len(body) == width - margin - labelled + 1 and all(
        first.text(column).isdigit() for column in first.numbers()
    )


def _follows(header: Row, body: list[Row], margin: int) -> bool:
    """Tell whether a first column of numbers is labels: it repeats the heading, or counts the rows."""
    first = [row.text(margin) for row in body]
    return first == [str(cell) for cell in header.cells[-len(body) :]] or _are_placeholders(first)


def _are_placeholders(labels: list[str]) -> bool:
    """Tell whether labels only count, as those that pandas and R write for a matrix that has none."""
    return any(
        labels == [f"{prefix}{number}" for number in range(start, start + len(labels))]
        for prefix, start in (("", 0), ("", 1), ("V", 1), ("X", 1))
    )


def _label(table: Sheet, row: Row, column: int) -> str:
    if isinstance(row[column], date) or row[column] == "":
        with table.at(row):
            raise ModelError(
                f"The label in column {column + 1} is {'missing' if row[column] == '' else 'a date'}. "
                "A spreadsheet turns 5-9 into a date unless the cell is formatted as text."
            )
    return row.text(column).strip()
