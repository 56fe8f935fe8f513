"""Several fits side by side, as a table and as a plot."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import pandas as pd

from jaxpanel._errors import PanelError, check_count, check_flag, check_level, check_option, listing, suggestion
from jaxpanel.results._bootstrap import Bootstrap, IntervalMethod
from jaxpanel.results._plotting import plot_coefficients
from jaxpanel.results._result import Result
from jaxpanel.results._table import Summary, number

Model: TypeAlias = Result | Bootstrap

_COLUMNS = ["estimate", "std_error", "lower", "upper"]
_STAR_LEVELS = (0.9, 0.95, 0.99)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Summary):
    """Fits side by side. `to_frame()` has a row for each model and term."""

    _level: float

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each model's coefficients with their intervals, and return the matplotlib axes."""
        if self._frame.empty:
            raise PanelError("None of these models has coefficients to plot.")
        groups = self._frame.groupby("model", sort=False)
        return plot_coefficients({name: table.droplevel("model") for name, table in groups}, self._level, ax)


def compare(
    models: Mapping[str, Model] | Sequence[Model],
    *,
    show: Literal["interval", "std_error"] = "interval",
    level: float = 0.95,
    method: IntervalMethod = "percentile",
    stars: bool = False,
    digits: int = 3,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    title: str = "",
    notes: bool = True,
) -> Comparison:
    """Put fits side by side, to print, plot, or convert with `to_markdown`, `to_latex`, `to_html` and `to_frame`.

    Args:
        models: Fits or their bootstraps, by column heading. In a list they are numbered. A fit shows its
            analytic intervals and a bootstrap those of its draws. A curve shows its average derivatives.
        show: What stands under each estimate: its `"interval"` or its `"std_error"`.
        level: The intervals' coverage.
        method: How a bootstrap's intervals are formed, as in its `conf_int`.
        stars: Whether to mark the estimates whose 90%, 95% and 99% intervals exclude zero.
        digits: The decimals. Numbers that they would hide are written with an exponent.
        terms: The coefficients to show, in this order. By default all.
        labels: Text to show instead of a coefficient's or an outcome's name. Terms of different models with
            the same text share a row.
        title: A line above the table.
        notes: Whether to repeat the fits' own notes, on dropped rows for instance, under the table.

    Examples:
        >>> import jaxpanel as jp
        >>> model = {"formula": "log(sales) ~ log(price/cpi)", "unit": "state", "time": "year"}
        >>> fits = [estimator(data=jp.datasets.cigar(), **model) for estimator in (jp.fixed_effects, jp.cce)]
        >>> jp.compare(fits, labels={"log(price/cpi)": "Price"}).to_frame().index.tolist()
        [('(1)', 'Price'), ('(2)', 'Price')]
    """
    check_option("show", show, ("interval", "std_error"))
    check_option("method", method, get_args(IntervalMethod))
    level, digits = check_level(level), check_count("digits", digits)
    stars, notes = check_flag("stars", stars), check_flag("notes", notes)
    named = _named(models)
    fits = {name: model.fit if isinstance(model, Bootstrap) else model for name, model in named.items()}
    tables = {name: _tidy(model, level, method) for name, model in named.items()}
    terms = _chosen(terms, tables.values())
    tables = {name: table.loc[[term for term in terms if term in table.index]] for name, table in tables.items()}
    labels = _checked_labels(labels, tables.values())

    cells = {
        name: _cells(table, _stars(named[name], method) if stars else {}, labels, show, digits)
        for name, table in tables.items()
    }
    rows = [
        (heading, *(column.get(term, ("", ""))[line] for column in cells.values()))
        for term in dict.fromkeys(labels.get(term, term) for term in terms)
        for line, heading in enumerate((term, ""))
    ]
    frame = pd.concat({name: table.rename(labels) for name, table in tables.items()}, names=["model", "term"])
    under = [_legend(show, level, stars)] * bool(terms) + _shared_notes(named, tables, method, notes)
    footer = _footer(fits, labels)
    return Comparison(str(title), (), ("", *named), (*rows, *footer), tuple(under), frame, (len(rows),), _level=level)


def _named(models: object) -> dict[str, Model]:
    if isinstance(models, list | tuple):
        models = {f"({place + 1})": model for place, model in enumerate(models)}
    if not isinstance(models, Mapping) or not models:
        raise PanelError('compare takes fits in a dictionary, such as {"CCE": fit, "SCCE": other}, or in a list.')
    for name, model in models.items():
        if not isinstance(model, Model):
            raise PanelError(
                f"{name!r} is a {type(model).__name__}, not a jaxpanel fit or bootstrap. To mix in other packages' "
                "models, use maketables."
            )
    named = {str(name): model for name, model in models.items()}
    if len(named) < len(models):
        raise PanelError("Two models have the same heading.")
    return named


def _chosen(terms: Sequence[str] | None, tables: Iterable[pd.DataFrame]) -> list[str]:
    every = list(dict.fromkeys(name for table in tables for name in table.index))
    if terms is None:
        return every
    chosen = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))
    for term in chosen:
        if term not in every:
            raise PanelError(f"No model has the coefficient {term!r}. {suggestion(term, every)}")
    return chosen


def _checked_labels(labels: Mapping[str, str] | None, tables: Iterable[pd.DataFrame]) -> dict[str, str]:
    """Labels for names that no model has are allowed, so that one dictionary can serve a whole paper."""
    if labels is not None and not isinstance(labels, Mapping):
        raise PanelError('labels must be a dictionary, such as {"log(price)": "Price"}.')
    text = {name: str(label) for name, label in (labels or {}).items()}
    for table in tables:
        if (same := table.rename(text).index.duplicated(keep=False)).any():
            raise PanelError(
                f"`labels` gives two coefficients of one model the same text: {listing(table.index[same])}."
            )
    return text


def _tidy(model: Model, level: float, method: IntervalMethod) -> pd.DataFrame:
    """The rows of the model's own summary, where a curve has its average derivatives."""
    summary = model.summary(level, method) if isinstance(model, Bootstrap) else model.summary(level)
    return summary.to_frame()[_COLUMNS]


def _stars(model: Model, method: IntervalMethod) -> dict[str, str]:
    tables = [_tidy(model, level, method) for level in _STAR_LEVELS]
    counts = pd.concat([(table["lower"] > 0) | (table["upper"] < 0) for table in tables], axis=1).sum(axis=1)
    return {term: "*" * count for term, count in counts.items()}


def _cells(
    table: pd.DataFrame, stars: Mapping[str, str], labels: Mapping[str, str], show: str, digits: int
) -> dict[str, tuple[str, str]]:
    """For each term, its estimate and what stands under it."""
    cells = {}
    for term, *values in table.itertuples():
        estimate, error, lower, upper = (number(value, digits) for value in values)
        under = f"[{lower}, {upper}]" * bool(lower) if show == "interval" else f"({error})" * bool(error)
        cells[labels.get(term, term)] = (estimate + stars.get(term, ""), under)
    return cells


def _footer(fits: Mapping[str, Result], labels: Mapping[str, str]) -> list[tuple[str, ...]]:
    headings = ("Estimator", "Outcome", "Observations", "Units", "Periods")
    columns = (
        (
            fit._title,
            labels.get(fit._panel.outcome, fit._panel.outcome),
            *(f"{count:,}" for count in (fit.nobs, fit.n_units, fit.n_periods)),
        )
        for fit in fits.values()
    )
    return list(zip(headings, *columns, strict=True))


def _legend(show: str, level: float, stars: bool) -> str:
    legend = f"{100 * level:g}% intervals in brackets." if show == "interval" else "Standard errors in parentheses."
    return legend + " One, two and three stars: the 90%, 95% and 99% interval excludes zero." * stars


def _shared_notes(
    models: Mapping[str, Model], tables: Mapping[str, pd.DataFrame], method: str, own_notes: bool
) -> list[str]:
    """Each model's variance and then its notes, with each sentence once, after the models that it is about."""
    variances: dict[str, list[str]] = {}
    others: dict[str, list[str]] = {}
    for name, model in models.items():
        if isinstance(model, Bootstrap):
            fit, variance, notes = model.fit, f"{model._description()} ({method} intervals)", model.notes
        else:
            fit, variance, notes = model, model._variance.description, ()
        if not tables[name].empty:
            variances.setdefault(f"Variance: {variance}.", []).append(name)
        lacking = ["This model has no coefficients."] * tables[name].empty
        for note in dict.fromkeys([*lacking, *(fit.notes + notes) * own_notes]):
            others.setdefault(note, []).append(name)
    return [
        note if len(names) == len(models) else f"{', '.join(names)}. {note}"
        for note, names in (variances | others).items()
    ]
