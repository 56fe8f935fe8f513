import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense_curves import bartlett, curved_arrays, proxies, residual_maker, seen
from numpy.testing import assert_allclose
from panels import IDS, as_frame, redrawn
from scipy import integrate, linalg, special, stats

import jaxpanel as jp

PAPER = 'y ~ s(x1, lengthscale=1) + s(x2, kernel="polynomial", degree=2)'
N, T = 20, 24


def gaussian(u, v):
    return np.exp(-((u[:, None] - v) ** 2))


def paper_kernel(u, v):
    return gaussian(u[:, 0], v[:, 0]) + (1 + np.outer(u[:, 1], v[:, 1])) ** 2


def dense(kernel, maker, y, eta):
    """The weights that give the representer coefficients, as in (3.4) and (4.4), and the residual maker."""
    weights = np.linalg.solve(maker @ kernel + len(y) * eta * np.eye(len(y)), maker)
    return weights, maker - maker @ kernel @ weights


def dense_gcv(kernel, maker, y, eta):
    left = dense(kernel, maker, y, eta)[1]
    return len(y) * np.sum((left @ y) ** 2) / np.trace(left) ** 2


def pooled_maker(x, mask, linear=None):
    z = proxies(x.transpose(2, 0, 1), mask)
    maker = linalg.block_diag(*(residual_maker(z[rows]) for rows in mask))
    return maker if linear is None else maker @ residual_maker(maker @ linear)


@pytest.fixture(scope="module")
def panel():
    y, x, _ = curved_arrays(N, T)
    return y, x, as_frame(y, x)


@pytest.fixture(scope="module")
def fit(panel):
    return jp.kernel_ridge(PAPER, panel[2], **IDS, standardize=False)


@pytest.mark.parametrize(("missing", "cov"), [(0, "classical"), (0.1, "cluster")])
def test_the_pooled_curve_and_its_intervals_equal_the_printed_formulas(missing, cov):
    y, x, mask = curved_arrays(N, T, missing=missing)
    fit = jp.kernel_ridge(PAPER, as_frame(y, x, mask), **IDS, standardize=False, penalty=1e-3, cov=cov)
    mask = seen(y, mask)
    points, unit = x[mask], np.nonzero(mask)[0]
    kernel = paper_kernel(points, points)
    weights, left = dense(kernel, pooled_maker(x, mask), y[mask], 1e-3)
    resids, new = left @ y[mask], np.linspace(-2, 2, 7)
    errors = np.outer(resids, resids) * (unit[:, None] == unit) * N / (N - 1)
    errors = errors if cov == "cluster" else np.eye(len(left)) * (resids @ resids) / (left**2).sum()
    term = gaussian(new, points[:, 0]) - gaussian(points[:, 0], points[:, 0]).mean(0)
    for table, rows in ((fit.curve(), kernel - kernel.mean(0)), (fit.curve(new, term="x1"), term)):
        smoother = rows @ weights
        assert_allclose(table.estimate, smoother @ y[mask], atol=1e-6)
        assert_allclose(table.std_error, np.sqrt(((smoother @ errors) * smoother).sum(1)), atol=1e-6)
    assert_allclose(fit.resids, resids, atol=1e-6)
    assert fit.rank < 100 and fit.rank_error < 1e-9


def test_pooled_gcv_is_brute_force(panel, fit, plt):
    y, x, _ = panel
    arguments = paper_kernel(*[x.reshape(-1, 2)] * 2), pooled_maker(x, seen(y, None)), y.ravel()
    path = fit.gcv_path.iloc[8::8]
    assert_allclose(path, [dense_gcv(*arguments, eta) for eta in path.index], rtol=1e-6)
    nearby = fit.penalty * 10 ** (np.array([-32, -8, -1, 0, 1, 8, 32]) / 32)
    assert np.argmin([dense_gcv(*arguments, eta) for eta in nearby]) == 3
    assert fit.plot_gcv().get_xscale() == "log" and len(fit.plot()) == 2
    assert_allclose(jp.kernel_ridge(PAPER, panel[2], **IDS, standardize=False, undersmooth=4).penalty, fit.penalty / 4)


def sobolev(u, v):
    def rough(a, b):
        return integrate.quad(lambda w: (abs(a) - w) * (abs(b) - w), 0, min(abs(a), abs(b)))[0] * (a * b > 0)

    return 1 + np.outer(u, v) + np.vectorize(rough)(u[:, None], v)


def matern(u, v):
    r = np.maximum(3**0.5 * np.abs(u[:, None] - v) / 2, 1e-12)
    return 2**-0.5 / special.gamma(1.5) * r**1.5 * special.kv(1.5, r)


def cauchy(u, v):
    return 1 / (1 + jnp.sum((u - v) ** 2))


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ('kernel="sobolev"', sobolev),
        ('kernel="matern", nu=1.5, lengthscale=2', matern),
        ('kernel="linear"', np.outer),
        ("kernel=cauchy", lambda u, v: 1 / (1 + (u[:, None] - v) ** 2)),
    ],
)
def test_each_kernel_beside_an_unpenalised_slope(options, kernel):
    y, x, _ = curved_arrays(12, 10)
    fit = jp.kernel_ridge(f"y ~ x2 + s(x1, {options})", as_frame(y, x), **IDS, penalty=1e-3, cov="classical")
    first, second, mask = stats.zscore(x[:, :, 0].ravel()), x.reshape(-1, 2)[:, 1:], seen(y, None)
    gram = kernel(first, first)
    weights, left = dense(gram, pooled_maker(x, mask, second), y.ravel(), 1e-3)
    slope = np.linalg.pinv(pooled_maker(x, mask) @ second)[0] @ (np.eye(120) - gram @ weights)
    sigma = np.linalg.norm(left @ y.ravel()) / np.linalg.norm(left)
    assert_allclose(
        [fit.params["x2"], fit.std_errors["x2"]], [slope @ y.ravel(), sigma * np.linalg.norm(slope)], atol=1e-6
    )
    assert_allclose(fit.curve(term="x1").estimate, (gram - gram.mean(0)) @ weights @ y.ravel(), atol=1e-6)


@pytest.mark.parametrize(("n_periods", "missing", "cov"), [(T, 0.1, "classical"), (90, 0, "hac")])
def test_each_units_curve_and_prediction_equal_the_printed_formulas(n_periods, missing, cov):
    y, x, mask = curved_arrays(N, n_periods + 1, missing=missing)
    mask, x = seen(y, mask), x / 2
    new, y, x, mask = as_frame(y[:, -1:], x[:, -1:] / 2), y[:, :-1], x[:, :-1], mask[:, :-1]
    options = {"heterogeneous": True, "standardize": False, "penalty": 1e-3, "cov": cov, "trend": True}
    fit = jp.kernel_ridge(PAPER, as_frame(y, x, mask), **IDS, **options, lags=2 if cov == "hac" else None)
    assert (fit.rank is None) == (n_periods == T)
    z, points = proxies(x.transpose(2, 0, 1), mask, [np.arange(1, n_periods + 1)]), new[["x1", "x2"]].to_numpy()
    table, mean, loadings = fit.curve(), fit.predict(new), fit.proxy_params
    outcome, empirical = (fit.predict(new, "prediction", errors=kind) for kind in ("normal", "empirical"))
    for unit, rows in enumerate(mask):
        own, kernel = y[unit, rows], paper_kernel(x[unit, rows], x[unit, rows])
        weights, left = dense(kernel, residual_maker(z[rows]), own, 1e-3)
        resids, smoother = left @ own, (kernel - kernel.mean(0)) @ weights
        variance = resids @ resids / (left**2).sum()
        errors = (
            variance * np.eye(len(own))
            if cov == "classical"
            else bartlett(np.flatnonzero(rows), 2) * np.outer(resids, resids)
        )
        found = table[np.nonzero(mask)[0] == unit]
        assert_allclose(found.estimate, smoother @ own, atol=1e-6)
        assert_allclose(found.std_error, np.sqrt(np.diag(smoother @ errors @ smoother.T)), atol=1e-6)
        beta = np.linalg.pinv(z[rows]) @ (np.eye(len(own)) - kernel @ weights)
        assert_allclose(loadings.iloc[unit, 1:], (beta @ own)[1:], atol=1e-6)
        forecast = paper_kernel(points[[unit]], x[unit, rows])[0] @ weights + [1, *points.mean(0), n_periods + 1] @ beta
        error = np.sqrt(forecast @ errors @ forecast)
        assert_allclose(mean.iloc[unit, :2], [forecast @ own, error], atol=1e-6)
        assert_allclose(outcome.std_error[unit], np.sqrt(error**2 + variance), atol=1e-6)
        ends = (
            empirical.iloc[unit, 2:].to_numpy()[:, None]
            - forecast @ own
            - resids * np.sqrt(variance / np.mean(resids**2))
        )
        assert_allclose(stats.norm.cdf(ends / error).mean(1), [0.025, 0.975], atol=1e-6)
    with pytest.raises(jp.PanelError, match="several rows"):
        fit.predict(pd.concat([new, new]))
    with pytest.warns(jp.PanelWarning, match="lacks 1 unit"):
        fit.predict(new[1:])


@pytest.mark.parametrize("rank", [None, 80])
def test_each_units_gcv_is_brute_force_beside_a_linear_term(panel, rank, plt):
    y, x, frame = panel
    fit = jp.kernel_ridge(
        "y ~ s(x1, lengthscale=1) + x2", frame, **IDS, heterogeneous=True, standardize=False, rank=rank
    )
    z = proxies(x.transpose(2, 0, 1), seen(y, None))
    for unit in range(0, N, 4):
        columns, kernel = np.column_stack([x[unit, :, 1], z]), gaussian(x[unit, :, 0], x[unit, :, 0])
        arguments, eta = (kernel, residual_maker(columns), y[unit]), fit.penalty[unit]
        grid = fit.gcv_path[unit].replace(np.inf, np.nan).dropna().index[8:]
        assert dense_gcv(*arguments, eta) <= min(dense_gcv(*arguments, other) for other in grid) * (1 + 1e-6)
        slope = np.linalg.pinv(columns)[0] @ (y[unit] - kernel @ dense(*arguments, eta)[0] @ y[unit])
        assert_allclose(fit.unit_params.x2[unit], slope, atol=1e-6)
    assert_allclose(fit.params, fit.unit_params.mean())
    assert fit.plot_gcv().get_ylabel() == "GCV" and "median" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:The curve is extrapolated")
def test_derivatives_equal_differences(panel, fit):
    frame = panel[2]
    up, down = (fit.curve(frame.assign(x1=frame.x1 + step)).estimate for step in (1e-4, -1e-4))
    assert_allclose(fit.derivative("x1").estimate, (up - down) / 2e-4, atol=1e-5)


def test_the_default_finds_sharp_peaks_at_any_scale():
    with jax.enable_x64(True):
        y, x, _, truth = jax.device_get(jp.simulate.beta_mixture_design(jax.random.key(0), 100, 25))
    grid = np.linspace(0, 1, 50)
    peaks = 0.6 * stats.beta.pdf(grid, 30, 17) + 0.4 * stats.beta.pdf(grid, 3, 11) - truth["curve"].mean()
    fit, moved = (jp.kernel_ridge("y ~ s(x1)", as_frame(y, values), **IDS) for values in (x, 1e6 * (x + 50)))
    assert np.sqrt(np.mean((fit.curve(grid).estimate - peaks) ** 2)) < 0.3 * peaks.std()
    assert_allclose(moved.curve(1e6 * (grid + 50)), fit.curve(grid), atol=1e-6)
    assert fit.lengthscales.iloc[0] == fit.lengthscale_path.sort_values("gcv").iloc[0, 0] < 0.2


def test_candidates_cover_the_tails_of_a_panel_too_large_to_search_whole():
    y, x, mask = curved_arrays(400, 30, missing=0.05)
    x[7, 3, 0], mask[7, 3] = 40, True
    assert jp.kernel_ridge(PAPER, as_frame(y, x, mask), **IDS, penalty=1e-4).rank_error < 1e-11


def test_a_rank_cap_and_an_edge_are_reported(panel):
    with pytest.warns(jp.PanelWarning, match=r"cap before its tolerance. The 1024 features miss"):
        jp.kernel_ridge(
            'y ~ s(x1, kernel="matern", nu=0.5, lengthscale=1)', as_frame(*curved_arrays(40, 30)), **IDS, penalty=0.1
        )
    low = jp.kernel_ridge(PAPER, panel[2], **IDS, rank=6)
    assert low.rank == 6 and "6 features miss" in low.notes[0]
    exact = panel[2].assign(y=lambda rows: np.sin(5 * rows.x1) + 1e-7 * rows.y)
    with pytest.warns(jp.PanelWarning, match="edge of its search: the least penalty"):
        jp.kernel_ridge(PAPER, exact, **IDS, standardize=False)


def test_a_draw_equals_a_refit_with_the_same_tuning(panel, fit):
    options = {"standardize": False, "penalty": fit.penalty}
    boot, grid = jp.kernel_ridge(PAPER, panel[2], **IDS, **options).bootstrap(3), [-1.0, 0.5]
    refits = [jp.kernel_ridge(PAPER, redrawn(panel[2], boot.units(k)), **IDS, **options) for k in range(3)]
    slopes = np.array([refit.derivative("x1", grid).estimate for refit in refits])
    assert_allclose(boot.derivative("x1", grid).std_error, slopes.std(0, ddof=1), atol=1e-6)
    formula, options = "y ~ s(x1, lengthscale=1) + x2", {"heterogeneous": True, "standardize": False}
    boot = jp.kernel_ridge(formula, panel[2], **IDS, **options).bootstrap(2)
    assert_allclose(
        boot.draws.iloc[1],
        jp.kernel_ridge(formula, redrawn(panel[2], boot.units(1)), **IDS, **options).params,
        atol=1e-7,
    )


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ('s(x1, kernel="rbf")', {}, "'gaussian', 'polynomial'"),
        ("s(x1, degree=3)", {}, "goes with kernel='polynomial'"),
        ("s(x1, lengthscale=0)", {}, "positive"),
        ("s(x1, knots=3)", {}, "no option 'knots'"),
        ("s(x1)", {"penalty": 1, "undersmooth": True}, "smaller one"),
        ("s(x1, kernel=lambda u, v: 1 - jnp.sum((u - v) ** 2))", {"penalty": 1}, "not positive semidefinite"),
    ],
)
def test_bad_models_are_refused(term, options, message, panel):
    with pytest.raises(jp.PanelError, match=message):
        jp.kernel_ridge(f"y ~ {term}", panel[2], **IDS, **options)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_draw_of_high_rank_equals_a_refit(missing):
    frame, formula = as_frame(*curved_arrays(N, T, missing=missing)), "y ~ s(x1, lengthscale=0.5) + x2"
    options = IDS | {"standardize": False, "penalty": 1e-3}
    fit = jp.kernel_ridge(formula, frame, **options)
    boot = fit.bootstrap(2)
    refits = [jp.kernel_ridge(formula, redrawn(frame, boot.units(k)), **options) for k in range(2)]
    slopes = np.array([refit.derivative("x1", [0.3]).estimate for refit in refits])
    assert fit.rank > 32
    assert_allclose(boot.draws, [refit.params for refit in refits], atol=1e-7)
    assert_allclose(boot._std_errors[1], [refit.std_errors for refit in refits], atol=1e-7)
    assert_allclose(boot.derivative("x1", [0.3]).std_error, slopes.std(0, ddof=1), atol=1e-6)


@pytest.mark.parametrize("heterogeneous", [False, True])
def test_a_large_panels_unpadded_features_give_the_same_fit(panel, heterogeneous, monkeypatch):
    def fit():
        options = {"heterogeneous": heterogeneous, "penalty": 1e-3}
        return jp.kernel_ridge("y ~ s(x1, lengthscale=6) + x2", panel[2], **IDS, **options)

    padded = fit()
    monkeypatch.setattr("jaxpanel.estimators._kernel_ridge.SMALL", 0)
    assert padded.rank % 16
    assert_allclose(fit().curve(), padded.curve(), rtol=0, atol=1e-10)
