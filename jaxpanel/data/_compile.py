"""Compile quickly, above all for small panels, where compiling is nearly the whole wait."""

import functools
from collections.abc import Callable
from typing import Any

import jax

SMALL = 300_000
"""Below this many numbers, unoptimised code loses less in running than it gains in compiling."""

_QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
"""They compile in half the time, at any level of optimisation. Their code is as fast, except in random draws."""


@functools.cache
def _options(quick: bool) -> dict[str, Any]:
    """Those options that this release of XLA knows. They come and go between releases."""
    lowered, level = jax.jit(lambda: ()).lower(), _QUICK if quick else {}
    for options in (level | _OLD_EMITTERS, level) if jax.default_backend() == "cpu" else ():
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


@functools.lru_cache(maxsize=256)
def compiled(function: Callable[..., Any], *, quick: bool, draws: bool = False) -> Callable[..., Any]:
    """A kernel, or any function of arrays, as one program."""
    static = getattr(function, "static_names", None)
    traced = function if static is None else function.__wrapped__  # type: ignore[attr-defined]
    return jax.jit(traced, static_argnames=static, compiler_options=_options(quick) if quick or not draws else None)
