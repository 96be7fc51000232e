"""Go through the lines of a CSV or TSV file, whatever its encoding and separator, without holding its cells."""

from __future__ import annotations

import codecs
import csv
import io
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from os import PathLike
from typing import Any

from ocp.errors import ModelError

SAMPLE_LINES, SAMPLE_CHARACTERS = 200, 50_000  # that the encoding and the separator are told from
LINES_A_REPORT = 50_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Digits are the same in all of these, so the choice can only decide whether a name is recognised.
_CODE_PAGES = ("cp1252", "cp1253", "cp1250", "cp1251", "mac_roman")

Record = tuple[int, list[Any]]  # the number of a row's last line, and its cells as they are written


class DelimitedText:
    """A text file. Of its possible encodings and `separators`, those win whose first records get the best `score`."""

    def __init__(
        self, path: str | PathLike[str], content: bytes, separators: str, score: Callable[[list[Record]], Any]
    ) -> None:
        self._path, options = path, []
        encodings = self._encodings(content)
        self._content = content if encodings[0].startswith(("utf-16", "utf-32")) else content.rstrip(b"\x00\x1a")
        for self._encoding in encodings:
            sample = list(self._sample())
            declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE) if sample else None
            for self.separator in declared[1] if declared else separators:
                records = list(self._split(sample))[bool(declared) :]
                options.append((score(records), self._encoding, self.separator, bool(declared)))
        _, self._encoding, self.separator, self._is_declared = max(options, key=lambda option: option[0])

    def _encodings(self, content: bytes) -> list[str]:
        head = content[:2000]
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
        if encoding is None and head.count(0) > len(head) / 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
        try:
            found, is_binary = (
                [encoding or "utf-8-sig"],
                "\x00" in content.decode(encoding or "utf-8").rstrip("\x00\x1a"),
            )
        except UnicodeDecodeError:
            found, is_binary = list(_CODE_PAGES), bool(encoding) or b"\x00" in content.rstrip(b"\x00\x1a")
        if is_binary:
            raise ModelError(f"{self._path} is damaged, or is not a CSV, TSV or xlsx file.")
        return found

    def _lines(self, stream: io.BytesIO | None = None) -> Iterable[str]:
        return io.TextIOWrapper(stream or io.BytesIO(self._content), self._encoding, "replace")

    def _sample(self) -> Iterator[str]:
        size = 0
        for number, line in enumerate(islice(self._lines(), SAMPLE_LINES)):
            if (size := size + len(line)) > SAMPLE_CHARACTERS and number > SAMPLE_LINES / 20:
                return
            yield line

    def _split(self, lines: Iterable[str]) -> Iterator[Record]:
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                yield reader.line_num, cells
        except csv.Error as error:
            cause = "a quotation mark before it is never closed" if "field limit" in str(error) else error
            raise ModelError(f"{self._path}, line {reader.line_num}: {cause}.") from None

    def records(self, progress: bool = False) -> Iterator[Record]:
        """Yield every record. After the last, refuse a stray quotation mark that made one of several rows."""
        stream, last, joined = io.BytesIO(self._content), 0, []
        with _progress(f"Reading {self._path}", len(self._content), progress) as report:
            for record in self._split(self._lines(stream)):
                line = record[0]
                if line > last + 1:
                    joined.append((last, line))
                if not line % LINES_A_REPORT:
                    report(stream.tell())
                last = line
                if line > self._is_declared:
                    yield record
        self._refuse_stray_quotes(joined)

    def _refuse_stray_quotes(self, joined: list[tuple[int, int]]) -> None:
        """Read again, strictly, each record that runs from after one line to the end of another."""
        lines, position = iter(self._lines()), 0
        for before, last in joined:
            own = [
                re.sub(r'" +(?=[,;\t|]|\s*$)', '"', line) for line in islice(lines, before - position, last - position)
            ]
            position = last
            try:
                list(csv.reader(own, delimiter=self.separator, skipinitialspace=True, strict=True))
            except csv.Error:
                raise ModelError(f"{self._path}, line {before + 1}: a quotation mark is never closed.") from None


@contextmanager
def _progress(title: str, size: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Give a function that reports the bytes read: to the log, and to a bar on a terminal if that is to be `shown`."""
    if not shown:
        yield lambda done: logging.getLogger("ocp").debug("%s: %.0f%%", title, 100 * done / size)
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(title), total=size)
        yield lambda done: bar.update(task, completed=done)
