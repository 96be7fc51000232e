"""Refuse work that would not fit in memory, before any of it is allocated."""

from __future__ import annotations

import math
import sys
from contextlib import suppress
from pathlib import Path

from ocp.canonical.form import Canonical
from ocp.errors import ModelError

BYTES_A_VARIABLE = {
    "simulate": 1e5,
    "solve": 3e5,
}  # peak memory for each state and control, measured on coupled regions

REMEDY = "Merge some groups, or free more memory."
_GIGABYTE = 2**30


def _field(file: str, name: str) -> float:
    """Return an entry, in kB, of one of Linux's status files as bytes; NaN on other systems."""
    with suppress(OSError):
        for line in Path(file).read_text().splitlines():
            if line.startswith(f"{name}:"):
                return 1024.0 * int(line.split()[1])
    return math.nan


def available() -> float:
    """Return the bytes that this process can still allocate, as far as the system tells."""
    limits = [math.inf, _field("/proc/meminfo", "MemAvailable")]
    if sys.platform == "linux":
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(most - _field("/proc/self/status", "VmSize"))
    with suppress(OSError, ValueError):  # a container's own limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - _field("/proc/self/status", "VmRSS"))
    return min(limit for limit in limits if not math.isnan(limit))


def fits(needed: float) -> bool:
    """Tell whether so many bytes are free. Small amounts are not worth asking about."""
    return needed < _GIGABYTE / 16 or needed <= available()


def require(needed: float, what: str, remedy: str) -> None:
    """Refuse unless so many bytes are free."""
    if not fits(needed):
        raise ModelError(
            f"The problem is too large: {what} needs about {needed / _GIGABYTE:.2g} GB of memory, and "
            f"{max(available(), 0) / _GIGABYTE:.2g} GB is free. {remedy}"
        )


def require_room_for(form: Canonical, task: str) -> None:
    """Refuse to "simulate" or "solve" a form whose curves would not fit."""
    what = f"a model of {form.nx:,} states and {form.nu:,} controls"
    require(BYTES_A_VARIABLE[task] * (form.nx + form.nu), what, REMEDY)
