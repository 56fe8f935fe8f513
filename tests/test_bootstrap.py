"""The bootstrap engine, on the linear estimators, and the Monte Carlo runner."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose
from panels import CIGAR, IDS, STATES, as_frame, factor_arrays, redrawn, reference_panel
from scipy import stats

import jaxpanel as jp
from jaxpanel.inference._resampling import threefry

MODELS = [
    (jp.cce, {"cov": "cluster"}),
    (jp.scce, {}),
    (jp.scce, {"method": "mean_group"}),
    (jp.fixed_effects, {}),
    (jp.fixed_effects, {"effects": "both"}),
    (jp.mean_group, {}),
]


@pytest.fixture(scope="module")
def boot():
    return jp.scce(CIGAR, jp.datasets.cigar(), **STATES).bootstrap(60, seed=3)


@pytest.mark.parametrize(("estimator", "options"), MODELS)
@pytest.mark.parametrize("name", ["cigar", "cigar_unbalanced"])
def test_a_draw_equals_a_refit_on_its_units(name, estimator, options):
    formula, data = reference_panel(name)
    boot = estimator(formula, data, **STATES, **options).bootstrap(3, seed=1)
    refits = [estimator(formula, redrawn(data, boot.units(k), "state"), **STATES, **options) for k in range(3)]
    assert_allclose(boot.draws, [refit.params for refit in refits], rtol=1e-8)
    assert_allclose(boot._std_errors[1], [refit.std_errors for refit in refits], rtol=1e-7)


@pytest.mark.parametrize("method", ["pooled", "mean_group"])
def test_a_draw_equals_a_refit_on_a_larger_unbalanced_panel(method):
    frame = as_frame(*factor_arrays(150, missing=0.1)).assign(late=lambda rows: 1.0 * (rows.t > 27))
    options = IDS | {"method": method, "common": "late"}  # Some units lack both late periods, and so lose rank.
    frame = frame[(frame.id % 20 > 0) | (frame.late == 0)]
    boot = jp.scce("y ~ x1 + x2", frame, **options, knots=1).bootstrap(3)
    refits = [jp.scce("y ~ x1 + x2", redrawn(frame, boot.units(k)), **options, knots=1).params for k in range(3)]
    assert_allclose(boot.draws, refits, rtol=1e-8)


@pytest.mark.parametrize(("estimator", "dropped"), [(jp.scce, 0), (jp.cce, 300)])
def test_batches_that_run_side_by_side_come_back_in_order(estimator, dropped, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    frame = as_frame(*factor_arrays(120, 25)[:2]).sample(3000 - dropped, random_state=0)
    fit = estimator("y ~ x1 + x2", frame, **IDS)
    boot, numbers = fit.bootstrap(2100), [0, 1022, 1023, 2099]
    refits = [estimator("y ~ x1 + x2", redrawn(frame, boot.units(k), "id"), **IDS).params for k in numbers]
    assert fit._resampling.overlap
    assert_allclose(boot.draws.iloc[numbers], refits, rtol=1e-8)


def test_wild_and_block_draws_equal_refits():
    frame = as_frame(*factor_arrays())
    fit = jp.cce("y ~ x1 + x2", frame, **IDS, cov="cluster")
    wild, blocks = fit.bootstrap(2, scheme="wild"), fit.bootstrap(2, scheme="blocks", block_length=4)
    flipped = frame.assign(y=fit.fitted_values + fit.resids * frame.id.map(wild.signs(1)))
    moved = pd.concat(frame[frame.t == old].assign(t=new) for new, old in enumerate(blocks.periods(1)))
    for boot, data in ((wild, flipped), (blocks, moved)):
        assert_allclose(boot.draws.iloc[1], jp.cce("y ~ x1 + x2", data, **IDS, cov="cluster").params, rtol=1e-8)
    assert (np.diff(blocks.periods(1)[:28].to_numpy().reshape(-1, 4)) == 1).all()


def test_draws_depend_only_on_the_seed_and_their_number(boot):
    assert_allclose(boot.fit.bootstrap(1100, seed=3, batch_size=7).draws[:60], boot.draws, rtol=1e-9)
    assert not np.allclose(boot.fit.bootstrap(60, seed=4).draws, boot.draws)
    assert stats.chisquare(pd.concat(map(pd.Series, map(boot.units, range(60)))).value_counts()).pvalue > 0.01


@pytest.mark.parametrize(
    ("estimator", "term", "options", "searches"),
    [
        (jp.random_effects, "x1", {}, False),
        (jp.css, "x1", {}, False),
        (jp.single_index, "x1", {"order": 3}, False),
        (jp.battese_coelli, "x1", {}, True),
        (jp.sieve_cce, "s(x1)", {}, False),
        (jp.sieve_cce, "s(x1)", {"heterogeneous": True}, False),
        (jp.kernel_ridge, "s(x1, lengthscale=2)", {}, False),
        (jp.kernel_ridge, "s(x1, lengthscale=2)", {"heterogeneous": True}, True),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxpanel.PanelWarning")
def test_draws_do_not_depend_on_the_batch_size(estimator, term, options, searches):
    """A search within each draw ends within its own tolerance, which is wider than rounding."""
    data = jp.datasets.cigar().assign(x1=lambda d: np.log(d.price / d.cpi), x2=lambda d: np.log(d.ndi / d.cpi))
    fit = estimator(f"log(sales) ~ {term} + x2", data, **STATES, **options)
    single, batched = (fit.bootstrap(7, batch_size=size).draws for size in (1, 3))
    assert_allclose(single, batched, rtol=0, atol=1e-5 if searches else 1e-9, equal_nan=False)


def test_the_generator_is_jaxs_and_its_integers_are_uniform():
    key, counters = jax.random.PRNGKey(12345), jnp.arange(2**20, 2**20 + 12, dtype=jnp.uint32)
    assert (jnp.concatenate(threefry(key, counters[:6], counters[6:])) == threefry_2x32(key, counters)).all()
    for n_units in (60_001, 70_001):  # On either side of the switch to 64 bits.
        counts = np.bincount(jp.inference.drawn_units(key, 3, n_units), minlength=n_units)
        assert len(counts) == n_units and 0.001 < stats.chisquare(counts).pvalue < 0.999


def test_intervals_follow_their_definitions(boot, plt):
    estimate, ends = boot.params.to_numpy()[:, None], boot.draws.quantile([0.05, 0.95]).T.to_numpy()
    ratios = np.quantile((boot.draws - boot.params) / boot._std_errors[1], [0.95, 0.05], axis=0).T
    expected = {
        "percentile": ends,
        "basic": 2 * estimate - ends[:, ::-1],
        "normal": estimate + np.outer(boot.draws.std(), stats.norm.ppf([0.05, 0.95])),
        "studentized": estimate - ratios * boot.fit.std_errors.to_numpy()[:, None],
    }
    for method, interval in expected.items():
        assert_allclose(boot.conf_int(0.9, method), interval, rtol=1e-7)
    assert "Held fixed" in str(boot.summary()) and len(boot.plot()) == 2


def test_failed_draws_are_counted_and_reported():
    frame = as_frame(*factor_arrays()).assign(x2=lambda rows: rows.x2 * (rows.id == 0))
    with pytest.warns(jp.PanelWarning, match="draws failed"):
        boot = jp.fixed_effects("y ~ x1 + x2", frame, **IDS).bootstrap(20)
    lacking = [0 not in boot.units(k) for k in range(20)]
    assert boot.n_failed == sum(lacking) > 0 and boot.draws.x1.isna().tolist() == lacking
    assert boot.conf_int().notna().all().all() and "failed" in boot.summary().notes[-1]


def test_the_progress_bar_stays_out_of_pipes(boot, capsys):
    boot.fit.bootstrap(60)
    assert capsys.readouterr() == ("", "")
    boot.fit.bootstrap(60, progress=True)
    assert "/60" in capsys.readouterr().err


def test_an_invalid_scheme_is_refused_with_its_reason(boot):
    with pytest.raises(jp.PanelError, match=r"too few distinct.*Use 'units' or 'wild'"):
        boot.fit.bootstrap(scheme="blocks")


def test_a_users_statistic_sees_the_same_draws(x64):
    y, x, _ = factor_arrays()
    draws = jp.functional.bootstrap(
        jax.random.PRNGKey(7), lambda y, x, mask: {"top": y.max(1).mean()}, y, x, draws=5, batch_size=2
    )
    boot = jp.fixed_effects("y ~ x1 + x2", as_frame(y, x), **IDS).bootstrap(20, seed=7)
    assert_allclose(draws["top"], [y[boot.units(k)].max(1).mean() for k in range(5)])


def test_the_monte_carlo_runner_equals_a_loop(x64):
    def design(key):
        return jp.simulate.scce_design(key, 12, 6)

    def estimator(panel):
        fit = jp.functional.fixed_effects(panel.y, panel.x)
        return fit._replace(params=jnp.where(panel.y[0, 0] > 3, jnp.nan, fit.params))

    key = jax.random.key(0)
    study = jp.simulate.monte_carlo(key, design, estimator, samples=30, level=0.8, df=11)
    fits = [estimator(design(jax.random.fold_in(key, k))) for k in range(30)]
    errors, widths = np.array(
        [[fit.params - 1, np.sqrt(np.diag(fit.cov))] for fit in fits if not np.isnan(fit.params[0])]
    ).swapaxes(0, 1)
    covered = np.abs(errors) <= stats.t.ppf(0.9, 11) * widths
    expected = [errors.mean(0), stats.sem(errors), np.sqrt(np.mean(errors**2, 0)), covered.mean(0), stats.sem(covered)]
    assert_allclose([study.bias, study.bias_error, study.rmse, study.coverage, study.coverage_error], expected)
    assert study.n_failed == 30 - len(errors) > 0
