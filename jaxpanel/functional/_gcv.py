"""Generalised cross-validation of a ridge penalty, at every penalty from one eigendecomposition."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxpanel.ops._kernel import epsilon
from jaxpanel.ops._lapack import eigh
from jaxpanel.ops._solve import symmetric_inverse

_DECADES, _COARSE, _FINE = 12, 4, 32
"""The span of the search, and its points in each decade: over the whole span, and then around the best."""


class Spectrum(NamedTuple):
    """A ridge problem in the eigenvectors of its Gram matrix, with everything unpenalised projected out."""

    values: Float[Array, "R"]
    loads: Float[Array, "R"]
    """The squared cross product of the outcome with each eigenvector's feature."""
    total: Float[Array, ""]
    """The outcome's sum of squares."""
    dof: Float[Array, ""]
    """The rows less the unpenalised dimensions."""
    nobs: Float[Array, ""]


class Tuning(NamedTuple):
    """The penalty of a fit, and how GCV varies around it."""

    penalty: Float[Array, "*batch"]
    gcv: Float[Array, "*batch"]
    """GCV at the chosen penalty, before any undersmoothing."""
    edge: Int[Array, "*batch"]
    """-1 if the least penalty tried was the best, 1 if the greatest was, and otherwise 0."""
    penalties: Float[Array, "*batch G"]
    path: Float[Array, "*batch G"]
    """GCV at each of `penalties`; infinite where less than one degree of freedom would be left."""


def gram_spectrum(gram: Float[Array, "C C"], n_linear: int, dof: Array, nobs: Array) -> Spectrum:
    """From the cross products of the outcome, the unpenalised regressors and then the features."""
    gram, linear = lax.stop_gradient(gram), slice(1, 1 + n_linear)
    if n_linear:
        gram -= gram[:, linear] @ symmetric_inverse(gram[linear, linear], 0 * gram[0, linear]).matrix @ gram[linear]
    values, vectors = eigh(gram[1 + n_linear :, 1 + n_linear :])
    return Spectrum(values, (gram[0, 1 + n_linear :] @ vectors) ** 2, gram[0, 0], dof - n_linear, nobs)


def gcv(spectrum: Spectrum, penalties: Float[Array, "G"]) -> Float[Array, "G"]:
    """The criterion of Zhao, Liu and Shang's remarks 3.1 and 4.1. The trace counts the proxies too."""
    values, ridge = jnp.maximum(spectrum.values, 0)[:, None], spectrum.nobs * penalties[None]
    share = 1 / (values + ridge)
    squares = spectrum.total - (spectrum.loads[:, None] * share * (1 + ridge * share)).sum(0)
    left = spectrum.dof - (values * share).sum(0)
    scores = spectrum.nobs * jnp.maximum(squares, 64 * epsilon(values) * spectrum.total) / left**2
    return jnp.where((left >= 1) & ~jnp.isnan(scores), scores, jnp.inf)


def tune(
    spectrum: Spectrum, penalty: Float[Array, ""] | float | None = None, undersmooth: Array | float = 1.0
) -> Tuning:
    """The given penalty, or GCV's over `undersmooth`.

    The grid's points are fixed powers of ten, so a small change in the data leaves the choice where it is.
    It starts where the penalty is about to be lost in the rounding error of the largest eigenvalue.
    """
    spectrum = Spectrum(*map(lax.stop_gradient, spectrum))
    dtype, tiny = spectrum.total.dtype, jnp.finfo(spectrum.total.dtype).tiny
    lowest = epsilon(spectrum.total) ** 0.64 * spectrum.values.max() / jnp.maximum(spectrum.nobs, 1)
    powers = (
        jnp.ceil(jnp.log10(jnp.maximum(lowest, tiny**0.5))) + jnp.arange(_DECADES * _COARSE + 1, dtype=dtype) / _COARSE
    )
    path = gcv(spectrum, 10**powers)
    if penalty is not None:
        given = jnp.asarray(penalty).astype(dtype)
        return Tuning(given, gcv(spectrum, lax.stop_gradient(given)[None])[0], jnp.int32(0), 10**powers, path)
    steps = jnp.arange(-(_FINE // _COARSE), _FINE // _COARSE + 1, dtype=dtype) / _FINE
    nearby = jnp.clip(powers[path.argmin()] + steps, powers[0], powers[-1])
    scores = gcv(spectrum, 10**nearby)
    best = nearby[scores.argmin()]
    at_low = best <= jnp.where(jnp.isfinite(path), powers, jnp.inf).min()
    edge = jnp.where(at_low, -1, (best >= powers[-1]).astype(jnp.int32))
    return Tuning(10**best / undersmooth, scores.min(), edge, 10**powers, path)
