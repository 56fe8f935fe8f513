"""Every pure function under jit, vmap, scan, forward and reverse derivatives, and lowering for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_curves import curved_arrays
from numpy.testing import assert_allclose
from pure_functions import PURE, Pure, curve

import jaxpanel as jp

pytestmark = pytest.mark.usefixtures("x64")
each_function = pytest.mark.parametrize("name", PURE)


def arrays(name, seed=0):
    """A panel with NaN in its masked cells, where the function takes a mask."""
    y, x, mask = curved_arrays(24, 22, seed=seed, missing=0.04 * PURE[name].masks)
    return (y, x, None) if mask is None else (np.where(mask, y, np.nan), np.where(mask[:, :, None], x, np.nan), mask)


def assert_derivatives(function, *inputs, step=1e-6, rtol=1e-4):
    """Forward and reverse derivatives along a random direction equal a central difference."""
    rng = np.random.default_rng(1)
    change = tuple(rng.normal(size=np.shape(value)) for value in inputs)

    @jax.jit
    def derivatives(*at):
        value, linear = jax.linearize(function, *at)
        return value, linear(*change), jax.linear_transpose(linear, *at)(jnp.ones_like(value))

    _, forward, gradients = derivatives(*inputs)
    up, down = (derivatives(*(a + sign * step * b for a, b in zip(inputs, change, strict=True)))[0] for sign in (1, -1))
    assert np.isfinite(forward).all() and all(np.isfinite(gradient).all() for gradient in gradients)
    assert_allclose(forward, (up - down) / (2 * step), rtol=rtol, atol=1e-7)
    assert_allclose(sum(np.vdot(*pair) for pair in zip(gradients, change, strict=True)), forward.sum(), rtol=1e-6)


def test_every_estimator_is_listed():
    estimators = set(jp.functional.__all__) & set(jp.estimators.__all__) - {"cd_test"}
    assert estimators == {name.split(",")[0] for name in PURE}


@each_function
def test_vmap_inside_scan_equals_plain_calls_which_compile_once(name):
    pure, panels = PURE[name], [arrays(name, seed) for seed in range(2)]
    plain = [pure(*panels[0])]
    programs = pure.function._cache_size()
    plain.append(pure(*panels[1]))
    assert pure.function._cache_size() == programs
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[None], *panels)
    mapped = jax.jit(lambda batch: jax.lax.scan(lambda _, step: (None, jax.vmap(pure)(*step)), None, batch)[1])(stacked)
    assert_allclose(mapped[0], plain, rtol=1e-6, equal_nan=False)


@each_function
def test_derivatives_in_the_data(name):
    y, x, mask = arrays(name)
    assert_derivatives(lambda y, x: PURE[name](y, x, mask), y, x)


@pytest.mark.parametrize("heterogeneous", [False, True])
def test_derivatives_in_the_penalty_and_the_lengthscale(heterogeneous):
    y, x, mask = arrays("kernel_ridge")

    def estimates(logs):
        options = {"heterogeneous": heterogeneous, "smooth": ((0,),), "max_rank": 48}
        fit = jp.functional.kernel_ridge(
            y, x, mask=mask, penalty=jnp.exp(logs[0]), lengthscale=jnp.exp(logs[1]), **options
        )
        if heterogeneous:
            return jnp.concatenate(jp.functional.unit_curves(fit.curves, x, jnp.zeros((1, 2)), mask=mask))[:, 0]
        return jnp.append(curve(fit), fit.tuning.gcv)

    assert_derivatives(estimates, np.array([-5.0, 0.5]), step=1e-4)


def test_derivatives_in_kappa_with_tied_discarded_eigenvalues():
    y, x, _ = curved_arrays(12, 22)  # With fewer units than periods, ten eigenvalues are zero.

    def estimates(log_kappa, y):
        options = {"kappa": jnp.exp(log_kappa), "n_factors": 2}
        return jnp.append(jp.functional.kss(y, x, **options).params, jp.functional.kss_score(y, x, **options))

    assert_derivatives(estimates, np.array(0.5), y)


@pytest.mark.parametrize("function", [jp.functional.cce, jp.functional.scce])
def test_derivatives_with_rank_deficient_proxies(function):
    y, x, _ = curved_arrays(24, 22)
    common = np.column_stack([np.arange(22.0), np.arange(22.0), np.zeros(22)])
    pure = Pure(function, {"trend": True, "common": common})
    assert_derivatives(lambda y, x: pure(y, x - x.mean(0, keepdims=True) * jnp.array([[[1.0, 0]]])), y, x)


@each_function
def test_lowering_for_cuda_needs_no_host_callback(name):
    module = jax.export.export(jax.jit(lambda *panel: PURE[name](*panel)), platforms=["cuda"])(
        *arrays(name)
    ).mlir_module()
    assert not re.search(r"custom_call @\S*(callback|lapack)", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
