"""What dynamic CCE adds (Chudik and Pesaran 2015): lags of the averages, and the half-panel jackknife."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxpanel._errors import PanelError, check_count
from jaxpanel.functional._linear import LinearFit, Status, solve
from jaxpanel.functional._proxies import proxy_space
from jaxpanel.inference._covariance import cluster_sums, mean_and_covariance
from jaxpanel.ops._averages import Averages
from jaxpanel.ops._kernel import Mask, Time
from jaxpanel.ops._moments import Moments, Projected, project
from jaxpanel.ops._solve import matvec


def lags_of_each(average_lags: object, n_averages: int, n_periods: int) -> tuple[int, ...]:
    """The number of lags of each average. `"auto"` is Chudik and Pesaran's rule, floor(T^(1/3))."""
    if isinstance(average_lags, str):
        if average_lags != "auto":
            raise PanelError(f"average_lags must be a whole number, a list of them or 'auto', not {average_lags!r}.")
        average_lags = int(n_periods ** (1 / 3) + 1e-9)
    given = average_lags if isinstance(average_lags, list | tuple) else [average_lags] * n_averages
    if len(given) != n_averages:
        raise PanelError(
            f"average_lags lists {len(given)} numbers and there are {n_averages} averages: the outcome's, then each "
            "regressor's."
        )
    lags = tuple(check_count("average_lags", count) for count in given)
    if max(lags) >= n_periods:
        raise PanelError(f"{max(lags)} lags of the averages use up all {n_periods} periods. Lower average_lags.")
    return lags


def lags_in_halves(average_lags: object, n_averages: int, n_periods: int) -> tuple[int, ...]:
    """The same for the jackknife's halves. Each applies the rule to its own length, as a fit of its own would."""
    return lags_of_each(average_lags, n_averages, max(n_periods // 2, 2) if average_lags == "auto" else n_periods)


def lagged_averages(averages: Averages, lags: tuple[int, ...], lost: int, time: Time) -> Averages:
    """The averages and their lags from period `lost` on; present where the `lost` periods before are, with no gap."""
    if not lost:
        return averages
    n_periods = averages.present.shape[0]
    columns, steps = np.array([(column, step) for column, last in enumerate(lags) for step in range(last + 1)]).T
    rows = jnp.arange(lost, n_periods, dtype=jnp.int32)[:, None] - jnp.arange(lost + 1, dtype=jnp.int32)[None]
    present = averages.present[rows].all(1)
    if time is not None:
        present &= time[lost:] - time[:-lost] == lost
    return Averages(averages.values[rows[:, steps], columns[None]], present, averages.size[columns])


def half_moments(
    y: Float[Array, "N T"], x: Float[Array, "N T d"], mask: Mask, averages: Averages, observed: Float[Array, "T q"]
) -> list[Moments]:
    """The cross products of each half of each unit's periods, with an intercept and loadings of its own.

    The second half has the odd period.
    """
    if mask is None:
        middle, halves = y.shape[1] // 2, []
        for part in (slice(None, middle), slice(middle, None)):
            own = Averages(averages.values[part], averages.present[part], averages.size)
            halves.append(project(y[:, part], x[:, part], proxy_space(own, observed[part])).moments)
        return halves
    space, so_far = proxy_space(averages, observed), jnp.cumsum(mask, axis=1, dtype=jnp.int32)
    early = so_far <= so_far[:, -1:] // 2
    both = lax.map(lambda first: project(y, x, space, mask & (early == first)).moments, jnp.array([True, False]))
    return [jax.tree.map(lambda leaf, k=k: leaf[k], both) for k in range(2)]


def jackknife(
    fit: LinearFit, whole: Projected, halves: list[Moments], weights: Float[Array, "N"], *, method: str, cov: str
) -> LinearFit:
    """Twice the fit less the mean of its halves' fits, with the covariance of that combination across units."""
    moments = jax.tree.map(lambda *leaves: jnp.stack(leaves), whole.moments, *halves)
    parts = jax.vmap(lambda part: solve(part, weights, method=method, cov="cluster"))(moments)
    shares = jnp.array([2, -0.5, -0.5], weights.dtype)
    own, identified = jnp.tensordot(shares, parts.unit_params, 1), parts.identified.all(0)
    if method == "mean_group":
        params, variance = mean_and_covariance(own, jnp.where(identified, weights, 0))
        slopes = own
    else:
        params, centres = shares @ parts.params, parts.params
        if cov == "pesaran":  # The halves may be too short for a mean group of their own, so they move with the whole.
            mean = mean_and_covariance(parts.unit_params[0], jnp.where(parts.identified[0], weights, 0))[0]
            centres = centres + (mean - centres[0])[None]
        scores = moments.gram[:, :, 1:, 0] - matvec(moments.gram[:, :, 1:, 1:], centres[:, None])
        count = jnp.where(whole.moments.dof > 0, weights, 0).sum()
        variance = cluster_sums(jnp.tensordot(shares, scores @ parts.bread, 1), weights) * count / (count - 1)
        slopes = params[None]
    return fit._replace(
        params=params,
        cov=variance,
        resids=whole.series[:, 0] - (whole.series[:, 1:] * slopes[:, :, None]).sum(1),
        unit_params=jnp.where(identified[:, None], own, jnp.nan),
        status=Status(parts.status.varies.all(0), parts.status.kept.all(0), parts.status.signal.min(0)),
    )
