"""Fit every estimator on the GPU and on the CPU, compare the answers, and time both."""

import argparse
import sys
import warnings
from functools import partial
from typing import Any

import jax
import pandas as pd

import jaxpanel as jp
from benchmarks.harness import best_time, timed
from benchmarks.panels import IDS, as_frame, curved_panel
from benchmarks.study import Table

LINEAR, CURVED = "y ~ x1 + x2", "y ~ x1 + s(x2)"
TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
"""The largest difference from the CPU's float64 estimates, in standard errors."""


def _slopes(name: str, formula: str, options: dict[str, Any], frame: pd.DataFrame, dtype: str) -> pd.DataFrame:
    fit = getattr(jp, name.split(",")[0])(formula, frame, **IDS, dtype=dtype, **options)
    if name.endswith("bootstrap"):
        return fit.tidy().assign(estimate=fit.bootstrap(199, progress=False).draws.mean())
    return fit.tidy()


CASES: dict[str, tuple[str, dict[str, Any]]] = {
    **dict.fromkeys(("cce", "scce", "scce, bootstrap", "fixed_effects", "mean_group", "random_effects"), (LINEAR, {})),
    **dict.fromkeys(("css", "battese_coelli", "kss", "interactive_effects", "single_index"), (LINEAR, {})),
    **dict.fromkeys(("sieve_cce", "kernel_ridge"), (CURVED, {})),
    **dict.fromkeys(("sieve_cce, own", "kernel_ridge, own"), (CURVED, {"heterogeneous": True})),
}


def compare(device: Any, names: list[str], frame: pd.DataFrame, dtype: str) -> tuple[Table, bool]:
    """The table of `device` against the CPU, and whether every answer agrees."""
    rows = []
    for name in names:
        fits, seconds = [], []
        for where, precision in ((jax.devices("cpu")[0], "float64"), (device, dtype)):
            work = partial(_slopes, name, *CASES[name], frame, precision)
            with jax.default_device(where), warnings.catch_warnings(action="ignore", category=jp.PanelWarning):
                fits.append(timed(work).answer)
                seconds.append(best_time(work))
        gap = ((fits[1].estimate - fits[0].estimate) / fits[0].std_error).abs().max(skipna=False)
        verdict = "agrees" if gap <= TOLERANCE[dtype] else "DIFFERS"
        rows.append([name, *(f"{1000 * each:.0f} ms" for each in seconds), f"{gap:.1e}", verdict])
    header = ("estimator", "CPU", device.device_kind, "difference in standard errors", "")
    return Table(f"{len(frame):,} rows in {dtype}, warm", header, rows), all(row[-1] == "agrees" for row in rows)


def main() -> None:
    """Exit with 0 if all agree, 1 if one differs, and 2 without a GPU."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=5000, help="of a panel with 50 periods")
    parser.add_argument("--dtype", choices=TOLERANCE, default="float64")
    options = parser.parse_args()
    if jax.default_backend() != "gpu":
        print("JAX finds no GPU, so nothing was checked. On an NVIDIA card, run: .venv/bin/pip install -e '.[cuda]'")
        sys.exit(2)
    table, agrees = compare(jax.devices()[0], list(CASES), as_frame(*curved_panel(options.units, 50)), options.dtype)
    print(table.markdown())
    sys.exit(not agrees)


if __name__ == "__main__":
    main()
