"""Other packages' estimators, as peers. Each is skipped with a message where it is not installed."""

import functools
import importlib
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd

from benchmarks.harness import Peer, Timed, UnavailableError

_PLM = """
if (!requireNamespace("plm", quietly = TRUE)) quit(status = 3)
suppressMessages(library(plm))
data <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- pcce(y ~ x1 + x2, data, index = c("id", "t"), model = "p"))[["elapsed"]]
cat(format(c(seconds, coef(fit)), digits = 15))
"""


def installed(name: str) -> ModuleType:
    """A peer's module."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise UnavailableError(f"{name} is not installed") from None


def _pcce(frame: pd.DataFrame) -> Timed:
    if shutil.which("Rscript") is None:
        raise UnavailableError("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "panel.csv"), index=False)
        Path(folder, "fit.R").write_text(_PLM)
        done = subprocess.run(["Rscript", "fit.R", "panel.csv"], cwd=folder, capture_output=True, text=True)
    if done.returncode == 3:
        raise UnavailableError("R's plm is not installed")
    done.check_returncode()
    seconds, *slopes = map(float, done.stdout.split())
    return Timed(np.array(slopes), seconds)


def plm(frame: pd.DataFrame) -> Peer:
    """Pooled CCE in R. Only the fit is timed, not starting R or reading the file."""
    return Peer("plm", functools.partial(_pcce, frame))


def pyfixest(frame: pd.DataFrame, tolerance: float | None) -> Peer:
    """Two-way fixed effects with clustered errors."""

    def fit() -> np.ndarray:
        return installed("pyfixest").feols("y ~ x1 + x2 | id + t", frame, vcov={"CRV1": "id"}).coef().to_numpy()

    return Peer("pyfixest two-way", fit, tolerance)


def pydcce(frame: pd.DataFrame) -> Peer:
    """The CCE mean group."""

    def fit() -> np.ndarray:
        module = installed("pydcce")
        result = module.CCE(frame, depvar="y", indepvars=["x1", "x2"], unit_col="id", time_col="t").fit()
        return np.array([result.coefficients[name] for name in ("x1", "x2")])

    return Peer("pydcce", fit)
