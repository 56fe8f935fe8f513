"""Pieces of the NumPy baselines."""

import numpy as np
from jaxtyping import Float


def proxy_basis(averages: Float[np.ndarray, "T q"]) -> Float[np.ndarray, "T K"]:
    """An orthonormal basis of a constant and the averages."""
    return np.linalg.qr(np.column_stack([np.ones(len(averages)), averages]))[0]


def power_splines(x: Float[np.ndarray, "n d"], knots: Float[np.ndarray, "J d"]) -> Float[np.ndarray, "K n"]:
    """Additive cubic splines as truncated powers."""
    x, over = x.T, np.maximum(x.T - knots[:, :, None], 0).reshape(-1, len(x))
    return np.vstack([x, x * x, x * x * x, over * over * over])


def gcv_weights(values: np.ndarray, loads: np.ndarray, dof: float, nobs: int) -> np.ndarray:
    """The share of each eigenvector's coordinate that the residual keeps, at the penalty that GCV picks."""

    def scores(powers: np.ndarray) -> np.ndarray:
        kept = 1 / (1 + values / (nobs * 10 ** powers[:, None]))
        left = dof - (1 - kept).sum(1)
        return np.where(left >= 1, kept**2 @ loads**2 / left**2, np.inf)

    coarse = np.ceil(np.log10(np.finfo(float).eps ** 0.64 * values.max() / nobs)) + np.arange(49) / 4
    fine = np.clip(coarse[scores(coarse).argmin()] + np.arange(-8, 9) / 32, coarse[0], coarse[-1])
    return 1 / (1 + values / (nobs * 10 ** fine[scores(fine).argmin()]))


def smoother_matrices(n_periods: int, kappas: np.ndarray) -> Float[np.ndarray, "G T T"]:
    """The cubic smoothing spline in Reinsch's form."""
    second = np.diff(np.eye(n_periods), 2, axis=0)
    band = (4 * np.eye(n_periods - 2) + np.eye(n_periods - 2, k=1) + np.eye(n_periods - 2, k=-1)) / 6
    return np.linalg.inv(np.eye(n_periods) + kappas[:, None, None] * (second.T @ np.linalg.solve(band, second)))


def slopes(series: Float[np.ndarray, "C N T"], metric: Float[np.ndarray, "T T"]) -> Float[np.ndarray, "d"]:
    """The slopes that minimise the sum of e' metric e."""
    gram = (series[1:].reshape(-1, len(metric)) @ metric).reshape(len(series) - 1, -1) @ series.reshape(
        len(series), -1
    ).T
    return np.linalg.solve(gram[:, 1:], gram[:, 0])


def kss_steps(
    series: Float[np.ndarray, "C N T"], smoother: np.ndarray, n_factors: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first-step slopes and the factors of series that are centred in each period."""
    params = slopes(series, np.eye(len(smoother)) - smoother)
    resids = np.tensordot(np.r_[1, -params], series, 1)
    return params, np.linalg.eigh(smoother @ (resids.T @ resids) @ smoother)[1][:, -n_factors:]
