"""What an estimator's parts say before it is fitted: what uses y, and what is frozen."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from flowcarve.core.arrays import stream
from flowcarve.core.errors import FlowcarveError

# scikit-learn's own classes that ignore y, and those that only hold other steps.
USE_X_ALONE = {
    "Binarizer", "ColumnTransformer", "FeatureUnion", "FunctionTransformer", "KBinsDiscretizer",
    "KNNImputer", "MaxAbsScaler", "MinMaxScaler", "Normalizer", "OneHotEncoder", "OrdinalEncoder",
    "PCA", "Pipeline", "PolynomialFeatures", "PowerTransformer", "QuantileTransformer",
    "RobustScaler", "SimpleImputer", "SplineTransformer", "StandardScaler", "VarianceThreshold",
}  # fmt: skip
# The nearest built-in selector, for a part whose class has such a name. The first that fits counts.
BUILT_INS = {
    "SequentialFeatureSelector|RFE": '"stepwise"',
    "Select(KBest|Percentile|F(pr|dr|we))": '"screen(k=...)"',
    "PCA": '"pcr"',
    "CV$|Coxnet": '"lasso-cv"',
    "LogisticRegression|Lasso|ElasticNet": '"lasso(alpha=...)"',
}
TRIAL_ROWS, TRIAL_COLUMNS = 200, 50


def count_without_y(estimator: Any) -> int:
    """The last step is never among them."""
    if type(estimator) is not Pipeline:
        return 0
    for count, (_, step) in enumerate(estimator.steps[:-1]):
        if not all(map(ignores_y, parts(step))):
            return count
    return len(estimator.steps) - 1


def ignores_y(part: Any) -> bool:
    return type(part).__module__.startswith("sklearn.") and type(part).__name__ in USE_X_ALONE


def built_in_like(estimator: Any) -> str:
    names = [type(part).__name__ for part in parts(estimator)]
    fitting = (like for kind, like in BUILT_INS.items() if any(map(re.compile(kind).search, names)))
    return next(fitting, "")


def parts(value: Any) -> Iterator[Any]:
    """Every estimator in a value, those in the grid of a search included."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from parts(item)
    elif hasattr(value, "fit") and not isinstance(value, type):
        yield value
        if hasattr(value, "get_params"):
            yield from parts(value.get_params(deep=False))


def check_not_frozen(estimator: Any) -> None:
    """A frozen scaler is harmless. A frozen step that selects, predicts or uses y is not."""
    for part in parts(estimator):
        if isinstance(part, FrozenEstimator):
            culprit = next((p for p in parts(part.estimator) if not _uses_x_alone(p)), None)
        else:
            prefit = getattr(part, "prefit", False) or str(getattr(part, "cv", "")) == "prefit"
            culprit = part if prefit or _is_its_own_clone(part) else None
        if culprit is not None:
            raise FlowcarveError(
                f"The selector holds a frozen or prefitted {type(culprit).__name__}, which may "
                "have seen y, so its choice cannot be repeated on other responses. Pass it "
                "unfitted, without FrozenEstimator or prefit. If it was fitted to other data, "
                "apply it to X first."
            )


def _is_its_own_clone(part: Any) -> bool:
    usual = BaseEstimator.__sklearn_clone__
    return getattr(type(part), "__sklearn_clone__", usual) is not usual and clone(part) is part


def _uses_x_alone(step: Any) -> bool:
    """Tags are no guide: those of PLS say that it needs no y. So an unknown step is tried."""
    reads_text = type(step).__module__.startswith("sklearn.feature_extraction")
    if isinstance(step, FrozenEstimator) or ignores_y(step) or reads_text:
        return True
    if hasattr(step, "get_support") or not hasattr(step, "transform"):
        return False
    names, y = getattr(step, "feature_names_in_", None), _Tripwire()
    width = getattr(step, "n_features_in_", TRIAL_COLUMNS)
    X = stream("frozen").uniform(1, 2, (max(TRIAL_ROWS, min(width + 1, 1_000)), width))
    try:
        with warnings.catch_warnings(action="ignore"):
            clone(step).fit(X if names is None else pd.DataFrame(X, columns=names), y)
    except Exception:  # it wants y, or we cannot tell
        return False
    return not y.touched


class _Tripwire:
    """A y that notices any attempt to read it."""

    touched = False

    def _read(self, *arguments: Any, **options: Any) -> np.ndarray:
        self.touched = True
        raise TypeError("y was read")

    __array__ = __getitem__ = __iter__ = __len__ = _read
