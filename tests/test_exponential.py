"""The exponential behind the Gaussian and Matern kernels agrees with NumPy's."""

import jax
import numpy as np

from jaxpanel.ops._exponential import decay


def test_values_and_derivatives_are_within_rounding_of_numpy():
    x = np.concatenate([[0.0], np.geomspace(1e-20, 700, 2000), np.random.default_rng(0).uniform(0, 40, 20_000)])
    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(decay)))(x)
    np.testing.assert_allclose(values, np.exp(-x), rtol=3 * np.finfo(float).eps)
    np.testing.assert_array_equal(slopes, -np.asarray(values))


def test_far_points_give_zero_and_nan_stays():
    with jax.enable_x64(True):
        values = jax.jit(decay)(np.array([701.0, 1e6, 1e300, np.inf, np.nan]))
    np.testing.assert_array_equal(values, [0, 0, 0, 0, np.nan])
