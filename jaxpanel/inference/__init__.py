"""Covariances, resampling and test statistics on arrays. Everything here works under `jit` and `vmap`."""

from jaxpanel.inference._covariance import covariance, default_lags, long_run_products, mean_and_covariance, score_sums
from jaxpanel.inference._factor_number import factor_criteria
from jaxpanel.inference._long_run import long_run_effects
from jaxpanel.inference._resampling import drawn_periods, drawn_signs, drawn_units
from jaxpanel.inference._wald import wald_statistic

__all__ = [
    "covariance",
    "default_lags",
    "drawn_periods",
    "drawn_signs",
    "drawn_units",
    "factor_criteria",
    "long_run_effects",
    "long_run_products",
    "mean_and_covariance",
    "score_sums",
    "wald_statistic",
]
