import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from panels import CIGAR, IDS, REFERENCE, STATES, as_frame, factor_arrays, reference_panel
from scipy import stats

import jaxpanel as jp
from jaxpanel import functional
from jaxpanel.inference import drawn_signs


def pair_by_pair(values, mask):
    terms = []
    for i, j in itertools.combinations(range(len(values)), 2):
        if (shared := mask[i] & mask[j]).sum() > 1:
            a, b = (row[shared] - row[shared].mean() for row in (values[i], values[j]))
            terms.append(np.sqrt(shared.sum()) * (a @ b) / np.sqrt((a @ a) * (b @ b)))
    return sum(terms) / np.sqrt(len(terms)), len(terms)


@pytest.mark.parametrize("name", ["produc", "cigar", "cigar_unbalanced"])
def test_plain_statistic_matches_plm(name):
    test = jp.fixed_effects(*reference_panel(name), **STATES).cd_test()
    assert test.statistic == pytest.approx(REFERENCE[name]["within"]["cd_statistic"], abs=1e-8)
    assert "Pesaran" in test.name and "residuals" in test.null


def test_blocks_of_pairs_equal_a_loop_over_pairs(x64):
    y, _, mask = factor_arrays(301, 8, missing=0.4)
    test = functional.cd_test(np.where(mask, y, np.nan), mask=mask)
    expected, pairs = pair_by_pair(y, mask)
    varying = (mask.sum(1) > 1).sum()
    assert test.statistic == pytest.approx(expected, rel=1e-9)
    assert test.left_out == varying * (varying - 1) / 2 - pairs > 0


def test_weighted_statistic_equals_its_definition(x64):
    y, _, mask = factor_arrays(missing=0.2)
    time = np.r_[0:10, 12:32]
    key = jax.random.key(3)
    test = functional.cd_test(y, mask=mask, key=key, draws=4, lags=3, df_resid=900.0, time=time)

    z = np.nan_to_num(stats.zscore(np.where(mask, y, np.nan), axis=1, nan_policy="omit"))
    products, shared = np.triu(z @ z.T, 1), np.triu(1.0 * mask @ mask.T, 1)
    signs = np.asarray(drawn_signs(key, 0, 46 * 4)).reshape(46, 4).T
    grid, seen = np.zeros((2, 46, 32))
    grid[:, time], seen[:, time] = z, mask
    inflation = 1 + 2 * sum(
        (grid[:, k:] * grid[:, :-k]).sum() ** 2 / (seen[:, k:] * seen[:, :-k]).sum() / mask.sum() for k in (1, 2, 3)
    )
    expected = sum(w @ products @ w for w in signs) / np.sqrt(4 * shared.sum() * inflation * mask.sum() / 900)
    assert test.statistic == pytest.approx(expected, rel=1e-10)
    assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(expected)), rel=1e-8)


def test_weighted_test_holds_its_level_after_cce_where_the_plain_one_does_not(x64):
    def pvalues(key):
        data, signs = jax.random.split(key)
        y, x, *_ = jp.simulate.scce_design(data, 46, 30, experiment="E2", loading_mean=1.0)
        fit = functional.cce(y, x)
        weighted = functional.cd_test(fit.resids, key=signs, df_resid=fit.df_resid)
        return weighted.pvalue, functional.cd_test(fit.resids).pvalue

    weighted, plain = jax.lax.map(pvalues, jax.random.split(jax.random.key(0), 1000))
    assert 0.03 <= np.mean(weighted < 0.05) <= 0.08
    assert np.mean(plain < 0.05) > 0.5


@pytest.mark.parametrize("weighted", [False, True])
def test_gradient_matches_finite_differences_with_nan_in_masked_cells(x64, weighted):
    y, _, mask = factor_arrays(missing=0.2)
    y, direction = np.where(mask, y, np.nan), np.random.default_rng(1).normal(size=y.shape)

    def statistic(values):
        return functional.cd_test(values, mask=mask, key=jax.random.key(0) if weighted else None).statistic

    slope = (statistic(y + 1e-6 * direction) - statistic(y - 1e-6 * direction)) / 2e-6
    assert np.vdot(jax.jit(jax.grad(statistic))(y), direction) == pytest.approx(float(slope), rel=1e-6)


def test_float32_lowers_for_cuda_and_a_balanced_panel_has_no_square_of_units():
    values, mask = jnp.ones((1001, 7), jnp.float32), jnp.ones((1001, 7), bool)
    for options in ({}, {"mask": mask}, {"mask": mask, "key": jax.random.key(0), "df_resid": 5.0}):
        exported = jax.export.export(functional.cd_test, platforms=["cuda"])(values, **options)
        assert exported.out_avals[0].dtype == jnp.float32
        assert "1001x1001" not in exported.mlir_module()


def test_default_is_weighted_only_where_periods_are_removed():
    cigar = jp.datasets.cigar()
    fit = jp.cce(CIGAR, cigar, **STATES)
    assert "Weighted" in fit.cd_test().name
    assert fit.cd_test().statistic == fit.cd_test(seed=0).statistic != fit.cd_test(seed=1).statistic
    assert "Weighted" in jp.fixed_effects(CIGAR, cigar, **STATES, effects="both").cd_test().name
    with pytest.warns(jp.PanelWarning, match="rejects too often"):
        assert "Pesaran" in fit.cd_test(weighted=False).name


def test_a_variable_is_tested_whatever_its_name_scale_or_row_order():
    y, x, _ = factor_arrays()
    frame = as_frame(y, x).assign(**{"gdp growth": lambda d: 1e-8 * d.y}).sample(frac=1, random_state=0)
    expected = pair_by_pair(y, np.ones(y.shape, bool))[0]
    for variable in ("y", "gdp growth", "`gdp growth`", "I(y + 1e6)"):
        assert jp.cd_test(variable, frame, **IDS).statistic == pytest.approx(expected, rel=1e-8)


def test_constant_units_and_pairs_without_shared_periods_are_named():
    y, x, _ = factor_arrays()
    y[4] = 0.1
    with pytest.warns(jp.PanelWarning, match="1 unit in which the values of y do not vary: 4"):
        test = jp.cd_test("y", as_frame(y, x), **IDS)
    assert test.statistic == pytest.approx(pair_by_pair(np.delete(y, 4, 0), np.ones((45, 30), bool))[0])
    mask = np.ones(y.shape, bool)
    mask[0, 15:] = mask[1, :15] = False
    with pytest.warns(jp.PanelWarning, match="1 pair of units"):
        jp.cd_test("x1", as_frame(y, x, mask), **IDS)


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("y ~ x1", {}, "one variable"),
        (["y"], {}, "one variable"),
        ("y + x1", {}, "one variable"),
        ("id", {}, "two units"),
        ("yy", {}, "Did you mean 'y'"),
        ("y", {"weighted": "no"}, "True or False"),
        ("y", {"lags": -1}, "whole number"),
    ],
)
def test_bad_input_is_refused(variable, options, message):
    with pytest.raises(jp.PanelError, match=message):
        jp.cd_test(variable, as_frame(*factor_arrays()), **IDS, **options)
