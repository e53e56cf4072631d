"""The selectors that `infer` takes, as configurable objects."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from flowcarve.arrays import Floats, standardise
from flowcarve.data.inputs import Inputs
from flowcarve.errors import FlowcarveError
from flowcarve.selection import pcr
from flowcarve.selection.base import Selector
from flowcarve.selection.folds import StratifiedFolds, check_class_sizes
from flowcarve.selection.polynomial import Degree
from flowcarve.selection.spline import KnotCount
from flowcarve.selection.validation import LogisticLoss, SquaredError


@dataclass(frozen=True)
class Setting:
    inputs: Inputs
    family: str
    intercept: bool
    jobs: int

    def only_predictor(self, selector: str) -> tuple[Floats, str]:
        if len(names := self.inputs.names) != 1:
            raise FlowcarveError(
                f"{selector} takes one numeric predictor; X has {len(names)} columns. Choose one."
            )
        return self.inputs.matrix[:, 0], names[0]

    def check_folds(self, folds: int) -> None:
        check_whole("folds", folds, 2, len(self.inputs.y))
        if self.family == "binomial":
            check_class_sizes(self.inputs.y, folds, tuple(map(str, self.inputs.classes)))


def check_whole(name: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise FlowcarveError(
            f"{name} must be a whole number from {least} to {most}, not {value!r}."
        )


def check_between(name: str, value: Any, low: float, high: float = np.inf) -> None:
    if not isinstance(value, Real) or not low < float(value) < high:
        bounds = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise FlowcarveError(f"{name} must be a number {bounds}, not {value!r}.")


class Procedure(ABC):
    _is_users = False  # it runs the user's code, which gets X as it came and may mend it

    @abstractmethod
    def _bind(self, setting: Setting) -> Selector: ...

    @abstractmethod
    def _event(self) -> str:
        """What is conditioned on, as the end of the sentence "We conditioned on ..."."""


@dataclass(frozen=True)
class Lasso(Procedure):
    """The lasso at a fixed penalty, chosen without looking at y.

    It minimises RSS / 2n + alpha * |beta|_1: `alpha` is scikit-learn's alpha and glmnet's lambda.
    `signs` also conditions on the signs, as R's selectiveInference does; intervals get longer.
    """

    alpha: float
    signs: bool = False
    standardize: bool = False

    def _bind(self, setting: Setting) -> Selector:
        from flowcarve.selection.lasso import LassoSupport

        check_between("alpha", self.alpha, 0)
        return LassoSupport(
            setting.inputs.matrix,
            np.array([float(self.alpha)]),
            setting.inputs.names,
            signs=self.signs,
            family=setting.family,
            intercept=setting.intercept,
            standardize=self.standardize,
        )

    def _event(self) -> str:
        return (
            f"the lasso at alpha = {self.alpha:g} selecting these terms"
            + " with these signs" * self.signs
        )


@dataclass(frozen=True)
class LassoCV(Procedure):
    """The lasso at the best of `penalties` values, by cross-validation.

    They fall geometrically from the smallest that selects nothing to `eps` times that. `shuffle`
    is a seed for the folds; None keeps the rows in order.
    """

    folds: int = 10
    penalties: int = 20
    eps: float = 0.01
    shuffle: int | None = None
    standardize: bool = True

    def _bind(self, setting: Setting) -> Selector:
        from flowcarve.selection.lasso import LassoSupport

        setting.check_folds(self.folds)
        check_whole("penalties", self.penalties, 2, 1_000)
        check_between("eps", self.eps, 0, 1)
        return LassoSupport(
            setting.inputs.matrix,
            np.geomspace(1, self.eps, self.penalties),
            setting.inputs.names,
            relative=True,
            folds=self.folds,
            shuffle=self.shuffle,
            family=setting.family,
            intercept=setting.intercept,
            standardize=self.standardize,
        )

    def _event(self) -> str:
        return f"the lasso, tuned by {self.folds}-fold cross-validation, selecting these terms"


@dataclass(frozen=True)
class Polynomial(Procedure):
    """The degree rises while the next power's test has p < `alpha`. Terms are raw powers."""

    max_degree: int = 5
    alpha: float = 0.05

    def _bind(self, setting: Setting) -> Selector:
        check_whole("max_degree", self.max_degree, 1, 10)
        check_between("alpha", self.alpha, 0, 1)
        x, name = setting.only_predictor("polynomial")
        return Degree(
            x,
            self.max_degree,
            self.alpha,
            family=setting.family,
            intercept=setting.intercept,
            name=name,
        )

    def _event(self) -> str:
        return (
            f"sequential tests at level {self.alpha:g}, up to degree {self.max_degree}, stopping "
            "at this degree"
        )


@dataclass(frozen=True)
class Spline(Procedure):
    """A natural cubic spline whose number of interior knots is chosen by cross-validation."""

    knots: Sequence[int] = (2, 3, 4, 5)
    folds: int = 10
    shuffle: int | None = None

    def _bind(self, setting: Setting) -> Selector:
        setting.check_folds(self.folds)
        for count in list(self.knots) or [-1]:
            check_whole("each number of knots", count, 0, min(30, len(setting.inputs.y) - 3))
        x, name = setting.only_predictor("spline")
        return KnotCount(
            x,
            self.knots,
            self.folds,
            shuffle=self.shuffle,
            family=setting.family,
            intercept=setting.intercept,
            name=name,
        )

    def _event(self) -> str:
        return f"{self.folds}-fold cross-validation choosing this number of knots"


@dataclass(frozen=True)
class PCR(Procedure):
    """Up to `max_components` principal components of standardised X, by cross-validation."""

    max_components: int = 8
    folds: int = 5
    shuffle: int | None = None

    def _bind(self, setting: Setting) -> Selector:
        setting.check_folds(self.folds)
        check_whole("max_components", self.max_components, 1, 50)
        X = standardise(setting.inputs.matrix)
        most = max(1, min(self.max_components, np.linalg.matrix_rank(X, rtol=1e-9), len(X) // 3))
        scores, counts = X @ pcr.components(X, most)[1], range(most + 1)
        loss: Callable[[Floats], Floats]
        if setting.family == "gaussian":
            loss = SquaredError(
                [scores[:, :k] for k in counts], self.folds, self.shuffle, setting.intercept
            )
        else:
            folds = StratifiedFolds(len(X), self.folds, self.shuffle)
            loss = LogisticLoss(scores, np.array(counts), folds, setting.intercept, C=1.0)
        return pcr.ComponentCount(scores, counts, loss)

    def _event(self) -> str:
        return f"{self.folds}-fold cross-validation choosing this number of principal components"


@dataclass(frozen=True)
class Custom(Procedure):
    """A function `(X, y)` that returns column indices, names, a mask, or a DataFrame of features.

    With `batch` it takes responses of shape (batch, n) and returns one answer for each. With
    `random` it takes a NumPy Generator as a third argument, and its randomness is averaged over.
    """

    function: Callable[..., Any]
    batch: bool = False
    random: bool = False
    _is_users = True

    def _bind(self, setting: Setting) -> Selector:
        from flowcarve.selection.calls import Call
        from flowcarve.selection.custom import BlackBox

        call = Call(self.function, setting.inputs, setting.intercept, self.batch, self.random)
        return BlackBox(call, setting.jobs)

    def _event(self) -> str:
        owner = getattr(self.function, "estimator", self.function)
        name = getattr(owner, "__name__", type(owner).__name__)
        return f"your selector{f' ({name})' * name.isidentifier()} choosing these terms"


BUILT_IN: dict[str, Callable[[], Procedure]] = {
    "lasso-cv": LassoCV,
    "polynomial": Polynomial,
    "spline": Spline,
    "pcr": PCR,
}


def as_procedure(selector: Any) -> Procedure:
    if isinstance(selector, Procedure):
        return selector
    if isinstance(selector, str) and selector in BUILT_IN:
        return BUILT_IN[selector]()
    if isinstance(selector, type):
        raise FlowcarveError(
            f"The selector is the class {selector.__name__}. Pass an instance of it."
        )
    if hasattr(selector, "fit"):
        from flowcarve.selection.estimators import Refit

        return Custom(Refit(selector))
    if callable(selector):
        return Custom(selector)
    raise FlowcarveError(
        f"Unknown selector {selector!r}. Use {', '.join(BUILT_IN)}, a function (X, y), or a "
        "scikit-learn estimator."
    )
