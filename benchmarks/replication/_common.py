"""What the replications share: a loop over samples, and cells that put our figure beside the published one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float


def repeated(experiment: Callable[[Array], Any], samples: int) -> Float[np.ndarray, "B ..."]:
    """`experiment(key)` for each sample. It is not compiled whole, so cells of one shape share their programs."""
    return np.array([np.array(experiment(key)) for key in jax.random.split(jax.random.key(0), samples)])


def beside(ours: float, published: float, digits: int = 3) -> str:
    """Ours, and the paper's in brackets."""
    return f"{ours:.{digits}f} ({published:.{digits}f})"


def curve_error(estimate: Array, curve: Float[Array, "N T"], heterogeneous: bool) -> float:
    """The root mean squared error against the true curve, centred as its estimate is."""
    centred = np.asarray(curve) - np.mean(np.asarray(curve), axis=1 if heterogeneous else None, keepdims=True)
    return float(np.sqrt(np.mean((np.asarray(estimate).reshape(centred.shape) - centred) ** 2)))
