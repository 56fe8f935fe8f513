"""Panel estimators for units that share unobserved common factors, on JAX.

The front ends take a formula and a frame. `jaxpanel.functional` has the same estimators as pure functions
of arrays. Names load on first use, so that code which needs only the arrays never imports pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpanel._errors import PanelError as PanelError
from jaxpanel._errors import PanelWarning as PanelWarning

if TYPE_CHECKING:
    from jaxpanel import datasets, functional, inference, ops, results, simulate  # noqa: F401
    from jaxpanel.estimators import *  # noqa: F403
    from jaxpanel.results import compare  # noqa: F401

__version__ = "0.1.0"

_MODULES = ("datasets", "estimators", "functional", "inference", "ops", "results", "simulate")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name == "compare":
        return __getattr__("results").compare
    if name == "__all__":
        return ["PanelError", "PanelWarning", "compare", *_MODULES, *__getattr__("estimators").__all__]
    if not name.startswith("_") and name in (estimators := __getattr__("estimators")).__all__:
        return getattr(estimators, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
