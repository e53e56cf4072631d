"""Which of a pipeline's first steps use X alone, so that one fit serves every response."""

from collections.abc import Iterator
from typing import Any

from sklearn.pipeline import Pipeline

# scikit-learn's own classes that ignore y, and those that only hold other steps.
USE_X_ALONE = {
    "Binarizer", "ColumnTransformer", "FeatureUnion", "FunctionTransformer", "KBinsDiscretizer",
    "KNNImputer", "MaxAbsScaler", "MinMaxScaler", "Normalizer", "OneHotEncoder", "OrdinalEncoder",
    "PCA", "Pipeline", "PolynomialFeatures", "PowerTransformer", "QuantileTransformer",
    "RobustScaler", "SimpleImputer", "SplineTransformer", "StandardScaler", "VarianceThreshold",
}  # fmt: skip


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
