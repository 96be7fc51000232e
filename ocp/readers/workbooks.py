"""Open an xlsx file as records of cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from typing import Any

from ocp.errors import ModelError
from ocp.readers.delimited import Record

_MOST_UNPACKED_BYTES = 100 * 2**20
_MOST_CELLS = 2_000_000


@dataclass(frozen=True)
class Uncalculated:
    """A workbook's formula that holds no value, because no spreadsheet program has opened the file."""

    cell: str
    formula: str

    def __str__(self) -> str:
        return self.formula


def _cell(stored: Any, written: Any, placeholders: tuple[Any, ...]) -> Any:
    """Return a workbook cell's value, unless it is one of the `placeholders` for a formula's result."""
    empty_text = stored.value is None and stored.data_type == "str"
    if written.data_type == "f" and stored.value in placeholders and not empty_text:
        return Uncalculated(written.coordinate, str(getattr(written.value, "text", written.value)))
    return stored.value


def read_workbook(path: str | PathLike[str], content: bytes, wanted: str | None) -> dict[str, list[Record]]:
    """Return the records of each visible sheet, and of the `wanted` one."""
    import openpyxl

    def numbered(sheet: Any, formulas: Any, placeholders: tuple[Any, ...]) -> Iterator[Record]:
        for item in (sheet, formulas):
            item.reset_dimensions()  # some writers record a wrong size, which would cut rows off
        cells = 0
        for line, (values, written) in enumerate(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), 1):
            if (cells := cells + len(values) + 1) > _MOST_CELLS:
                raise ModelError(f"{path} is too large: the limit is {_MOST_CELLS:,} cells a sheet.")
            yield line, [_cell(*pair, placeholders) for pair in zip(values, written, strict=True)]

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings(action="ignore"):
            if sum(item.file_size for item in archive.infolist()) > _MOST_UNPACKED_BYTES:
                raise ModelError(f"{path} is too large: it unpacks to more than {_MOST_UNPACKED_BYTES // 2**20} MB.")
            book, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False)
            )
            # Programs that cannot calculate ask for it on loading. XlsxWriter then stores 0 as each result.
            settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            placeholders = (None, 0) if re.search(rb'fullCalcOnLoad="(1|true)"', settings) else (None,)
            return {
                sheet.title: list(numbered(sheet, formulas[sheet.title], placeholders))
                for sheet in book.worksheets
                if sheet.sheet_state == "visible" or sheet.title == wanted
            }
    except ModelError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ModelError(f"{path} is damaged, or is not an xlsx workbook ({error}).") from None
