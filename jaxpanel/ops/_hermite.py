"""Orthonormal Hermite polynomials in several variables, and the algebra of their coefficients."""

import functools
import itertools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpanel.ops._basis import Groups


class Terms(NamedTuple):
    """The products of total degree below some order: the constant first, and then degree by degree."""

    powers: Int[np.ndarray, "Q d"]
    down: Int[np.ndarray, "Q d"]
    """The term with one power less of each variable, or the constant if there is none."""
    up: Int[np.ndarray, "Q d"]
    """The term with one power more, likewise."""

    @property
    def degrees(self) -> Int[np.ndarray, "Q"]:
        """Each term's total degree."""
        return self.powers.sum(1)


def count_terms(n_variables: int, order: int) -> int:
    """The number of products of degree 1 to `order - 1`."""
    return math.comb(n_variables + order - 1, n_variables) - 1


@functools.cache
def hermite_terms(n_variables: int, order: int) -> Terms:
    """The products of degree below `order`. Those of a lower order are the first of them."""
    picks = [pick for m in range(order) for pick in itertools.combinations_with_replacement(range(n_variables), m)]
    powers = np.array([np.bincount(np.array(pick, int), minlength=n_variables) for pick in picks])
    places, steps = {tuple(row): k for k, row in enumerate(powers)}, np.eye(n_variables, dtype=int)
    return Terms(
        powers, *(np.array([[places.get(tuple(p + s * step), 0) for step in steps] for p in powers]) for s in (-1, 1))
    )


def _products(table: Float[Array, "order d *n"], terms: Terms) -> Float[Array, "Q *n"]:
    """Each term from its variables' functions of each degree, of which those of degree zero are one."""
    order, n_variables = table.shape[:2]
    used = np.argsort(terms.powers == 0, axis=1, kind="stable")[:, : max(order - 1, 1)]
    rows = np.take_along_axis(terms.powers, used, 1) * n_variables + used
    flat = table.reshape(order * n_variables, *table.shape[2:])
    return functools.reduce(jnp.multiply, (_take(flat, column) for column in rows.T))


def _take(array: Array, places: np.ndarray, axis: int = 0) -> Array:
    return jnp.take(array, places.astype(np.int32), axis, mode="clip")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hermite:
    """The products of Hermite polynomials in `whitening @ (x - mean)`, as one smooth term."""

    mean: Any
    """(d,). A pytree's leaves are not always arrays, so these two carry no array type."""
    whitening: Any
    """(d, d)."""
    order: int = field(metadata={"static": True})
    constant: bool = field(default=False, metadata={"static": True})
    """Whether the constant is a feature."""

    @property
    def smooth(self) -> Groups:
        """One term with every regressor."""
        return (tuple(range(len(self.mean))),)

    @property
    def terms(self) -> Terms:
        """The layout of the features, with the constant before them."""
        return hermite_terms(len(self.mean), self.order)

    def smooth_features(self, x: Float[Array, "n d"], on: Float[Array, "S"] | None = None) -> Float[Array, "K n"]:
        """The products at each point."""
        w = self.whitening @ (x - self.mean[None]).T
        table = [jnp.ones_like(w), w]
        for m in range(2, self.order):
            table.append(w * table[-1] * m**-0.5 - table[-2] * (1 - 1 / m) ** 0.5)
        rows = _products(jnp.stack(table), self.terms)[1 - self.constant :]
        return rows if on is None else rows * on[0]


def reexpansion(shift: Float[Array, "d"], matrix: Float[Array, "d d"], terms: Terms) -> Float[Array, "Q Q"]:
    """Row p holds the coefficients, in z, of term p at `shift + matrix @ z`. It follows the three-term recurrence."""
    dtype, (powers, down, up) = shift.dtype, terms
    lowering, raising = np.sqrt(powers)[None].astype(dtype), (np.sqrt(powers + 1) * (up > 0))[None].astype(dtype)
    rows = jnp.eye(1, len(powers), dtype=dtype)
    for degree in range(1, terms.degrees.max() + 1):
        new = np.flatnonzero(terms.degrees == degree)
        first = (powers[new] > 0).argmax(1)
        power, parents = powers[new, first, None].astype(dtype), down[new, first]
        parent, older = _take(rows, parents), _take(rows, down[parents, first])
        times_z = lowering * _take(parent, down, 1) + raising * _take(parent, up, 1)
        raised = _take(shift, first)[:, None] * parent + (times_z * _take(matrix, first)[:, None]).sum(2)
        rows = jnp.concatenate([rows, (raised - np.sqrt(power - 1) * older) / np.sqrt(power)])
    return rows


def gradient_coefficients(coefficients: Float[Array, "Q"], terms: Terms) -> Float[Array, "d Q"]:
    """The coefficients of a polynomial's derivative in each variable."""
    weights = np.sqrt(terms.powers + 1) * (terms.up > 0)
    return weights.T.astype(coefficients.dtype) * _take(coefficients, terms.up.T)


def raised_coefficients(coefficients: Float[Array, "Q"], terms: Terms) -> Float[Array, "d Q"]:
    """The transpose of `gradient_coefficients`: its product with a polynomial is their gradient's with these."""
    return np.sqrt(terms.powers.T).astype(coefficients.dtype) * _take(coefficients, terms.down.T)


def ridge_coefficients(direction: Float[Array, "d"], terms: Terms) -> Float[Array, "Q"]:
    """For a unit vector, each term's coefficient in the polynomial of its own degree in `direction @ w`."""
    table = [jnp.ones_like(direction)]
    for m in range(1, terms.degrees.max() + 1):
        table.append(table[-1] * direction * m**-0.5)
    factorials = np.sqrt([float(math.factorial(m)) for m in terms.degrees])
    return factorials.astype(direction.dtype) * _products(jnp.stack(table), terms)
