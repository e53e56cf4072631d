"""What the parts of an estimator say of it, before it is fitted: what uses y, and what is slow."""

import re
from collections.abc import Iterator
from math import inf
from typing import Any

from sklearn.pipeline import Pipeline

# scikit-learn's own classes that ignore y, and those that only hold other steps.
USE_X_ALONE = {
    "Binarizer", "ColumnTransformer", "FeatureUnion", "FunctionTransformer", "KBinsDiscretizer",
    "KNNImputer", "MaxAbsScaler", "MinMaxScaler", "Normalizer", "OneHotEncoder", "OrdinalEncoder",
    "PCA", "Pipeline", "PolynomialFeatures", "PowerTransformer", "QuantileTransformer",
    "RobustScaler", "SimpleImputer", "SplineTransformer", "StandardScaler", "VarianceThreshold",
}  # fmt: skip
# Each of these fits many models, or trains for long.
SLOW = re.compile(
    r"^(?!Ridge).*CV$|SequentialFeatureSelector|HistGradientBoosting|MLP|GaussianProcess"
)
MOST_QUICK_FITS = 15  # of about a millisecond each, on a small table
VALUES_A_FIT = 100_000  # a table takes as long as one fit more for each so many values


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


def is_slow(estimator: Any, rows: int, columns: int) -> bool:
    """Whether one fit should take over some 20 ms. The clock has no say, so the answer is fixed."""

    def fits(part: Any) -> float:
        if SLOW.search(name := type(part).__name__):
            return inf
        return columns / 2 if name == "RFE" else getattr(part, "n_estimators", 1) or inf

    return max(map(fits, parts(estimator))) * (1 + rows * columns / VALUES_A_FIT) > MOST_QUICK_FITS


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
