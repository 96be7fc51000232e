"""Pick the cells of one series out of a table, in one pass and without holding the rest."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NoReturn

from ocp.errors import ModelError, unknown_name, warn
from ocp.io.names import Matcher
from ocp.readers import headings
from ocp.readers.dates import not_a_date
from ocp.readers.layout import LINE_LIST, Layout, column_of, listed
from ocp.readers.months import month_number
from ocp.readers.shapes import is_date
from ocp.readers.sheets import Row, Sheet, is_number, tidy_cell, tidy_row
from ocp.readers.values import is_footnote

MOST_EVIDENCE = 5000  # distinct values of a column that its decimal mark is told from
MOST_CLOSING_ROWS = 100  # that have no time, such as footnotes


@dataclass(eq=False)
class Cells:
    """The cells of one series, in the file's order.

    Attributes
    ----------
    labels, label_lines : list
        Each distinct time in the whole column, and the line that first has it.
    lines, codes, values : list
        For each chosen row: its line, the position of its time in `labels`, and its value.
    evidence : set
        Values from the whole column.
    explain_repeat : callable
        Makes the error that lists the choices, given the lines of rows that share a time, if anything tells them apart.
    """

    time_heading: str
    value_heading: str
    labels: list[Any] = field(default_factory=list)
    label_lines: list[int] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    codes: list[int] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    evidence: set[Any] = field(default_factory=set)
    explain_repeat: Callable[[Collection[int]], ModelError | None] = lambda lines: None


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".*")


def _is_same(cell: Any, wanted: Any) -> bool:
    first, second = (_folded(str(tidy_cell(item))) for item in (cell, wanted))
    return first == second or (first.isdecimal() and second.isdecimal() and int(first) == int(second))


class _Filter:
    """Tells which rows `where` picks. It judges each distinct set of cells once."""

    def __init__(self, table: Sheet, header: Row | None, where: Mapping[str, Any]) -> None:
        self._where, self.columns = where, [column_of(table, header, name) for name in where]
        self._judged: dict[tuple[Any, ...], bool] = {}

    def __call__(self, cells: Sequence[Any]) -> bool:
        key = tuple(map(cells.__getitem__, self.columns))
        if (picked := self._judged.get(key)) is None:
            picked = self._judged[key] = all(map(_is_same, key, self._where.values()))
        return picked

    def sometimes_blank(self) -> str | None:
        """Return a heading under which some row has nothing, unless that is what is wanted."""
        for place, (name, wanted) in enumerate(self._where.items()):
            if tidy_cell(wanted) != "" and any(tidy_cell(key[place]) == "" for key in self._judged):
                return name
        return None

    def require_any(self) -> None:
        """Name the first value that no row has, with the choices."""
        seen = list(self._judged)
        for place, (name, wanted) in enumerate(self._where.items()):
            options = list(dict.fromkeys(str(tidy_cell(key[place])) for key in seen))
            if not (seen := [key for key in seen if _is_same(key[place], wanted)]):
                raise unknown_name(str(wanted), options, f"value under {name!r}:")


def _several_series(table: Sheet, header: Row, rows: list[Row], columns: Sequence[int]) -> ModelError | None:
    """Make the error that lists the choices, if some of `columns` tell the `rows` apart."""
    choices = []
    for column in columns:
        if len(options := list(dict.fromkeys(row.text(column) for row in rows))) > 1:
            choices.append((not any(row.is_number(column) for row in rows), header.text(column), options))
    if not (choices := [choice for choice in choices if choice[0]] or choices):
        return None
    shown = "; ".join(f"{name!r} is {listed([repr(item) for item in options])}" for _, name, options in choices[:4])
    example = {choices[0][1]: next(filter(None, choices[0][2]))}
    return ModelError(f"{table.path} has several series. Pick one with where=, such as {example}: {shown}.")


def cells_across(table: Sheet, header: Row, dated: list[int], label: str | None, where: Mapping[str, Any]) -> Cells:
    """Return one row of a table whose headings are dates. `label` is any text in it."""
    picks, others = _Filter(table, header, where), sorted(set(range(len(header.cells))) - set(dated))
    body = []
    for line, cells in table.records():
        if line > header.line and picks(cells + [""] * (len(header.cells) - len(cells))):
            row = tidy_row(line, cells)
            body += [row] if row and len(row.cells) > 1 and row.cells != header.cells else []
    picks.require_any()
    if label is not None:
        text = Matcher(dict.fromkeys(row.text(index) for row in body for index in others))(label, "row")
        body = [row for row in body if any(row.text(index) == text for index in others)]
    if len(body) != 1:
        alike = ModelError(f"{table.path} has {'several rows that nothing tells apart' if body else 'no such row'}.")
        raise _several_series(table, header, body, others) or alike
    if totals := [header.text(index) for index in others if headings.TOTAL.fullmatch(headings.words(header[index]))]:
        warn(f"{table.path}: the column {totals[0]!r} is a total, and is passed over.")
    count, values = len(dated), [body[0][index] for index in dated]
    heading = " ".join(header.text(index) for index in others if headings.unit_of(header.text(index)))
    labels, lines = [header[index] for index in dated], [body[0].line] * count
    return Cells(heading, label or "", labels, [header.line] * count, lines, list(range(count)), values, set(values))


def _label(key: Any, units: tuple[str, ...]) -> Any:
    """Return a row's time as one cell, if it has a time. The `key` is its cell, or those of a year and its parts."""
    if not units:
        cell = tidy_cell(key)
        return cell if is_date(cell) or is_number(cell) else None
    year, *parts = (re.sub(r"\.0$", "", str(tidy_cell(cell))) for cell in key)
    if not re.fullmatch(r"\d{4}", year):
        return None
    if units[1] == "month" and (month := month_number(parts[0])):
        parts[0] = str(month)
    numbers = [re.fullmatch(r"(?:[a-z]+\.? ?)?(\d\d?)", part, re.IGNORECASE) for part in parts]
    if not all(numbers):
        return None if any(parts) else year
    if len(units) == 3:
        return "-".join([year, *(number[1] for number in numbers if number)])
    number = int(numbers[0][1]) if numbers[0] else 0
    return {"week": f"{year} week {number}", "month": f"{year} M{number}", "quarter": f"{year} Q{number}"}.get(
        units[1], f"{year}-{number:02}"
    )


def cells_down(table: Sheet, layout: Layout, where: Mapping[str, Any]) -> Cells:
    """Return the chosen rows of a table that has a row for each time, or for each case."""
    header, picks = layout.header, _Filter(table, layout.header, where)
    found = Cells(layout.heading(layout.when), layout.heading([layout.value]))
    timeless, time_of = _Timeless(table, layout), itemgetter(*layout.when)
    value = layout.when[0] if layout.value is None else layout.value
    needed, width = max(*layout.when, value, *picks.columns) + 1, header and header.width
    codes: dict[Any, int] = {}
    is_ragged = header is None
    for line, cells in table.records():
        if line < layout.first.line:
            continue
        padded = cells if len(cells) >= needed else cells + [""] * (needed - len(cells))
        if (code := codes.get(key := time_of(padded))) is None:
            label = _label(key, layout.units)
            code = codes[key] = -1 if label is None else len(found.labels)
            if label is not None:
                found.labels.append(label)
                found.label_lines.append(line)
        if code < 0:
            timeless.add(line, cells, len(cells) < needed or picks(padded))
            continue
        if timeless.closing:
            timeless.refuse(found.labels)
        is_ragged |= len(cells) != width
        if len(found.evidence) < MOST_EVIDENCE:
            found.evidence.add(padded[value])
        if not where or picks(padded):
            found.lines.append(line)
            found.codes.append(code)
            found.values.append(padded[value])
    timeless.finish(found.labels)
    if not found.labels:
        raise ModelError(f"{table.path} has no rows with a time.")
    picks.require_any()
    if len(found.lines) == 1 and (blank := picks.sometimes_blank()):
        warn(
            f"{table.path}: only line {found.lines[0]} is picked, and others have nothing under {blank!r}. If its "
            "cells are merged, fill them in."
        )
    # Where every row has a field for each heading, no comma can have cut a number in two.
    if layout.value is not None and (is_ragged or (not layout.heading([value + 1]) and (width or 0) > value + 1)):
        _refuse_split_numbers(table, layout, value, set(found.lines))
    found.explain_repeat = lambda lines: _explain_repeat(table, layout, set(lines))
    return found


def _rows_at(table: Sheet, lines: Collection[int]) -> Iterator[Row]:
    return filter(None, (tidy_row(line, cells) for line, cells in table.records() if line in lines))


def _refuse_split_numbers(table: Sheet, layout: Layout, value: int, lines: Collection[int]) -> None:
    columns = sorted({*layout.when, value})
    header = layout.header or Row(0, layout.first.cells[: max(columns) + 1])
    for row in _rows_at(table, lines) if table.separator == "," else ():
        table.refuse_split_numbers(row, columns, header)


def _explain_repeat(table: Sheet, layout: Layout, lines: Collection[int]) -> ModelError | None:
    if layout.header is None:
        return None
    header, rows = layout.header, list(_rows_at(table, lines))
    others = [
        index
        for index in range(max(len(row.cells) for row in [header, *rows]))
        if index not in (*layout.when, layout.value)
    ]
    years = [cell for cell in map(str, header.cells) if headings.unit_of(cell) == "year" and not layout.units]
    if years and headings.unit_of(time := layout.heading(layout.when)) in ("week", "month"):
        return ModelError(f"{table.path} covers several years. Give time={(years[0], time)!r}.")
    error = _several_series(table, header, rows, others)
    is_personal = any(headings.PERSONAL.fullmatch(headings.words(cell)) for cell in header.cells)
    return ModelError(f"{error} {LINE_LIST}") if error and is_personal else error


class _Timeless:
    """The rows that have no time. Totals, closing footnotes and cases without a date are left out; the rest refused.

    Attributes
    ----------
    closing : list of Row
        Those that are in order only if no data follow them.
    """

    def __init__(self, table: Sheet, layout: Layout) -> None:
        self._table, self._layout = table, layout
        self._totals: list[int] = []
        self._undated = 0
        self.closing: list[Row] = []

    def add(self, line: int, cells: list[Any], is_picked: bool) -> None:
        """Take a row."""
        row, layout = tidy_row(line, cells), self._layout
        if row is None or (layout.header and row.cells == layout.header.cells):
            return
        if layout.value is None and all(headings.MISSING.fullmatch(row.text(index)) for index in layout.when):
            self._undated += is_picked and not (len(row.cells) == 1 and is_footnote(row))
        elif any(isinstance(cell, str) and headings.TOTAL.fullmatch(headings.words(cell)) for cell in row.cells):
            self._totals.append(line)
        elif is_picked:
            self.closing.append(row)
            if len(self.closing) > MOST_CLOSING_ROWS:
                self.refuse([])

    def refuse(self, labels: list[Any]) -> NoReturn:
        """Refuse the first of the `closing` rows."""
        row = self.closing[0]
        time = " ".join(row.text(index) for index in self._layout.when).strip()
        with self._table.at(row):
            if not time:
                raise ModelError("The time has no value.")
            is_dated = not labels or is_date(labels[0])
            raise ModelError(not_a_date(time) if is_dated else f"{time!r} is not a number.")

    def finish(self, labels: list[Any]) -> None:
        """Judge the rows after the last data, and warn of those that are left out."""
        while self.closing and is_footnote(self.closing[-1]):
            self.closing.pop()
        if self.closing and not any(self.closing[-1].text(index) for index in self._layout.when):
            self._totals.append(self.closing.pop().line)
        if self.closing:
            self.refuse(labels)
        if self._totals:
            warn(f"{self._table.path}, line {listed(list(map(str, self._totals)))}: a total, which is passed over.")
        if self._undated:
            warn(f"{self._table.path}: some rows have no date, and are not counted: {self._undated} in all.")
