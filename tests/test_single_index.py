"""The single index against the paper's tables and its formulas in dense NumPy."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense_curves import bartlett, proxies, residual_maker, seen
from numpy.polynomial.hermite_e import hermeval
from numpy.testing import assert_allclose
from panels import IDS, STATES, as_frame, redrawn
from scipy import optimize

import jaxpanel as jp

PAPER = "log(sales) ~ lag(log(sales)) + log(ndi) + log(price) + log(pimin)"
FORMULA, THETA = "y ~ x1 + x2", np.array([0.8, -0.6])
N, T = 46, 30


def arrays(link=lambda w: np.exp(w / 2) + w, theta=THETA, missing=0.0, noise=0.3):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, T, 2)) @ [[1, 0.4], [0, 0.8]]
    y = link(x @ theta) + rng.normal(size=(N, 1)) + noise * rng.normal(size=(N, T))
    return y, x, rng.random(y.shape) >= missing if missing else None


FRAME = as_frame(*arrays())


def hermite(values, degree):
    return hermeval(values, np.eye(degree + 1)[degree]) / math.sqrt(math.factorial(degree))


class Dense:
    """Equations (3.1) to (4.3), on the observed rows, with one projection matrix for the whole panel."""

    def __init__(self, y, x, mask, order, *, standardize=True, averages=False):
        mask = seen(y, mask)
        common = proxies([y, *x.transpose(2, 0, 1)] * averages, mask)
        self.blocks = [(np.flatnonzero(np.nonzero(mask)[0] == i), residual_maker(common[mask[i]])) for i in range(N)]
        self.y, self.x, self.order, self.periods = self.project(y[mask]), x[mask], order, np.nonzero(mask)[1]
        values, vectors = np.linalg.eigh(np.cov(self.x.T, bias=True))
        self.root = vectors / np.sqrt(values) @ vectors.T if standardize else np.eye(2)
        w = (self.x - standardize * self.x.mean(0)) @ self.root
        self.powers = [p for p in itertools.product(range(order), repeat=2) if 0 < sum(p) < order]
        self.raw = np.column_stack([hermite(w[:, 0], a) * hermite(w[:, 1], b) for a, b in self.powers])
        self.terms = self.project(self.raw)
        self.beta = np.linalg.lstsq(self.terms, self.y)[0]

    def project(self, columns):
        return np.concatenate([maker @ columns[rows] for rows, maker in self.blocks])

    def index(self, beta, degree=1):
        first, second = (beta[self.powers.index(p)] for p in ((degree, 0), (degree - 1, 1)))
        theta = self.root @ [first, second / math.sqrt(degree)]
        return theta / np.linalg.norm(theta) * np.sign(theta[0])

    def link(self, theta, y=None):
        powers = np.vander(self.x @ theta, self.order)[:, :-1]
        coefficients = np.linalg.lstsq(self.project(powers), self.y if y is None else y)[0]
        return np.poly1d([*coefficients, -powers.mean(0) @ coefficients])

    def errors(self, function, lags):
        """The delta method by differences, with leverage-adjusted Driscoll-Kraay errors."""
        smoother = np.linalg.pinv(self.terms)
        resids = (self.y - self.terms @ self.beta) / (1 - (self.terms * smoother.T).sum(1))
        sums = pd.DataFrame(smoother.T * resids[:, None]).groupby(self.periods).sum().to_numpy()
        steps = 1e-6 * np.eye(len(self.beta))
        moves = sums @ np.array([(function(self.beta + h) - function(self.beta - h)) / 2e-6 for h in steps])
        return np.sqrt(np.diagonal(moves.T @ bartlett(np.arange(T), lags) @ moves))


def on_cigar(**options):
    with pytest.warns(jp.PanelWarning) as caught:
        fit = jp.single_index(PAPER, jp.datasets.cigar(), **STATES, **options)
    return fit, " ".join(str(each.message) for each in caught)


def test_tables_3_and_4_to_their_printed_digits():
    fit, warned = on_cigar(order=3, standardize=False, cov="paper")
    assert fit.params.round(3).tolist() == [0.151, 0.678, 0.212, -0.687]
    assert fit.std_errors.round(3).tolist() == [0.214, 0.148, 0.318, 0.303]
    table = fit.order_table(4)
    assert table.in_sample_mse.round(5).tolist() == [0.00137, 0.00123, 0.00117]
    assert table.paper_gcv.round(5).tolist() == [0.00158, 0.00152, 0.00157]
    assert "slope around zero" in warned


def test_the_default_reads_the_index_where_the_data_are():
    fit, warned = on_cigar(order=3)
    assert_allclose(fit.params, [0.925, 0.164, -0.331, 0.084], atol=6e-4)
    assert "lagged outcome" in warned and "around zero" not in warned


@pytest.mark.parametrize(
    ("missing", "options"), [(0, {}), (0.1, {}), (0.1, {"averages": True}), (0, {"standardize": False})]
)
def test_the_closed_form_and_its_errors_equal_the_dense_formulas(missing, options):
    y, x, mask = arrays(missing=missing)
    fit = jp.single_index(FORMULA, as_frame(y, x, mask), **IDS, order=4, lags=2, **options)
    dense = Dense(y, x, mask, 4, **options)
    theta = dense.index(dense.beta)
    link = dense.link(theta)
    assert_allclose(fit.params, theta, rtol=1e-9)
    assert_allclose(fit.std_errors, dense.errors(dense.index, 2), rtol=1e-6)
    assert_allclose(fit.curve().estimate, link(dense.x @ theta), atol=1e-9)
    assert_allclose(fit.resids, dense.y - dense.project(link(dense.x @ theta)), atol=1e-9)
    assert_allclose(fit.unrestricted_curve().estimate, (dense.raw - dense.raw.mean(0)) @ dense.beta, atol=1e-9)
    assert_allclose(fit.link([-1, 2]).estimate, link([-1, 2]), atol=1e-9)
    assert_allclose(fit.link([-1, 2], derivative=True).estimate, link.deriv()([-1, 2]), atol=1e-9)
    assert_allclose(fit.derivative("x2").estimate, link.deriv()(dense.x @ theta) * theta[1], atol=1e-9)
    assert_allclose(fit.average_derivative().estimate, link.deriv()(dense.x @ theta).mean() * theta, rtol=1e-8)


def test_the_bands_allow_for_the_estimated_index():
    y, x, mask = arrays(lambda w: w + w**2 / 4 - w**3 / 9, noise=1e-4)  # The delta method is exact in the limit.
    dense, points = Dense(y, x + 1, mask, 4), np.array([[0.5, 2.0], [2.0, 0.5]])
    fit = jp.single_index(FORMULA, as_frame(y, x + 1), **IDS, order=4, lags=2)

    def values(beta):
        theta = dense.index(beta)
        link, origin = dense.link(theta, dense.terms @ beta), (theta - fit.params.to_numpy()) @ dense.x.mean(0)
        return np.array([*link(points @ theta), *link(origin + np.array([-1, 2]))])

    assert_allclose([*fit.curve(points).std_error, *fit.link([-1, 2]).std_error], dense.errors(values, 2), rtol=1e-3)


def test_the_profile_method_minimises_the_squared_residuals():
    dense, fit = Dense(*arrays(), 4), jp.single_index(FORMULA, FRAME, **IDS, order=4, method="profile", lags=2)

    def minimiser(beta):
        def resids(angle):
            theta, y = np.array([np.cos(angle[0]), np.sin(angle[0])]), dense.terms @ beta
            return y - dense.project(dense.link(theta, y)(dense.x @ theta))

        angle = optimize.least_squares(resids, [-0.6], jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x[0]
        return np.array([np.cos(angle), np.sin(angle)])

    assert fit.converged and "converged after" in str(fit.summary())
    assert_allclose(fit.params, minimiser(dense.beta), rtol=1e-7)
    assert_allclose(fit.std_errors, dense.errors(minimiser, 2), rtol=0.02)


@pytest.mark.parametrize("theta", [THETA, np.array([0.0, 1.0])])
def test_a_symmetric_link_gives_the_right_direction(theta):
    fit = jp.single_index(FORMULA, as_frame(*arrays(np.square, theta)), **IDS)
    assert fit.degree == 2 and abs(fit.params @ theta) > 0.9995
    draws = fit.bootstrap(30).draws
    assert (draws @ fit.params > 0.999).all() and (theta[0] or draws.x1.min() < 0 < draws.x1.max())


def test_the_papers_form_says_what_to_pass_for_a_symmetric_link():
    y, x, mask = arrays(np.square)
    options = IDS | {"order": 4, "standardize": False, "lags": 2}
    with pytest.warns(jp.PanelWarning, match="weakly identified.*pass degree=2"):
        assert jp.single_index(FORMULA, as_frame(y, x), **options).first_order_test().pvalue > 0.01
    fit, dense = jp.single_index(FORMULA, as_frame(y, x), **options, degree=2), Dense(y, x, mask, 4, standardize=False)
    assert_allclose(fit.params, dense.index(dense.beta, 2), rtol=1e-9)
    assert_allclose(fit.std_errors, dense.errors(lambda beta: dense.index(beta, 2), 2), rtol=1e-6)
    assert jp.single_index(FORMULA, FRAME, **options).first_order_test().pvalue < 1e-6


def test_the_papers_form_warns_if_its_pivot_is_not_in_the_index():
    frame = as_frame(*arrays(np.square, np.array([0.0, 1.0])))
    with pytest.warns(jp.PanelWarning, match="weakly identified.*needs x1 to be in the index"):
        jp.single_index(FORMULA, frame, **IDS, order=4, standardize=False, lags=2, degree=2)


def test_skewed_regressors_and_a_second_index_warn():
    options = IDS | {"order": 4, "method": "profile", "lags": 2}
    with pytest.warns(jp.PanelWarning, match="dominate the polynomial"):
        jp.single_index(FORMULA, FRAME.assign(x1=np.exp(FRAME.x1)), **options)
    with pytest.warns(jp.PanelWarning, match="fits much worse than the unrestricted"):
        jp.single_index(FORMULA, FRAME.assign(y=FRAME.y + FRAME.x2**2 / 5), **options)


def test_pure_noise_warns():
    with pytest.warns(jp.PanelWarning, match="weakly identified"):
        jp.single_index(FORMULA, as_frame(*arrays(np.zeros_like)), **IDS)


def test_gcv_and_the_rolling_errors_equal_refits(plt):
    (y, x, _), fit = arrays(), jp.single_index(FORMULA, FRAME, **IDS)
    table = fit.order_table(holdout=2)
    for order in (2, 5):
        dense, errors = Dense(y, x, None, order), []
        squares = ((dense.y - dense.terms @ dense.beta) ** 2).sum()
        raw = np.concatenate([y[:, :, None], dense.raw.reshape(N, T, -1)], axis=2)
        for end in (T - 2, T - 1):
            past, now = (part - part.mean(1, keepdims=True) for part in (raw[:, :end], raw[:, : end + 1]))
            past = past.reshape(N * end, -1)
            errors.append(now[:, -1, 0] - now[:, -1, 1:] @ np.linalg.lstsq(past[:, 1:], past[:, 0])[0])
        expected = [N * T * squares / (N * T - N - len(dense.beta)) ** 2, squares / (N * T), np.mean(np.square(errors))]
        assert_allclose(table.loc[order, ["gcv", "in_sample_mse", "out_of_sample_mse"]], expected, rtol=1e-8)
    assert fit.order == table.gcv.idxmin() == fit.link_order - 2
    dense = Dense(y, x, None, fit.order)
    assert_allclose(fit.params, dense.index(dense.beta), rtol=1e-8)
    assert_allclose(fit.link([1]).estimate, Dense(y, x, None, fit.link_order).link(fit.params)(1), rtol=1e-7)
    assert_allclose(fit.plot().lines[0].get_ydata(), fit.link().estimate)


def test_shifting_and_rescaling_change_the_index_only_as_the_units_demand():
    fit = jp.single_index(FORMULA, FRAME, **IDS)
    moved = jp.single_index(FORMULA, FRAME.assign(x1=FRAME.x1 + 1e4, x2=-50 * FRAME.x2), **IDS)
    expected = fit.params / [1, -50]
    assert_allclose(moved.params, expected / np.linalg.norm(expected), rtol=1e-8)
    assert_allclose(moved.curve(), fit.curve(), atol=1e-8)


@pytest.mark.parametrize(
    ("missing", "options"),
    [(0, {"degree": 2}), (0.1, {}), (0.1, {"averages": True}), (0, {"standardize": False}), (0, {"method": "profile"})],
)
def test_a_draw_equals_a_refit(missing, options):
    frame, options = as_frame(*arrays(missing=missing)), IDS | {"order": 4, "lags": 2} | options
    boot = jp.single_index(FORMULA, frame, **options).bootstrap(3, seed=1)
    refits = [jp.single_index(FORMULA, redrawn(frame, boot.units(k)), **options) for k in range(3)]
    assert_allclose(boot.draws, [refit.params for refit in refits], rtol=1e-8)
    origins = [(refit.params - boot.params) @ frame[["x1", "x2"]].mean() for refit in refits]
    slopes = [refit.link(1 + origin, derivative=True).estimate for refit, origin in zip(refits, origins, strict=True)]
    assert_allclose(boot.link([1], derivative=True).std_error, np.std(slopes, ddof=1), rtol=1e-6)


def test_the_bootstrap_agrees_with_the_analytic_errors(plt):
    fit = jp.single_index(FORMULA, FRAME, **IDS, cov="cluster", leverage=False)
    boot = fit.bootstrap(400)
    assert_allclose(boot._std_errors[0], fit.std_errors, rtol=1e-6)
    assert_allclose(boot.link([-1, 0, 1]).std_error, fit.link([-1, 0, 1]).std_error, rtol=0.25)
    assert_allclose(boot.curve([[1, 0]]).std_error, fit.curve([[1, 0]]).std_error, rtol=0.25)
    assert (boot.link(uniform=True).upper > boot.link().upper).all() and len(boot.plot().lines) == 3


def test_a_dummy_needs_the_profile_method():
    y, x, _ = arrays()
    x[:, :, 1] = x[:, :, 1] > 0
    frame = as_frame(np.exp(x @ THETA) + 0.01 * np.sin(1e3 * y), x)
    with pytest.raises(jp.PanelError, match=r"dummy.*method='profile'"):
        jp.single_index(FORMULA, frame, **IDS, order=4, lags=2)
    with pytest.warns(jp.PanelWarning, match="stops at order 2"):
        jp.single_index(FORMULA, frame, **IDS)
    fit = jp.single_index(FORMULA, frame, **IDS, method="profile")
    assert_allclose(fit.params, THETA, atol=2e-3)
    with pytest.raises(jp.PanelError, match="not identified when a regressor takes few values"):
        fit.first_order_test()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"order": 60}, "1,829 terms, and the data leave 1,334.*highest order that fits is 24"),
        (FORMULA, {"order": 10**9}, "terms, and the data leave"),
        (FORMULA, {"order": 2, "degree": 2}, "with degree=2, must be a whole number of at least 3"),
        (FORMULA, {"method": "profile", "cov": "paper"}, "cov='paper' is not an option"),
        ("y ~ x1", {}, "two or more regressors"),
    ],
)
def test_impossible_models_are_refused(formula, options, message):
    with pytest.raises(jp.PanelError, match=message):
        jp.single_index(formula, FRAME, **IDS, **options)


def test_the_design_has_the_papers_moments(x64):
    panel = jp.simulate.single_index_design(jax.random.key(0), 400, 200)
    errors = np.asarray(panel.truth["errors"])
    assert_allclose(panel.x.var((0, 1)), [1 / 0.51, 1 / 0.91], rtol=0.03)
    products = [(errors**2).mean(), (errors[1:] * errors[:-1]).mean(), (errors[:, 1:] * errors[:, :-1]).mean()]
    assert_allclose(products, np.array([1, 0.5, 0.2]) / 0.96, atol=0.02)
    assert_allclose(
        panel.y - errors - jnp.exp(panel.x @ THETA), np.tile(panel.truth["effects"][:, None], 200), atol=1e-9
    )
