"""From a polynomial fit to the index and its link. Only the fit's normal equations are needed, never the data.

The polynomial is held in Hermite terms of the whitened regressors, and the index as a unit vector there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxpanel.ops._eigen import leading_eigen
from jaxpanel.ops._hermite import Terms, gradient_coefficients, raised_coefficients, reexpansion, ridge_coefficients
from jaxpanel.ops._kernel import divide, root
from jaxpanel.ops._newton import minimise, with_derivatives
from jaxpanel.ops._solve import symmetric_inverse

STRONG = 10.0
"""The ratio of squared coefficients to their variance from which they determine a direction."""

_MOST_STEPS = 100


class Polynomial(NamedTuple):
    """The unrestricted fit. Its vectors start with a zero for the constant."""

    coefficients: Float[Array, "Q"]
    gram: Float[Array, "Q Q"]
    order: Int[Array, ""] | int
    """The link's. Terms from this degree on are not used."""
    lowering: Float[Array, "Q Q"]
    """From the coefficients to those of the fit that the closed form reads, whose order may be lower."""


class Coordinates(NamedTuple):
    """Other variables z in which to read the Hermite coefficients: the whitened ones are `shift + matrix @ z`."""

    shift: Float[Array, "d"]
    matrix: Float[Array, "d d"]
    inverse: Float[Array, "d d"]


class Reading(NamedTuple):
    """Linear maps of the polynomial's coefficients."""

    pointer: Float[Array, "d Q"]
    """To a vector along the index."""
    slope: Float[Array, "d Q"]
    """To the first-order coefficients."""
    used: Float[Array, "U Q"]
    """To the coefficients that the index is read from."""


class Link(NamedTuple):
    """The polynomial in one direction alone, and how it moves with the unrestricted coefficients and the direction."""

    coefficients: Float[Array, "M"]
    """Of the Hermite polynomials in the standardised index, from degree zero."""
    terms: Float[Array, "Q M"]
    """Those polynomials in the unrestricted fit's terms."""
    regress: Float[Array, "M Q"]
    """The map from unrestricted coefficients to `coefficients`."""


def polynomial(
    normal: tuple[Array, Array], bread: Float[Array, "K K"], lower_bread: Float[Array, "K K"], order: Any
) -> Polynomial:
    """From the Gram matrix and the cross products, and the inverses at the link's order and at the index's."""
    gram, cross = normal
    return Polynomial(jnp.pad(bread @ cross, (1, 0)), jnp.pad(gram, (1, 0)), order, jnp.pad(lower_bread @ gram, (1, 0)))


def unit(vector: Float[Array, "d"]) -> Float[Array, "d"]:
    """The vector over its length."""
    return divide(vector, root(vector @ vector))


def _of_degree(terms: Terms, like: Array) -> Float[np.ndarray, "Q M"]:
    return (terms.degrees[:, None] == np.arange(terms.degrees.max() + 1)).astype(like.dtype)


def best_degree(coefficients: Float[Array, "K"], variances: Float[Array, "K"], terms: Terms) -> Int[Array, ""]:
    """The lowest degree whose coefficients are strong and carry a tenth of the signal of the best."""
    groups = _of_degree(terms, variances)[1:, 1:]
    ratios = divide(coefficients**2 @ groups, variances @ groups)
    signals = (ratios - 1) * groups.sum(0)
    good = (signals >= signals.max() / 10) & (ratios >= jnp.minimum(STRONG, ratios[signals.argmax()]))
    return 1 + good.argmax().astype(jnp.int32)


def closed_form(
    fit: Polynomial, terms: Terms, coordinates: Coordinates | None, degree: Int[Array, ""] | int, *, pivot: bool
) -> Reading:
    """Equations (3.2) and (3.3): the gradient of the terms of one degree is the index times one polynomial.

    With `pivot` that polynomial is read at the first variable's power, as in the paper, which fails where that
    variable is not in the index. Otherwise it is the gradient's first principal component.
    """
    change = fit.lowering
    if coordinates is not None:
        change = reexpansion(coordinates.shift, coordinates.matrix, terms).T @ change
    degrees = terms.degrees.astype(np.int32)
    used = jnp.where((degrees == jnp.asarray(degree, jnp.int32))[:, None], change, 0)
    if pivot or (isinstance(degree, int) and degree == 1):
        shared = ((terms.powers[:, 0] == degrees) & (degrees == jnp.asarray(degree - 1, jnp.int32))).astype(used.dtype)
    else:
        gradient = gradient_coefficients(used @ fit.coefficients, terms)
        shared = unit(leading_eigen(gradient @ gradient.T, 1).vectors[:, 0] @ gradient)
    pointer, slope = raised_coefficients(shared, terms) @ change, change[1 : 1 + terms.powers.shape[1]]
    used = pointer if pivot else used
    if coordinates is None:
        return Reading(pointer, slope, used)
    return Reading(coordinates.inverse.T @ pointer, coordinates.inverse.T @ slope, used)


def fit_link(fit: Polynomial, direction: Float[Array, "d"], terms: Terms) -> Link:
    """Equation (4.2): least squares on polynomials in the index."""
    columns = ridge_coefficients(direction, terms)[:, None] * _of_degree(terms, direction)
    weighted, degrees = columns.T @ fit.gram, np.arange(columns.shape[1], dtype=np.int32)
    floor = jnp.where(degrees < jnp.asarray(fit.order, jnp.int32), 0, jnp.inf).astype(direction.dtype)
    regress = symmetric_inverse(weighted @ columns, floor).matrix @ weighted
    return Link(regress @ fit.coefficients, columns, regress)


def turning(link: Link, terms: Terms) -> Float[Array, "Q d"]:
    """How the link's unrestricted coefficients move as the direction turns."""
    degrees = np.arange(len(link.coefficients), dtype=link.terms.dtype)
    return raised_coefficients(link.terms[:, :-1] @ (np.sqrt(degrees) * link.coefficients)[1:], terms).T


def profile(
    fit: Polynomial, start: Float[Array, "d"], terms: Terms
) -> tuple[Float[Array, "d"], Bool[Array, ""], Int[Array, ""]]:
    """The direction with the least squared residuals, whether it was reached, and the steps that took."""
    start = lax.stop_gradient(start)
    mirror = unit(start.at[0].add(jnp.where(start[0] < 0, -1, 1).astype(start.dtype)))
    sideways = (jnp.eye(len(start), dtype=start.dtype) - 2 * jnp.outer(mirror, mirror))[:, 1:]
    scale = lax.stop_gradient(fit.coefficients @ fit.gram @ fit.coefficients)

    def loss(step: Array, given: Polynomial) -> Array:
        link = fit_link(given, unit(start + sideways @ step), terms)
        gap = given.coefficients - link.terms @ link.coefficients
        return divide(gap @ given.gram @ gap, scale)

    def frozen(step: Array) -> Array:
        return loss(
            step, fit._replace(coefficients=lax.stop_gradient(fit.coefficients), gram=lax.stop_gradient(fit.gram))
        )

    best = minimise(frozen, with_derivatives(frozen), jnp.zeros_like(start[1:]), _MOST_STEPS)
    return unit(start + sideways @ best.follow(jax.grad(loss)(best.point, fit))), best.converged, best.iterations


def profile_pointer(fit: Polynomial, link: Link, direction: Float[Array, "d"], terms: Terms) -> Float[Array, "d Q"]:
    """The derivative of the profile estimate in the unrestricted coefficients, as in nonlinear least squares."""
    along = jnp.outer(direction, direction)
    moves = turning(link, terms) @ (jnp.eye(len(direction), dtype=direction.dtype) - along)
    moves -= link.terms @ (link.regress @ moves)
    normal = moves.T @ fit.gram @ moves
    return symmetric_inverse(normal + jnp.trace(normal) * along, 0 * direction).matrix @ moves.T @ fit.gram


def normalising(vector: Float[Array, "d"]) -> Float[Array, "d d"]:
    """The derivative of `unit`. Its diagonal is summed from the other entries, so a dominant one costs no digits."""
    theta, same = unit(vector), np.eye(len(vector), dtype=bool)
    others = jnp.where(same, 0, theta[None] ** 2).sum(1, keepdims=True)
    return divide(jnp.where(same, others, -jnp.outer(theta, theta)), root(vector @ vector))


class Index(NamedTuple):
    """An estimate of the direction."""

    direction: Float[Array, "d"]
    pointer: Float[Array, "d Q"]
    """Its derivative in the unrestricted coefficients, up to changes of length."""
    link: Link
    reading: Reading
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def solve_index(
    fit: Polynomial,
    terms: Terms,
    coordinates: Coordinates | None,
    degree: Int[Array, ""] | int,
    reference: Float[Array, "d"],
    *,
    method: str,
    pivot: bool,
) -> Index:
    """The direction by either method, signed so that its product with `reference` is positive."""
    reading = closed_form(fit, terms, coordinates, degree, pivot=pivot)
    vector = reading.pointer @ fit.coefficients
    direction, converged, iterations = unit(vector), jnp.asarray(True), jnp.int32(0)
    if method == "profile":
        direction, converged, iterations = profile(fit, direction, terms)
    direction = jnp.where(direction @ reference < 0, -direction, direction)
    link = fit_link(fit, direction, terms)
    if method == "profile":
        return Index(direction, profile_pointer(fit, link, direction, terms), link, reading, converged, iterations)
    return Index(direction, divide(reading.pointer, vector @ direction), link, reading, converged, iterations)
