"""Hide the warnings that CasADi writes to Python's standard streams, in the calling thread alone."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_lock = threading.Lock()
_silent_threads: dict[str, list[int]] = {"stdout": [], "stderr": []}


class _Filter:
    """Stands in for a stream, and drops what the silent threads write."""

    def __init__(self, stream: TextIO, silent: list[int]) -> None:
        self.stream, self._silent = stream, silent

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in self._silent else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def silenced(name: str = "stderr") -> Iterator[None]:
    """Drop this thread's writes to a standard stream.

    `contextlib.redirect_stderr` will not do: threads that leave it out of order restore each other's stand-ins.
    """
    silent = _silent_threads[name]
    with _lock:
        silent.append(threading.get_ident())
        if (stream := getattr(sys, name)) is not None and not isinstance(stream, _Filter):
            setattr(sys, name, _Filter(stream, silent))
    try:
        yield
    finally:
        with _lock:
            silent.remove(threading.get_ident())
            if not silent and isinstance(stream := getattr(sys, name), _Filter):
                setattr(sys, name, stream.stream)
