"""Refuse work that would not fit in memory, before any of it is allocated."""

from __future__ import annotations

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


def available() -> float:
    """Return the bytes that this process can still allocate: within the free memory, and every limit on it."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    left = [psutil.virtual_memory().available, *(limit - used.rss for limit in cgroup_limits())]
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", used.rss))):
        if hasattr(psutil, name) and (most := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            left.append(most - taken)
    return float(min(left))


def cgroup_limits(memberships: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """Return the memory limits of this process's control group and of those around it, in either version of Linux's."""
    files = []
    with suppress(OSError):  # another system
        for line in memberships.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                folder, file = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
                group = Path(name.lstrip("/"))
                files += [folder / item / file for item in (group, *group.parents)]
    limits = []
    for path in files:
        with suppress(OSError, ValueError):  # it is outside a container's view, or it says "max"
            limits.append(int(path.read_text()))
    return limits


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
