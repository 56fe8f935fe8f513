"""Refuse a job that cannot fit in memory before anything is allocated."""

import contextlib
import functools
import os
from pathlib import Path

from jaxpanel._errors import PanelError


@functools.cache
def memory_limit() -> float:
    """The machine's memory in bytes, or its container's if that is less. Infinite where unknown."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def check_memory(numbers: float, what: str, advice: str) -> None:
    """Raise if that many float64 numbers exceed the memory."""
    if 8 * numbers > memory_limit():
        raise PanelError(
            f"{what} needs about {8 * numbers / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:,.1f} GB. {advice}"
        )
