"""Open a CSV, TSV or xlsx file as rows of cells, and read the numbers in them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import cache, cached_property
from itertools import islice
from os import PathLike
from typing import Any

from ocp.errors import ModelError, unknown_name
from ocp.io.names import Matcher
from ocp.io.numbers import decimal_mark, looks_numeric, parse_number
from ocp.io.storage import read_bytes
from ocp.readers.delimited import SAMPLE_LINES, DelimitedText, Record
from ocp.readers.workbooks import Uncalculated, read_workbook

MOST_BYTES = 10 * 2**20  # of a file whose rows are all held
HEAD_CELLS = 20_000  # that are held of a larger one

_PLAIN_DIGITS = 20  # a whole number with fewer needs no checks

NumberReader = Callable[[Any, int, str], float]  # of a cell, its line, and what to call it


def is_number(cell: Any) -> bool:
    """Tell whether a cell is meant as a number. Dates count, since spreadsheets make them out of ``1/14``."""
    return looks_numeric(cell) if isinstance(cell, str) else not isinstance(cell, bool)


@dataclass(frozen=True)
class Row:
    """The cells on one line of a file, of `width` fields. Text is stripped; a workbook's cells keep their types."""

    line: int
    cells: list[Any]
    width: int = 0

    def __getitem__(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""

    def text(self, column: int) -> str:
        """Return a cell as text."""
        return str(self[column])

    def is_number(self, column: int) -> bool:
        """Tell whether a cell is meant as a number."""
        return is_number(self[column])

    def numbers(self) -> list[int]:
        """Return the columns that hold numbers."""
        return [column for column in range(len(self.cells)) if self.is_number(column)]


def tidy_cell(cell: Any) -> Any:
    """Strip a cell."""
    return "" if cell is None else cell.strip().strip("\u200b\ufeff\x00\x1a") if isinstance(cell, str) else cell


def _is_comment(first: Any) -> bool:
    """Tell whether a row that starts with this cell is a comment. A spreadsheet's errors, such as #REF!, are not."""
    text = tidy_cell(first) if isinstance(first, str) and "#" in first else ""
    return text.startswith("#") and text != "#" and not text.endswith(("!", "?", "N/A"))


def tidy_row(line: int, fields: list[Any]) -> Row | None:
    """Return a record as a row, unless it is blank or a comment."""
    cells = [tidy_cell(cell) for cell in fields]
    while cells and cells[-1] == "":
        cells.pop()
    return Row(line, cells, len(fields)) if cells and not _is_comment(cells[0]) else None


def _rows(records: Iterable[Record]) -> Iterator[Row]:
    return filter(None, (tidy_row(*record) for record in records))


def _marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that some cells certainly use."""
    texts = {cell for cell in cells if isinstance(cell, str) and not cell.isdecimal()}
    return set(filter(None, map(decimal_mark, texts)))


class Sheet:
    """The rows of a file. Where its form has to be guessed, the guess that shows the most of `names` wins.

    Attributes
    ----------
    rows : list of Row
        All of them; or only the first, if the caller sets its own limit of `most_bytes` and goes through `records`.
    """

    _separators = "\t;,|"

    def __init__(
        self,
        path: str | PathLike[str],
        names: Matcher,
        columns: int,
        decimal: str | None,
        sheet: str | None,
        most_bytes: int | None = None,
        progress: bool = False,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ModelError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
        self.path, self.separator, self._decimal, self._progress = path, "", decimal, progress
        self._is_known = cache(lambda cell: isinstance(cell, str) and bool(names.candidates(cell)))
        self._column_readers: dict[int | None, NumberReader] = {}
        self._word_columns: dict[int, bool] = {}
        content = read_bytes(path, most_bytes or MOST_BYTES)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(f"{path} is an old or password-protected Excel file. Save it as .xlsx or .csv.")
        self._source: DelimitedText | list[Record]
        if content.startswith(b"PK\x03\x04"):
            self._source = self._chosen_sheet(read_workbook(path, content, sheet), sheet)
        else:
            self._source = DelimitedText(path, content, self._separators, lambda head: self._score(head, columns))
            self.separator = self._source.separator
        self.rows, cells = [], 0
        for row in _rows(self.records(quietly=True)):
            self.rows.append(row)
            if most_bytes and (cells := cells + row.width) > HEAD_CELLS and len(self.rows) > SAMPLE_LINES / 20:
                break
        if not self.rows:
            raise ModelError(f"{path} is empty.")

    def records(self, quietly: bool = False) -> Iterator[Record]:
        """Yield each line's number and its cells as they are written, but for empty lines and comments."""
        source = self._source
        for record in source if isinstance(source, list) else source.records(self._progress and not quietly):
            if record[1] and not _is_comment(record[1][0]):
                yield record

    def known(self, row: Row) -> int:
        """Count the cells of a row that are among the expected names."""
        return sum(map(self._is_known, row.cells))

    def _score(self, head: list[Record], columns: int) -> tuple[int, int, int]:
        rows = list(_rows(head))
        usable = [row for row in rows if len(row.cells) >= columns and any(map(is_number, row.cells))]
        mangled = sum(bool(re.search(r"[0-9][;\t|]|[;\t|][0-9]", str(cell))) for row in usable for cell in row.cells)
        split = sum(len(row.cells) > 1 for row in rows) if not usable else 0  # a list of dates has no numbers
        return sum(map(self.known, rows)), len(usable) or split - len(rows), -mangled

    def _chosen_sheet(self, sheets: dict[str, list[Record]], wanted: str | None) -> list[Record]:
        if wanted is not None:
            if wanted not in sheets:
                raise unknown_name(wanted, sheets, "sheet")
            return sheets[wanted]
        heads = {title: list(islice(_rows(records), SAMPLE_LINES)) for title, records in sheets.items()}
        numeric = [title for title, rows in heads.items() if any(row.numbers() for row in rows)]
        likely = [title for title in numeric if any(map(self.known, heads[title]))] or numeric
        if len(likely) > 1:
            raise ModelError(
                f"{self.path} has data on the sheets {', '.join(map(repr, likely))}. Say which sheet to read."
            )
        return sheets[likely[0]] if likely else next(iter(sheets.values()), [])

    @contextmanager
    def at(self, row: Row | int) -> Iterator[None]:
        """Give errors the file, and a row's line."""
        try:
            yield
        except ModelError as error:
            raise ModelError(f"{self.path}, line {row.line if isinstance(row, Row) else row}: {error}") from None

    @cached_property
    def _marks_anywhere(self) -> set[str]:
        return _marks(cell for row in self.rows for cell in row.cells)

    def number_reader(self, alike: Iterable[Any] = (), may_be_thousands: bool = False) -> NumberReader:
        """Return a reader of cells that hold one quantity. The cells that are `alike` settle the decimal mark.

        If nothing does, 1,043 is refused. So is 1.043 if the file uses decimal commas, or if it `may_be_thousands`.
        """
        own = _marks(alike)
        anywhere = own | self._marks_anywhere
        decimal = self._decimal or (min(own) if len(own) == 1 else None)
        doubts_points = "," in anywhere or (not anywhere and (self.separator == ";" or may_be_thousands))

        def read(cell: Any, line: int, what: str) -> float:
            if isinstance(cell, str) and cell.isascii() and cell.isdecimal() and len(cell) < _PLAIN_DIGITS:
                return float(cell)
            with self.at(line):
                return _number(cell, what, decimal, ",." if doubts_points else ",")

        return read

    def number(self, row: Row, column: int, what: str, *, uniform: bool = False) -> float:
        """Read a cell. In a `uniform` column, which holds one quantity, its other cells settle the decimal mark."""
        if (key := column if uniform else None) not in self._column_readers:
            self._column_readers[key] = self.number_reader(other[column] for other in self.rows if uniform)
        return self._column_readers[key](row[column], row.line, what)

    def refuse_split_numbers(self, row: Row, columns: list[int], header: Row | None) -> None:
        """Refuse a row in which an unquoted decimal comma may have cut a number in two."""
        for column in columns if self.separator == "," else ():
            whole, rest = row.text(column), row.text(column + 1)
            if not (re.fullmatch(r"[+-]?[0-9]+", whole) and re.fullmatch(r"[0-9][0-9.]*([eE][+-]?[0-9]+)?%?", rest)):
                continue
            unlabelled = header is None or len(row.cells) > len(header.cells)
            if (
                unlabelled
                or re.match("0[0-9]", rest)
                or (column + 1 not in columns and self._is_text(column + 1, header))
            ):
                with self.at(row):
                    raise ModelError(
                        f"'{whole},{rest}' is ambiguous: one number, or two cells? Use a decimal point, "
                        "quotes or semicolons, and give every column a heading."
                    )

    def _is_text(self, column: int, header: Row | None) -> bool:
        """Tell whether a column is for words, or has hardly any entries."""
        if column not in self._word_columns:
            below = [row for row in self.rows[:SAMPLE_LINES] if header is None or row.line > header.line]
            is_headed = header and re.match("unit|note|source|desc|comment", header.text(column), re.IGNORECASE)
            # Where every row has a field for each heading, an empty cell is no sign that the others slid into it.
            is_regular = header is not None and all(row.width == header.width for row in below)
            counted = [row for row in below if row[column] != "" or not is_regular]
            is_wordy = sum(row.is_number(column) for row in counted) <= len(counted) / 2
            self._word_columns[column] = bool(is_headed) or is_wordy
        return self._word_columns[column]


def _number(cell: Any, what: str, decimal: str | None, doubtful: str) -> float:
    if cell == "":
        raise ModelError(f"{what} has no value.")
    if isinstance(cell, Uncalculated):
        raise ModelError(
            f"{what} has no value, or a formula that was never calculated: cell {cell.cell} holds {cell}. "
            "Open the file in a spreadsheet program and save it, or write the number."
        )
    if isinstance(cell, date | time | timedelta):
        raise ModelError(f"{what} is the date or time {cell}. A spreadsheet turns 1/14 into a date; type =1/14.")
    return parse_number(str(cell), decimal, doubtful) if isinstance(cell, str | bool) else float(cell)
