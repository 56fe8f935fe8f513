"""The bootstrap of any statistic written in JAX."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from jaxpanel._errors import PanelError, check_count, check_option
from jaxpanel.inference._resampling import SCHEMES, Sample, default_block_length, resample
from jaxpanel.ops._blocks import block_size, map_indices
from jaxpanel.ops._kernel import Mask, check_panel, kernel


@kernel("statistic", "draws", "scheme", "block_length", "batch_size")
def bootstrap(
    key: Array,
    statistic: Callable[..., Any],
    y: Array,
    x: Array,
    *,
    mask: Mask = None,
    draws: int = 999,
    scheme: str = "units",
    resids: Float[Array, "N T"] | None = None,
    block_length: int | None = None,
    batch_size: int | None = None,
) -> Any:
    """`statistic(y, x, mask)` on resampled panels, stacked along a new first axis.

    With `jax.random.PRNGKey(seed)`, draw k is the panel that a result's `bootstrap(seed=seed)` draws.

    Args:
        key: A JAX random key.
        statistic: Returns any pytree of arrays. Pass the same function object again to reuse its program.
        y: The outcome, (N, T).
        x: The regressors, (N, T, d).
        mask: True where a cell is observed.
        draws: How many.
        scheme: `"units"`, `"wild"` (flip the sign of each unit's `resids`) or `"blocks"` of periods.
        resids: The residuals that `"wild"` flips.
        block_length: The periods in a block; by default T^(1/3), rounded up.
        batch_size: How many draws are vectorised at once. It changes speed and memory only.
    """
    check_panel(y, x, mask)
    check_option("scheme", scheme, SCHEMES)
    if (scheme == "wild") != (resids is not None):
        raise PanelError("resids and scheme='wild' go together.")
    length = default_block_length(scheme, block_length, y.shape[1])
    size = block_size(64, 4 * (x.nbytes + y.nbytes)) if batch_size is None else check_count("batch_size", batch_size, 1)

    def draw(number: Array) -> Any:
        return statistic(*resample(key, number, Sample(y, x, mask), scheme, resids, length)[:3])

    return map_indices(draw, check_count("draws", draws, 1), size=size)
