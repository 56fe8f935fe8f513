"""Random effects, polynomial trends, Battese and Coelli's frontier, efficiency and restrictions."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import IDS, REFERENCE, STATES, as_frame, redrawn, reference_panel, values
from scipy import integrate, stats

import jaxpanel as jp

RICE, FARMS = "log(goutput) ~ log(seed) + log(urea) + log(totlabor) + log(size)", {"unit": "id", "time": "season"}
FORMULA = "y ~ x1 + x2"


def frontier_frame(missing=0.0):
    rng = np.random.default_rng(0)
    x, shortfall = rng.normal(size=(46, 30, 2)), np.abs(rng.normal(0, 0.4, (46, 1))) * np.exp(0.02 * np.arange(30))
    y = 1 + x @ [0.4, 0.6] - shortfall + rng.normal(0, 0.1, (46, 30))
    return as_frame(y, x, rng.random(y.shape) >= missing)


FRAME, HOLED = frontier_frame(), frontier_frame(0.1)


def least_squares(frame, columns):
    design = np.column_stack([frame.x1, frame.x2, columns])
    return np.linalg.lstsq(design, frame.y)[0], design


@pytest.fixture(scope="module")
def farms():
    return jp.battese_coelli(RICE, jp.datasets.rice_farms(), **FARMS)


@pytest.mark.parametrize("name", ["produc", "cigar"])
def test_random_effects_and_hausman_equal_plm(name):
    fit, entry = jp.random_effects(*reference_panel(name), **STATES, cov="classical"), REFERENCE[name]
    assert_allclose(fit.params, values(entry["random_swamy_arora"]["coef"]), rtol=1e-6)
    assert_allclose(fit.std_errors, values(entry["random_swamy_arora"]["se"]), rtol=1e-6)
    with pytest.warns(jp.PanelWarning, match="not positive definite"):
        assert_allclose(fit.hausman_test().statistic, entry["hausman"], rtol=1e-6)


def test_the_hausman_test_contrasts_only_what_varies_within_and_between_units():
    formula, data = "y ~ x1 + t", FRAME.assign(x1=FRAME.x1 + FRAME.id / 20)
    random, fixed = (each(formula, data, **IDS, cov="classical") for each in (jp.random_effects, jp.fixed_effects))
    expected = (fixed.params.x1 - random.params.x1) ** 2 / (fixed.cov.x1.x1 - random.cov.x1.x1)
    assert random.hausman_test().distribution == "chi-square(1)"
    assert_allclose(random.hausman_test().statistic, expected, rtol=1e-6)


def test_unbalanced_random_effects_are_gls_and_the_clustered_hausman_test_is_arellanos():
    fit = jp.random_effects(FORMULA, HOLED, **IDS)
    columns = HOLED[["y", "x1", "x2"]].assign(one=1.0)
    means = columns.groupby(HOLED.id).transform("mean")
    omega = fit.sigma2 * np.eye(len(HOLED)) + fit.effect_variance * np.equal.outer(*[HOLED.id.to_numpy()] * 2)
    design = columns[["one", "x1", "x2"]].to_numpy()
    weighted = np.linalg.solve(omega, design).T
    assert_allclose(fit.params, np.linalg.solve(weighted @ design, weighted @ HOLED.y), rtol=1e-9)

    quasi = columns - means.mul(HOLED.id.map(fit.theta), axis=0)
    wide = np.column_stack([quasi[["one", "x1", "x2"]], (columns - means)[["x1", "x2"]]])
    params, bread = np.linalg.lstsq(wide, quasi.y)[0], np.linalg.inv(wide.T @ wide)
    scores = pd.DataFrame(wide * (quasi.y - wide @ params).to_numpy()[:, None]).groupby(HOLED.id).sum() @ bread
    expected = params[3:] @ np.linalg.solve((scores.T @ scores).iloc[3:, 3:] * 46 / 45, params[3:])
    assert_allclose(fit.hausman_test("cluster").statistic, expected, rtol=1e-7)


def test_css_equals_dummies_times_polynomials():
    dummies, t = pd.get_dummies(HOLED.id).to_numpy(float), HOLED[["t"]].to_numpy() / 30
    params, design = least_squares(HOLED, np.hstack([dummies, dummies * t, dummies * t**2]))
    fit = jp.css(FORMULA, HOLED, **IDS)
    assert_allclose(fit.params, params[:2], rtol=1e-9)
    assert_allclose(fit.effects, design[:, 2:] @ params[2:], atol=1e-9)
    assert_allclose(fit.efficiency(), np.exp(fit.effects - fit.effects.groupby(HOLED.t).transform("max")))
    assert_allclose(fit.efficiency("cost"), np.exp(fit.effects.groupby(HOLED.t).transform("min") - fit.effects))
    with pytest.warns(jp.PanelWarning, match="which units enter and leave"):
        assert_allclose(fit.average_efficiency(), fit.efficiency().groupby(HOLED.t).mean())


@pytest.mark.parametrize("effects", ["unit", "both"])
def test_efficiency_from_fixed_effects(effects):
    periods = pd.get_dummies(HOLED.t, drop_first=True).to_numpy(float)[:, : 29 * (effects == "both")]
    levels = least_squares(HOLED, np.hstack([pd.get_dummies(HOLED.id), periods]))[0][2:48]
    fit = jp.fixed_effects(FORMULA, HOLED, **IDS, effects=effects)
    assert_allclose(fit.efficiency(), np.exp(levels - levels.max())[HOLED.id], rtol=1e-9)
    ranks = stats.rankdata(levels)
    kept = np.where((ranks > 2) & (ranks < 45), levels, np.nan)
    assert_allclose(fit.efficiency(trim=0.05), np.exp(kept - np.nanmax(kept))[HOLED.id], rtol=1e-9)


def test_battese_coelli_equals_frontier(farms):
    entry = REFERENCE["rice_farms"]["battese_coelli"]
    assert farms.converged and abs(farms.loglik - entry["loglik"]) < 1e-4
    assert_allclose([*farms.params, *farms.frontier_params.estimate], values(entry["coef"]), atol=1e-3)
    assert_allclose(farms.efficiency().mean(), entry["mean_efficiency"], atol=1e-4)
    assert_allclose(farms.std_errors, values(entry["se"])[:5], rtol=0.05)


def test_the_likelihood_and_efficiency_equal_integrals():
    cost = HOLED.assign(y=-HOLED.y)
    fit = jp.battese_coelli(FORMULA, cost, **IDS, frontier="cost", distribution="truncated_normal")
    total, gamma, eta, mu = fit.frontier_params.estimate
    scale, grid = (total * gamma) ** 0.5, np.linspace(0, 4, 8001)
    prior = stats.truncnorm.pdf(grid, -mu / scale, np.inf, mu, scale)
    loglik, expected = 0, []
    for _, rows in cost.groupby("id"):
        shortfall = np.exp(-eta * (rows[["t"]].to_numpy() - 29)) * grid
        errors = (rows.y - fit.params.Intercept - rows[["x1", "x2"]] @ fit.params.iloc[1:]).to_numpy()[:, None]
        joint = prior * np.exp(stats.norm.logpdf(errors - shortfall, 0, (total - scale**2) ** 0.5).sum(0))
        loglik += np.log(mass := integrate.simpson(joint, x=grid))
        expected.extend(integrate.simpson(joint * np.exp(-shortfall), x=grid) / mass)
    assert_allclose(fit.loglik, loglik, rtol=1e-7)
    assert_allclose(fit.efficiency(), expected, rtol=1e-6)
    assert fit.inefficiency_test().pvalue < 1e-6


def test_the_boundary_and_a_search_cut_short_warn():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(46, 30))
    flat = FRAME.assign(y=FRAME.x1 + (noise - noise.mean(1, keepdims=True)).ravel())
    with pytest.warns(jp.PanelWarning, match="boundary gamma = 0"):
        fit = jp.battese_coelli(FORMULA, flat, **IDS, time_varying=False)
    assert_allclose(fit.params, np.roll(least_squares(flat, np.ones(len(flat)))[0], 1), atol=1e-9)
    assert_allclose(fit.efficiency(), 1)
    with pytest.warns(jp.PanelWarning, match="did not converge.*raise max_iterations"):
        assert not jp.battese_coelli(FORMULA, FRAME, **IDS, time_varying=False, max_iterations=1).converged


@pytest.mark.parametrize("name", ["fixed_effects", "random_effects", "css", "battese_coelli", "kss"])
def test_a_restriction_equals_substituting_it(name):
    estimator, options = getattr(jp, name), IDS | ({"kappa": 10, "n_factors": 1} if name == "kss" else {})
    fit, free = estimator(FORMULA, FRAME, **options, restrict="x1 + x2 = 1"), "I(y - x2) ~ I(x1 - x2)"
    expected = estimator(free, FRAME, **options)
    assert_allclose(fit.params, [*expected.params, 1 - expected.params.iloc[-1]], rtol=1e-7)
    assert_allclose(fit.std_errors, [*expected.std_errors, expected.std_errors.iloc[-1]], rtol=1e-6)
    assert_allclose(fit.efficiency(), expected.efficiency(), rtol=1e-6)


@pytest.mark.parametrize("estimator", [jp.random_effects, jp.css, jp.battese_coelli])
def test_a_draw_equals_a_refit(estimator):
    boot = estimator(FORMULA, HOLED, **IDS).bootstrap(3, seed=1)
    refits = [estimator(FORMULA, redrawn(HOLED, boot.units(k)), **IDS).params for k in range(3)]
    assert_allclose(boot.draws, refits, rtol=1e-8)


def test_intervals_for_average_efficiency_hold_the_truth(plt):
    panel = jp.simulate.battese_coelli_design(jax.random.key(1), 46, 30, noise=0.1)
    effects, frame = np.asarray(panel.truth["effects"]), as_frame(panel.y, panel.x)
    boot = jp.css(FORMULA, frame, **IDS).bootstrap(200)
    table, truth = boot.average_efficiency(), np.exp(effects - effects.max(0)).mean(0)
    assert ((table.lower < truth) & (truth < table.upper)).mean() > 0.8
    # The best unit's own error dominates. At the ends of a quadratic trend that is about 3 sigma / sqrt(T).
    assert (table.upper - table.lower).max() < 4 * 3 * 0.1 / 30**0.5
    assert len(boot.average_efficiency(by_period=False)) == 1 and len(boot.plot_efficiency().lines) == 2


def test_rank_correlations_are_spearmans():
    fits = {"css": jp.css(FORMULA, HOLED[::-1], **IDS), "within": jp.fixed_effects(FORMULA, HOLED, **IDS)}
    expected = stats.spearmanr(*(fit.efficiency().sort_index().round(12) for fit in fits.values())).statistic
    assert_allclose(jp.rank_correlations(fits).loc["css", "within"], expected)


def test_the_distance_function_recovers_a_technology():
    first = np.exp(0.3 * FRAME.x2 + 0.9 * FRAME.x1 + FRAME.id / 50 + 1e-3 * np.sin(FRAME.index**2))
    data = FRAME.assign(a=first, b=first / np.exp(FRAME.x2), **{"total labour": np.exp(FRAME.x1)})
    model = jp.distance_function(data, outputs=["a", "b"], inputs="total labour")
    fit = jp.fixed_effects(model.formula, data, **IDS)
    assert_allclose(fit.params, [0.3, 0.9], atol=1e-3)
    assert_allclose(model.variables.iloc[:, 1:], FRAME[["x2", "x1"]], atol=1e-12)
    assert fit.wald_test(model.constant_returns).pvalue < 1e-6
    with pytest.raises(jp.PanelError, match="x1 is zero or negative"):
        jp.distance_function(data, outputs="a", inputs="x1")
