"""Lay out a sieve: how many knots each term has, and where they stand."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpanel._errors import PanelError, check_count
from jaxpanel.ops._basis import Groups, Sieve
from jaxpanel.ops._polynomials import orthonormal_polynomials
from jaxpanel.ops._splines import supported_spline

BASES = ("spline", "hermite")

TermKnots: TypeAlias = int | str | tuple[float, ...] | None
"""A number of knots, their positions, `"cv"`, or None for the paper's rule."""


def rule_of_thumb(rows: int) -> int:
    """Su and Jin's number of knots, floor(rows^(1/5))."""
    return int(rows**0.2 + 1e-9)


def candidates(rows: int) -> tuple[int, ...]:
    """The numbers of knots that cross-validation compares: from zero to twice the rule."""
    rule = rule_of_thumb(rows)
    return tuple(sorted({0, 1, 2, *(round(rule * part) for part in (0.25, 0.5, 0.75, 1, 1.5, 2))}))


def term_knots(knots: Any, smooth: Groups, family: str) -> tuple[TermKnots, ...]:
    """Each term's setting, checked."""
    settings = knots if isinstance(knots, tuple) else (knots,) * len(smooth)
    if len(settings) != len(smooth):
        raise PanelError(f"knots must have one entry for each of the {len(smooth)} smooth terms, not {knots!r}.")
    for setting, columns in zip(settings, smooth, strict=True):
        if isinstance(setting, tuple):
            if family != "spline" or len(columns) > 1:
                raise PanelError("Positions of knots go with basis='spline' and a term in one variable.")
        elif setting not in (None, "cv"):
            check_count("knots, unless it is 'cv',", setting)
    return settings


def build_sieve(
    x: Float[Array, "N T d"],
    shares: Float[Array, "N T"],
    quantiles: Callable[[Array, Array], Array],
    smooth: Groups,
    family: str,
    layout: list[tuple[Any, Any]],
) -> Sieve:
    """The basis for cells weighted by `shares`.

    `layout` gives each term its knots' positions or the most knots it can have, which fixes a shape,
    and then how many it does have, which may be traced. A polynomial has that degree plus three.
    """
    seen: Bool[Array, "N T"] = shares > 0

    def one(values: Array, room: int | tuple[float, ...], count: Any) -> Any:
        if isinstance(room, tuple):
            return supported_spline(values, seen, jnp.array(sorted(room), x.dtype))
        number = jnp.asarray(count).astype(x.dtype)
        if family == "hermite":
            return orthonormal_polynomials(values, shares, jnp.arange(room + 3, dtype=x.dtype) < number + 3)
        probabilities = jnp.minimum(jnp.arange(1, room + 1, dtype=x.dtype) / (number + 1), 1)
        return supported_spline(values, seen, quantiles(values, probabilities) if room else probabilities)

    terms = zip(smooth, layout, strict=True)
    return Sieve(tuple(tuple(one(x[:, :, column], *plan) for column in columns) for columns, plan in terms), smooth)
