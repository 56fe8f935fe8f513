import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from panels import CIGAR, IDS, REFERENCE, STATES, as_frame, factor_arrays, redrawn, reference_panel
from scipy import optimize

import jaxpanel as jp
from jaxpanel import functional

FORMULA = "y ~ x1 + x2"
DOUBTFUL = pytest.mark.filterwarnings("ignore::jaxpanel.PanelWarning")


def two_way(series):
    series = series - series.mean(-1, keepdims=True)
    return series - series.mean(-2, keepdims=True)


def alternate(y, x, n_factors):
    """Bai's iteration on (N, T) and (d, N, T) arrays: the slopes, and orthonormal loadings and factors."""
    design, part = x.reshape(len(x), -1).T, 0
    for _ in range(2000):
        slopes = np.linalg.lstsq(design, (y - part).ravel())[0]
        u, s, v = np.linalg.svd(y - np.tensordot(slopes, x, 1), full_matrices=False)
        last, part = part, u[:, :n_factors] * s[:n_factors] @ v[:n_factors]
        if np.abs(part - last).max() < 1e-10:
            break
    return slopes, u[:, :n_factors] * s[:n_factors], v[:n_factors].T


@DOUBTFUL
@pytest.mark.parametrize("n_factors", [1, 2, 3])
def test_slopes_match_phtt(n_factors):
    fit = jp.interactive_effects(CIGAR, jp.datasets.cigar(), **STATES, n_factors=n_factors)
    np.testing.assert_allclose(fit.params, REFERENCE["cigar"]["interactive_twoways"][f"factors_{n_factors}"], atol=1e-8)
    assert fit.converged and fit.n_factors == n_factors


def test_zero_factors_equal_fixed_effects():
    ours = jp.interactive_effects(CIGAR, jp.datasets.cigar(), **STATES, n_factors=0)
    theirs = jp.fixed_effects(CIGAR, jp.datasets.cigar(), **STATES, effects="both")
    np.testing.assert_allclose(ours.tidy(), theirs.tidy(), rtol=1e-9)
    np.testing.assert_allclose(ours.resids, theirs.resids, atol=1e-12)
    assert ours.factors.shape == (30, 0)


@pytest.mark.parametrize("shape", [(46, 30), (140, 150)])
def test_slopes_errors_and_bias_equal_the_dense_formulas(shape):
    """The second shape is long, and large enough for the starts to be compared in a subspace."""
    n, t = shape
    y, x, _ = factor_arrays(n, t)
    frame = as_frame(y, x).sample(frac=1, random_state=0)
    fit = jp.interactive_effects(FORMULA, frame, **IDS, n_factors=2)
    y, x = two_way(y), two_way(np.moveaxis(x, 2, 0))
    slopes, loadings, factors = alternate(y, x, 2)
    np.testing.assert_allclose(fit.params, slopes, rtol=1e-9)
    np.testing.assert_allclose(np.abs(fit.factors), np.abs(factors) * np.sqrt(t), atol=1e-7)

    e = y - np.tensordot(slopes, x, 1) - loadings @ factors.T
    across, over = np.eye(n) - loadings @ np.linalg.pinv(loadings), np.eye(t) - factors @ factors.T
    z = across @ x @ over
    bread, scores = np.linalg.inv(np.einsum("ait,bit->ab", z, z)), np.einsum("ait,it->ia", z, e)
    np.testing.assert_allclose(fit.cov, bread @ scores.T @ scores @ bread * n / (n - 3), rtol=1e-7)

    distance, inverse = np.subtract.outer(np.arange(t), np.arange(t)), factors @ np.linalg.pinv(loadings)
    band = np.abs(distance) <= jp.inference.default_lags(t)
    feedback = ((factors @ factors.T + 1 / t) * (band & (distance > 0)) * (x.mT @ e)).sum((1, 2))
    units = np.einsum("aii,i->a", across @ x @ inverse, (e**2).sum(1))
    periods = np.einsum("st,ats->a", e.T @ e * band, over @ x.mT @ inverse.T)
    np.testing.assert_allclose(fit.bias, -bread @ (feedback + units + periods), rtol=1e-6)

    np.testing.assert_allclose(fit.resids, e[frame.id, frame.t], atol=1e-8)
    np.testing.assert_allclose(fit.effects, (loadings @ factors.T)[frame.id, frame.t], atol=1e-8)
    additive = fit.additive_effects.sort_index().to_numpy().reshape(shape)
    np.testing.assert_allclose(two_way(additive), 0, atol=1e-9)


def test_units_of_measurement_change_no_t_statistic():
    frame = as_frame(*factor_arrays())
    fit = jp.interactive_effects(FORMULA, frame, **IDS, n_factors=2)
    moved = frame.assign(y=1e6 * frame.y, x1=1e-8 * frame.x1, x2=frame.x2 + 1e7)
    np.testing.assert_allclose(jp.interactive_effects(FORMULA, moved, **IDS, n_factors=2).tstats, fit.tstats, rtol=1e-7)


def test_criteria_find_the_factors_and_say_when_they_hit_their_bound(plt):
    frame = as_frame(*factor_arrays())
    fit = jp.interactive_effects(FORMULA, frame, **IDS)
    assert fit.n_factors == fit.criteria["er"].idxmax() == fit.criteria["ic1"].idxmin() == 2
    np.testing.assert_allclose(fit.tidy(), jp.interactive_effects(FORMULA, frame, **IDS, n_factors=2).tidy(), rtol=1e-8)
    assert "chosen by 'ic2' from 0 to 8" in str(fit.summary()) and len(fit.plot_factors().get_legend().texts) == 2
    with pytest.warns(jp.PanelWarning, match="most factors allowed"):
        jp.interactive_effects(CIGAR, jp.datasets.cigar(), **STATES)


@DOUBTFUL
def test_the_least_of_several_minima_is_returned():
    cigar = jp.datasets.cigar()
    assert jp.interactive_effects("sales ~ price", cigar, **STATES, n_factors=2).params.iloc[0] == pytest.approx(
        -0.52416, abs=5e-6
    )
    fit = jp.interactive_effects("sales ~ price", cigar, **STATES, n_factors=8, effects="unit")
    y, x = (cigar[name].to_numpy().reshape(46, 30) for name in ("sales", "price"))

    def squares(slope):
        errors = y - slope * x
        return (np.linalg.svd(errors - errors.mean(1, keepdims=True), compute_uv=False)[8:] ** 2).sum()

    grid = np.linspace(-2, 2, 201)
    near = grid[np.argmin([squares(slope) for slope in grid])]
    best = optimize.minimize_scalar(squares, bounds=(near - 0.02, near + 0.02), options={"xatol": 1e-9})
    assert fit.params.iloc[0] == pytest.approx(best.x, abs=1e-6)
    assert (
        fit.starts.sum_of_squares.min() == pytest.approx(best.fun) and fit.starts.sum_of_squares[0] > 1.001 * best.fun
    )


@pytest.mark.filterwarnings("ignore:Factor 1 hardly")
def test_weak_factors_and_a_lagged_outcome_are_warned_of():
    y, x, *_ = jp.simulate.interactive_effects_design(jax.random.key(0), 46, 30, error_ar=0.6)
    with pytest.warns(jp.PanelWarning, match="hardly stands out"):
        assert jp.interactive_effects(FORMULA, as_frame(y, x).astype(float), **IDS, n_factors=2).params["x1"] > 1.2
    y, x, *_ = jp.simulate.dynamic_cce_design(jax.random.key(0), 46, 30, heterogeneity=0.0)
    with pytest.warns(jp.PanelWarning, match="from a lagged outcome"):
        fit = jp.interactive_effects(FORMULA, as_frame(y, x).astype(float), **IDS, n_factors=1)
    assert fit.bias["x1"] < 0 and list(fit.long_run_effects().index) == ["x2"]


@DOUBTFUL
def test_a_draw_equals_a_refit():
    frame, options = as_frame(*factor_arrays()), {"n_factors": 2, "bias_correction": "analytic"}
    fit = jp.interactive_effects(FORMULA, frame, **IDS, **options)
    plain = jp.interactive_effects(FORMULA, frame, **IDS, n_factors=2)
    np.testing.assert_allclose(fit.params, plain.params - plain.bias, rtol=1e-10)
    boot = fit.bootstrap(4, seed=2, batch_size=3)
    refit = jp.interactive_effects(FORMULA, redrawn(frame, boot.units(3)), **IDS, **options)
    np.testing.assert_allclose(boot.draws.loc[3], refit.params, rtol=1e-8)
    np.testing.assert_allclose(fit.bootstrap(4, seed=2, batch_size=1).draws, boot.draws, rtol=1e-10)

    wild, blocks = (fit.bootstrap(3, scheme=scheme, batch_size=1) for scheme in ("wild", "blocks"))
    flipped = frame.assign(y=fit.fitted_values + fit.resids * wild.signs(1)[frame.id].to_numpy())
    for boot, drawn in ((wild, flipped), (blocks, redrawn(frame, blocks.periods(1), "t"))):
        refit = jp.interactive_effects(FORMULA, drawn, **IDS, **options)
        np.testing.assert_allclose(boot.draws.loc[1], refit.params, rtol=1e-8)


def test_derivatives_are_those_of_the_solution(x64):
    y, x, _ = factor_arrays(9, 7)
    mask, weights = np.ones(y.shape, bool), np.r_[0.0, np.ones(8)]
    y[0, 2], mask[0, 2] = np.nan, False

    @jax.jit
    def summary(y, x):
        fit = functional.interactive_effects(y, x, mask=mask, weights=weights, n_factors=2, starts=2)
        return fit.params[0] + fit.cov[1, 1] + fit.resids[3, 3]

    check_grads(summary, (y, x), order=1, eps=1e-6, rtol=1e-5)


def test_gradient_survives_tied_discarded_eigenvalues_under_vmap_with_the_number_chosen(x64):
    """Without noise every discarded eigenvalue is zero, and the slopes respond to the outcome as Bai's Z says."""
    _, x, _ = factor_arrays(9, 7)
    rng = np.random.default_rng(2)
    loadings, factors = rng.normal(size=(9, 1)), rng.normal(size=(7, 1))
    y = x @ [1, -0.5] + loadings @ factors.T

    def slope(y):
        fit = functional.interactive_effects(y, x, effects="none", criterion="er", starts=3)
        return fit.params[0], fit.n_factors

    gradients, counts = jax.jit(jax.vmap(jax.grad(slope, has_aux=True)))(np.stack([y, 2 * y]))
    across, over = (np.eye(len(v)) - v @ np.linalg.pinv(v) for v in (loadings, factors))
    expected = np.linalg.pinv((across @ np.moveaxis(x, 2, 0) @ over).reshape(2, -1).T)[0].reshape(9, 7)
    assert counts.tolist() == [1, 1]
    np.testing.assert_allclose(gradients, [expected, expected], atol=1e-8)


def test_float32_and_several_devices_give_the_same_fit():
    frame = as_frame(*factor_arrays())
    fit = jp.interactive_effects(FORMULA, frame, **IDS)
    single = jp.interactive_effects(FORMULA, frame, **IDS, dtype="float32")
    assert ((single.params - fit.params).abs() < 1e-3 * fit.std_errors).all()
    with jax.transfer_guard("disallow"):
        spread = jp.interactive_effects(FORMULA, frame, **IDS, mesh=jax.make_mesh((4,), ("units",)))
    np.testing.assert_allclose(spread.tidy(), fit.tidy(), rtol=1e-9, atol=1e-20)
    np.testing.assert_allclose(spread.loadings, fit.loadings, atol=1e-9)


def test_float32_lowers_for_cuda_and_a_long_panel_has_no_square_of_periods():
    y, x = jnp.ones((12, 1003), jnp.float32), jnp.ones((12, 1003, 2), jnp.float32)
    exported = jax.export.export(functional.interactive_effects, platforms=["cuda"])(y, x)
    assert exported.out_avals[0].dtype == jnp.float32 and "1003x1003" not in exported.mlir_module()


def test_holes_and_absorbed_regressors_are_named():
    with pytest.raises(jp.PanelError, match=r"needs a balanced panel.*3 in 75"):
        jp.interactive_effects(*reference_panel("cigar_unbalanced"), **STATES)
    frame = as_frame(*factor_arrays())
    with pytest.raises(jp.PanelError, match="x2 has no variation left"):
        jp.interactive_effects(FORMULA, frame.assign(x2=np.sqrt(frame.t)), **IDS, n_factors=2)
    with pytest.raises(jp.PanelError, match="x2 is collinear"):
        jp.interactive_effects(FORMULA, frame.assign(x2=0.3 * frame.x1), **IDS, n_factors=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_factors": 29}, "at most 28"),
        ({"n_factors": -1}, "whole number"),
        ({"n_factors": 2, "max_factors": 3}, "no effect"),
        ({"criterion": "bic"}, "'ic2'"),
        ({"effects": "twoways"}, "'both'"),
        ({"starts": 0}, "at least 1"),
        ({"bias_correction": "jackknife"}, "'analytic'"),
        ({"cov": "pesaran"}, "'cluster'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jp.PanelError, match=message):
        jp.interactive_effects(FORMULA, as_frame(*factor_arrays()), **IDS, **options)


def test_factors_too_weak_to_be_chosen_are_reported():
    with jax.enable_x64(True):
        panel = jax.device_get(jp.simulate.interactive_effects_design(jax.random.key(0), 100, 20, error_sd=3.0))
    with pytest.warns(jp.PanelWarning, match="No factor stands out"):
        fit = jp.interactive_effects("y ~ x1 + x2", as_frame(panel.y, panel.x), **IDS)
    assert fit.n_factors == 0 and (abs(fit.params - panel.params) > 3 * fit.std_errors).all()
