"""Coverage of the single index and its link."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.coverage._common import DRAWS, holds, sample_counts, through_front_end
from benchmarks.coverage.curves import GRID
from benchmarks.panels import IDS
from benchmarks.study import Table
from jaxpanel.simulate import Simulated, single_index_design


def _index(size: tuple[int, int], quick: bool, **options: Any) -> list[str]:
    (many, few), estimator = sample_counts(quick), partial(jp.single_index, "y ~ x1 + x2", **IDS)

    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        fit, link = estimator(frame, **options), np.exp(GRID) - panel.truth["curve"].mean()
        paper = None if options else estimator(frame, order=int(len(frame) ** 0.2), standardize=False, cov="paper")
        boot = fit.bootstrap(DRAWS, number) if number < few and not options else None
        shares = [each and holds(each.conf_int(), panel.params) for each in (fit, paper, boot)]
        return [*shares, holds(fit.link(GRID), link), boot and holds(boot.link(GRID, uniform=True), link).all()]

    return through_front_end(lambda key: single_index_design(key, *size), experiment, many)


def tables(quick: bool) -> Iterator[Table]:
    """The closed form and the profile method."""
    rows = [["closed form", f"{n} x {t}", *_index((n, t), quick)] for n, t in ((30, 30), (100, 30), (100, 100))]
    rows.append(["profile", "100 x 30", *_index((100, 30), quick, method="profile")])
    header = ("method", "N x T", "default", "paper's", "bootstrap", "link", "link, uniform band", "warns")
    note = "`single_index_design`. The paper's interval has its order and form. The link has 21 points in [-2, 2]."
    yield Table("Single index", header, rows, note)
