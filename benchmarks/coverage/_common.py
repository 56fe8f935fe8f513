"""What the coverage studies share: the table's layout, and intervals from a covariance or from draws."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import special

from benchmarks.panels import as_frame
from jaxpanel import PanelWarning
from jaxpanel.inference._resampling import Sample, Statistic, draw_function
from jaxpanel.ops._blocks import map_indices
from jaxpanel.simulate import Simulated, replicate

HEADER = ("design", "N x T", "default", "paper's", "bootstrap")
DRAWS = 199


def sample_counts(quick: bool) -> tuple[int, int]:
    """The simulated samples behind an analytic interval's coverage, and behind a bootstrap's."""
    return (40, 10) if quick else (500, 200)


def covers(errors: Float[Array, "*shape"], std_errors: Float[Array, "*shape"], df: float = np.inf) -> Array:
    """The share of 95% t intervals that hold the truth."""
    critical = special.ndtri(0.975) if np.isinf(df) else special.stdtrit(df, 0.975)
    return (jnp.abs(errors) <= critical * std_errors).mean()


def draws_cover(draws: Float[Array, "B *shape"], truth: Float[Array, "*shape"]) -> Array:
    """The share of 95% percentile intervals that hold the truth."""
    lower, upper = jnp.nanquantile(draws, jnp.array([0.025, 0.975]), axis=0)
    return ((lower <= truth) & (truth <= upper)).mean()


def draws_of(
    key: Array, statistic: Statistic, sample: Sample, tuning: Any = None, *, scheme: str = "units", length: int = 1
) -> Any:
    """The draws that a result's `bootstrap` would make, inside a trace."""
    draw = draw_function(jax.random.fold_in(key, 2**20), sample, tuning, None, statistic, scheme, length)
    return map_indices(draw, DRAWS, size=8)


def coverage(experiment: Callable[[Array], Any], samples: int, *, batch_size: int = 1) -> list[str]:
    """The mean over simulated samples of each share that `experiment(key)` returns, formatted."""
    shares = replicate(jax.random.key(0), experiment, samples=samples, batch_size=batch_size)
    return [f"{np.mean(share):.3f}" for share in jax.tree.leaves(shares)]


def holds(intervals: pd.DataFrame, truth: Any) -> np.ndarray:
    """Whether each row's `lower` and `upper` hold the truth."""
    return (intervals["lower"].to_numpy() <= np.ravel(truth)) & (np.ravel(truth) <= intervals["upper"].to_numpy())


def through_front_end(
    design: Callable[[Array], Simulated],
    experiment: Callable[[pd.DataFrame, Simulated, int], Sequence[Any]],
    samples: int,
) -> list[str]:
    """The mean of each share that `experiment(frame, panel, number)` returns, and last how often it warned.

    A share that is None does not count, so that an experiment can bootstrap only its first samples.
    """
    rows = []
    for number, key in enumerate(jax.random.split(jax.random.key(0), samples)):
        panel = jax.device_get(design(key))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PanelWarning)
            shares = experiment(as_frame(panel.y, panel.x), panel, number)
        rows.append([*(np.nan if share is None else np.mean(share) for share in shares), bool(caught)])
    cells = ["" if np.isnan(mean) else f"{mean:.3f}" for mean in pd.DataFrame(rows, dtype=float).mean()]
    print(*cells, sep=" | ", file=sys.stderr)
    return cells
