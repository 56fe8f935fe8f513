"""The unit bootstrap of each estimator, against a NumPy loop of refits."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander

import jaxpanel as jp
from benchmarks.harness import Case, Peer
from benchmarks.panels import IDS, as_frame, curved_panel, factor_panel, random_mask, trend_panel
from benchmarks.speed._numpy import kss_steps, power_splines, proxy_basis, slopes, smoother_matrices
from benchmarks.speed.linear import FORMULA, as_series, numpy_fit

TITLE = "The bootstrap"
NOTE = (
    "Draws of units from 1,000 x 50. The loops gather each draw's units and refit, with whatever does not change "
    "between draws made beforehand. They run the first 111 draws, and their time is scaled up."
)
_SOME = 111


def _case(fit: Any, refit: Callable[[np.ndarray], np.ndarray], flops: float, draws: int = 999) -> Case:
    """`refit` takes the positions of a draw's units. `flops` is the work of one draw."""
    drawn = functools.cache(lambda: list(map(np.asarray, map(fit.bootstrap(_SOME).units, range(_SOME)))))
    peer = Peer("NumPy loop", lambda: np.array(list(map(refit, drawn()))), scale=draws / _SOME)
    return Case(lambda: fit.bootstrap(draws, progress=False).draws, [peer], flops * draws)


def _scce(missing: float = 0.0, draws: int = 999) -> Case:
    y, x = factor_panel(1000, 50)
    mask = random_mask(y.shape, missing)
    fit, series = jp.scce(FORMULA, as_frame(y, x, mask), **IDS), as_series(y, x, mask)

    def refit(rows: np.ndarray) -> np.ndarray:
        return numpy_fit(series.take(rows, 1), None if mask is None else mask[rows], 2)[0]

    return _case(fit, refit, 6.0 * y.size * 16 + 16.0**2 * y.size * bool(missing), draws)


def _least_squares(series: np.ndarray) -> np.ndarray:
    flat = series.reshape(len(series), -1)
    gram = flat @ flat.T
    return np.linalg.solve(gram[1:, 1:], gram[1:, 0])


def _fixed_effects() -> Case:
    y, x = factor_panel(1000, 50)
    series = as_series(y, x, None)
    series -= series.mean(2, keepdims=True)
    fit = jp.fixed_effects(FORMULA, as_frame(y, x), **IDS)
    return _case(fit, lambda rows: _least_squares(series.take(rows, 1)), 30.0 * len(y))


def _sieve() -> Case:
    y, x = curved_panel(1000, 50)
    fit = jp.sieve_cce("y ~ x1 + s(x2)", as_frame(y, x), **IDS)
    curved = power_splines(x[:, :, 1].reshape(-1, 1), fit.knots["x2"][:, None]).reshape(-1, *y.shape)
    series = np.concatenate([y[None], x[None, :, :, 0], curved])

    def refit(rows: np.ndarray) -> np.ndarray:
        drawn = series.take(rows, 1)
        basis, flat = proxy_basis(drawn[:3].mean(1).T), drawn.reshape(-1, y.shape[1])
        return _least_squares((flat - flat @ basis @ basis.T).reshape(drawn.shape))[:1]

    return _case(fit, refit, 6.0 * series.size)


def _single_index() -> Case:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 50, 2))
    y = np.exp(x @ [0.8, -0.6]) + rng.normal(size=x.shape[:2])
    powers = np.array([(m - k, k) for m in range(1, 6) for k in range(m + 1)])

    def refit(rows: np.ndarray) -> np.ndarray:
        centred = (flat := x[rows].reshape(-1, 2).T) - flat.mean(1, keepdims=True)
        white = np.linalg.inv(np.linalg.cholesky(centred @ centred.T / y.size))
        first, second = np.moveaxis(hermevander(white @ centred, 5), 2, 1)
        series = np.vstack([y[rows].ravel(), first[powers[:, 0]] * second[powers[:, 1]]]).reshape(-1, *y.shape)
        index = _least_squares(series - series.mean(2, keepdims=True))[:2] @ white
        return index / np.linalg.norm(index)

    return _case(jp.single_index(FORMULA, as_frame(y, x), **IDS, order=6), refit, 3.0 * 21**2 * len(y))


def _kss() -> Case:
    y, x = trend_panel(1000, 50)
    fit, series = jp.kss(FORMULA, as_frame(y, x), **IDS, kappa=100, n_factors=3), as_series(y, x, None)
    smoother = smoother_matrices(50, np.array([100.0]))[0]

    def refit(rows: np.ndarray) -> np.ndarray:
        drawn = series.take(rows, 1)
        drawn -= drawn.mean(1, keepdims=True)
        factors = kss_steps(drawn, smoother, 3)[1]
        return slopes(drawn, np.eye(50) - factors @ factors.T)

    return _case(fit, refit, 2.0 * y.size * (50 + 9))


CASES = {
    "SCCE, 999 draws": _scce,
    "SCCE, 9,990 draws": partial(_scce, draws=9990),
    "SCCE, 999 draws, 10% missing": partial(_scce, 0.1),
    "Fixed effects, 999 draws": _fixed_effects,
    "Pooled sieve, 999 draws": _sieve,
    "Single index of order 6, 999 draws": _single_index,
    "KSS, 999 draws": _kss,
}
