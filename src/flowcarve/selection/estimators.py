"""A scikit-learn estimator as a selection function."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from flowcarve.errors import FlowcarveError


@dataclass(frozen=True)
class Refit:
    """Fits a fresh clone, and reads which inputs it uses."""

    estimator: Any

    def __call__(self, X: Any, y: Any) -> Any:
        fitted = _best(clone(self.estimator).fit(X, y))
        if not isinstance(fitted, Pipeline):
            if (mask := _support(fitted)) is None:
                raise FlowcarveError(
                    f"{type(fitted).__name__} has neither get_support() nor coef_, so it selects "
                    "nothing. Wrap it in SelectFromModel, or write a function."
                )
            return mask
        mask = _support(_best(fitted[-1]))
        # A last step that only predicts uses all that reaches it; a transformer is one more step.
        steps = fitted if mask is None and hasattr(fitted[-1], "transform") else fitted[:-1]
        if not len(steps):
            return Refit(fitted[-1])(X, y)
        own = getattr(fitted, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        names = steps.get_feature_names_out()
        kept = np.ones(len(names), dtype=bool) if mask is None else mask
        if set(names) <= set(own):
            return np.isin(own, names[kept])
        features = steps.transform(X)
        features = features.toarray() if sparse.issparse(features) else np.asarray(features)
        return pd.DataFrame(features[:, kept], columns=names[kept])


def _best(fitted: Any) -> Any:
    return getattr(fitted, "best_estimator_", fitted)


def _support(fitted: Any) -> np.ndarray | None:
    if hasattr(fitted, "get_support"):
        return np.asarray(fitted.get_support())
    if hasattr(fitted, "coef_") and not hasattr(fitted, "transform"):
        return np.asarray((np.atleast_2d(fitted.coef_) != 0).any(axis=0))
    return None
