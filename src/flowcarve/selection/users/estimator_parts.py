"""Inspect the parts of a scikit-learn estimator before it is fitted.

A part is any estimator inside it, such as a step of a pipeline. This module finds which parts
ignore y, and so need only be fitted once, and refuses frozen parts that may have seen y. `Routing`
finds the arguments of `fit` by which the estimator takes the weights and the clusters.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from flowcarve.core.arrays import stream
from flowcarve.core.errors import FlowcarveError

# scikit-learn's own classes that ignore y, and those that only hold other steps.
USE_X_ALONE = {
    "Binarizer", "ColumnTransformer", "FeatureUnion", "FunctionTransformer", "KBinsDiscretizer",
    "KNNImputer", "MaxAbsScaler", "MinMaxScaler", "Normalizer", "OneHotEncoder", "OrdinalEncoder",
    "PCA", "Pipeline", "PolynomialFeatures", "PowerTransformer", "QuantileTransformer",
    "RobustScaler", "SimpleImputer", "SplineTransformer", "StandardScaler", "VarianceThreshold",
}  # fmt: skip
# Each key is a regular expression for the name of a part's class, and its value is the nearest
# built-in selector. The first key that matches counts.
BUILT_INS = {
    "SequentialFeatureSelector|RFE": '"stepwise"',
    "Select(KBest|Percentile|F(pr|dr|we))": '"screen(k=...)"',
    "PCA": '"pcr"',
    "CV$|Coxnet": '"lasso-cv"',
    "LogisticRegression|Lasso|ElasticNet": '"lasso(alpha=...)"',
}
SEARCHES = GridSearchCV, RandomizedSearchCV
# The default size of the random X on which an unknown step is tried, to see whether it reads y.
TRIAL_ROWS = 200
TRIAL_COLUMNS = 50


def count_without_y(estimator: Any) -> int:
    """Return how many first steps of a pipeline ignore y. The last step is never counted."""
    if type(estimator) is not Pipeline:
        return 0
    for count, (_, step) in enumerate(estimator.steps[:-1]):
        if not all(map(ignores_y, parts(step))):
            return count
    return len(estimator.steps) - 1


def ignores_y(part: Any) -> bool:
    """Return whether a part is one of scikit-learn's own classes that never use y themselves."""
    return type(part).__module__.startswith("sklearn.") and type(part).__name__ in USE_X_ALONE


def built_in_like(estimator: Any) -> str:
    """Return the nearest built-in selector to suggest for an estimator, or "" if there is none."""
    names = [type(part).__name__ for part in parts(estimator)]
    for pattern, suggestion in BUILT_INS.items():
        if any(re.search(pattern, name) for name in names):
            return suggestion
    return ""


def parts(value: Any) -> Iterator[Any]:
    """Yield every estimator in a value, including those in the grid of a search."""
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
    """Raise if the estimator holds a frozen or prefitted part that may have seen y.

    A frozen scaler is harmless. A frozen step that selects, predicts or uses y is not.
    """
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
    """Return whether cloning a part gives the same object back, so that it stays fitted."""
    usual = BaseEstimator.__sklearn_clone__
    return getattr(type(part), "__sklearn_clone__", usual) is not usual and clone(part) is part


def _uses_x_alone(step: Any) -> bool:
    """Return whether a step is known, or can be shown, to transform X without reading y.

    scikit-learn's estimator tags are no guide: those of partial least squares say that it needs no
    y. So an unknown step is fitted to random data, with a y that notices being read.
    """
    reads_text = type(step).__module__.startswith("sklearn.feature_extraction")
    if isinstance(step, FrozenEstimator) or ignores_y(step) or reads_text:
        return True
    if hasattr(step, "get_support") or not hasattr(step, "transform"):
        return False
    names = getattr(step, "feature_names_in_", None)
    y = _Tripwire()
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


@dataclass(frozen=True)
class Routing:
    """How the weights and the clusters are passed to an estimator's `fit`.

    Attributes:
        weights: The names of the arguments that take the weights.
        clusters: The names of the arguments that take the clusters, as groups for the folds.
        is_on: Whether scikit-learn's metadata routing hands them on to the parts that ask for them.
            If not, each name must spell out its step, as "lasso__sample_weight" does.
    """

    weights: tuple[str, ...]
    clusters: tuple[str, ...]
    is_on: bool

    @classmethod
    def of(cls, estimator: Any) -> "Routing":
        """Return the routing for an estimator.

        Metadata routing is on if the user has it on, or if group folds can get their groups in no
        other way. Group folds, such as `GroupKFold`, keep the rows of each group together.
        """
        groups = _group_names(estimator)
        needs_groups = any(map(_has_group_folds, parts(estimator)))
        if not (get_config()["enable_metadata_routing"] or (needs_groups and not groups)):
            weights = _weight_names(estimator, count_without_y(estimator))
            return cls(tuple(weights), tuple(groups), is_on=False)
        is_weighted = has_fit_parameter(estimator, "sample_weight") or asks_for_weights(estimator)
        weight_names = ("sample_weight",) if is_weighted else ()
        cluster_names = ("groups",) if needs_groups else ()
        return cls(weight_names, cluster_names, is_on=True)

    def arguments(self, weights: Any, clusters: Any) -> dict[str, Any]:
        """Return the keyword arguments for `fit`, without those whose values are None."""
        given = dict.fromkeys(self.weights, weights) | dict.fromkeys(self.clusters, clusters)
        return {name: values for name, values in given.items() if values is not None}


def asks_for_weights(estimator: Any) -> bool:
    """Return whether some part has asked for the weights by `set_fit_request`."""
    with config_context(enable_metadata_routing=True):
        return bool(get_routing_for_object(estimator).consumes("fit", ["sample_weight"]))


def _has_group_folds(part: Any) -> bool:
    return bool(get_routing_for_object(getattr(part, "cv", None)).consumes("split", ["groups"]))


def _group_names(estimator: Any) -> list[str]:
    """Return the arguments of `fit` that reach group folds when metadata routing is off."""
    if isinstance(estimator, Pipeline):
        return [f"{step}__{name}" for step, part in estimator.steps for name in _group_names(part)]
    if isinstance(estimator, SelectFromModel):
        return _group_names(estimator.estimator)
    return ["groups"] if isinstance(estimator, SEARCHES) and _has_group_folds(estimator) else []


def _weight_names(estimator: Any, skipped: int = 0) -> list[str]:
    """Return the arguments of `fit` that take the weights when metadata routing is off.

    Every step of a pipeline that takes weights gets them, except the first `skipped`.
    """
    if isinstance(estimator, Pipeline):
        steps = estimator.steps[skipped:]
        return [f"{step}__{name}" for step, part in steps for name in _weight_names(part)]
    if not hasattr(estimator, "fit"):
        return []
    if has_fit_parameter(estimator, "sample_weight"):
        return ["sample_weight"]
    hands_on = isinstance(estimator, (SelectFromModel, RFE, *SEARCHES))
    if hands_on and not isinstance(estimator, RFECV):
        return _weight_names(estimator.estimator)
    return []
