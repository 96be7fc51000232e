"""What a command prints and writes, and how it ends."""

from __future__ import annotations

import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import rich.box
import rich.table
import typer
from rich.console import Console
from rich.text import Text

from ocp.errors import Error, ModelError, SolveError
from ocp.io.storage import write_atomically
from ocp.io.tables import Table, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _plain(value: Any) -> Any:
    """Convert to what strict JSON holds: no NumPy types, and null for NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Output:
    """Collects a command's tables, data and files. Set `failed` to exit with 1."""

    def __init__(self, as_json: bool, folder: Path | None) -> None:
        self.data: Any = {}
        self.failed = False
        self.written: list[Path] = []
        self._as_json, self._folder = as_json, folder
        self._console = Console(file=sys.stdout, highlight=False, width=None if sys.stdout.isatty() else 160)

    def text(self, text: str) -> None:
        """Print text as it is."""
        if not self._as_json:
            self._console.print(Text(text), soft_wrap=True)

    def table(self, table: Table) -> None:
        """Print a table."""
        if self._as_json:
            return
        self._console.print(Text(table.title, style="bold"))
        if table.rows:
            columns = (rich.table.Column(Text(heading), overflow="fold") for heading in table.header)
            grid = rich.table.Table(*columns, box=rich.box.SIMPLE_HEAD, show_edge=False)
            for row in table.cells():
                grid.add_row(*(Text(cell, style="bold red" if cell in ("FAIL", "WRONG") else "") for cell in row))
            self._console.print(grid)
        for note in table.notes:
            self.text(note)
        self._console.print()

    def file(self, name: str, write: Callable[[Path], Any]) -> None:
        """Write a file, if a folder was asked for."""
        if self._folder is not None:
            write(self._folder / name)
            self.written.append(self._folder / name)

    def csv(self, name: str, columns: Callable[[], Any]) -> None:
        """Write a CSV file."""
        self.file(name, lambda path: write_csv(path, columns()))

    def latex(self, name: str, text: Callable[[], str]) -> None:
        """Write a text file."""
        self.file(name, lambda path: write_atomically(path, text().encode()))

    def figure(self, name: str, draw: Callable[[], Figure]) -> None:
        """Draw and write a figure."""
        if self._folder is not None:
            from ocp.io.figures import save

            self.file(name, lambda path: save(draw(), path))


@contextmanager
def command(as_json: bool, folder: Path | None = None) -> Iterator[Output]:
    """Run a command's body: exit with 1 if a solve or check fails, and with 2 on bad input."""
    output = Output(as_json, folder)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # an old Windows console has no Greek
    try:
        if folder is not None and folder.exists() and not folder.is_dir():
            raise ModelError(f"--out needs a folder, but {folder} is a file.")
        # Whatever the user's file prints must not end up in the JSON.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
            yield output
    except Error as error:
        typer.echo(f"Error: {error}", err=True)
        if as_json:
            typer.echo(json.dumps({"error": str(error)}))
        raise typer.Exit(1 if isinstance(error, SolveError) else 2) from None
    if as_json:
        typer.echo(json.dumps(_plain(output.data), indent=2, allow_nan=False))
    elif output.written:
        output.text(f"Wrote {', '.join(map(str, output.written))}")
    if output.failed:
        raise typer.Exit(1)
