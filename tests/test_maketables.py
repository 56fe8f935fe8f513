"""Fits and bootstraps in maketables, beside pyfixest's."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import CIGAR, STATES

import jaxpanel as jp

maketables = pytest.importorskip("maketables")


@pytest.fixture(scope="module")
def cce():
    return jp.cce(CIGAR, jp.datasets.cigar(), **STATES)


def test_a_fit_shares_its_rows_with_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    cigar = jp.datasets.cigar()
    theirs = pyfixest.feols("sales ~ price + ndi | state + year", cigar, vcov={"CRV1": "state"})
    ours = [jp.fixed_effects("sales ~ price + ndi", cigar, **STATES, effects=kind) for kind in ("both", "time")]
    ours.append(jp.cce("sales ~ price + ndi", cigar, **STATES))
    table = maketables.ETable([theirs, *ours], coef_fmt="b:.4f").df.droplevel(0)
    assert table.loc["price"].tolist() == [f"{b['price']:.4f}" for b in (theirs.coef(), *(fit.params for fit in ours))]
    assert table.loc["price"].iloc[0] == table.loc["price"].iloc[1]
    assert table.loc["state"].tolist()[1:] == ["x", "-", "x"]
    assert table.loc["year"].tolist()[1:] == ["x", "x", "-"]
    assert table.loc["Observations"].tolist() == ["1,380"] * 4
    assert table.loc["Estimator"].tolist() == ["-", "Fixed effects", "Fixed effects", "CCE, pooled"]
    assert set(table.columns.get_level_values(0)) == {"sales"}


def test_every_token_is_the_fits_own_number(cce):
    table = cce.__maketables_coef_table__
    assert_allclose(table[["b", "se", "t", "p", "ci95l", "ci95u"]], cce.tidy())
    assert_allclose(table[["ci90l", "ci90u"]], cce.conf_int(0.9))


def test_a_bootstrap_brings_its_own_errors_and_p_values(cce):
    boot = cce.bootstrap(199)
    made = np.column_stack([np.arange(199) - 8.5, -1 - np.arange(199.0)])
    boot = dataclasses.replace(boot, _draws=boot._draws._replace(params=made))
    table = boot.__maketables_coef_table__
    assert_allclose(table[["b", "se", "ci95l", "ci95u"]], boot.tidy())
    assert_allclose(table["p"], [2 * 10 / 200, 2 / 200])
    errors = maketables.ETable([cce, boot]).df.droplevel(0).loc["S.E. type"]
    assert errors.tolist() == ["Pesaran's nonparametric", "bootstrap, 199 draws of units, with replacement"]


def test_a_model_without_coefficients_keeps_its_column(cce):
    curve = dataclasses.replace(cce, _names=(), _params=np.zeros(0), _cov=np.zeros((0, 0)))
    table = maketables.ETable([curve, cce], coef_fmt="b:.2f").df.droplevel(0)
    assert table.loc["log(price/cpi)"].tolist() == ["", "-0.54"]
