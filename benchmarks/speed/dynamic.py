"""Dynamic CCE, interactive effects and the CD test, on arrays."""

from functools import partial

import numpy as np
from jaxtyping import Bool, Float

import jaxpanel as jp
from benchmarks.harness import Case, Peer
from benchmarks.panels import factor_panel, on_device, random_mask

TITLE = "Dynamic CCE, interactive effects and the CD test"
NOTE = (
    "For interactive effects, jaxpanel searches from eight starts and also gives the errors and the bias; NumPy runs "
    "Bai's iteration from one start, for the slopes alone."
)


def numpy_jackknife(series: Float[np.ndarray, "N 3 T"], lags: int) -> np.ndarray:
    """The jackknifed mean group with lags of the averages, and its standard errors."""
    n_units, _, n_periods = series.shape
    averages, middle = series.mean(0), lags + (n_periods - lags) // 2

    def slopes(first: int, last: int) -> np.ndarray:
        proxies = np.vstack([np.ones(last - first), *(averages[:, first - k : last - k] for k in range(lags + 1))])
        basis, part = np.linalg.qr(proxies.T)[0], series[:, :, first:last].reshape(-1, last - first)
        left = (part - part @ basis @ basis.T).reshape(n_units, 3, -1)
        moments = left[:, 1:] @ left.mT
        return np.linalg.solve(moments[:, :, 1:], moments[:, :, :1])[:, :, 0]

    own = 2 * slopes(lags, n_periods) - (slopes(lags, middle) + slopes(middle, n_periods)) / 2
    return np.array([own.mean(0), own.std(0, ddof=1) / np.sqrt(n_units)])


def numpy_bai(series: Float[np.ndarray, "3 N T"], n_factors: int) -> np.ndarray:
    """Two-way interactive effects by Bai's iteration, with the eigenproblem on the panel's shorter side."""
    series = series - series.mean(2, keepdims=True)
    series -= series.mean(1, keepdims=True)
    series = series if series.shape[1] >= series.shape[2] else np.ascontiguousarray(series.mT)
    flat = series.reshape(3, -1)
    total = flat @ flat.T
    slopes = np.linalg.solve(total[1:, 1:], total[1:, 0])
    for _ in range(1000):
        errors = (np.r_[1, -slopes] @ flat).reshape(series.shape[1:])
        explained = (series @ np.linalg.eigh(errors.T @ errors)[1][:, -n_factors:]).reshape(3, -1)
        left = total - explained @ explained.T
        last, slopes = slopes, np.linalg.solve(left[1:, 1:], left[1:, 0])
        if np.abs(slopes - last).max() < 1e-9:
            break
    return slopes


def numpy_cd(values: Float[np.ndarray, "N T"], mask: Bool[np.ndarray, "N T"]) -> np.ndarray:
    """Pesaran's CD on an unbalanced panel, from N x N matrix products."""
    seen, values = mask.astype(float), values * mask
    shared, sums = seen @ seen.T, values @ seen.T
    spreads = shared * (values**2 @ seen.T) - sums**2
    terms = (shared * (values @ values.T) - sums * sums.T) * np.sqrt(shared / (spreads * spreads.T))
    return np.array([(terms.sum() - np.trace(terms)) / np.sqrt(2 * len(values) * (len(values) - 1))])


def _jackknife(n_units: int, n_periods: int, lags: int) -> Case:
    y, x = factor_panel(n_units, n_periods)

    def fit(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        result = jp.functional.cce(y, x, method="mean_group", average_lags=lags, bias_correction="jackknife")
        return np.array([result.params, np.sqrt(np.diagonal(np.asarray(result.cov)))])

    peer = Peer("NumPy", partial(numpy_jackknife, np.concatenate([y[:, None], x.mT], axis=1), lags))
    return Case(on_device(fit, y, x), [peer], flops=12.0 * y.size * (3 * lags + 4), bytes=24.0 * y.size)


def _interactive(n_units: int, n_periods: int) -> Case:
    y, x = factor_panel(n_units, n_periods)
    ours = on_device(lambda y, x: jp.functional.interactive_effects(y, x, n_factors=2).params, y, x)
    peer = Peer("NumPy", partial(numpy_bai, np.stack([y, x[:, :, 0], x[:, :, 1]]), 2))
    return Case(ours, [peer], flops=9.0 * y.size * min(y.shape), bytes=24.0 * y.size)


def _cd(n_units: int, n_periods: int) -> Case:
    y = factor_panel(n_units, n_periods)[0]
    mask = random_mask(y.shape, 0.1)
    ours = on_device(lambda y, mask: jp.functional.cd_test(y, mask=mask).statistic[None], y, mask)
    return Case(ours, [Peer("NumPy", partial(numpy_cd, y, mask))], flops=6.0 * n_units * y.size, bytes=8.0 * y.size)


CASES = {
    "Jackknifed mean group, 4 lags, 10,000 x 100": partial(_jackknife, 10_000, 100, 4),
    "Jackknifed mean group, 17 lags, 50 x 5,000": partial(_jackknife, 50, 5000, 17),
    "Interactive effects, 2 factors, 10,000 x 100": partial(_interactive, 10_000, 100),
    "Interactive effects, 2 factors, 50 x 5,000": partial(_interactive, 50, 5000),
    "Interactive effects, 2 factors, 1,000 x 1,000": partial(_interactive, 1000, 1000),
    "CD test, 10% missing, 5,000 x 100": partial(_cd, 5000, 100),
}
