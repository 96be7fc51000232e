"""Keep BLAS to one thread while small matrices are worked on.

SciPy's L-BFGS-B wakes the pool for factors of twenty rows, and the woken threads then spin for longer than a small
solve takes. That doubles the processor time, and the wall time too when the other cores are in use.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController

_owner = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    import_module("scipy.linalg")  # which has a BLAS of its own, and the controller sees only what is loaded
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Set the limit for the whole process, unless another solve has: only the thread that set it can lift it."""
    with ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
