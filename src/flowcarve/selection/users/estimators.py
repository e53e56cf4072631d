"""A scikit-learn estimator as a selection function: refit it, and read what its model uses.

Pipelines, searches and wrappers are read recursively. No step is assumed to select nothing: a
transformer shows what it keeps by its output, and a predictor by its coefficients or predictions.

If no step changed X, the answer is a mask of X's columns. Otherwise it is `Features`: the values
and the names of the transformed columns that are used. `parts` yields an estimator and every
estimator inside it.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import ClassifierMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from flowcarve.core.arrays import Bools, Floats, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.limits import MOST_VALUES
from flowcarve.selection.users.estimator_parts import (
    Routing,
    asks_for_weights,
    check_not_frozen,
    count_without_y,
    parts,
)
from flowcarve.selection.users.features import UNNAMED, Features

# Wrappers that hand X unchanged to the fitted estimators in this attribute.
WRAPPERS = {
    "TransformedTargetRegressor": "regressor_",
    "RANSACRegressor": "estimator_",
    "FixedThresholdClassifier": "estimator_",
    "TunedThresholdClassifierCV": "estimator_",
    "CalibratedClassifierCV": "calibrated_classifiers_",
    "_CalibratedClassifier": "estimator",
    "OneVsRestClassifier": "estimators_",
    "VotingClassifier": "estimators_",
    "VotingRegressor": "estimators_",
}
# Estimators with a column of coefficients for each penalty, which predict from the last.
PATHS = {"CoxnetSurvivalAnalysis"}
# Modules whose predictors have no way of leaving one column out.
DENSE = (
    "sklearn.discriminant_analysis",
    "sklearn.dummy",
    "sklearn.gaussian_process",
    "sklearn.kernel_ridge",
    "sklearn.naive_bayes",
    "sklearn.neighbors",
    "sklearn.neural_network",
    "sklearn.svm",
)
ADVICE = (
    "End the pipeline with a selector such as SelectFromModel, or write a function (X, y) that "
    "returns the chosen columns."
)


@dataclass(frozen=True)
class Stage:
    """The data after some steps of a pipeline.

    Attributes:
        values: The transformed data, which is X itself if there are no steps.
        steps: A pair for each step so far: the fitted step, and the number of columns it was given.
    """

    values: Any
    steps: tuple[Any, ...] = ()

    def after(self, step: Any) -> "Stage":
        """Return the stage that follows from applying one more fitted step."""
        # A resampler changes the rows that are fitted, and never a column.
        if _is_skipped(step) or hasattr(step, "fit_resample"):
            return self
        return Stage(step.transform(self.values), (*self.steps, (step, self.width)))

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.values.shape[1])


@dataclass(frozen=True)
class Refit:
    """A selection function that fits a fresh clone of an estimator to each response.

    Attributes:
        estimator: The user's estimator.
        routing: The arguments of its `fit` that take the weights and the clusters, and whether
            scikit-learn's metadata routing must be on.
        start: The output of the first `done` steps, if those have been fitted once and for all.
        done: The number of first steps that are not fitted again.
    """

    estimator: Any
    routing: Routing
    start: Stage | None = None
    done: int = 0

    @classmethod
    def of(cls, estimator: Any) -> "Refit":
        """Return an estimator's selection function. Raise if a frozen part may have seen y."""
        check_not_frozen(estimator)
        return cls(estimator, Routing.of(estimator))

    def __call__(
        self, X: Any, y: Any, named: bool = False, weights: Any = None, clusters: Any = None
    ) -> Bools | Features:
        """Return a mask of the columns of X that the fit uses, or features if a step changed X.

        The features have names only if `named`.
        """
        start = self.start or Stage(X)
        if self.routing.clusters and clusters is None:
            raise FlowcarveError("The selector's folds go by groups. Give those as clusters.")
        given = self.routing.arguments(weights, clusters)
        try:
            with config_context(enable_metadata_routing=self.routing.is_on):
                fitted = clone(self.rest).fit(copy.deepcopy(start.values), y, **given)
        except Exception as error:
            # A step that keeps no column makes the next one fail. That is an empty selection.
            if "0 feature(s)" in str(error) or _runs_out_of_columns(self.estimator, X, y):
                return Features(np.empty((len(X), 0)), [])
            raise
        used = _find_used_columns(fitted, replace(start, values=copy.deepcopy(start.values)))
        return answer_for(X, list(used), named)

    @property
    def rest(self) -> Any:
        """The part of the estimator that is fitted again for each response."""
        return self.estimator[self.done :] if self.done else self.estimator

    def with_first_steps_done(self, X: Any) -> "Refit":
        """Return this function with its first steps that ignore y fitted once and for all."""
        if self.start:
            return self
        done = count_without_y(self.estimator)
        if not done:
            return self
        # The steps below are fitted without weights, so any that ask for them must be refitted.
        if self.routing.is_on and asks_for_weights(self.estimator[:done]):
            return self
        stage = Stage(copy.copy(X))
        for _, step in self.estimator.steps[:done]:
            if not _is_skipped(step):
                stage = stage.after(clone(step).fit(copy.copy(stage.values)))
        return replace(self, start=stage, done=done)

    def prepared(self, rows: int) -> Floats:
        """Return the features that the first steps make, among which the other steps choose.

        The matrix has no columns if there are no such steps, or if their output is too large or is
        not all finite numbers.
        """
        try:
            if self.start and rows * self.start.width <= MOST_VALUES:
                return _as_numbers(self.start.values, np.ones(self.start.width, dtype=bool))
        except FlowcarveError:  # a later step encodes or fills them
            pass
        return np.empty((rows, 0))

    def notes(self) -> list[str]:
        """Return a note for the user if the estimator transforms the response."""
        for part in parts(self.estimator):
            if isinstance(part, TransformedTargetRegressor) and (
                part.func or part.transformer is not None
            ):
                return [
                    "The selector transforms the response, but the table is for y as you gave it. "
                    "To infer on the other scale, pass the transformed y."
                ]
        return []


def answer_for(X: Any, used: list[tuple[Stage, Bools]], named: bool = False) -> Bools | Features:
    """Return a mask of X's columns if no step changed X, and otherwise the features in use.

    `used` has, for each final model, the stage that reaches it and a mask of the columns that it
    uses.
    """
    if not any(stage.steps for stage, _ in used):
        return np.any([mask for _, mask in used], axis=0)
    values = np.hstack([_as_numbers(stage.values, mask) for stage, mask in used])
    names = (
        [name for stage, mask in used for name in _feature_names(X, stage)[mask]] if named else []
    )
    return Features(values, names)


def _find_used_columns(fitted: Any, stage: Stage) -> Iterator[tuple[Stage, Bools]]:
    """Yield the stage that reaches each final model in `fitted`, and a mask of what it uses."""
    if isinstance(fitted, Pipeline):
        *steps, last = (step for _, step in fitted.steps)
        for step in steps:
            stage = stage.after(step)
        yield from _find_used_columns(last, stage)
    elif inner := _wrapped(fitted):
        for wrapped in inner:
            yield from _find_used_columns(wrapped, stage)
    elif _is_skipped(fitted):
        yield stage, np.ones(stage.width, dtype=bool)
    elif (mask := _support(fitted)) is not None:
        if len(mask) != stage.width:
            raise FlowcarveError(
                f"{_class_name(fitted)} reports on {len(mask)} features but was given "
                f"{stage.width}, so we cannot tell which it uses. {ADVICE}"
            )
        yield stage, mask
    elif not stage.steps and _is_transformer(fitted):
        raise FlowcarveError(
            f"{_class_name(fitted)} has no get_support(), so we cannot tell from it alone what it "
            "selects. Put it in a pipeline with a model after it, as in make_pipeline(selector, "
            "LinearRegression()), or write a function."
        )
    elif not stage.steps:
        raise FlowcarveError(
            f"{_class_name(fitted)} has neither get_support() nor coef_, so we cannot tell what it "
            "selects. Wrap it in SelectFromModel, give a search refit=True, or write a function."
        )
    elif _is_transformer(fitted):
        stage = stage.after(fitted)
        yield stage, np.ones(stage.width, dtype=bool)
    else:
        yield stage, _predicts_from(fitted, stage)


def _wrapped(fitted: Any) -> list[Any]:
    """Return the fitted estimators inside a search or a known wrapper, or else an empty list."""
    if hasattr(fitted, "best_estimator_"):
        return [fitted.best_estimator_]
    for kind in type(fitted).__mro__:
        if kind.__module__.startswith("sklearn.") and kind.__name__ in WRAPPERS:
            inner = getattr(fitted, WRAPPERS[kind.__name__])
            return inner if isinstance(inner, list) else [inner]
    return []


def _support(fitted: Any) -> Bools | None:
    """Return the mask that `get_support` or the non-zero coefficients give, or else None."""
    if hasattr(fitted, "get_support"):
        return np.asarray(fitted.get_support(), dtype=bool)
    if hasattr(fitted, "coef_") and not _is_transformer(fitted):
        coefficients = fitted.coef_.toarray() if sparse.issparse(fitted.coef_) else fitted.coef_
        if any(kind.__name__ in PATHS for kind in type(fitted).__mro__):
            coefficients = coefficients[:, -1]
        return np.asarray((np.atleast_2d(coefficients) != 0).any(axis=0))
    return None


def _predicts_from(fitted: Any, stage: Stage) -> Bools:
    """Return a mask of the columns that a predictor without coefficients is shown to use.

    Unless its kind or its feature importances tell, a column counts as used if shuffling it changes
    the predictions.
    """
    if type(fitted).__module__.startswith(DENSE):
        return np.ones(stage.width, dtype=bool)
    methods = [m for m in ("decision_function", "predict_proba", "predict") if hasattr(fitted, m)]
    if not methods or any(map(_is_transformer, parts(fitted))):
        raise FlowcarveError(f"We cannot tell which features {_class_name(fitted)} uses. {ADVICE}")
    importances = getattr(fitted, "feature_importances_", ())
    if len(importances) == stage.width:
        return np.asarray(np.nan_to_num(importances) != 0)
    predict = getattr(fitted, methods[0])
    values = stage.values.toarray() if sparse.issparse(stage.values) else stage.values
    values = np.ascontiguousarray(values, dtype=float)  # laid out as its copies, to round alike
    before = predict(values)
    order = stream("shuffle").permutation(len(values))
    used = np.zeros(stage.width, dtype=bool)
    for j in range(stage.width):
        shuffled = values.copy()
        shuffled[:, j] = values[order, j]
        used[j] = _differ(np.asarray(predict(shuffled)), np.asarray(before))
    return used


def _differ(after: np.ndarray, before: np.ndarray) -> bool:
    """Return whether two sets of predictions differ by more than rounding."""
    if before.dtype.kind != "f":
        return not np.array_equal(after, before)
    rounding = 10 * np.finfo(before.dtype).eps * np.abs(before).max()
    return bool(np.abs(after - before).max() > rounding)


def _runs_out_of_columns(estimator: Any, X: Any, y: Any) -> bool:
    """Return whether a pipeline that failed did so because one of its steps kept no column."""
    try:
        for step in list(_flatten_steps(estimator))[:-1]:
            X = clone(step).fit_transform(copy.copy(X), y)
            if not X.shape[1]:
                return True
    except Exception:  # the caller reports the first error
        return False
    return False


def _flatten_steps(estimator: Any) -> Iterator[Any]:
    """Yield the steps of nested pipelines in order, without those that are skipped."""
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps:
            yield from _flatten_steps(step)
    elif not _is_skipped(estimator):
        yield estimator


def _as_numbers(values: Any, mask: Bools) -> Floats:
    """Return the masked columns as a dense array of floats, or raise unless all are finite."""
    is_sparse = sparse.issparse(values)
    kept = values.tocsc()[:, mask].toarray() if is_sparse else np.asarray(values)[:, mask]
    try:
        numbers = np.asarray(kept, dtype=float)
    except (TypeError, ValueError):
        raise FlowcarveError(
            "The selected features hold text. Encode it in the pipeline."
        ) from None
    if not np.isfinite(numbers).all():
        raise FlowcarveError(
            "The selected features are missing or infinite in some rows. Add an imputer to the "
            "pipeline, or drop those rows first."
        )
    return numbers


def _feature_names(X: Any, stage: Stage) -> np.ndarray:
    """Return the names of a stage's columns, which are numbered where a step gives none."""
    names = [str(name) for name in getattr(X, "columns", [f"x{j}" for j in range(X.shape[1])])]
    # The width of each step's output is the width that the next step was given.
    widths = [width for _, width in stage.steps[1:]] + [stage.width]
    for (step, _), width in zip(stage.steps, widths, strict=False):
        try:
            names = list(step.get_feature_names_out(getattr(step, "feature_names_in_", names)))
        except (AttributeError, TypeError, ValueError):
            names = []
        if len(names) != width:
            names = [UNNAMED.format(j) for j in range(width)]
    return np.array([str(name) for name in names], dtype=object)


def _is_transformer(step: Any) -> bool:
    """Return whether a step is used to transform the data.

    Discriminant analysis and stacking have `transform` too, but are used as predictors.
    """
    predictor = isinstance(step, ClassifierMixin) or hasattr(step, "final_estimator")
    return hasattr(step, "transform") and not predictor


def _is_skipped(step: Any) -> bool:
    return step is None or (isinstance(step, str) and step == "passthrough")


def _class_name(part: Any) -> str:
    """Return the name of a part's class, or that of the estimator inside a frozen part."""
    return type(part.estimator if isinstance(part, FrozenEstimator) else part).__name__
