"""A regression function's features: its linear regressors, then the features of its smooth terms."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import PanelError

Groups = tuple[tuple[int, ...], ...]
"""The columns of x in each smooth term."""


class Basis(Protocol):
    """A pytree that maps points to features. The first features are the linear regressors themselves."""

    @property
    def smooth(self) -> Groups:
        """The columns in each smooth term."""

    def smooth_features(self, x: Float[Array, "n d"], on: Float[Array, "S"] | None = None) -> Float[Array, "K n"]:
        """The other features. `on` multiplies each smooth term's part in them."""


def check_groups(smooth: Groups | None, n_regressors: int) -> Groups:
    """The smooth terms; by default one for each regressor."""
    groups = tuple((column,) for column in range(n_regressors)) if smooth is None else smooth
    valid = isinstance(groups, tuple) and groups and all(isinstance(group, tuple) and group for group in groups)
    if not valid or not all(column in range(n_regressors) for group in groups for column in group):
        raise PanelError(f"smooth must hold a tuple of x's columns for each term, as in ((0,), (1, 2)), not {smooth}.")
    return groups


def linear_columns(smooth: Groups, n_regressors: int) -> tuple[int, ...]:
    """The regressors that are in no smooth term."""
    return tuple(column for column in range(n_regressors) if not any(column in group for group in smooth))


def take_columns(x: Float[Array, "*batch d"], columns: tuple[int, ...]) -> Float[Array, "*batch k"]:
    """Columns by slicing, which fuses with what follows where a gather would not."""
    return jnp.concatenate([x[..., :0], *(x[..., column : column + 1] for column in columns)], axis=-1)


def features(basis: Any, x: Float[Array, "n d"], on: Float[Array, "terms"] | None = None) -> Float[Array, "K n"]:
    """All features. `on` has a multiplier for each linear regressor and then for each smooth term."""
    linear = take_columns(x, linear_columns(basis.smooth, x.shape[1])).T
    if on is None:
        return jnp.concatenate([linear, basis.smooth_features(x)])
    return jnp.concatenate([linear * on[: len(linear), None], basis.smooth_features(x, on[len(linear) :])])


def unmixed_features(basis: Any, x: Float[Array, "n d"]) -> tuple[Float[Array, "R n"], Float[Array, "K R"] | None]:
    """Functions whose product with the matrix, if there is one, gives the smooth features."""
    return basis.unmixed_features(x) if hasattr(basis, "unmixed_features") else (basis.smooth_features(x), None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sieve:
    """Each smooth term as the tensor product of a family of functions for each of its variables."""

    families: tuple[tuple[Any, ...], ...]
    smooth: Groups = field(metadata={"static": True})

    def _products(self, value: Callable[[Any, int], Array]) -> list[Array]:
        """Each term's products less the first, since a constant lies in their span."""
        terms = []
        for families, columns in zip(self.families, self.smooth, strict=True):
            product, *others = map(value, families, columns)
            for other in others:
                product = (product[:, None] * other[None]).reshape(-1, product.shape[1])
            terms.append(product[1:])
        return terms

    def smooth_features(self, x: Float[Array, "n d"], on: Float[Array, "S"] | None = None) -> Float[Array, "K n"]:
        """The terms' features, one term after another."""
        rows = jnp.eye(x.shape[1], dtype=x.dtype) @ x.T  # A product lays them out in rows, where a transpose would not.
        terms = self._products(lambda family, column: family(rows[column]))
        return jnp.concatenate(terms if on is None else [term * on[k] for k, term in enumerate(terms)])

    @property
    def active(self) -> tuple[Bool[Array, "..."], ...]:
        """For each term, which of its features are in use."""
        return tuple(term[:, 0] for term in self._products(lambda family, _: family.active[:, None]))
