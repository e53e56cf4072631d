"""Fits and cross-validated losses for a whole batch of responses at once.

The solvers named here need numba, which is slow to import, so each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowcarve.solvers.lasso_logistic import LogisticSolver as LogisticSolver
    from flowcarve.solvers.lasso_squared import squared_solver as squared_solver
    from flowcarve.solvers.logistic_loss import DevianceDrops as DevianceDrops
    from flowcarve.solvers.logistic_loss import LogisticLoss as LogisticLoss
    from flowcarve.solvers.stepwise import LogisticSteps as LogisticSteps
    from flowcarve.solvers.stepwise import SquaredSteps as SquaredSteps

_HOMES = {
    "DevianceDrops": "logistic_loss",
    "LogisticLoss": "logistic_loss",
    "LogisticSolver": "lasso_logistic",
    "LogisticSteps": "stepwise",
    "SquaredSteps": "stepwise",
    "squared_solver": "lasso_squared",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
