"""The arguments of `fit` by which a scikit-learn estimator takes the weights and the clusters."""

from dataclasses import dataclass
from typing import Any

from sklearn import config_context, get_config
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from flowcarve.selection.users.parts import count_without_y, parts

SEARCHES = GridSearchCV, RandomizedSearchCV


@dataclass(frozen=True)
class Routing:
    """The names of those arguments, and whether scikit-learn's metadata routing hands them on."""

    weights: tuple[str, ...]
    clusters: tuple[str, ...]
    is_on: bool

    @classmethod
    def of(cls, estimator: Any) -> "Routing":
        """Routing is on if the user has it on, or if nothing else gets group folds their groups."""
        groups = _group_names(estimator)
        needs_groups = any(map(_has_group_folds, parts(estimator)))
        if not (get_config()["enable_metadata_routing"] or (needs_groups and not groups)):
            weights = _weight_names(estimator, count_without_y(estimator))
            return cls(tuple(weights), tuple(groups), is_on=False)
        is_weighted = has_fit_parameter(estimator, "sample_weight") or asks_for_weights(estimator)
        return cls(("sample_weight",) * is_weighted, ("groups",) * needs_groups, is_on=True)

    def arguments(self, weights: Any, clusters: Any) -> dict[str, Any]:
        given = dict.fromkeys(self.weights, weights) | dict.fromkeys(self.clusters, clusters)
        return {name: values for name, values in given.items() if values is not None}


def asks_for_weights(estimator: Any) -> bool:
    """Return whether some part has asked for them by `set_fit_request`."""
    with config_context(enable_metadata_routing=True):
        return bool(get_routing_for_object(estimator).consumes("fit", ["sample_weight"]))


def _has_group_folds(part: Any) -> bool:
    return bool(get_routing_for_object(getattr(part, "cv", None)).consumes("split", ["groups"]))


def _group_names(estimator: Any) -> list[str]:
    if isinstance(estimator, Pipeline):
        return [f"{step}__{name}" for step, own in estimator.steps for name in _group_names(own)]
    if isinstance(estimator, SelectFromModel):
        return _group_names(estimator.estimator)
    return ["groups"] if isinstance(estimator, SEARCHES) and _has_group_folds(estimator) else []


def _weight_names(estimator: Any, skipped: int = 0) -> list[str]:
    """Without routing, every step that takes weights gets them, but for the first `skipped`."""
    if isinstance(estimator, Pipeline):
        steps = estimator.steps[skipped:]
        return [f"{step}__{name}" for step, own in steps for name in _weight_names(own)]
    if not hasattr(estimator, "fit"):
        return []
    if has_fit_parameter(estimator, "sample_weight"):
        return ["sample_weight"]
    hands_on = isinstance(estimator, (SelectFromModel, RFE, *SEARCHES))
    return (
        _weight_names(estimator.estimator) if hands_on and not isinstance(estimator, RFECV) else []
    )
