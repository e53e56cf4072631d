"""Selective inference after any selection procedure.

A selective p-value or interval allows for the fact that the same data chose the model. Start with
`infer`, which selects the terms of a regression and returns a `Result`.

The names in `__all__` are the public interface. Each is imported on first use, so that importing
the package is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from flowcarve import selection

if TYPE_CHECKING:  # for editors and type checkers, to which any other name is Any
    from flowcarve.api.functions import infer as infer
    from flowcarve.api.functions import infer_clusters as infer_clusters
    from flowcarve.api.functions import infer_estimates as infer_estimates
    from flowcarve.api.functions import infer_formula as infer_formula
    from flowcarve.api.functions import infer_simulated as infer_simulated
    from flowcarve.api.markers import infer_markers as infer_markers
    from flowcarve.core.errors import FlowcarveError as FlowcarveError
    from flowcarve.flows.flow import load_flow as load_flow
    from flowcarve.result.clusters import ClusterResult as ClusterResult
    from flowcarve.result.markers import Markers as Markers
    from flowcarve.result.regression import Result as Result
    from flowcarve.result.regression import load as load
    from flowcarve.selection.among_estimates import Significant as Significant
    from flowcarve.selection.among_estimates import Top as Top
    from flowcarve.selection.by_eye import ByEye as ByEye
    from flowcarve.selection.custom import Custom as Custom
    from flowcarve.selection.cutpoint import Cutpoint as Cutpoint
    from flowcarve.selection.lasso import Lasso as Lasso
    from flowcarve.selection.lasso import LassoCV as LassoCV
    from flowcarve.selection.lasso import LassoIC as LassoIC
    from flowcarve.selection.outliers import Outliers as Outliers
    from flowcarve.selection.pcr import PCR as PCR
    from flowcarve.selection.polynomial import Polynomial as Polynomial
    from flowcarve.selection.screen import Screen as Screen
    from flowcarve.selection.spline import Spline as Spline
    from flowcarve.selection.stepwise import Stepwise as Stepwise
    from flowcarve.selection.subgroup import Subgroup as Subgroup
    from flowcarve.selection.winner import Winner as Winner

__version__ = "1.0.1"

# The module of each public name, apart from the procedures that `selection` registers.
_HOMES = {
    "ClusterResult": "result.clusters",
    "FlowcarveError": "core.errors",
    "Markers": "result.markers",
    "Result": "result.regression",
    "Significant": "selection.among_estimates",
    "Top": "selection.among_estimates",
    "infer": "api.functions",
    "infer_clusters": "api.functions",
    "infer_estimates": "api.functions",
    "infer_formula": "api.functions",
    "infer_markers": "api.markers",
    "infer_simulated": "api.functions",
    "load": "result.regression",
    "load_flow": "flows.flow",
}
__all__ = [*_HOMES, *selection.PROCEDURES.keys()]  # MkDocs cannot read it without .keys()


def __getattr__(name: str) -> Any:
    """Return the public class or function of this name, after importing its module."""
    if name in selection.PROCEDURES:
        return selection.procedure_class(name)
    if name in _HOMES:
        return getattr(importlib.import_module(f"flowcarve.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'flowcarve' has no attribute {name!r}")


def __dir__() -> list[str]:
    """Return the public names, whether or not they have been imported."""
    return [*__all__, "__version__"]
