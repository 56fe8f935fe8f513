import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense_curves import bartlett, curved_arrays, power_spline, proxies, quantile_knots, residual_maker, seen
from numpy.testing import assert_allclose
from panels import IDS, as_frame, redrawn
from scipy import linalg, stats

import jaxpanel as jp
from jaxpanel.data._device import run
from jaxpanel.functional._curve import curve_rows
from jaxpanel.ops._quantiles import panel_quantiles

ADDITIVE = "y ~ s(x1) + s(x2)"


def dense_pooled(y, x, mask, basis, observed=(), lags=None):
    """(2.10) with the fixed-T variance of remark 7, or its HAC form."""
    mask = seen(y, mask)
    h, (unit, period) = proxies([y, *x.transpose(2, 0, 1)], mask, observed), np.nonzero(mask)
    maker = linalg.block_diag(*(residual_maker(h[rows]) for rows in mask))
    design = maker @ basis
    smoother = np.linalg.pinv(design)
    alpha = smoother @ y[mask]
    resids = maker @ y[mask] - design @ alpha
    pairs = (unit[:, None] == unit) * (len(y) / (len(y) - 1) if lags is None else bartlett(period, lags))
    return alpha, (smoother * resids) @ pairs @ (smoother * resids).T, resids


def assert_curve(table, rows, alpha, cov):
    assert_allclose(table.estimate, rows @ alpha, atol=1e-7)
    assert_allclose(table.std_error, np.sqrt(((rows @ cov) * rows).sum(1)), atol=1e-7)


def additive_basis(points, count, knots=None):
    knots = knots or [quantile_knots(column, count) for column in points.T]
    return np.hstack(list(map(power_spline, points.T, knots)))


@pytest.fixture(scope="module")
def panel():
    y, x, _ = curved_arrays()
    return y, x, as_frame(y, x)


@pytest.fixture(scope="module")
def fit(panel):
    return jp.sieve_cce(ADDITIVE, panel[2], **IDS)


@pytest.fixture(scope="module")
def own(panel):
    return jp.sieve_cce(ADDITIVE, panel[2], **IDS, heterogeneous=True, cov="hac", lags=2)


def test_pooled_curve_terms_and_tests_equal_the_dense_formulas(panel, fit):
    y, x, _ = panel
    basis = additive_basis(x.reshape(-1, 2), 4)
    alpha, cov, resids = dense_pooled(y, x, None, basis)
    centred = basis - basis.mean(0)
    assert_curve(fit.curve(), centred, alpha, cov)
    assert_curve(fit.curve(term="x2"), centred * np.repeat([0, 1], 7), alpha, cov)
    assert_allclose(fit.resids, resids, atol=1e-8)
    assert_allclose(fit.knots["x1"], quantile_knots(x[:, :, 0], 4), atol=1e-13)
    for test, places in ((fit.linearity_test("s(x1)"), slice(1, 7)), (fit.zero_test("x2"), slice(7, 14))):
        count, wald = len(alpha[places]), alpha[places] @ np.linalg.solve(cov[places, places], alpha[places])
        assert_allclose(test.pvalue, stats.f.sf(wald * (46 - count) / 45 / count, count, 46 - count), rtol=1e-5)


def test_unbalanced_partially_linear_with_observed_factors_and_hac():
    y, x, mask = curved_arrays(missing=0.1)
    frame = as_frame(y, x, mask).assign(oil=lambda rows: np.cos(rows.t))
    fit = jp.sieve_cce("y ~ s(x1) + x2", frame, **IDS, knots=2, common="oil", trend=True, cov="hac", lags=2)
    basis = np.column_stack([x[mask][:, 1], power_spline(x[mask][:, 0], quantile_knots(x[mask][:, 0], 2))])
    alpha, cov, _ = dense_pooled(y, x, mask, basis, [np.cos(np.arange(30)), np.arange(30)], lags=2)
    assert_curve(fit.curve(), basis - basis.mean(0), alpha, cov)
    assert_allclose([fit.params["x2"], fit.std_errors["x2"]], [alpha[0], np.sqrt(cov[0, 0])], rtol=1e-8)


def test_tensor_product_and_hermite_equal_the_dense_formulas(panel, plt):
    y, x, frame = panel
    points = x.reshape(-1, 2)
    first, second = (np.column_stack([c**0, power_spline(c, quantile_knots(c, 1))]) for c in points.T / 3)
    tensor = (first[:, :, None] * second[:, None]).reshape(len(points), -1)[:, 1:]
    hermite = np.hstack([np.polynomial.hermite_e.hermevander(c / c.std(), 5)[:, 1:] for c in points.T])
    joint = jp.sieve_cce("y ~ s(x1, x2)", frame, **IDS, knots=1)
    for fit, basis in ((joint, tensor), (jp.sieve_cce(ADDITIVE, frame, **IDS, knots=2, basis="hermite"), hermite)):
        assert_curve(fit.curve(), basis - basis.mean(0), *dense_pooled(y, x, None, basis)[:2])
    assert joint.plot().get_ylabel() == "x2"


@pytest.mark.parametrize(("missing", "cov"), [(0, "hac"), (0.1, None)])
def test_each_units_curve_equals_the_dense_formula(missing, cov):
    y, x, mask = curved_arrays(missing=missing)
    fit = jp.sieve_cce(ADDITIVE, as_frame(y, x, mask), **IDS, heterogeneous=True, cov=cov, lags=2)
    table, mask = fit.curve(), seen(y, mask)
    h = proxies([y, *x.transpose(2, 0, 1)], mask)
    for unit, rows in enumerate(mask):
        basis = additive_basis(x[unit, rows] - x[unit, rows].mean(0), 1)
        design = residual_maker(h[rows]) @ basis
        smoother = np.linalg.pinv(design)
        resids = residual_maker(np.hstack([h[rows], basis])) @ y[unit, rows]
        if cov is None:
            resids /= np.maximum(1 - np.diag(design @ smoother), 0.01) * (rows.sum() - 12) / (rows.sum() - 8)
        variance = (smoother * resids) @ bartlett(np.flatnonzero(rows), 2) @ (smoother * resids).T
        assert_curve(table[np.nonzero(mask)[0] == unit], basis - basis.mean(0), smoother @ y[unit, rows], variance)


@pytest.mark.filterwarnings("ignore:The curve is extrapolated")
@pytest.mark.parametrize("name", ["fit", "own"])
def test_derivatives_equal_differences_of_the_curve(name, panel, request):
    fit, frame = request.getfixturevalue(name), panel[2]
    slope = fit.derivative("x1").estimate
    up, down = (fit.curve(frame.assign(x1=frame.x1 + step)).estimate for step in (1e-5, -1e-5))
    assert_allclose(slope, (up - down) / 2e-5, atol=1e-5)
    assert_allclose(fit.average_derivative().estimate["x1"], slope.mean())
    weights = np.exp(-(frame.x2**2) / 9)
    shares = weights / (weights.sum() if name == "fit" else 46 * weights.groupby(frame.id).transform("sum"))
    for given in (weights, lambda rows: np.exp(-(rows["x2"] ** 2) / 9)):
        assert_allclose(fit.average_derivative(given).estimate["x1"], shares @ slope)


def test_the_average_derivative_at_one_point_is_the_derivative(fit):
    point = {"x1": 0.3, "x2": 1.0}
    assert_allclose(fit.average_derivative(points=point).loc[["x2"]], fit.derivative("x2", point))


def test_the_mean_curve_is_the_mean_of_the_units_curves(own):
    points = pd.DataFrame({"x1": [-0.3, 0.4], "x2": [0.0, 0.2]})
    each = own.curve(points).estimate.unstack()
    assert_allclose(own.mean_curve(points)[["estimate", "std_error"]].T, [each.mean(), each.sem()])
    assert own.zero_test("x1").pvalue < 1e-6 and own.linearity_test("x2").pvalue < 0.01
    with pytest.warns(jp.PanelWarning, match="extrapolating"):
        own.mean_curve([4.0], term="x1")


@pytest.mark.parametrize("name", ["fit", "own"])
@pytest.mark.parametrize(("scale", "shift"), [(1e8, 0), (-1e-8, 0), (1, 1e6)])
def test_shifting_or_rescaling_a_regressor_changes_nothing(name, scale, shift, panel, request):
    options = {"heterogeneous": True, "cov": "hac", "lags": 2} if name == "own" else {}
    moved = jp.sieve_cce(ADDITIVE, panel[2].assign(x1=panel[2].x1 * scale + shift), **IDS, **options)
    assert_allclose(moved.curve(), request.getfixturevalue(name).curve(), atol=1e-6)


def test_tied_knots_give_fewer_knots_and_a_note(panel):
    y, x, frame = panel
    four, zeros = np.floor(4 * stats.rankdata(frame.x1) / 1381), np.maximum(frame.x2 - 1, 0)
    fit = jp.sieve_cce(ADDITIVE, frame.assign(x1=four, x2=zeros), **IDS)
    assert [len(knots) for knots in fit.knots.values()] == [0, 1]
    assert sum("fewer knots" in note for note in fit.notes) == 2
    points = np.column_stack([four, zeros])
    basis = additive_basis(points, None, list(fit.knots.values()))
    assert_curve(fit.curve(), basis - basis.mean(0), *dense_pooled(y, points.reshape(x.shape), None, basis)[:2])
    with pytest.raises(jp.PanelError, match="x1 takes only 2 values"):
        jp.sieve_cce(ADDITIVE, frame.assign(x1=four % 2), **IDS)


def test_a_curve_that_is_not_identified_is_refused(panel):
    frame = panel[2]
    with pytest.raises(jp.PanelError, match=r"s\(x2\) is not identified"):
        jp.sieve_cce(ADDITIVE, frame.assign(x2=frame.x1**3), **IDS)


def test_a_joint_curve_is_nan_where_its_variables_never_meet(panel):
    frame = panel[2].assign(x2=lambda rows: np.where(rows.x1 > rows.x1.median(), -1, 1) * rows.x2.abs())
    with pytest.warns(jp.PanelWarning, match="do not determine"):
        fit = jp.sieve_cce("y ~ s(x1, x2)", frame, **IDS, knots=1)
    assert fit.curve().notna().all().all()
    with pytest.warns(jp.PanelWarning, match="at 1 point"):
        assert fit.curve({"x1": [3.0], "x2": [3.0]}).isna().all().all()


def test_short_and_flat_units_are_named_and_left_out(panel):
    frame = panel[2].query("id != 3 or t < 9").assign(x1=lambda rows: rows.x1.where(rows.id != 7, rows.t % 2))
    with pytest.warns(jp.PanelWarning) as caught:
        fit = jp.sieve_cce(ADDITIVE, frame, **IDS, heterogeneous=True)
    assert "needs: 3" in str(caught[0].message) and "(7)" in str(caught[1].message)
    assert fit.n_units == 44 and (fit.curve().estimate.isna() == frame.id.isin([3, 7])).all()


def test_new_points_follow_the_formula_and_warn_outside_the_range(panel, fit):
    logged = jp.sieve_cce("y ~ s(log(a)) + s(x2)", panel[2].assign(a=np.exp(panel[2].x1)), **IDS)
    expected = fit.curve([0.0, 1.0], term="x1")
    assert_allclose(logged.curve({"a": [1, np.e]}, term="s(log(a))"), expected)
    assert_allclose(logged.curve({"log(a)": [0, 1]}, term="log(a)"), expected)
    with pytest.warns(jp.PanelWarning, match="1 point outside the data's range of x1"):
        fit.curve([0.0, 50.0], term="x1")
    for points, message in (
        ({"x1": [1]}, "no column 'x2'"),
        ({"x1": [np.nan], "x2": 0}, "x1 is missing"),
        ([1], "x1, x2"),
    ):
        with pytest.raises(jp.PanelError, match=message):
            fit.curve(points)


def test_cross_validation_equals_refits_without_each_unit(panel, plt):
    y, x, frame = panel
    fit = jp.sieve_cce(ADDITIVE, frame, **IDS, knots="cv")
    maker = residual_maker(proxies([y, *x.transpose(2, 0, 1)], seen(y, None)))
    for count, score in fit.cv_path.items():
        design, left = maker @ additive_basis(x.reshape(-1, 2), count).reshape(46, 30, -1), y @ maker
        fits = [
            np.linalg.lstsq(np.concatenate(np.delete(design, i, 0)), np.delete(left, i, 0).ravel())[0]
            for i in range(46)
        ]
        assert_allclose(score, np.mean((left - np.einsum("itk,ik->it", design, fits)) ** 2), rtol=1e-7)
    assert_allclose(
        fit.curve(), jp.sieve_cce(ADDITIVE, frame, **IDS, knots=int(fit.cv_path.idxmin())).curve(), atol=1e-8
    )
    assert fit.plot_cv().get_xlabel() == "Knots"


@pytest.mark.parametrize("missing", [0, 0.1])
def test_a_draw_equals_a_refit_with_the_same_knots(missing):
    frame = as_frame(*curved_arrays(missing=missing))
    formula = "y ~ s(x1, knots=[-1, 0.5]) + x2"
    boot = jp.sieve_cce(formula, frame, **IDS).bootstrap(3, seed=5)
    refits = [jp.sieve_cce(formula, redrawn(frame, boot.units(k)), **IDS) for k in range(3)]
    assert_allclose(boot.draws, [refit.params for refit in refits], rtol=1e-8)
    assert_allclose(boot._std_errors[1], [refit.std_errors for refit in refits], rtol=1e-7)
    slopes = np.array([refit.derivative("x1", [-0.5, 1.0]).estimate for refit in refits])
    assert_allclose(boot.derivative("x1", [-0.5, 1.0]).std_error, slopes.std(0, ddof=1), rtol=1e-7)


def test_a_draw_of_the_mean_curve_equals_a_refit(panel, own):
    boot = own.bootstrap(2)
    options = {"heterogeneous": True, "cov": "hac", "lags": 2}
    refits = [jp.sieve_cce(ADDITIVE, redrawn(panel[2], boot.units(k)), **IDS, **options) for k in range(2)]
    means = np.array([refit.mean_curve([0.0, 0.3], term="x1").estimate for refit in refits])
    assert_allclose(boot.mean_curve([0.0, 0.3], term="x1").std_error, means.std(0, ddof=1), rtol=1e-6)
    with pytest.raises(jp.PanelError, match="which units are in the sample"):
        own.bootstrap(scheme="wild")


def test_a_uniform_band_holds_whole_draws(fit, own, plt):
    boot, points = fit.bootstrap(200), np.linspace(-2, 2, 100)
    band, pointwise = (boot.curve(points, term="x1", uniform=flag) for flag in (True, False))
    query = fit._curve_query(points, "x1")
    draws = boot._coefficients @ run(curve_rows, fit._curve_for(query), query.points)
    assert ((draws >= band.lower.to_numpy()) & (draws <= band.upper.to_numpy())).all(1).mean() == 0.95
    assert (band.upper - band.lower > pointwise.upper - pointwise.lower).all()
    assert "average derivative in x2" in str(boot.summary())
    for result in (fit, boot, own):
        assert [axis.get_xlabel() for axis in result.plot()] == ["x1", "x2"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {}, "needs a smooth term"),
        ("y ~ x1 + s(x1)", {}, "both a linear term"),
        ("y ~ s(x1) + s(x1, x2)", {}, "two smooth terms"),
        ("y ~ s(x1, knot=3)", {}, "Did you mean 'knots'"),
        ("y ~ s(x1, x2)", {"knots": 40}, "1,935 columns"),
        ("y ~ s(x1)", {"knots": -1}, "whole number"),
        ("y ~ s(x1)", {"knots": "cv", "heterogeneous": True}, "pooled model"),
        ("y ~ s(x1)", {"cov": "cluster", "heterogeneous": True}, "'hac_leverage'"),
        ("y ~ s(x1, knots=[0])", {"basis": "hermite"}, "basis='spline'"),
    ],
)
def test_bad_models_are_refused(formula, options, message, panel):
    with pytest.raises(jp.PanelError, match=message):
        jp.sieve_cce(formula, panel[2], **IDS, **options)


@pytest.mark.parametrize("length", [1, 7, 100, 129])
def test_a_series_quantiles_and_their_slopes_equal_numpy(x64, length):
    rng, shares = np.random.default_rng(0), (0.0, 0.3, 0.5, 1.0)
    values, change = rng.normal(size=(2, 5, length))
    mask = (rng.random(values.shape) < 0.8) | (np.arange(length) == 0)

    def expected(series):
        return np.nanquantile(np.where(mask, series, np.nan), shares, axis=1).T

    def found(series):
        return jp.ops.quantiles(jnp.where(mask, series, jnp.nan), shares, jnp.asarray(mask))

    assert_allclose(found(values.round(1)), expected(values.round(1)), atol=1e-14)
    slopes = (expected(values + 1e-7 * change) - expected(values)) / 1e-7
    assert_allclose(jax.jvp(found, (values,), (change,))[1], slopes, atol=1e-7)


def test_radix_quantiles_equal_numpy(x64):
    rng, probabilities = np.random.default_rng(0), np.array([0, 0.1, 0.37, 0.5, 0.5, 0.99, 1])
    for values in (rng.normal(size=(9, 7)), rng.integers(-1, 2, (9, 7)) * 1.0, 1e9 + rng.lognormal(0, 9, (9, 7))):
        mask, counts = rng.random((9, 7)) > 0.3, rng.integers(0, 3, 9)
        found = panel_quantiles(*map(jnp.asarray, (np.where(mask, values, np.nan), probabilities, mask, counts * 1.0)))
        assert_allclose(found, np.quantile(values.repeat(counts, 0)[mask.repeat(counts, 0)], probabilities), rtol=1e-14)
