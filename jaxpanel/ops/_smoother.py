"""The smoothing spline on a grid of periods, in the eigenbasis that serves every penalty at once."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpanel._errors import PanelError, check_count
from jaxpanel.ops._kernel import Time, kernel


class Spectrum(NamedTuple):
    """The eigendecomposition of K, where v'Kv is the roughness of the natural spline through the values v."""

    vectors: Float[Array, "T T"]
    """Orthonormal columns, smoothest first."""
    roughness: Float[Array, "T"]
    """Their eigenvalues; zero for the polynomials that the penalty does not see."""

    def kept(self, kappa: Float[Array, ""] | float) -> Float[Array, "T"]:
        """The eigenvalues of the smoother (I + kappa K)^-1."""
        return 1 / (1 + kappa * self.roughness)

    def removed(self, kappa: Float[Array, ""] | float) -> Float[Array, "T"]:
        """One less those, without cancellation, and scaled so that the largest is one whatever kappa is."""
        share = self.roughness * self.kept(kappa)
        return share / share[-1]


def _penalty_root(places: Any, order: int, xp: Any) -> Any:
    """A matrix B with K = B'B, in NumPy or in JAX.

    A divided difference is the integral of a B-spline times the derivative. So the least roughness of any
    interpolant is a quadratic form in those differences, with the inverse of the B-splines' Gram matrix.
    """
    nodes, masses = (xp.asarray(part, places.dtype)[None] for part in np.polynomial.legendre.leggauss(order))
    steps = xp.diff(places)[:, None]
    points = (places[:-1, None] + steps * (nodes + 1) / 2).reshape(1, -1)
    differences = xp.diff(xp.eye(len(places), dtype=places.dtype), axis=0) / steps
    splines = xp.repeat(xp.eye(len(steps), dtype=places.dtype), order, axis=1) / steps
    for k in range(2, order + 1):
        left, right = places[:-k, None], places[k:, None]
        differences = k * xp.diff(differences, axis=0) / (right - left)
        splines = k / (k - 1) * ((points - left) * splines[:-1] + (right - points) * splines[1:]) / (right - left)
    gram = (splines * (steps * masses / 2).reshape(1, -1)) @ splines.T
    return xp.linalg.solve(xp.linalg.cholesky(gram), differences)


def spline_spectrum(n_periods: int, order: int, time: Time, dtype: Any) -> Spectrum:
    """The spectrum of the penalty on the `order`-th derivative.

    Without `time` it is a constant, computed in float64 while tracing. It comes from the singular values
    of a root of K, since K's own eigenvalues span T^(2 order) and the small ones matter most.
    """
    if check_count("order", order, 1) >= n_periods:
        raise PanelError(f"A penalty of order {order} needs more than {order} periods, and there are {n_periods}.")
    xp: Any = np if time is None else jnp
    places = np.arange(float(n_periods)) if time is None else (time - time[0]).astype(dtype)
    _, singular, rows = xp.linalg.svd(_penalty_root(places, order, xp), full_matrices=False)
    # The polynomials go first and exactly, so that a large level leaks into no rough direction.
    lines = xp.vander(2 * places / places[-1] - 1, order, increasing=True)
    vectors = xp.linalg.qr(xp.concatenate([lines, rows[::-1].T], axis=1))[0]
    roughness = xp.concatenate([xp.zeros(order, places.dtype), singular[::-1] ** 2])
    return Spectrum(jnp.asarray(vectors, dtype), jnp.asarray(roughness, dtype))


def default_kappas(n_periods: int, order: int) -> Float[np.ndarray, "G"]:
    """Half powers of ten, from next to no smoothing up to little more than a polynomial of degree `order - 1`."""
    first, last = math.floor(2 * math.log10(0.3 / math.pi ** (2 * order))), 4 * order * math.log10(n_periods / math.pi)
    return 10.0 ** (np.arange(first, math.ceil(last) + 1) / 2)


@kernel("order")
def smoothing_spline(
    series: Float[Array, "*batch T"], kappa: Float[Array, ""] | float, *, order: int = 2, time: Time = None
) -> Float[Array, "*batch T"]:
    """Smooth along the last axis: minimise the squared errors plus kappa times the integral of f^(order) squared.

    Args:
        series: Values at the periods. The identity matrix gives the smoother's matrix.
        kappa: The penalty, with one period as the unit of time.
        order: The derivative that is penalised. Two gives the cubic smoothing spline.
        time: Each period's place on the time grid, where some are skipped.
    """
    spectrum = spline_spectrum(series.shape[-1], order, time, series.dtype)
    kept = spectrum.kept(jnp.asarray(kappa, series.dtype))
    return series @ ((spectrum.vectors * kept[None]) @ spectrum.vectors.T)
