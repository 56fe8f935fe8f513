"""Cubic splines as truncated powers, for short bases that are orthogonalised afterwards."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel.ops._quantiles import knot_probabilities, quantiles


def spline_terms(columns: Float[Array, "T C"], knots: int, present: Bool[Array, "T"]) -> Float[Array, "T K"]:
    """The nonlinear terms of a cubic spline in each standardised column: square, cube and one per knot.

    Knots stand at equally spaced quantiles of the periods that are present. Each truncated cube opens
    towards the nearer end of the data, which spans the same space and is far better conditioned.
    """
    values = columns[:, :, None]
    terms = [values**2, values**3]
    if knots:
        probabilities = knot_probabilities(knots)
        places = quantiles(columns.T, probabilities, present[None])
        side = jnp.array([1 if p >= 0.5 else -1 for p in probabilities], columns.dtype, ndmin=3)
        terms.append(jnp.maximum(side * (values - places[None]), 0) ** 3)
    return jnp.where(present[:, None], jnp.concatenate(terms, axis=2).reshape(columns.shape[0], -1), 0)
