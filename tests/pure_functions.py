"""Every pure function with options that exercise it, as `(y, x, mask) -> estimates`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxpanel import functional as f


def coefficients(fit):
    return jnp.concatenate([fit.params, jnp.diagonal(fit.cov)])


def curve(fit):
    return jnp.concatenate([fit.params, *fit.curve(jnp.array([[0.3, -0.2]], fit.params.dtype))])


class Pure(NamedTuple):
    function: Callable
    options: dict = {}  # noqa: RUF012
    read: Callable = coefficients
    masks: bool = True

    def __call__(self, y, x, mask=None, **more):
        return self.read(self.function(y, x, **({} if mask is None else {"mask": mask}), **self.options | more))


OWN = {"heterogeneous": True, "smooth": ((0,),)}
PURE = {
    "cce": Pure(f.cce, {"cov": "hac"}),
    "scce": Pure(f.scce, {"knots": 1}),
    "fixed_effects": Pure(f.fixed_effects, {"effects": "both", "cov": "driscoll_kraay"}),
    "mean_group": Pure(f.mean_group),
    "sieve_cce": Pure(f.sieve_cce, {"knots": 2}, curve),
    "sieve_cce, cv": Pure(f.sieve_cce, {"smooth": ((0,),), "knots": "cv", "basis": "hermite"}, curve),
    "sieve_cce, own": Pure(f.sieve_cce, OWN),
    "kernel_ridge": Pure(f.kernel_ridge, {"smooth": ((0,),), "max_rank": 32}, curve),
    "kernel_ridge, own": Pure(f.kernel_ridge, OWN | {"lengthscale": 2.0}),
    "single_index": Pure(f.single_index, {"max_order": 4}, curve),
    "single_index, profile": Pure(f.single_index, {"order": 3, "method": "profile", "averages": True}),
    "kss": Pure(f.kss, {"kappa": (1.0, 30.0), "max_factors": 3}, masks=False),
    "css": Pure(f.css),
    "random_effects": Pure(f.random_effects),
    "battese_coelli": Pure(f.battese_coelli),
    "interactive_effects": Pure(f.interactive_effects, {"max_factors": 3}, masks=False),
}
