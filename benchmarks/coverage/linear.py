"""Coverage of the estimators with a few slopes, each on a design that it fits."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

import jaxpanel as jp
from benchmarks.coverage._common import DRAWS, holds, sample_counts, through_front_end
from benchmarks.panels import IDS
from benchmarks.study import Table
from jaxpanel.simulate import Simulated, battese_coelli_design, kss_design, scce_design

HEADER = ("estimator", "design", "N x T", "default", "paper's", "bootstrap", "warns")
_LINEAR = partial(scce_design, experiment="E2", loading_mean=1.0)
_HAC, _CLASSICAL = {"cov": "hac", "lags": 3}, {"cov": "classical"}
_PAPER_KSS = {"cov": "classical", "dof_correction": False}
SHORT, TRENDS = ((20, 20), (200, 50)), ((30, 12), (100, 30))

CASES: tuple[tuple[str, dict, str, Callable[..., Simulated], Any, dict | None], ...] = (
    ("cce", {}, "E2, full rank", _LINEAR, SHORT, None),
    ("cce", {"method": "mean_group"}, "E2, full rank", _LINEAR, SHORT, None),
    ("scce", {}, "E1", scce_design, SHORT, _HAC),
    ("scce", {}, "E2", partial(scce_design, experiment="E2"), SHORT, _HAC),
    ("kss", {}, "DGP 1", kss_design, ((30, 12), (100, 12), (100, 30)), _PAPER_KSS),
    ("kss", {}, "DGP 3", partial(kss_design, dgp=3), TRENDS, _PAPER_KSS),
    ("kss", {}, "DGP 4", partial(kss_design, dgp=4), TRENDS[1:], _PAPER_KSS),
    ("css", {}, "DGP 1", kss_design, TRENDS, _CLASSICAL),
    ("fixed_effects", {}, "DGP 7", partial(kss_design, dgp=7), TRENDS, _CLASSICAL),
    ("random_effects", {}, "DGP 7", partial(kss_design, dgp=7), TRENDS, _CLASSICAL),
    ("mean_group", {}, "DGP 7", partial(kss_design, dgp=7), TRENDS, None),
    ("battese_coelli", {}, "its own", battese_coelli_design, TRENDS, None),
)


def _shares(
    name: str, options: dict, design: Callable[..., Simulated], size: Any, paper: Any, quick: bool
) -> list[str]:
    (many, few), estimator = sample_counts(quick), partial(getattr(jp, name), "y ~ x1 + x2", **IDS, **options)

    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        fit = estimator(frame)
        tuning = {"kappa": fit.kappa, "n_factors": fit.n_factors} if name == "kss" else {}
        others = paper and estimator(frame, **paper, **tuning), fit.bootstrap(DRAWS, number) if number < few else None
        return [each and holds(each.conf_int()[-2:], panel.params[-2:]) for each in (fit, *others)]

    return through_front_end(lambda key: design(key, *size), experiment, many)


def _rejections(dgp: int, size: tuple[int, int], quick: bool) -> list[str]:
    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        fit = jp.kss("y ~ x1 + x2", frame, **IDS)
        paper = jp.kss("y ~ x1 + x2", frame, **IDS, kappa=fit.kappa, n_factors=fit.n_factors, **_PAPER_KSS)
        return [each.specification_test().pvalue < 0.05 for each in (fit, paper)]

    return through_front_end(lambda key: kss_design(key, *size, dgp=dgp), experiment, sample_counts(quick)[0])[:2]


def tables(quick: bool) -> Iterator[Table]:
    """The slopes, and KSS's test of constant effects."""
    rows = [
        [
            ", ".join([name, *options.values()]),
            label,
            f"{n} x {t}",
            *_shares(name, options, design, (n, t), paper, quick),
        ]
        for name, options, label, design, sizes, paper in CASES
        for n, t in sizes
    ]
    note = (
        "Both slopes. E1 and E2 are `scce_design`'s, where full rank means `loading_mean=1`, and the DGPs are "
        "`kss_design`'s. The paper's interval is HAC with 3 lags for SCCE, and otherwise classical. Where it is blank, "
        "the default is the paper's."
    )
    yield Table("Slopes", HEADER, rows, note)

    rows = [
        [f"DGP {dgp}", f"{n} x {t}", *_rejections(dgp, (n, t), quick)]
        for dgp, (n, t) in ((7, TRENDS[0]), (7, TRENDS[1]), (3, TRENDS[0]))
    ]
    note = "Rejections at the 5% level. The effects are constant in DGP 7, and not in DGP 3."
    yield Table("KSS's test of constant effects", ("design", "N x T", "default", "paper's variance"), rows, note)
