import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from panels import IDS, REFERENCE, STATES, as_frame, factor_arrays, redrawn

import jaxpanel as jp
from jaxpanel import functional

FORMULA = "y ~ x1 + x2"
DYNAMIC = "log(sales) ~ lag(log(sales)) + log(price/cpi) + log(ndi/cpi)"
BIASED = pytest.mark.filterwarnings("ignore:.*lagged outcome:jaxpanel.PanelWarning")


def dense(y, x, mask, lags, method, *, half=None, lost=None):
    """Unit-by-unit least squares on the full calendar: the estimate, and each unit's share of its error."""
    z = np.where(mask[:, :, None], np.dstack([y, x]), 0)
    means = z.sum(0) / np.where(mask.any(0), mask.sum(0), np.nan)[:, None]
    lost = lags if lost is None else lost
    usable = [t for t in range(lost, y.shape[1]) if not np.isnan(means[t - lost : t + 1]).any()]
    grams = []
    for series, seen in zip(z, mask, strict=True):
        rows = np.array([t for t in usable if seen[t]])
        rows = rows if half is None else np.split(rows, [len(rows) // 2])[half]
        proxies = np.column_stack([np.ones(len(rows)), *(means[rows - k] for k in range(lags + 1))])
        left = series[rows] - proxies @ np.linalg.lstsq(proxies, series[rows], rcond=1e-11)[0]
        grams.append(left.T @ left)
    grams = np.array(grams)
    if method == "mean_group":
        own = np.linalg.solve(grams[:, 1:, 1:], grams[:, 1:, :1])[:, :, 0]
        return own.mean(0), (own - own.mean(0)) / len(own)
    bread = np.linalg.inv(grams[:, 1:, 1:].sum(0))
    slopes = bread @ grams[:, 1:, 0].sum(0)
    return slopes, (grams[:, 1:, 0] - grams[:, 1:, 1:] @ slopes) @ bread


def dense_jackknife(y, x, mask, lags, method, half_lags):
    parts = [dense(y, x, mask, lags, method)] + [
        dense(y, x, mask, half_lags, method, half=k, lost=lags) for k in (0, 1)
    ]
    return (2 * whole - (first + second) / 2 for whole, first, second in zip(*parts, strict=True))


def with_holes():
    y, x, mask = factor_arrays(46, 40, missing=0.04)
    mask[:, 17] = False
    return y, x, mask


@BIASED
def test_mean_group_with_a_lagged_outcome_matches_plm():
    fit = jp.cce(DYNAMIC, jp.datasets.cigar(), **STATES, method="mean_group")
    expected = REFERENCE["cigar"]["cce_mg_with_lagged_outcome"]
    np.testing.assert_allclose([fit.params, fit.std_errors], [expected["coef"], expected["se"]], atol=1e-8)


@pytest.mark.parametrize("holes", ["none", "a period", "many"])
def test_lagged_averages_equal_dense_least_squares_and_never_cross_a_gap(holes):
    y, x, mask = with_holes()
    if holes != "many":
        mask[:] = mask.any(0) if holes == "a period" else True
    frame = as_frame(y, x, mask).sample(frac=1, random_state=0)
    fit = jp.cce(FORMULA, frame, **IDS, average_lags=2, cov="cluster")
    slopes, shares = dense(y, x, mask, 2, "pooled")
    np.testing.assert_allclose(fit.params, slopes, rtol=1e-9)
    np.testing.assert_allclose(fit.cov, shares.T @ shares * 46 / 45, rtol=1e-7)
    lost = frame.t.isin([0, 1] if holes == "none" else [0, 1, 18, 19])
    assert fit.resids.isna().equals(lost.rename("residual")) and fit.nobs == (~lost).sum()
    assert f"use up {lost.sum()} rows" in str(fit.summary())


@pytest.mark.parametrize(("method", "balanced", "lags"), [("pooled", True, "auto"), ("mean_group", False, 1)])
def test_jackknife_equals_dense_fits_and_a_draw_equals_a_refit(method, balanced, lags):
    y, x, mask = with_holes()
    mask |= balanced
    frame, options = as_frame(y, x, mask), {"average_lags": lags, "bias_correction": "jackknife", "method": method}
    fit = jp.cce(FORMULA, frame, **IDS, **options, cov="cluster")
    slopes, shares = dense_jackknife(y, x, mask, 3 if balanced else 1, method, 2 if balanced else 1)
    np.testing.assert_allclose(fit.params, slopes, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, shares.T @ shares * 46 / 45, rtol=1e-7)

    boot = fit.bootstrap(5, seed=1)
    refit = jp.cce(FORMULA, redrawn(frame, boot.units(3)), **IDS, **options, cov="cluster")
    np.testing.assert_allclose(boot.draws.loc[3], refit.params, rtol=1e-8)
    if balanced:
        np.testing.assert_allclose(fit.bootstrap(5, seed=1, batch_size=1).draws, boot.draws, rtol=1e-10)
    for scheme in ("wild", "blocks"):
        with pytest.raises(jp.PanelError, match="not valid"):
            fit.bootstrap(5, scheme=scheme)


def test_several_devices_give_the_same_jackknife():
    frame, options = as_frame(*with_holes()), {"average_lags": 1, "bias_correction": "jackknife", "cov": "cluster"}
    one, four = (
        jp.cce(FORMULA, frame, **IDS, **options, method="mean_group", mesh=mesh)
        for mesh in (None, jax.make_mesh((4,), ("units",)))
    )
    np.testing.assert_allclose(four.tidy(), one.tidy(), rtol=1e-9, atol=1e-20)
    np.testing.assert_allclose(four.resids, one.resids, atol=1e-9)


def test_each_half_is_a_separate_fit():
    frame = as_frame(*factor_arrays())
    whole, first, second = (jp.cce(FORMULA, part, **IDS) for part in (frame, frame[frame.t < 15], frame[frame.t >= 15]))
    fit = jp.cce(FORMULA, frame, **IDS, bias_correction="jackknife")
    np.testing.assert_allclose(fit.params, 2 * whole.params - (first.params + second.params) / 2, rtol=1e-10)
    np.testing.assert_allclose(fit.unit_params, 2 * whole.unit_params - (first.unit_params + second.unit_params) / 2)
    np.testing.assert_allclose(fit.std_errors, whole.std_errors, rtol=0.3)
    with pytest.raises(jp.PanelError, match=r"x2 has no variation.*either half"):
        jp.cce(FORMULA, frame.assign(x2=frame.x2 * (frame.t > 20)), **IDS, bias_correction="jackknife")


def test_jackknife_halves_the_bias_of_the_autoregressive_coefficient(x64):
    def errors(key):
        y, x, truth, _ = jp.simulate.dynamic_cce_design(key, 200, 40)
        options = {"method": "mean_group", "average_lags": "auto"}
        return [functional.cce(y, x, **options, bias_correction=c).params[0] - truth[0] for c in (None, "jackknife")]

    plain, corrected = map(np.mean, jp.simulate.replicate(jax.random.key(0), errors, samples=100, batch_size=1))
    assert plain < -0.05 and abs(corrected) < abs(plain) / 2


def test_gradient_matches_finite_differences_with_nan_in_masked_cells(x64):
    y, x, mask = factor_arrays(12, 24, missing=0.03)
    y, x = np.where(mask, y, np.nan), np.where(mask[:, :, None], x, np.nan)
    direction = np.random.default_rng(1).normal(size=x.shape)

    @jax.jit
    @jax.value_and_grad
    def summary(x):
        fit = functional.cce(y, x, mask=mask, average_lags=(1, 0, 1), bias_correction="jackknife")
        return fit.params[0] + 10 * fit.cov[1, 1]

    slope = (summary(x + 1e-6 * direction)[0] - summary(x - 1e-6 * direction)[0]) / 2e-6
    assert np.vdot(summary(x)[1], direction) == pytest.approx(float(slope), rel=1e-5)


def test_float32_lowers_for_cuda_with_no_square_of_periods():
    y, x = jnp.ones((5, 1003), jnp.float32), jnp.ones((5, 1003, 2), jnp.float32)
    for mask in (None, y > 0):
        exported = jax.export.export(functional.cce, platforms=["cuda"])(
            y, x, mask=mask, average_lags=3, bias_correction="jackknife"
        )
        assert exported.out_avals[0].dtype == jnp.float32
        assert not any(f"{n}x{n}x" in exported.mlir_module() for n in (1003, 1000, 500))


def test_a_short_unit_is_named_and_a_short_panel_is_refused():
    y, x, mask = with_holes()
    frame = as_frame(y, x, mask)
    frame = pd.concat([frame, frame[(frame.id == 0) & (frame.t > 22)].assign(id=99)])
    options = {"average_lags": 1, "bias_correction": "jackknife", "method": "mean_group"}
    with pytest.warns(jp.PanelWarning, match=r"1 unit \(99\).*10 in each half"):
        assert jp.cce(FORMULA, frame, **IDS, **options, cov="cluster").n_units == 46
    with pytest.raises(jp.PanelError, match=r"too short.*10 in each half.*has 19"):
        jp.cce(FORMULA, as_frame(*factor_arrays(46, 20)), **IDS, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average_lags": -1}, "whole number"),
        ({"average_lags": 1.5}, "whole number"),
        ({"average_lags": True}, "whole number"),
        ({"average_lags": "rule"}, "'auto'"),
        ({"average_lags": [1, 2]}, "3 averages"),
        ({"average_lags": 8}, "too short"),
        ({"average_lags": 30}, "all 30 periods"),
        ({"bias_correction": True}, "'jackknife'"),
        ({"bias_correction": "jackknife", "cov": "hac"}, "dispersion across units"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jp.PanelError, match=message):
        jp.cce(FORMULA, as_frame(*factor_arrays()), **IDS, **options)


def test_a_lagged_outcome_is_recognised_however_it_is_written():
    cigar = jp.datasets.cigar()
    cigar["before"] = np.log(cigar.groupby("state").sales.shift())
    tables = []
    for term in ("lag(log(sales))", "log(lag(sales, k=1))", "np.log(lag(sales))", "before"):
        with pytest.warns(jp.PanelWarning) as caught:
            fit = jp.cce(DYNAMIC.replace("lag(log(sales))", term), cigar, **STATES, method="mean_group")
        assert "bias_correction='jackknife'" in str(caught[-1].message)
        tables.append(fit.long_run_effects())
    for table in tables:
        assert list(table.index) == ["log(price/cpi)", "log(ndi/cpi)"]
        np.testing.assert_allclose(table, tables[0], rtol=1e-9)


@BIASED
def test_long_run_effects_follow_the_delta_method_in_levels_and_in_error_correction_form():
    y, x, *_ = map(np.asarray, jp.simulate.dynamic_cce_design(jax.random.key(0), 46, 30))
    frame = as_frame(y.astype(float), x[:, :, 1:].astype(float))
    fit = jp.cce("y ~ lag(y) + lag(y, 2) + x1 + lag(x1)", frame, **IDS)

    def effect(b):
        return (b[2] + b[3]) / (1 - b[0] - b[1])

    b = fit.params.to_numpy()
    gradient = np.array([(effect(b + step) - effect(b - step)) / 2e-6 for step in 1e-6 * np.eye(4)])
    table = fit.long_run_effects(0.9)
    assert list(table.index) == ["x1"] and list(table.columns) == list(fit.tidy().columns)
    np.testing.assert_allclose(table.iloc[0, :2], [effect(b), np.sqrt(gradient @ fit.cov @ gradient)], rtol=1e-7)
    corrected = jp.cce("diff(y) ~ lag(y) + lag(diff(y)) + x1 + diff(x1)", frame, **IDS)
    np.testing.assert_allclose(corrected.long_run_effects(0.9), table, rtol=1e-7)
    with pytest.raises(jp.PanelError, match="not its lag"):
        fit.bootstrap(5, scheme="wild")


@BIASED
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + x2", "no lag"),
        ("y ~ lag(y) + I(lag(y)**2)", "linear in the lags"),
        ("y ~ lag(y) + lag(y):x1", "linear in the lags"),
        ("boom ~ lag(boom) + x1", "no long run"),
    ],
)
def test_long_run_effects_are_refused_where_there_are_none(formula, message):
    frame = as_frame(*factor_arrays()).assign(boom=lambda d: d.id * 1.2**d.t + d.y)
    with pytest.raises(jp.PanelError, match=message):
        jp.fixed_effects(formula, frame, **IDS).long_run_effects()
