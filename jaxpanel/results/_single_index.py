"""The result of the single index: its link, its table of orders and the test of its first-order terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpanel._errors import PanelError, check_count, counted, warn
from jaxpanel.data._device import run
from jaxpanel.data._memory import check_memory
from jaxpanel.data._panel import Panel
from jaxpanel.functional._curve import curve_rows, evaluate
from jaxpanel.functional._single_index import SingleIndexFit, order_errors
from jaxpanel.ops._hermite import count_terms
from jaxpanel.results._bootstrap import Bootstrap
from jaxpanel.results._curve import CurveResult
from jaxpanel.results._curve_bootstrap import CurveBootstrap, bands
from jaxpanel.results._curve_plots import draw_band, draw_rug, grid
from jaxpanel.results._hypothesis import HypothesisTest, wald_test
from jaxpanel.results._plotting import axes_for, plain, style
from jaxpanel.results._queries import (
    Query,
    curve_query,
    derivative_query,
    estimates_frame,
    labelled,
    outside,
    with_interval,
)

_HIGHEST_ORDER = 24
"""Beyond this, the Hermite terms of bounded regressors are collinear to rounding error."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SingleIndexBootstrap(CurveBootstrap):
    """Bootstrap draws of a single index. Each takes the sign under which it agrees with the estimate."""

    fit: SingleIndexResult

    @property
    def _coefficients(self) -> Float[np.ndarray, "B K"]:
        return self._draws.extra[0][self._valid]

    def link(
        self,
        points: Any = None,
        level: float = 0.95,
        *,
        derivative: bool = False,
        method: str = "percentile",
        uniform: bool = False,
    ) -> pd.DataFrame:
        """The fit's `link` with bootstrap intervals, or with `uniform` a band that holds at all the points at once."""
        (values, direction), link = self.fit._link_points(points, derivative), self.fit._fit.link
        rows, draws = run(curve_rows, link, values[:, None], direction), self._draws.extra[1][self._valid]
        columns = bands(link.coefficients @ rows, lambda k: draws @ rows[:, k], len(draws), level, method, uniform)
        return estimates_frame(columns, pd.Index(values, name="index"))

    def plot(self, level: float = 0.95, *, term: str | None = None, ax: Any = None) -> Any:
        """Draw the link with its pointwise and uniform bands, and return the axes."""
        _refuse_term(term)
        return self.fit._plot_link(
            self.link(level=level, method="normal"), self.link(level=level, uniform=True), level, ax
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SingleIndexResult(CurveResult):
    """A single index. `params` is a unit vector, and `curve` is the link at each point's index."""

    _fit: SingleIndexFit
    _options: dict[str, Any]
    """The `max_order` and the projection of `order_table`."""

    _bootstrap_class: ClassVar[type[Bootstrap]] = SingleIndexBootstrap

    @property
    def order(self) -> int:
        """The paper's k: the index is read from a polynomial of degree k - 1."""
        return int(self._fit.order)

    @property
    def link_order(self) -> int:
        """The link's: up to two more than an order that GCV chose, so that its band has less bias."""
        return int(self._fit.link_order)

    @property
    def degree(self) -> int:
        """The degree of the terms that the closed form reads the index from."""
        return int(self._fit.degree)

    @property
    def converged(self) -> bool:
        """Whether the profile method reached a minimum. Always true of the closed form."""
        return bool(self._fit.converged)

    @property
    def index(self) -> pd.Series:
        """The regressors times `params`, aligned with the input rows."""
        return self._panel.to_rows(self._panel.x @ self._params, "index")

    @property
    def _curved(self) -> list[int]:
        return list(range(len(self._names)))

    def _index_values(self) -> Float[np.ndarray, "n"]:
        return (self._panel.x @ self._params)[self._panel.observed]

    def _warn_beyond(self, values: Float[np.ndarray, "n"]) -> None:
        seen = self._index_values()
        if count := int(outside(values, seen.min(), seen.max()).sum()):
            warn(
                f"The link is extrapolated, and can be far off, at {counted(count, 'point')} outside the index's range."
            )

    def _checked(self, query: Query) -> Query:
        if query.frame is not None:
            self._warn_beyond(query.points @ self._params)
        return query

    def _curve_query(self, points: Any, term: str | None) -> Query:
        _refuse_term(term)
        return super()._curve_query(points, None)

    def _derivative_query(self, variable: str | None, points: Any) -> Query:
        return self._checked(derivative_query(self._panel, variable, points, additive=False))

    def _link_points(self, points: Any, derivative: bool) -> tuple[Float[np.ndarray, "n"], Any]:
        try:
            values = grid(self._index_values()) if points is None else np.atleast_1d(np.asarray(points, np.float64))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
            raise PanelError("points must be finite values of the index. For values of the regressors, use curve().")
        self._warn_beyond(values)
        return values, np.ones(1) if derivative else None

    def link(self, points: Any = None, level: float = 0.95, *, derivative: bool = False) -> pd.DataFrame:
        """The link function, centred on its sample mean: `estimate`, `std_error`, `lower`, `upper`.

        Args:
            points: Values of the index; by default a grid over its bulk.
            level: The coverage of the pointwise intervals, which allow for the index being estimated.
            derivative: Whether to give the link's derivative instead.
        """
        values, direction = self._link_points(points, derivative)
        estimate, error = run(evaluate, self._fit.link, values[:, None], direction)
        columns = with_interval(estimate, error, self._variance.critical_value(level))
        return estimates_frame(columns, pd.Index(values, name="index"))

    def unrestricted_curve(self, points: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The polynomial in all regressors, equation (4.1), which does not impose a single index. See `curve`."""
        query = super()._checked(curve_query(self._panel, points, None))
        columns = with_interval(*self._evaluate(query, self._fit.unrestricted), self._variance.critical_value(level))
        return labelled(self._panel, query, columns)

    def first_order_test(self) -> HypothesisTest:
        """A Wald test that c1, the link's first Hermite coefficient, is zero, as it is for a symmetric link."""
        fit, size = self._fit, len(self._names)
        if np.any(fit.unrestricted.unidentified):
            raise PanelError("The first-order coefficients are not identified when a regressor takes few values.")
        null = "the link's first-order coefficient c1 is zero"
        reference = {"df": self._variance.df, "scale": self._variance.scale}
        return wald_test(fit.first_order, fit.first_order_cov, np.eye(size), np.zeros(size), null=null, **reference)  # type: ignore[arg-type]

    def order_table(self, max_order: int | None = None, *, holdout: int = 4) -> pd.DataFrame:
        """For each order, the unrestricted polynomial's `terms`, `gcv`, `in_sample_mse` and `out_of_sample_mse`.

        `paper_gcv` is the paper's criterion, which charges every unit for the link's coefficients.

        Args:
            max_order: The last order; by default the highest that GCV compares.
            holdout: The number of final periods, each of which is forecast from a fit to those before it.
        """
        options = self._options | ({} if max_order is None else {"max_order": check_count("max_order", max_order, 2)})
        check_order(self._panel, options["max_order"])
        if check_count("holdout", holdout, 1) > self.n_periods - 2:
            raise PanelError(f"holdout={holdout} leaves too few of the {self.n_periods} periods to fit.")
        orders = pd.RangeIndex(2, options["max_order"] + 1, name="order")
        errors = run(order_errors, self._panel.sample, holdout=int(holdout), **options)
        table = pd.DataFrame(np.array(errors), orders, ["gcv", "in_sample_mse", "out_of_sample_mse"])
        table.insert(0, "terms", [count_terms(len(self._names), order) for order in orders])
        left = 1 - orders.to_numpy() * self.n_units / self.nobs
        return table.assign(paper_gcv=table["in_sample_mse"] / np.where(left > 0, left, np.nan) ** 2)

    def _plot_link(self, table: pd.DataFrame, uniform: pd.DataFrame | None, level: float, ax: Any) -> Any:
        (axis,) = axes_for(ax)
        draw_band(axis, table.index.to_numpy(), table, level, uniform)
        draw_rug(axis, self._index_values())
        axis.set(xlabel="Index", ylabel=f"Effect on {plain(self._panel.outcome)}")
        axis.legend(frameon=False, fontsize="small")
        return axis

    def plot(self, level: float = 0.95, *, term: str | None = None, ax: Any = None) -> Any:
        """Draw the link with its band and a rug, and return the axes."""
        _refuse_term(term)
        return self._plot_link(self.link(level=level), None, level, ax)

    def plot_gcv(self, *, ax: Any = None) -> Any:
        """Draw GCV against the order, and return the axes."""
        path, (axis,) = self.order_table(holdout=1)["gcv"], axes_for(ax)
        axis.plot(path.index, path.to_numpy(), **style(0, marker=True))
        axis.axvline(self.order, label="Used", linewidth=1, **style(1))
        axis.set(xlabel="Order", ylabel="GCV", xticks=path.index)
        axis.legend(frameon=False)
        return axis


def _refuse_term(term: str | None) -> None:
    if term is not None:
        raise PanelError("A single index has no separate terms. Use link(), or derivative() in one regressor.")


def check_order(panel: Panel, order: int) -> int:
    """The number of terms at an order, if the data and the memory have room for them."""
    size, room = count_terms(len(panel.names), order), panel.nobs - len(panel.units)
    what = f"Order {order} in {len(panel.names)} regressors has {size:,} terms"
    if size >= room or order > _HIGHEST_ORDER:
        most = max((k for k in range(2, _HIGHEST_ORDER + 1) if count_terms(len(panel.names), k) < room), default=0)
        advice = f"The highest order that fits is {most}." if most else "Use fewer regressors."
        cause = f"the data leave {room:,} degrees of freedom" if size >= room else "rounding error would swamp them"
        raise PanelError(f"{what}, and {cause}. {advice}")
    check_memory(float(size**2 * (6 * order + 2 * len(panel.names) + 20)), f"{what}, which", "Use a lower order.")
    return size
