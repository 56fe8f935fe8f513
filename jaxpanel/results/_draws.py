"""Drive the bootstrap engine from the host: batches of draws, and a progress bar on long runs."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpanel.data._compile import SMALL, compiled
from jaxpanel.data._device import Placement, double_precision, to_host
from jaxpanel.inference._resampling import BATCH, Draw, Sample, Statistic, run_draws
from jaxpanel.ops._blocks import block_size

_CELLS_PER_CALL = 10**8
"""About half a second of work, after which the progress bar moves and Ctrl-C is heard."""

_MOST_WORKERS = 2


class Resampling(NamedTuple):
    """How a fit is bootstrapped."""

    schemes: Mapping[str, Statistic | str]
    """For each of the three schemes its statistic, or the reason why it is not valid for this fit."""
    tuning: Any = None
    """A pytree of arrays that every draw shares."""
    width: int | None = None
    """The numbers in the largest array of a draw by counts. None runs those draws one at a time."""
    held_fixed: str = ""
    """The tuning that draws do not choose again, in words."""
    n_features: int = 0
    """The features that a refit makes for each cell, beyond the regressors."""
    overlap: bool = False
    """Whether batches of draws by counts may run side by side on a CPU, so that their serial steps leave no core idle.
    Those that call LAPACK must not: see `ops._lapack`."""


def seed_key(seed: int) -> np.ndarray:
    """The raw threefry key that `jax.random.PRNGKey(seed)` gives, whatever JAX's settings."""
    return np.array([seed >> 32 & 0xFFFFFFFF, seed & 0xFFFFFFFF], np.uint32)


@contextmanager
def _mapping(workers: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """`map`, on threads if there are several. An interruption cancels the calls that have not begun."""
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map if workers > 1 else map
    finally:
        pool.shutdown(cancel_futures=True)


def make_draws(
    plan: Resampling,
    sample: Sample,
    resids: Float[np.ndarray, "N T"],
    *,
    scheme: str,
    draws: int,
    seed: int,
    length: int,
    size: int | None,
    progress: bool | None,
    placement: Placement,
    errors: bool = False,
) -> tuple[Draw, Draw]:
    """The statistic on the sample itself, and on each draw. Each device holds the sample and makes its own draws."""
    from tqdm import tqdm

    statistic = plan.schemes[scheme]
    assert isinstance(statistic, Statistic)
    width = plan.width
    if scheme != "units" or statistic.by_counts is None:
        width = (4 * sample.x.size + plan.n_features * sample.y.size) if sample.mask is None else None
    if size is None:
        size = 1 if width is None else block_size(128, 8 * width)
    size, devices = min(size, BATCH), placement.n_devices
    cells = sample.y.size * (1 + plan.n_features // 4)
    quick = draws * cells < 10 * SMALL
    overlap = plan.overlap and scheme == "units" and not quick and devices == 1 and jax.default_backend() == "cpu"
    workers = min(_MOST_WORKERS, os.cpu_count() or 1) if overlap else 1
    step = min(BATCH, max(4 * size, _CELLS_PER_CALL // cells // size * size), -(-(draws + 1) // (devices * workers)))
    make, compiling = compiled(run_draws, quick=quick, draws=True), threading.Lock()
    options = {"statistic": statistic, "scheme": scheme, "length": length, "size": size, "errors": errors}
    with double_precision():
        key, *arrays = placement.put((seed_key(seed), sample, plan.tuning, resids if scheme == "wild" else None))

    def batch(first: int) -> Draw:
        firsts = first + step * np.arange(devices)
        counts = np.clip(draws - firsts, 0, step)
        with double_precision():
            with compiling:  # The call returns once the work is queued.
                pending = make(key, *placement.put((firsts, counts), spread=True), *arrays, **options)
            made = (np.arange(BATCH) < counts[:, None]).ravel()
            return jax.tree.map(lambda leaf: leaf[made], to_host(pending))

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = interactive if progress is None else progress
    parts: list[Draw] = []
    with (
        _mapping(workers) as each,
        tqdm(total=draws, unit="draw", disable=not shown, delay=0 if progress else 3, leave=False) as bar,
    ):
        for part in each(batch, range(-1, draws, step * devices)):
            bar.update(len(part.params) - (not parts))
            parts.append(part)
    every = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return jax.tree.map(lambda leaf: leaf[0], every), jax.tree.map(lambda leaf: leaf[1:], every)
