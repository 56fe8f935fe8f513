"""Coverage of average efficiency."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxpanel as jp
from benchmarks.coverage._common import DRAWS, holds, sample_counts, through_front_end
from benchmarks.coverage.linear import TRENDS
from benchmarks.panels import IDS
from benchmarks.study import Table
from jaxpanel.simulate import Simulated, battese_coelli_design


def _efficiency(name: str, design: Callable[..., Simulated], size: tuple[int, int], quick: bool) -> list[str]:
    def experiment(frame: pd.DataFrame, panel: Simulated, number: int) -> list[Any]:
        effects, boot = panel.truth["effects"], getattr(jp, name)("y ~ x1 + x2", frame, **IDS).bootstrap(DRAWS, number)
        return [holds(boot.average_efficiency(), np.exp(effects - effects.max(0)).mean(0))]

    return through_front_end(lambda key: design(key, *size), experiment, sample_counts(quick)[1])


def tables(quick: bool) -> Iterator[Table]:
    """The models that measure each unit against the best."""
    constant = partial(battese_coelli_design, eta=0.0)
    cases = (("fixed_effects", constant), ("css", battese_coelli_design), ("kss", battese_coelli_design))
    rows = [
        [name, f"{n} x {t}", *_efficiency(name, design, (n, t), quick)] for name, design in cases for n, t in TRENDS
    ]
    note = "Each period's average against the best unit, in `battese_coelli_design`, with `eta=0` for fixed effects."
    yield Table("Average efficiency", ("estimator", "N x T", "bootstrap", "warns"), rows, note)
