"""Summaries and comparisons in every format, and fits in maketables."""

import dataclasses
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import CIGAR, STATES

import jaxpanel as jp
from jaxpanel.results import Bootstrap, compare
from jaxpanel.results._table import number

PRICE, INCOME = "log(price/cpi)", "log(ndi/cpi)"
AWKWARD = "a_b & <c>"
SPECIAL = r"[*x*] | 50% $a$ #1 {~^} \input --- <b>&amp; é Δβ"


@pytest.fixture(scope="module")
def fits():
    cigar = jp.datasets.cigar()
    cce = jp.cce(CIGAR, cigar, **STATES)
    return {"MG": jp.mean_group(CIGAR, cigar, **STATES), "CCE": cce, "Drawn": cce.bootstrap(199)}


@pytest.fixture(scope="module")
def awkward():
    cigar = jp.datasets.cigar().rename(columns={"price": AWKWARD, "sales": SPECIAL})
    fit = jp.cce(f"`{SPECIAL}` ~ `{AWKWARD}` + ndi", cigar, **STATES)
    return dataclasses.replace(fit, _panel=fit._panel.noting(f"1. {AWKWARD}"))


def curve_only(fit):
    return dataclasses.replace(fit, _names=(), _params=np.zeros(0), _cov=np.zeros((0, 0)))


def cells(table):
    """The rows of the last table in some HTML, as a browser shows them."""
    return [["".join(cell.itertext()) for cell in row] for row in list(table.iter("table"))[-1].iter("tr")]


def shown(table):
    return cells(ElementTree.fromstring(table.to_html()))


@pytest.mark.parametrize(("level", "method"), [(0.95, "percentile"), (0.8, "studentized")])
def test_the_frame_holds_each_models_own_numbers(fits, level, method):
    frame = compare(fits, level=level, method=method).to_frame()
    assert frame.index.names == ["model", "term"]
    for name, model in fits.items():
        ends = model.conf_int(level, method) if isinstance(model, Bootstrap) else model.conf_int(level)
        pd.testing.assert_frame_equal(
            frame.loc[name],
            pd.concat([model.params, model.std_errors, ends], axis=1),
            check_names=False,
            check_index_type=False,
        )


def test_each_number_stands_under_its_model_and_beside_its_term(fits):
    rows = shown(compare(fits))
    ends = [model.conf_int().loc[PRICE] for model in fits.values()]
    assert rows[0] == ["", "MG", "CCE", "Drawn"]
    assert rows[1] == ["Intercept", f"{fits['MG'].params['Intercept']:.3f}", "", ""]
    assert rows[3] == [PRICE, f"{fits['MG'].params[PRICE]:.3f}", "-0.540", "-0.540"]
    assert rows[4] == ["", *(f"[{lower:.3f}, {upper:.3f}]" for lower, upper in ends)]
    assert rows[-3:] == [["Observations", *["1,380"] * 3], ["Units", *["46"] * 3], ["Periods", *["30"] * 3]]
    text = [re.split(r" {2,}", line.strip()) for line in str(compare(fits)).splitlines()]
    assert all([cell for cell in row if cell] in text for row in rows)


def test_options_choose_and_name_what_is_shown(fits):
    labels = {INCOME: "Income", "log(sales)": "Sales", "elsewhere": "Unused"}
    table = compare(list(fits.values()), show="std_error", digits=2, terms=[INCOME, PRICE], labels=labels)
    rows = shown(table)
    assert rows[0] == ["", "(1)", "(2)", "(3)"]
    assert [row[0] for row in rows[1:5]] == ["Income", "", PRICE, ""]
    assert rows[2][1:] == [f"({model.std_errors[INCOME]:.2f})" for model in fits.values()]
    assert ["Outcome", "Sales", "Sales", "Sales"] in rows
    assert table.to_frame().loc["(1)"].index.tolist() == ["Income", PRICE]


@pytest.mark.parametrize(("t", "stars"), [(1.6, ""), (-1.7, "*"), (2.1, "**"), (-2.8, "***")])
def test_stars_follow_the_p_value(fits, t, stars):
    fit = dataclasses.replace(fits["CCE"], _params=np.array([t, 0.0]), _cov=np.eye(2))
    assert sum(fit.pvalues[PRICE] < size for size in (0.1, 0.05, 0.01)) == len(stars)
    assert shown(compare([fit], stars=True))[1][1] == f"{t:.3f}{stars}"


def test_notes_name_each_variance_and_repeat_the_fits_own_once(fits, awkward):
    notes = compare({"A": awkward, "B": awkward, "C": fits["Drawn"]}).notes
    assert notes[1:] == (
        "A, B. Variance: Pesaran's nonparametric.",
        "C. Variance: bootstrap, 199 draws of units, with replacement (percentile intervals).",
        f"A, B. 1. {AWKWARD}",
    )
    assert compare([awkward], notes=False).notes[1:] == ("Variance: Pesaran's nonparametric.",)


def test_a_model_without_coefficients_keeps_its_column(fits, plt):
    curve = curve_only(fits["CCE"])
    table = compare({"Curve": curve, "CCE": fits["CCE"]}, stars=True)
    assert shown(table)[1] == [PRICE, "", "-0.540***"]
    assert "Curve. This model has no coefficients." in table.notes
    assert len(table.plot().collections) == 1
    alone = compare([curve])
    assert alone.to_frame().empty and [row[0] for row in shown(alone)[:2]] == ["", "Estimator"]
    assert "Estimate" not in curve.summary().to_latex()
    with pytest.raises(jp.PanelError, match="coefficients to plot"):
        alone.plot()


def test_the_plot_draws_the_tables_numbers(fits, plt):
    table, ax = compare(fits, level=0.9, terms=[PRICE, INCOME], labels={PRICE: "Price"}), plt.subplots()[1]
    assert table.plot(ax=ax) is ax
    assert [label.get_text() for label in ax.get_legend().get_texts()] == list(fits)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Price", INCOME]
    assert "90%" in ax.get_xlabel()
    for name, points, bars in zip(fits, ax.lines, ax.collections, strict=False):
        assert_allclose(points.get_xdata(), table.to_frame().loc[name, "estimate"])
        assert_allclose(np.array(bars.get_segments())[:, :, 0], table.to_frame().loc[name, ["lower", "upper"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": {}}, "in a dictionary"),
        ({"models": "CCE"}, "in a dictionary"),
        ({"models": {"OLS": 1.0}}, "'OLS' is a float.*maketables"),
        ({"show": "se"}, "Use one of 'interval', 'std_error'"),
        ({"method": "bca"}, "Use one of 'percentile'"),
        ({"level": 95}, "between 0 and 1"),
        ({"digits": -1}, "whole number"),
        ({"stars": "no"}, "True or False"),
        ({"terms": ["log(price)"]}, r"Did you mean 'log\(price/cpi\)'"),
        ({"labels": ["Price"]}, "must be a dictionary"),
        ({"labels": {PRICE: INCOME}}, "the same text"),
    ],
)
def test_bad_arguments_are_refused(fits, options, message):
    with pytest.raises(jp.PanelError, match=message):
        compare(**{"models": fits} | options)


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (0.004, 3, "0.004"),
        (-0.0004, 3, "-4.00e-04"),
        (0.0004, 4, "4.000e-04"),
        (-0.0, 2, "0.00"),
        (12.6, 0, "13"),
        (2e8, 3, "2.00e+08"),
        (np.nan, 3, ""),
    ],
)
def test_no_number_is_rounded_to_zero(value, digits, text):
    assert number(value, digits) == text


@pytest.fixture(params=["summary", "comparison"])
def table(request, awkward):
    return awkward.summary() if request.param == "summary" else compare({SPECIAL: awkward}, title=AWKWARD, stars=True)


def test_names_stay_text_in_html(table):
    page = ElementTree.fromstring(table.to_html())
    assert {element.tag for element in page.iter()} <= {
        "div",
        "p",
        "strong",
        "small",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    assert {AWKWARD, SPECIAL, f"1. {AWKWARD}"} <= set(page.itertext())
    assert AWKWARD in str(table) and SPECIAL in str(table)


def test_names_stay_text_in_markdown(table):
    renderer = pytest.importorskip("markdown_it").MarkdownIt("commonmark").enable(["table", "strikethrough"])
    page = ElementTree.fromstring(f"<div>{renderer.render(table.to_markdown())}</div>")
    assert cells(page) == shown(table)
    assert SPECIAL in "".join(page.itertext()) and page[-1].text == f"1. {AWKWARD}"


def test_terms_of_different_models_can_share_a_row():
    fits = [jp.cce(f"log(sales) ~ {term}", jp.datasets.cigar(), unit="state", time="year") for term in (PRICE, INCOME)]
    (row,) = [
        line for line in str(compare(fits, labels={PRICE: "Slope", INCOME: "Slope"})).splitlines() if "Slope" in line
    ]
    assert row.split()[1:] == [f"{fit.params.iloc[0]:.3f}" for fit in fits]


def test_names_and_numbers_are_escaped_in_latex(table, fits):
    assert r"a\_b \& \textless{}c\textgreater{} & $" in table.to_latex()
    assert r"\input" not in table.to_latex()
    small = dataclasses.replace(fits["CCE"], _params=np.array([-2e-8, 1.0]))
    assert r"$-2.00\times 10^{-8}$" in compare([small]).to_latex()
    assert r"Observations & $1{,}380$ \\" in compare([small]).to_latex()


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX and poppler")
def test_the_latex_compiles_and_shows_the_names(table, tmp_path):
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(preamble + table.to_latex() + r"\end{document}", encoding="utf-8")
    for command in (["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"], ["pdftotext", "table.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    text = (tmp_path / "table.txt").read_text(encoding="utf-8")
    assert "b & <c>" in text and "50% $a$ #1" in text and r"\input --- <b>&amp;" in text
