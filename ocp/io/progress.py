"""Show the latest step of a long computation on a terminal."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

QUIET_SECONDS = 2.0


@contextmanager
def live_progress(wanted: bool = True) -> Iterator[None]:
    """Once the block has run for `QUIET_SECONDS`, keep a line on standard error up to date from the ``ocp`` log."""
    console = Console(stderr=True)
    if not (wanted and console.is_terminal):
        yield
        return
    status, log = console.status("Working"), logging.getLogger("ocp")

    class Latest(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            status.update(Text(record.getMessage().strip()))

    handler, level, timer = Latest(), log.level, threading.Timer(QUIET_SECONDS, status.start)
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        status.stop()
        log.setLevel(level)
        log.removeHandler(handler)
