"""Refuse a job that cannot fit in memory before anything is allocated."""

import contextlib
import functools
import os
from pathlib import Path

from jaxpanel._errors import PanelError, counted

_COPIES = 4.0
"""A fit holds about this many copies of its variables at once."""
_LARGE_GRID = 2 * 10**7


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


def check_grid(shape: tuple[int, ...], n_columns: int, n_rows: int) -> None:
    """Refuse a grid of units by periods that is too large, or large and next to empty."""
    n_units, n_periods = shape
    cells = n_units * n_periods
    what = f"A grid of {n_units:,} units by {n_periods:,} periods for {counted(n_columns, 'variable')}"
    sparse = (
        f"Its {n_rows:,} rows fill {n_rows / cells:.2%} of it. Check that the units share their time labels; if those "
        "are timestamps, round them to a period."
    )
    numbers = _COPIES * cells * n_columns
    check_memory(numbers, what, sparse if cells > 4 * n_rows else "Fit fewer units, periods or regressors.")
    if cells > max(_LARGE_GRID, 100 * n_rows):
        raise PanelError(f"{what} would take about {8 * numbers / 1e9:,.1f} GB of memory. {sparse}")
