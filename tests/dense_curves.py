"""The curve models' formulas in dense NumPy, as printed in the papers."""

import numpy as np
from panels import factor_arrays


def curved_arrays(n_units=46, n_periods=30, *, seed=0, missing=0.0):
    """`factor_arrays` with a bend in each regressor's effect."""
    y, x, mask = factor_arrays(n_units, n_periods, seed=seed, missing=missing)
    return y + np.sin(x[:, :, 0]) + 0.2 * x[:, :, 1] ** 2, x, mask


def seen(y, mask):
    return np.ones(y.shape, bool) if mask is None else mask


def proxies(series, mask, observed=()):
    """A constant, the cross-section average of each (N, T) series, and observed series."""
    averages = [np.where(mask, each, 0).sum(0) / mask.sum(0) for each in series]
    return np.column_stack([np.ones(mask.shape[1]), *averages, *observed])


def residual_maker(columns):
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns)


def power_spline(values, knots):
    """Equation (6.1) of Su and Jin without its constant."""
    return np.column_stack([values, values**2, values**3, *(np.maximum(values - knot, 0) ** 3 for knot in knots)])


def quantile_knots(values, count):
    return np.quantile(values, np.arange(1, count + 1) / (count + 1))


def bartlett(periods, lags):
    return np.maximum(1 - np.abs(periods[:, None] - periods) / (lags + 1), 0)
