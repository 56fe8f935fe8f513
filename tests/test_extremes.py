"""Whatever picks a value out of an array, when the array is made in the same program and XLA may make it twice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpanel as jp
from jaxpanel.ops._quantiles import panel_quantiles
from jaxpanel.ops._splines import supported_spline

SHARES = (0.0, 0.3, 0.5, 1.0)


def trimmed_scores(values):
    order = values.argsort(0)
    kept = ~np.isin(np.arange(len(values)), [order[:2], order[-2:]])[:, None]
    return np.where(kept, np.exp(values - np.where(kept, values, -np.inf).max(0)), 0)


PICKS = {
    "quantiles": (lambda v: jp.ops.quantiles(v, SHARES), lambda v: np.quantile(v, SHARES, axis=1).T),
    "panel quantiles": (
        lambda v: panel_quantiles(v, jnp.array(SHARES), None, jnp.ones(len(v))),
        lambda v: np.quantile(v, SHARES),
    ),
    "range": (
        lambda v: jnp.stack(supported_spline(v, jnp.ones(v.shape, bool), jnp.zeros(0))[1:]),
        lambda v: np.array([v.min(), v.max()]),
    ),
    "efficiency": (lambda v: jnp.nan_to_num(jp.ops.technical_efficiency(v, trim=0.02)), trimmed_scores),
}


@pytest.mark.parametrize("periods", [2, 5, 22, 31])
@pytest.mark.parametrize("name", PICKS)
def test_values_and_slopes_equal_numpy(x64, name, periods):
    def made(a, b):
        return a * b[:, :1] + b * a[:, 1:2] - b / 7

    ours, dense = PICKS[name]
    both = jax.jit(lambda a, b, change: jax.jvp(lambda a: ours(made(a, b)), (a,), (change,)))
    for a, b, change in np.random.default_rng(0).normal(size=(5, 3, 120, periods)):
        value, slope = both(a, b, change)
        up, down = (dense(made(a + step * change, b)) for step in (1e-8, -1e-8))
        assert_allclose(value, dense(made(a, b)), atol=1e-13)
        assert_allclose(slope, (up - down) / 2e-8, atol=1e-6)
