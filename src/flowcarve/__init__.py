"""Selective inference after any selection procedure.

The names in `__all__` are the public interface. Each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowcarve.api import infer
    from flowcarve.errors import FlowcarveError
    from flowcarve.procedures import PCR, Custom, Lasso, LassoCV, Polynomial, Spline
    from flowcarve.result import Result, load

__version__ = "0.2.0"
__all__ = [
    "PCR",
    "Custom",
    "FlowcarveError",
    "Lasso",
    "LassoCV",
    "Polynomial",
    "Result",
    "Spline",
    "infer",
    "load",
]

_HOMES = {"infer": "api", "FlowcarveError": "errors", "Result": "result", "load": "result"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'flowcarve' has no attribute {name!r}")
    return getattr(importlib.import_module(f"flowcarve.{_HOMES.get(name, 'procedures')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
