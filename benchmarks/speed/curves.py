"""The sieve and kernel ridge."""

from functools import partial

import numpy as np
from jaxtyping import Float

import jaxpanel as jp
from benchmarks.harness import Case, Peer
from benchmarks.panels import IDS, as_frame, curved_panel
from benchmarks.speed import _peers
from benchmarks.speed._numpy import gcv_weights, power_splines, proxy_basis

TITLE = "Curves"
NOTE = (
    "jaxpanel starts from a frame and its peers from arrays. The kernels are Gaussian with a lengthscale of two "
    "standard deviations, and GCV picks the penalty. The loops over units run on the first 200, and their time is "
    "scaled up. scikit-learn gets the same rank, and its features are projected as ours are."
)
SIEVE, RIDGE = "y ~ s(x1) + s(x2)", "y ~ s(x1, lengthscale=2) + s(x2, lengthscale=2)"
_SOME = 200


def _sieve_loop(y: np.ndarray, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each unit's residuals and the leverage-adjusted HAC covariance of its coefficients."""
    lags, resids = np.abs(np.subtract.outer(*[np.arange(y.shape[1])] * 2)), []
    window, middle = np.maximum(1 - lags / 5, 0), np.array([1, 2]) * (y.shape[1] - 1) // 3
    for outcome, own in zip(y[:_SOME], x, strict=False):
        series = np.vstack([outcome, power_splines(own, np.sort(own, axis=0)[middle])])
        series -= series @ basis @ basis.T
        smoother = np.linalg.solve(series[1:] @ series[1:].T, series[1:])
        resids.append(series[0] - smoother @ series[0] @ series[1:])
        scores = smoother * (resids[-1] / (1 - (smoother * series[1:]).sum(0)))
        scores @ window @ scores.T
    return np.ravel(resids)


def _own_sieves() -> Case:
    y, x = curved_panel(10_000, 100)
    frame, basis = as_frame(y, x), proxy_basis(np.column_stack([y.mean(0), x.mean(0)]))
    peer = Peer("NumPy loop", partial(_sieve_loop, y, x, basis), scale=len(y) / _SOME)
    return Case(
        lambda: jp.sieve_cce(SIEVE, frame, **IDS, heterogeneous=True).resids, [peer], 900.0 * y.size, 24.0 * y.size
    )


def _ridge(y: np.ndarray, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The residuals of the printed formula, for one unit (T,) or for a pooled panel (N, T)."""
    rows, n_periods = x.reshape(-1, 2), len(basis)
    gram = sum(np.exp(-(np.subtract.outer(column, column) ** 2)) for column in rows.T)

    def project(array: np.ndarray) -> np.ndarray:
        series = array.reshape(-1, n_periods)
        return (series - series @ basis @ basis.T).reshape(array.shape)

    values, vectors = np.linalg.eigh(project(np.ascontiguousarray(project(gram).T)))
    loads = project(y).ravel() @ vectors
    dof = y.size - y.size // n_periods * basis.shape[1]
    return vectors @ (gcv_weights(np.maximum(values, 0), loads, dof, y.size) * loads)


def _scaled(x: Float[np.ndarray, "N T d"]) -> Float[np.ndarray, "N T d"]:
    return x / (2 * x.std((0, 1)))


def _own_ridges() -> Case:
    y, x = curved_panel(1000, 100)
    frame, basis, points = as_frame(y, x), proxy_basis(x.mean(0)), _scaled(x)

    def loop() -> np.ndarray:
        return np.ravel([_ridge(y[unit], points[unit], basis) for unit in range(_SOME)])

    peer = Peer("NumPy loop", loop, 1e-4, len(y) / _SOME)
    return Case(lambda: jp.kernel_ridge(RIDGE, frame, **IDS, heterogeneous=True).resids, [peer], bytes=24.0 * y.size)


def _dense_ridge() -> Case:
    y, x = curved_panel(160, 25)
    frame, peer = as_frame(y, x), Peer("the dense formula", partial(_ridge, y, _scaled(x), proxy_basis(x.mean(0))))
    return Case(lambda: jp.kernel_ridge(RIDGE, frame, **IDS).resids, [peer])


def _large_ridge() -> Case:
    y, x = curved_panel(10_000, 100)
    frame, rank = as_frame(y, x), 48

    def nystroem() -> np.ndarray:
        maps, basis = _peers.installed("sklearn.kernel_approximation"), proxy_basis(x.mean(0))
        columns = _scaled(x).reshape(-1, 2, 1).swapaxes(0, 1)
        parts = [maps.Nystroem(gamma=1, n_components=rank // 2, random_state=0).fit_transform(c) for c in columns]
        series = np.column_stack([y.ravel(), *parts]).reshape(*y.shape, -1)
        series = (series - basis @ (basis.T @ series)).reshape(y.size, -1)
        model = _peers.installed("sklearn.linear_model").RidgeCV(np.logspace(-6, 2, 9), fit_intercept=False)
        return series[:, 0] - model.fit(series[:, 1:], series[:, 0]).predict(series[:, 1:])

    # The features from their kernel values, their Gram matrix, and some 25 operations for each exponential.
    work = {"flops": y.size * (4.0 * rank**2 + 50 * rank), "bytes": 48.0 * y.size}
    peer = Peer("Nystroem and RidgeCV", nystroem, None)
    return Case(lambda: jp.kernel_ridge(RIDGE, frame, **IDS, rank=rank).resids, [peer], **work)


def _tuned_ridge() -> Case:
    frame = as_frame(*curved_panel(10_000, 100))
    return Case(lambda: jp.kernel_ridge(SIEVE, frame, **IDS).resids)


CASES = {
    "Heterogeneous sieve, 10,000 x 100": _own_sieves,
    "Heterogeneous kernel ridge, 1,000 x 100": _own_ridges,
    "Pooled kernel ridge, 160 x 25": _dense_ridge,
    "Pooled kernel ridge, 10,000 x 100, rank 48": _large_ridge,
    "The same with the lengthscales and the rank chosen too": _tuned_ridge,
}
