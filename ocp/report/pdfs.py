"""Render a report's PDF figures in a second process. Embedding their fonts takes as long as all the rest."""

from __future__ import annotations

import pickle
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from loky import ProcessPoolExecutor, cpu_count
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from ocp.io import figures
from ocp.io.storage import write_atomically
from ocp.studies.workers import shut_down


def _font_files() -> set[str]:
    return {str(font.fname) for font in fontManager.ttflist}


def _render(figure: bytes, style: Any, fonts: set[str]) -> bytes:
    for path in fonts - _font_files():  # the user has added them in the other process
        fontManager.addfont(path)
    with plt.rc_context(style):
        return figures.rendered(pickle.loads(figure), "pdf")


class PdfWriter:
    """A context that takes figures, and has written them all when it ends."""

    def __enter__(self) -> PdfWriter:
        self._jobs: list[tuple[Figure, Path, Future[bytes] | None]] = []
        self._pool = None
        with suppress(Exception):  # a daemon may start no process; `__exit__` then does the work
            if cpu_count() > 1:
                self._pool = ProcessPoolExecutor(1)
                self._pool.submit(figures.literal, "")  # it imports Matplotlib while we solve
        return self

    def add(self, figure: Figure, path: Path) -> None:
        """Close a figure, and start to render it."""
        plt.close(figure)
        future = None
        if self._pool is not None:
            style = {key: plt.rcParams[key] for key in plt.rcParams if not key.startswith("backend")}
            with suppress(Exception):
                future = self._pool.submit(_render, pickle.dumps(figure), style, _font_files())
        self._jobs.append((figure, path, future))

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        try:
            for figure, path, future in self._jobs if error is None else ():
                if future is None or future.exception() is not None:
                    write_atomically(path, figures.rendered(figure, "pdf"))
                else:
                    write_atomically(path, future.result())
        finally:
            if self._pool is not None:
                shut_down(self._pool)
