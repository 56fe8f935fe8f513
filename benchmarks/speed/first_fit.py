"""The wait for a first fit on a small panel, which is nearly all compilation."""

import importlib
import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np

import jaxpanel as jp
from benchmarks.harness import Case, Peer, Timed

TITLE = "A first fit on Cigar"
NOTE = "The first call includes loading jaxpanel's modules and starting JAX's backend. The peer runs in a new process."

_LINEAR = "log(sales) ~ log(price/cpi) + log(ndi/cpi)"
_CURVED = "log(sales) ~ s(log(price/cpi)) + log(ndi/cpi)"
_IMPORTS = "import time; start = time.perf_counter(); import jax, pandas, formulaic; print(time.perf_counter() - start)"


def _imports() -> Timed:
    return Timed(None, float(subprocess.run([sys.executable, "-c", _IMPORTS], check=True, capture_output=True).stdout))


def _first(name: str, formula: str = _LINEAR, **options: Any) -> Case:
    importlib.import_module("formulaic")
    cigar = jp.datasets.cigar()

    def fit() -> np.ndarray:
        return getattr(jp, name)(formula, cigar, unit="state", time="year", **options).params

    return Case(fit, [Peer("importing jax, pandas and formulaic", _imports, None)], compared=("first",))


CASES = {
    **{name: partial(_first, name) for name in ("cce", "scce", "fixed_effects", "mean_group", "random_effects", "css")},
    "sieve_cce": partial(_first, "sieve_cce", _CURVED),
    "single_index": partial(_first, "single_index"),
    "kss with kappa given": partial(_first, "kss", kappa=1),
    **{f"{name}, which searches": partial(_first, name) for name in ("kss", "interactive_effects", "battese_coelli")},
    "kernel_ridge, which searches": partial(_first, "kernel_ridge", _CURVED),
}
