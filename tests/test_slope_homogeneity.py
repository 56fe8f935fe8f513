import jax
import numpy as np
import pytest
from panels import CIGAR, IDS, STATES, as_frame, factor_arrays
from scipy import stats

import jaxpanel as jp
from jaxpanel import functional, ops


def adjusted_delta(y, x, mask, proxies):
    """Pesaran and Yamagata's statistic, one unit at a time."""
    units, k = [], x.shape[2]
    for series, seen in zip(np.dstack([y, x]), mask, strict=True):
        h = np.column_stack([np.ones(seen.sum()), proxies[seen]])
        left = series[seen] - h @ np.linalg.lstsq(h, series[seen])[0]
        units.append((left[:, 0], left[:, 1:], seen.sum() - h.shape[1]))

    def pooled(scales):
        rows = [(u[0] / s, u[1] / s) for u, s in zip(units, scales, strict=True)]
        return np.linalg.lstsq(np.vstack([r[1] for r in rows]), np.concatenate([r[0] for r in rows]))[0]

    within = pooled(np.ones(len(units)))
    sigmas = [np.sqrt(((a - b @ within) ** 2).sum() / dof) for a, b, dof in units]
    centre, total = pooled(sigmas), 0
    for (a, b, dof), sigma in zip(units, sigmas, strict=True):
        distance = ((b @ (np.linalg.lstsq(b, a)[0] - centre)) ** 2).sum() / sigma**2
        total += (distance - k) / np.sqrt(2 * k * (dof - k) / (dof + 2))
    return total / np.sqrt(len(units))


@pytest.mark.parametrize(("name", "missing"), [("fixed_effects", 0), ("mean_group", 0), ("cce", 0), ("cce", 0.1)])
def test_statistic_equals_the_papers_formula(name, missing):
    y, x, mask = factor_arrays(missing=missing)
    test = getattr(jp, name)("y ~ x1 + x2", as_frame(y, x, mask), **IDS).slope_homogeneity_test()
    mask = np.ones(y.shape, bool) if mask is None else mask
    averages = (np.dstack([y, x]) * mask[:, :, None]).sum(0) / mask.sum(0)[:, None]
    expected = adjusted_delta(y, x, mask, averages[:, : 3 * (name == "cce")])
    assert test.statistic == pytest.approx(expected, rel=1e-9)
    assert test.pvalue == pytest.approx(stats.norm.sf(expected), rel=1e-6)


def test_level_and_power_after_cce(x64):
    def pvalues(key):
        y, x, *_ = jp.simulate.scce_design(key, 46, 30, experiment="E2", loading_mean=1.0)
        spread = 0.2 * jax.random.normal(jax.random.fold_in(key, 9), (46, 1))

        def pvalue(outcome):
            averages = ops.cross_section_averages(outcome, x).values
            return functional.slope_homogeneity_test(outcome, x, common=averages).pvalue

        return jax.vmap(pvalue)(jax.numpy.stack([y, y + spread * x[:, :, 0]]))

    level, power = np.mean(jp.simulate.replicate(jax.random.key(0), pvalues, samples=500, batch_size=1) < 0.05, axis=0)
    assert 0.02 <= level <= 0.08 and power > 0.6


def test_cigarette_demand_differs_between_states():
    assert jp.cce(CIGAR, jp.datasets.cigar(), **STATES).slope_homogeneity_test().pvalue < 1e-6


def test_units_without_slopes_of_their_own_are_named_and_too_many_are_refused():
    y, x, _ = factor_arrays()
    x[3, :, 1] = 2.0
    fit = jp.fixed_effects("y ~ x1 + x2", as_frame(y, x), **IDS)
    with pytest.warns(jp.PanelWarning, match="leaves out 1 unit .*: 3"):
        assert np.isfinite(fit.slope_homogeneity_test().statistic)
    x[1:, :, 1] = 2.0
    with pytest.raises(jp.PanelError, match="two units whose own slopes"):
        jp.fixed_effects("y ~ x1 + x2", as_frame(y, x), **IDS).slope_homogeneity_test()


def test_gradient_matches_finite_differences_with_nan_in_masked_cells(x64):
    y, x, mask = factor_arrays(missing=0.1)
    y, direction = np.where(mask, y, np.nan), np.random.default_rng(1).normal(size=y.shape)
    statistic = jax.jit(jax.value_and_grad(lambda y: functional.slope_homogeneity_test(y, x, mask=mask).statistic))
    slope = (statistic(y + 1e-6 * direction)[0] - statistic(y - 1e-6 * direction)[0]) / 2e-6
    assert np.vdot(statistic(y)[1], direction) == pytest.approx(float(slope), rel=1e-6)
