"""Reproducing kernels, and the features that stand in for a sum of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxpanel._errors import check_count, check_option
from jaxpanel.ops._basis import Groups
from jaxpanel.ops._exponential import decay
from jaxpanel.ops._kernel import root

KERNELS = ("gaussian", "polynomial", "linear", "sobolev", "matern")


class Kernel(NamedTuple):
    """A kernel of two points u and v, each already divided by its term's lengthscale."""

    name: str | Callable[[Array, Array], Array] = "gaussian"
    """One of `"gaussian"`, `"polynomial"`, `"linear"`, `"sobolev"` and `"matern"`, or a JAX function of two vectors."""
    degree: int = 2
    """Of the polynomial kernel, (1 + u'v)^degree."""
    order: int = 2
    """Of the Sobolev kernel: the derivative that is penalised. Two gives cubic smoothing splines."""
    nu: float = 2.5
    """The smoothness of the Matern kernel: 0.5, 1.5 or 2.5."""

    def checked(self) -> "Kernel":
        """Itself, once its options are known to be valid."""
        if not callable(self.name):
            check_option("kernel", self.name, KERNELS)
        check_count("degree", self.degree, 1)
        check_option("order", self.order, (1, 2, 3))
        check_option("nu", self.nu, (0.5, 1.5, 2.5))
        return self

    @property
    def is_local(self) -> bool:
        """Whether it falls with distance, so that its lengthscale is worth searching for."""
        return self.name in ("gaussian", "matern")

    def __call__(self, u: list[Array], v: list[Array]) -> Array:
        """The kernel at pairs of points, given as one array for each coordinate. The arrays broadcast."""
        pairs = list(zip(u, v, strict=True))
        if callable(self.name):
            left, right = (jnp.stack(jnp.broadcast_arrays(*side, *u, *v)[: len(side)], axis=-1) for side in (u, v))
            values = jax.vmap(self.name)(left.reshape(-1, len(u)), right.reshape(-1, len(u)))
            return values.reshape(left.shape[:-1]).astype(left.dtype)
        if self.name == "sobolev":
            return math.prod((_sobolev(a, b, self.order) for a, b in pairs), start=jnp.ones((), u[0].dtype))
        if not self.is_local:
            inner: Any = sum(a * b for a, b in pairs)
            return inner if self.name == "linear" else (1 + inner) ** self.degree
        square: Any = sum((a - b) ** 2 for a, b in pairs)
        if self.name == "gaussian":
            return decay(square)
        r = root(2 * self.nu * square)
        return (1 + r * float(self.nu > 1) + r**2 * float(self.nu > 2) / 3) * decay(r)


def _sobolev(u: Array, v: Array, order: int) -> Array:
    """For the norm that adds the squares of the lower derivatives at zero to the integral of the squared highest.

    Unlike the usual form on [0, 1] it holds on the whole line, and continues as a polynomial beyond the data.
    """
    a, b = jnp.minimum(jnp.abs(u), jnp.abs(v)), jnp.maximum(jnp.abs(u), jnp.abs(v))
    rough = (a, a**2 * (3 * b - a) / 6, a**3 * (10 * b**2 - 5 * a * b + a**2) / 120)[order - 1]
    return sum(((u * v) ** j / math.factorial(j) ** 2 for j in range(order)), jnp.where(u * v > 0, rough, 0))


class Scaling(NamedTuple):
    """What is done to the regressors before a kernel sees them."""

    mean: Float[Array, "d"]
    scale: Float[Array, "d"]
    lengthscales: Float[Array, "S"]


class Anchors(NamedTuple):
    """The points whose kernel functions span the features."""

    points: Float[Array, "R d"]
    whitening: Float[Array, "R R"] | None = None
    """Makes those functions orthonormal in the kernel's norm. None leaves them as they are."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KernelSum:
    """A sum of kernels, one for each smooth term, and with `anchors` its Nystrom features."""

    scaling: Scaling
    anchors: Any
    smooth: Groups = field(metadata={"static": True})
    kernels: tuple[Kernel, ...] = field(metadata={"static": True})

    def pairs(self, u: Float[Array, "... d"], v: Float[Array, "... d"], on: Float[Array, "S"] | None = None) -> Array:
        """The kernel at pairs of points that broadcast against each other."""
        mean, scale, _ = self.scaling
        return self._sum(lambda k: (u[..., k] - mean[k]) / scale[k], lambda k: (v[..., k] - mean[k]) / scale[k], on)

    def _sum(self, u: Callable[[int], Array], v: Callable[[int], Array], on: Array | None) -> Array:
        """The same from functions that give each standardised coordinate."""
        terms = []
        for term, (kernel, columns) in enumerate(zip(self.kernels, self.smooth, strict=True)):
            left, right = ([z(k) * (1 / self.scaling.lengthscales[term]) for k in columns] for z in (u, v))
            terms.append(kernel(left, right) if on is None else on[term] * kernel(left, right))
        return sum(terms[1:], terms[0])

    def smooth_features(self, x: Float[Array, "n d"], on: Float[Array, "S"] | None = None) -> Float[Array, "R n"]:
        """Features whose inner products are the kernel, as nearly as the anchors allow."""
        values, whitening = self.unmixed_features(x, on)
        return values if whitening is None else whitening @ values

    def unmixed_features(
        self, x: Float[Array, "n d"], on: Float[Array, "S"] | None = None
    ) -> tuple[Float[Array, "R n"], Float[Array, "R R"] | None]:
        """The anchors' kernel functions, and the matrix that makes the features from them."""
        points, whitening = self.anchors
        # A product lays each scaled coordinate out in a row. Read from `x` itself, the kernel is three times slower.
        scaling, rows = self.scaling, jnp.diag(1 / self.scaling.scale) @ (x - self.scaling.mean[None]).T
        values = self._sum(
            lambda k: (points[:, k, None] - scaling.mean[k]) / scaling.scale[k], lambda k: rows[k][None], on
        )
        return values, whitening

    def anchored(self, points: Float[Array, "R d"], rank: Array | int) -> "KernelSum":
        """With features from the first `rank` of the points, in the order of their pivots. The rest are zero."""
        size = len(points)
        used, eye = jnp.arange(size, dtype=jnp.int32) < rank, jnp.eye(size, dtype=points.dtype)
        jitter = 1 + (8 + size / 4) * float(jnp.finfo(points.dtype).eps) * eye
        gram = jnp.where(used[:, None] & used[None], self.pairs(points[:, None], points[None]) * jitter, eye)
        inverse = lax.linalg.triangular_solve(lax.linalg.cholesky(gram), eye, left_side=True, lower=True)
        return replace(self, anchors=Anchors(points, jnp.where(used[:, None] & used[None], inverse, 0)))
