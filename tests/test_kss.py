"""KSS against R's phtt, SciPy's spline and the paper's formulas in dense NumPy."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import CIGAR, IDS, REFERENCE, STATES, as_frame, redrawn
from scipy import stats
from scipy.interpolate import make_smoothing_spline

import jaxpanel as jp

N, T = 46, 30
FORMULA = "y ~ x1 + x2"


def trend_arrays(seed=0, scale=1.0):
    rng, t = np.random.default_rng(seed), np.arange(1, T + 1) / T
    effects = scale * rng.normal(size=(N, 2)) @ np.array([2 * np.ones(T), 3 * np.sin(4 * t)])
    x = rng.normal(size=(N, T, 2)) + 0.3 * effects[:, :, None]
    return x @ [0.5, -1] + effects + t + rng.normal(size=(N, T)), x


Y, X = trend_arrays()
FRAME = as_frame(Y, X)


def smoother(kappa, places=None):
    places = np.arange(1.0, T + 1) if places is None else places
    return np.column_stack([make_smoothing_spline(places, unit, lam=kappa)(places) for unit in np.eye(len(places))])


def slopes(y, x, metric):
    weighted = metric @ x
    return np.linalg.solve(np.einsum("itk,itj->kj", weighted, x), np.einsum("itk,it->k", weighted, y))


def dense(y, x, spline, count):
    """Steps 1 and 2 on centred series: the slopes, and the smoothed residuals' leading eigenvectors."""
    params = slopes(y, x, np.eye(T) - spline)
    effects = (y - x @ params) @ spline
    return params, np.linalg.eigh(effects.T @ effects)[1][:, ::-1][:, :count]


@pytest.fixture(scope="module")
def fit():
    return jp.kss(FORMULA, FRAME, **IDS)


@pytest.mark.parametrize("kappa", [1, 9])
def test_the_first_step_equals_phtt(kappa):
    entry = REFERENCE["cigar"]["kss_first_step"][f"kappa_{kappa}"]
    fit = jp.kss(CIGAR, jp.datasets.cigar(), **STATES, kappa=kappa, n_factors=3, update=False, cov="classical")
    assert_allclose(fit.params, entry["coef"], rtol=1e-6)
    assert_allclose(fit.std_errors / fit.sigma2**0.5, entry["sandwich_se_over_sigma"], rtol=1e-6)
    if "dimension_statistics_from_0" in entry:  # Printed to four decimals.
        assert_allclose(fit.criteria.statistic, entry["dimension_statistics_from_0"], rtol=1e-6, atol=5e-5)


@pytest.mark.parametrize("places", [None, np.array([0, 1, 2, 5, 6, 7, 11, 12])])
def test_the_smoother_equals_scipys(places, x64):
    size = T if places is None else len(places)
    for kappa in (0.01, 1.0, 1e4):
        expected = smoother(kappa, None if places is None else places.astype(float))
        assert_allclose(jp.ops.smoothing_spline(np.eye(size), kappa, time=places), expected, atol=1e-9)


def test_other_orders_keep_their_polynomials(x64):
    differences = np.diff(np.eye(T), axis=0)
    expected = np.linalg.inv(np.eye(T) + 2 * differences.T @ differences)
    assert_allclose(jp.ops.smoothing_spline(np.eye(T), 2.0, order=1), expected, atol=1e-12)
    series = Y[0]
    parabola = np.polyval(np.polyfit(np.arange(T), series, 2), np.arange(T))
    assert_allclose(jp.ops.smoothing_spline(series, 1e16, order=3), parabola, atol=1e-7)


def test_the_fit_follows_the_papers_steps(fit):
    y, x, spline = Y - Y.mean(0), X - X.mean(0), smoother(fit.kappa)
    vectors = dense(y, x, spline, fit.n_factors)[1]
    inside = vectors @ vectors.T
    params = slopes(y, x, np.eye(T) - inside)
    effects = (y - x @ params) @ inside
    assert fit.n_factors == 2 and "cross-validation" in str(fit.summary())
    assert_allclose(fit.params, params, rtol=1e-8)
    assert_allclose(fit.effects, effects.ravel(), atol=1e-8)
    assert_allclose(fit.resids, (y - x @ params - effects).ravel(), atol=1e-8)
    assert_allclose(fit.sigma2, (fit.resids**2).sum() / ((N - 1) * (T - 2) - 2))
    assert_allclose(fit.mean_function(), (Y - X @ params).mean(0))
    assert_allclose(fit.mean_function("spline"), spline @ (Y - X @ params).mean(0))


def test_factors_and_loadings_are_normalised_as_in_the_paper(fit):
    factors, loadings = fit.factors.to_numpy(), fit.loadings.to_numpy()
    products = loadings.T @ loadings
    assert_allclose(factors.T @ factors / T, np.eye(2), atol=1e-10)
    assert_allclose([*loadings.mean(0), products[0, 1]], 0, atol=1e-8)
    assert products[0, 0] > products[1, 1] and (factors.max(0) > -factors.min(0)).all()
    moved = np.einsum("itk,tl->ilk", X - X.mean(0), factors) / T
    variances = fit.sigma2 / T + np.einsum("ilk,kj,ilj->il", moved, fit.cov, moved)
    assert_allclose(fit.loading_std_errors, np.sqrt(variances), rtol=1e-8)


def test_cross_validation_equals_brute_force_refits(fit):
    def score(kappa):
        spline, total = smoother(kappa), 0
        for unit in range(N):
            others = np.arange(N) != unit
            y, x = Y[others], X[others]
            params, vectors = dense(y - y.mean(0), x - x.mean(0), spline, 2)
            left = Y[unit] - Y.mean(0) - (X[unit] - X.mean(0)) @ params
            total += ((left - vectors @ (left @ vectors)) ** 2).sum()
        return total / (N * T)

    path = fit.kappa_path
    assert_allclose(path.iloc[::3], list(map(score, path.index[::3])), rtol=1e-8)
    assert fit.kappa == path.idxmin()


def test_the_specification_test_follows_its_formula(fit):
    y, x, spline = Y - Y.mean(0), X - X.mean(0), smoother(fit.kappa)
    effects = (y - x @ dense(y, x, spline, 0)[0]) @ spline
    line = np.column_stack([np.ones(T), np.arange(T)])
    for basis, given in ((line[:, :1], "constant"), (line, 1), (line**2, pd.DataFrame(line**2)[::-1])):
        outside = np.eye(T) - spline @ basis @ np.linalg.pinv(spline @ basis)
        noise = spline @ outside @ spline
        excess = np.trace(outside @ effects.T @ effects) - (N - 1) * fit.sigma2 * np.trace(noise)
        expected = excess / (fit.sigma2 * np.sqrt(2 * N * np.trace(noise @ noise)))
        assert_allclose(fit.specification_test(given).statistic, expected, rtol=1e-7)
    truth = np.column_stack([np.ones(T), np.sin(4 * np.arange(1, T + 1) / T)])
    assert fit.specification_test().pvalue < 1e-6 < 0.01 < fit.specification_test(truth).pvalue


def test_zero_factors_are_period_effects_alone():
    frame = as_frame(*trend_arrays(scale=0))
    fit = jp.kss(FORMULA, frame, **IDS)
    assert fit.n_factors == 0 and (fit.effects == 0).all()
    assert_allclose(fit.params, slopes(*(a - a.mean(0) for a in trend_arrays(scale=0)), np.eye(T)))


def test_gcv_a_list_of_kappas_and_a_criterion(fit):
    other = jp.kss(FORMULA, FRAME, **IDS, kappa=[1, 10, 100, 1e3, 1e4], selection="gcv", criterion="ic2")
    assert other.n_factors == 2 and "GCV" in str(other.summary())
    assert_allclose(other.kappa_path, fit.kappa_path.reindex(other.kappa_path.index, method="nearest"), rtol=0.02)


def test_reaching_the_cap_warns():
    with pytest.warns(jp.PanelWarning, match="rejects every number of factors up to the most allowed, 1"):
        jp.kss(FORMULA, FRAME, **IDS, kappa=10, max_factors=1)


def test_loadings_regress_on_traits_as_least_squares_does(fit):
    traits = pd.DataFrame({"id": range(N), "size": X[:, 0, 0]})
    table = fit.regress_loadings("size", traits[::-1])
    expected = stats.linregress(traits["size"], fit.loadings.factor_2)
    assert_allclose(table.estimate.factor_2, [expected.intercept, expected.slope], atol=1e-10)
    with pytest.raises(jp.PanelError, match="x1 varies within units"):
        fit.regress_loadings("x1", FRAME)


def test_a_draw_equals_a_refit_with_the_same_tuning(fit):
    boot = fit.bootstrap(5, seed=2)
    refits = [jp.kss(FORMULA, redrawn(FRAME, boot.units(k)), **IDS, kappa=fit.kappa, n_factors=2) for k in range(5)]
    assert_allclose(boot.draws, [refit.params for refit in refits], rtol=1e-8)
    assert_allclose(fit.bootstrap(5, seed=2, batch_size=2).draws, boot.draws, rtol=1e-9)
    with pytest.raises(jp.PanelError, match="break the units' smooth trends"):
        fit.bootstrap(scheme="blocks")


def test_plots_draw_what_the_fit_holds(fit, plt):
    assert_allclose(fit.plot_factors().lines[1].get_ydata(), fit.factors.factor_2)
    assert_allclose(fit.plot_kappa().lines[0].get_ydata(), fit.kappa_path)
    assert_allclose(fit.plot_effects([3]).lines[-1].get_ydata(), fit.effects[FRAME.id == 3])
    assert_allclose(fit.plot_efficiency().lines[-1].get_ydata(), fit.average_efficiency())


@pytest.mark.parametrize(("dgp", "count"), [(1, 3), (4, 1), (5, 2), (8, 1), (9, 6)])
def test_the_designs_have_their_number_of_factors(dgp, count, x64):
    panel = jp.simulate.kss_design(jax.random.key(0), 300, T, dgp=dgp)
    effects = np.asarray(panel.truth["effects"])
    assert np.linalg.matrix_rank(effects, 1e-8) == count
    assert_allclose(np.std(panel.y - panel.x @ panel.params - effects), 1, rtol=0.03)
    assert_allclose(np.corrcoef(effects.ravel(), panel.x[:, :, 1].ravel())[0, 1], 0.5 * (dgp % 2 == 0), atol=0.12)


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_balance_keeps_the_most_rows_and_says_what_it_removed(convert):
    holed = FRAME[~((FRAME.id == 4) & (FRAME.t == 10) | (FRAME.id > 20) & (FRAME.t == 0))]
    with pytest.warns(jp.PanelWarning, match=r"1 unit \(4\) and 1 period \(0\)"):
        kept = jp.balance(convert(holed), **IDS)
    assert type(kept) is type(convert(holed))
    assert_allclose(kept["y"], FRAME.query("id != 4 and t > 0").y)


def test_balance_follows_the_formula():
    holed = FRAME.assign(x1=FRAME.x1.mask(FRAME.index == 40))
    assert len(jp.balance(holed, **IDS)) == N * T
    with pytest.warns(jp.PanelWarning, match=r"1 unit \(1\)"):
        kept = jp.balance(holed, **IDS, formula="y ~ lag(x1)", drop="units")
    assert kept.equals(holed[holed.id != 1])
    with pytest.raises(jp.PanelError, match="cannot remove 10, which the formula's lags need"):
        jp.balance(holed, **IDS, formula="x1 ~ lag(x2)", drop="periods")
