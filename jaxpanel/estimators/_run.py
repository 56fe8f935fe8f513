"""Run an estimator's pure function on a panel, in the precision and on the devices that the user chose."""

from collections.abc import Callable
from typing import Any

from jaxpanel.data._device import run
from jaxpanel.data._panel import Panel


def run_fit(kernel: Callable[..., Any], panel: Panel, **options: Any) -> tuple[Panel, Any]:
    """`kernel(y, x, mask=mask, **options)` as NumPy arrays, and the panel with any note on its accuracy.

    The kernel must take `weights`, and return a pytree with `params` and `cov`.
    """
    return panel, run(kernel, panel.y, panel.x, mask=panel.mask, **options)
