import jax
import numpy as np
import pytest
from dense_curves import curved_arrays, proxies, residual_maker
from numpy.testing import assert_allclose
from panels import IDS, as_frame

import jaxpanel as jp


@pytest.mark.parametrize("undersmooth", [1, 5])
def test_a_pooled_interval_adds_the_estimated_and_the_expected_bias(undersmooth):
    (y, x, _), formula = curved_arrays(20, 24), "y ~ s(x1, lengthscale=1)"
    options = IDS | {"standardize": False, "undersmooth": undersmooth}
    fit, plain = (jp.kernel_ridge(formula, as_frame(y, x), **options, cov=cov) for cov in (None, "cluster"))
    maker = np.kron(np.eye(20), residual_maker(proxies([x[:, :, 0]], np.ones(y.shape, bool))))
    gram, ridge = np.exp(-(np.subtract.outer(*[x[:, :, 0].ravel()] * 2) ** 2)), 480 * fit.penalty
    smoother = gram @ np.linalg.solve(maker @ gram + ridge * np.eye(480), maker)
    left, missed = maker - maker @ smoother, (np.eye(480) - 1 / 480) @ (smoother - np.eye(480))
    prior = np.sum((left @ y.ravel()) ** 2) / (left**2).sum() / (ridge * undersmooth)
    allowance = (missed @ smoother @ y.ravel()) ** 2 + prior * np.diagonal(missed @ gram @ missed.T)
    assert_allclose(fit.curve().estimate, plain.curve().estimate, atol=1e-10)
    assert_allclose(fit.curve().std_error ** 2 - plain.curve().std_error ** 2, allowance, rtol=1e-5)
    assert "penalty's bias" in fit._variance.description and "ignore the penalty's bias" in plain.notes[-1]
    wide, narrow = (each.bootstrap(4000).curve().std_error for each in (fit, plain))
    assert_allclose(np.mean(wide**2 - narrow**2), allowance.mean(), rtol=0.15)


def test_a_mean_over_units_comes_from_lightly_penalised_curves():
    with jax.enable_x64(True):
        panel = jp.simulate.sieve_design(jax.random.key(0), 200, 30, heterogeneous=True, serial=False)
    y, x = np.asarray(panel.y), np.asarray(panel.x)
    formula, options = "y ~ s(x1, lengthscale=4) + s(x2, lengthscale=2)", IDS | {"heterogeneous": True}
    fit = jp.kernel_ridge(formula, as_frame(y, x), **options)
    light = jp.kernel_ridge(formula, as_frame(y, x), **options, penalty=fit.mean_penalty)
    average, truth = fit.average_derivative().iloc[0], np.mean(1 / (2 + 2 * np.cosh(x[:, :, 0])))
    assert_allclose(average.estimate, light.derivative("x1").estimate.mean(), rtol=1e-6)
    assert abs(average.estimate - truth) < 2 * average.std_error < truth - fit.derivative("x1").estimate.mean()
    assert f"{average.estimate:.4f}" in str(fit.summary())
    drawn = fit.bootstrap(2).mean_derivative("x1", [0.0])
    assert_allclose(drawn.estimate, light.mean_derivative("x1", [0.0]).estimate)
    with pytest.warns(jp.PanelWarning, match="bias does not average out"):
        jp.kernel_ridge(formula, as_frame(y, x), **options, smoothing_bias=False).average_derivative()


def test_a_mean_slope_that_takes_up_the_curves_shrinkage_warns():
    y, x, _ = curved_arrays(24, 22)
    x[:, :, 1] = x[:, :, 0] + 0.3 * x[:, :, 1]
    options = IDS | {"heterogeneous": True, "standardize": False, "penalty": 0.5}
    with pytest.warns(jp.PanelWarning, match="a slope moves by"):
        jp.kernel_ridge("y ~ s(x1, lengthscale=3) + x2", as_frame(y + 3 * x[:, :, 0], x), **options)


def test_a_units_interval_adds_the_expected_bias_and_a_biased_mean_warns():
    (y, x, _), penalty = curved_arrays(24, 22), 0.05
    options = IDS | {"heterogeneous": True, "standardize": False, "penalty": penalty, "lags": 0}
    maker, centre = residual_maker(proxies([x[:, :, 0]], np.ones(y.shape, bool))), np.eye(22) - 1 / 22
    for lengthscale in (0.3, 3):  # The unit's own kernel matrix, and then low-rank features.
        fit = jp.kernel_ridge(f"y ~ s(x1, lengthscale={lengthscale})", as_frame(y, x), **options)
        gram = np.exp(-((np.subtract.outer(x[0, :, 0], x[0, :, 0]) / lengthscale) ** 2))
        smoother = gram @ np.linalg.solve(maker @ gram + 22 * penalty * np.eye(22), maker)
        left, missed = maker - maker @ smoother, centre @ (smoother - np.eye(22))
        resids = left @ y[0]
        noise = (centre @ smoother) ** 2 @ (resids / np.diagonal(left)) ** 2
        bias = np.diagonal(missed @ gram @ missed.T) * (resids @ resids) / (left**2).sum() / (22 * penalty)
        assert (fit.rank is None) == (lengthscale < 1)
        assert_allclose(fit.curve().std_error[:22], np.sqrt(noise + bias), rtol=1e-6)
    with pytest.warns(jp.PanelWarning, match="bias does not average out"):
        fit.average_derivative()
