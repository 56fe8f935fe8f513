"""Ten million rows against one million, and the largest and the longest panels."""

from functools import partial
from typing import Any

import jaxpanel as jp
from benchmarks.harness import Case, Peer
from benchmarks.panels import IDS, as_frame, curved_panel, factor_panel, on_device, trend_panel

TITLE = "Scale"
NOTE = (
    "From a frame of 100,000 x 100, which takes 0.4 GB, unless the row says otherwise. Peak memory is the whole "
    "process's, with the data in it. The peer is the same fit on a tenth of the units, ten times over, "
    "so a ratio of 0.77 is thirteenfold growth."
)
_LINEAR, _CURVED = "y ~ x1 + x2", "y ~ s(x1) + s(x2)"
_RIDGE = "y ~ s(x1, lengthscale=2) + s(x2, lengthscale=2)"


def _growth(name: str, formula: str = _LINEAR, panel: Any = curved_panel, **options: Any) -> Case:
    frame = as_frame(*panel(100_000, 100))

    def fit(rows: int) -> Any:
        return getattr(jp, name)(formula, frame[:rows], **IDS, **options).nobs

    peer = Peer("ten fits of 1e6 rows", lambda: [fit(10**6) for _ in range(10)], None)
    return Case(partial(fit, 10**7), [peer], bytes=24e7)


def _arrays(n_units: int, n_periods: int) -> Case:
    y, x = factor_panel(n_units, n_periods)
    return Case(on_device(lambda y, x: jp.functional.scce(y, x).params, y, x), bytes=24.0 * y.size)


CASES = {
    **{name: partial(_growth, name) for name in ("cce", "scce", "mean_group", "random_effects", "css", "single_index")},
    "fixed_effects, two-way": partial(_growth, "fixed_effects", effects="both"),
    "sieve_cce, 15 knots": partial(_growth, "sieve_cce", _CURVED, knots=15),
    "sieve_cce, whose default knots grow from 15 to 25": partial(_growth, "sieve_cce", _CURVED),
    "sieve_cce, heterogeneous": partial(_growth, "sieve_cce", _CURVED, heterogeneous=True),
    "kernel_ridge": partial(_growth, "kernel_ridge", _RIDGE),
    "kernel_ridge, heterogeneous": partial(
        _growth, "kernel_ridge", "y ~ s(x1, lengthscale=4) + x2", heterogeneous=True
    ),
    "kss": partial(_growth, "kss", panel=trend_panel),
    "interactive_effects": partial(_growth, "interactive_effects", panel=factor_panel),
    "battese_coelli": partial(_growth, "battese_coelli", panel=trend_panel),
    "SCCE on arrays, 1,000,000 x 100 (2.4 GB)": partial(_arrays, 10**6, 100),
    "SCCE on arrays, 50 x 5,000": partial(_arrays, 50, 5000),
}
