"""The selectors of the calibration grid, by the names that its cells give them.

A cell is one simulated setting, and its variant is a set of options of `infer`. The variant
"selected" reports the coefficients of the selected model. Column j of X is called "xj".
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from flowcarve.core.arrays import Bools, Floats, standardise
from flowcarve.paper.studies import choices
from flowcarve.paper.studies.choices import Given
from flowcarve.paper.studies.scenarios import COARSE
from flowcarve.selection.custom import Custom
from flowcarve.selection.cutpoint import Cutpoint
from flowcarve.selection.lasso import Lasso, LassoCV, LassoIC
from flowcarve.selection.outliers import Outliers
from flowcarve.selection.pcr import PCR
from flowcarve.selection.polynomial import Polynomial
from flowcarve.selection.screen import Screen
from flowcarve.selection.spline import Spline
from flowcarve.selection.stepwise import Stepwise
from flowcarve.selection.subgroup import Subgroup
from flowcarve.selection.winner import Winner

KEPT = 2  # columns that screening keeps


def screen(X: Floats, Y: Floats) -> Bools:
    """Return a mask (responses, columns) of the KEPT columns most correlated with each row of Y."""
    scores = np.abs(Y @ standardise(X))
    # Sorting twice gives each column's rank, which is 0 for the most correlated.
    ranks = np.argsort(np.argsort(-scores, axis=1, kind="stable"), axis=1)
    return ranks < KEPT


@dataclass(frozen=True)
class GridSelector:
    """A selector of the grid, and how its cells are run.

    Attributes:
        build: Makes the selector.
        options: The options of `infer` that it needs.
        surrogate: Makes a built-in selector with the same choices. If there is one, it is used in
            every variant of a cell but "selected".
        one_predictor: Whether the selector gets only the first column.
        score: Runs the analysis, and returns its table with each row's true value. It is None if
            the rows are just the coefficients of the selected columns, fitted to all the data.
        when_probed: Further options of `infer`, for cells with method="probes". They make the Monte
            Carlo draws cheaper, as the wider tolerance in COARSE does.
    """

    build: Callable[[], Any]
    options: Given = field(default_factory=dict)
    surrogate: Callable[[], Any] | None = None
    one_predictor: bool = False
    score: choices.Score | None = None
    when_probed: Given = field(default_factory=dict)

    def built_in(self) -> Any:
        """Return the surrogate selector if there is one, or else the selector itself."""
        if self.surrogate is not None:
            return self.surrogate()
        return self.build()


SELECTORS = {
    "screen": GridSelector(lambda: Custom(screen, batch=True), surrogate=lambda: Screen(KEPT)),
    "score_test": GridSelector(lambda: Screen(KEPT)),
    "best": GridSelector(lambda: Screen(1)),
    "six_best": GridSelector(lambda: Screen(6)),
    # With an indicator for each arm and no intercept, each coefficient is an arm's own.
    "winner": GridSelector(lambda: Screen(1), {"intercept": False}, when_probed=COARSE),
    "randomised": GridSelector(
        lambda: Lasso(0.12, standardize=True), {"randomize": 0.1, "method": "probes"}
    ),
    "lasso": GridSelector(lambda: Lasso(0.06, standardize=True), when_probed={"recipe": "light"}),
    "strict_lasso": GridSelector(lambda: Lasso(0.25)),
    "lasso_cv": GridSelector(LassoCV),
    "lasso_ic": GridSelector(LassoIC),
    "stepwise": GridSelector(Stepwise),
    "five_steps": GridSelector(lambda: Stepwise(steps=5)),
    "polynomial": GridSelector(Polynomial, one_predictor=True),
    # Cross-validation chooses among 0, 1 and 2 knots.
    "spline": GridSelector(lambda: Spline((0, 1, 2), folds=5), one_predictor=True),
    "pcr": GridSelector(PCR),
    "outliers": GridSelector(Outliers, score=choices.after_outliers),
    "outliers_stepwise": GridSelector(
        lambda: Outliers(then="stepwise"), score=choices.after_outliers
    ),
    "cutpoint": GridSelector(Cutpoint, one_predictor=True),
    "best_level": GridSelector(Winner, score=choices.after_winner),
    # The best two arms, each compared with arm 0.
    "over_control": GridSelector(lambda: Winner(2, control=0), score=choices.after_winner),
    "subgroup": GridSelector(lambda: Subgroup("x0"), score=choices.after_subgroup),
    # There is no selector, since `after_looking` makes the choice itself.
    "by_eye": GridSelector(lambda: None, score=choices.after_looking),
    "ward": GridSelector(lambda: "ward(k=2)", score=choices.after_clustering),
    "kmeans": GridSelector(lambda: "kmeans(k=2)", score=choices.after_clustering),
    "predicted": GridSelector(lambda: Screen(KEPT), score=choices.prediction),
    "pipeline": GridSelector(
        lambda: make_pipeline(StandardScaler(), SelectKBest(f_regression, k=1)),
        surrogate=lambda: Screen(1),
    ),
}
