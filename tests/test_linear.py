"""CCE, SCCE, fixed effects and the mean group against other programs' figures and dense NumPy."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from dense_curves import power_spline, proxies, quantile_knots, residual_maker, seen
from numpy.testing import assert_allclose
from panels import CIGAR, IDS, PRODUC, REFERENCE, STATES, as_frame, factor_arrays, reference_panel, values

import jaxpanel as jp

FITS = {
    "cce_p": (jp.cce, {}),
    "cce_mg": (jp.cce, {"method": "mean_group"}),
    "mean_group": (jp.mean_group, {}),
    "within": (jp.fixed_effects, {"cov": "classical"}),
    "twoways": (jp.fixed_effects, {"cov": "classical", "effects": "both"}),
}
OTHER_ERRORS = {
    "se_cluster_hc0": {"cov": "cluster"},
    "se_driscoll_kraay_3_lags": {"cov": "driscoll_kraay", "lags": 3},
    "se_newey_west_3_lags": {"cov": "hac", "lags": 3},
}


@pytest.mark.parametrize("model", FITS)
@pytest.mark.parametrize("name", ["cigar", "cigar_unbalanced", "produc"])
def test_estimates_and_errors_equal_plm(name, model):
    (formula, data), (estimator, options), entry = reference_panel(name), FITS[model], REFERENCE[name][model]
    tolerance = 1e-5 if name == "produc" and model.startswith("cce") else 1e-6
    fit = estimator(formula, data, **STATES, **options)
    assert_allclose(fit.params, values(entry["coef"]), rtol=tolerance)
    if "se" in entry:
        assert_allclose(fit.std_errors, values(entry["se"]), rtol=tolerance)
    for key in OTHER_ERRORS.keys() & entry.keys():
        errors = estimator(formula, data, **STATES, **options | OTHER_ERRORS[key]).std_errors
        factor = np.sqrt(1 - 1 / fit.n_units) if key == "se_cluster_hc0" else 1
        assert_allclose(errors * factor, values(entry[key]), rtol=tolerance)


def test_scce_equals_the_reference_in_float64_with_no_global_flag():
    entry, cigar = REFERENCE["cigar"]["scce"], jp.datasets.cigar()
    fit = jp.scce(CIGAR, cigar, **STATES, cov="hac", lags=3)
    assert fit.knots == entry["knots"] and not jax.config.jax_enable_x64 and fit.params.dtype == np.float64
    assert_allclose(fit.params, entry["coef"], rtol=1e-8)
    assert_allclose(fit.std_errors, entry["se_hac_3_lags"], rtol=1e-6)
    assert_allclose(jp.scce(CIGAR, cigar, **STATES, difference=True).params, entry["coef_first_differences"], rtol=1e-6)


def dense_slopes(y, x, mask, knots=None, observed=()):
    """The pooled slopes and each unit's own."""
    mask = seen(y, mask)
    h = proxies([y, *x.transpose(2, 0, 1)], mask, observed)
    if knots is not None:
        h = np.hstack([h, *(power_spline(c - c.mean(), quantile_knots(c - c.mean(), knots))[:, 1:] for c in h.T[1:4])])
    designs = [residual_maker(h[rows]) @ x[unit, rows] for unit, rows in enumerate(mask)]
    own = [np.linalg.lstsq(design, y[unit, mask[unit]])[0] for unit, design in enumerate(designs)]
    return np.linalg.lstsq(np.vstack(designs), y[mask])[0], np.array(own)


@pytest.mark.parametrize(("n_units", "missing"), [(46, 0), (46, 0.1), (150, 0.1)])
def test_scce_with_observed_factors_and_a_trend_equals_dense_numpy(n_units, missing):
    y, x, mask = factor_arrays(n_units, missing=missing)
    frame = as_frame(y, x, mask).assign(oil=lambda rows: np.cos(rows.t))
    fit = jp.scce("y ~ x1 + x2", frame, **IDS, knots=1, common="oil", trend=True)
    pooled, own = dense_slopes(y, x, mask, 1, [np.cos(np.arange(30)), np.arange(30)])
    assert_allclose(fit.params, pooled, rtol=1e-8)
    assert_allclose(fit.unit_params, own, atol=1e-7)


@pytest.mark.parametrize("effects", ["time", "both"])
@pytest.mark.parametrize("shape", [(12, 8), (6, 14)])
def test_effects_equal_dummies_on_an_unbalanced_panel(effects, shape):
    y, x, mask = factor_arrays(*shape, missing=0.15)
    unit, period = np.nonzero(mask)
    dummies = np.hstack([np.eye(shape[1])[period], *[np.eye(shape[0])[unit]] * (effects == "both")])
    design = residual_maker(dummies) @ x[mask]
    resids = residual_maker(np.hstack([dummies, x[mask]])) @ y[mask]
    scores = np.linalg.pinv(design) * resids
    fit = jp.fixed_effects("y ~ x1 + x2", as_frame(y, x, mask), **IDS, effects=effects, cov="robust")
    assert_allclose(fit.resids, resids, atol=1e-10)
    assert_allclose(fit.cov, scores @ scores.T * len(unit) / (len(unit) - 2 - np.linalg.matrix_rank(dummies)))


def test_forty_thousand_units_agree_with_numpy_in_optimised_code():
    """jaxlib 0.10.2 gave wrong sums past row 16,384. The rest of the suite is compiled without optimisation."""
    script = """
import numpy as np, jaxpanel as jp
from panels import IDS, as_frame, factor_arrays
y, x, _ = factor_arrays(40_000, 12)
fit = jp.cce("y ~ x1 + x2", as_frame(y, x), **IDS, cov="cluster")
basis = np.linalg.qr(np.column_stack([np.ones(12), y.mean(0), x.mean(0)]))[0]
y, x = y - y @ basis @ basis.T, x - basis @ (basis.T @ x)
bread = np.linalg.inv(np.einsum("ita,itb->ab", x, x))
slopes = bread @ np.einsum("ita,it->a", x, y)
scores = np.einsum("ita,it->ia", x, y - x @ slopes) @ bread
np.testing.assert_allclose(fit.params, slopes, rtol=1e-10)
np.testing.assert_allclose(fit.cov, scores.T @ scores * 40_000 / 39_999, rtol=1e-9)
np.testing.assert_allclose(fit.resids, (y - x @ slopes).ravel(), atol=1e-10)
import sys; assert not {"matplotlib", "optax"} & set(sys.modules)
"""
    paths = os.pathsep.join([os.path.dirname(__file__), *sys.path])
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"XLA_FLAGS": "", "PYTHONPATH": paths})


def test_scce_is_refused_when_its_basis_outgrows_the_periods():
    with pytest.raises(jp.PanelError, match=r"needs 26 columns, and there are 17 periods.*What would fit.*cce"):
        jp.scce(PRODUC, jp.datasets.produc(), **STATES)


def test_knot_sensitivity_lists_refits(plt):
    fit = jp.scce(CIGAR, jp.datasets.cigar(), **STATES)
    table = fit.knot_sensitivity([1, 2])
    assert_allclose(table.loc[1], jp.scce(CIGAR, jp.datasets.cigar(), **STATES, knots=1).tidy())
    assert [len(fit.plot_knots([1, 2])), len(fit.plot_averages()), len(fit.plot().get_yticks())] == [2, 3, 2]


def test_the_summary_states_the_sample_the_variance_and_the_reference():
    formula, data = reference_panel("cigar_unbalanced")
    with pytest.warns(jp.PanelWarning, match="1 row"):
        summary = jp.scce(formula, data.assign(sales=data.sales.mask(data.index == 9)), **STATES).summary()
    for words in ("N = 46", "T = 30", f"{len(data) - 1:,} used, 1 dropped", "clustered by unit", "t with 45 degrees"):
        assert words in str(summary) and words in summary._repr_html_()


@pytest.mark.parametrize(
    ("experiment", "error_ar", "least", "most"), [("E1", 0, 0.9, 1), ("E2", 0, 0, 0.1), ("E2", 0.5, 0, 0.1)]
)
def test_the_linearity_test_has_size_and_power(experiment, error_ar, least, most, x64):
    design = jax.tree_util.Partial(jp.simulate.scce_design, n_units=200, n_periods=50, experiment=experiment)
    panels = (design(jax.random.key(seed), error_ar=float(error_ar)) for seed in range(50))
    assert least <= np.mean([jp.functional.linearity_test(*panel[:2]).pvalue <= 0.05 for panel in panels]) <= most


def test_the_linearity_test_of_a_fit():
    test = jp.scce(CIGAR, jp.datasets.cigar(), **STATES).linearity_test()
    assert "linearly" in test.null and np.isclose(58 * test.pvalue, round(58 * test.pvalue))


@pytest.mark.parametrize("estimator", [jp.fixed_effects, jp.mean_group, jp.scce])
def test_a_lagged_outcome_warns_of_its_bias_and_has_no_wild_bootstrap(estimator):
    with pytest.warns(jp.PanelWarning, match="lagged outcome"):
        fit = estimator("log(sales) ~ lag(log(sales)) + log(price/cpi)", jp.datasets.cigar(), **STATES)
    with pytest.raises(jp.PanelError, match="not valid"):
        fit.bootstrap(scheme="wild")


@pytest.mark.parametrize("estimator", [jp.cce, jp.scce])
def test_period_dummies_are_named_as_absorbed(estimator):
    with pytest.raises(jp.PanelError, match=r"C\(year\).*is the same for all units"):
        estimator("sales ~ price + C(year)", jp.datasets.cigar(), **STATES)
